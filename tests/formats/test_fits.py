"""Saved fits give the results that they gave when they were saved. Never regenerate the files.

Each file maps a name to the bytes of a pickled `Fit`, and to its numbers at that time. Those of
format 4 have standard errors, and those of format 5 a covariance, and perhaps interventions.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

SAVED = {
    f"{path.stem}, {name}": entry
    for path in sorted(Path(__file__).parent.glob("fits_*.pickle"))
    for name, entry in pickle.loads(path.read_bytes()).items()
}


@pytest.mark.filterwarnings("ignore::kalmanlib.RejectionWarning")
@pytest.mark.parametrize("name", SAVED)
def test_a_saved_fit_forecasts_and_has_a_summary(name):
    data, then = SAVED[name]
    for fit in (first := pickle.loads(data), pickle.loads(pickle.dumps(first))):
        assert_allclose(fit.forecast(2, **then["future"]).obs_mean, then["forecast"], 1e-6)
        assert_allclose(fit.summary().estimates["standard_error"], then["errors"])
        assert fit.interventions["kind"].tolist() == then["interventions"]
        assert np.isfinite(fit.bic) and np.isfinite(fit.disturbances().obs_mean).all()
