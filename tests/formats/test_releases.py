"""One object of each kind, as each release pickled it. Never regenerate the files.

Each file maps a name to the bytes of one pickle. "names" holds every exported class and function.
"""

import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import kalmanlib as kl
from tests.formats.cases import needs_pandas_3

RELEASES = {
    path.stem.removeprefix("release_"): pickle.loads(path.read_bytes())
    for path in sorted(Path(__file__).parent.glob("release_*.pickle"))
}
each_release = pytest.mark.parametrize("release", RELEASES)


@each_release
@needs_pandas_3
def test_every_object_opens_and_can_be_saved_again(release):
    for name, data in RELEASES[release].items():
        value = pickle.loads(data)
        again = pickle.loads(pickle.dumps(value))
        assert repr(again) == repr(value), name


@each_release
def test_every_exported_name_resolves_to_todays(release):
    for name, value in pickle.loads(RELEASES[release]["names"]).items():
        today = getattr(kl, name)
        assert value is today or issubclass(value, today), name


@each_release
@needs_pandas_3
def test_saved_contaminations_draw_what_they_drew(release):
    model = pickle.loads(RELEASES[release]["filtered"]).model
    saved = pickle.loads(RELEASES[release]["contaminations"])
    fresh = [
        kl.AdditiveOutliers(0.1, kl.Normal(0, 9)),
        kl.InnovationOutliers(0.2, kl.Cauchy()),
        kl.SubstitutiveOutliers(0.3, kl.PointMass(7)),
        kl.AdditiveOutliers(0.1, kl.Uniform(0, 1), on_top=True),
        kl.ScaledOutliers(0.1, 4),
    ]
    assert saved == fresh
    paths = [model.simulate(30, 0, contamination).observations for contamination in (saved, fresh)]
    assert_array_equal(*paths)


@each_release
@needs_pandas_3
def test_saved_results_and_fits_forecast_their_last_level(release):
    for name in ("filtered", "smoothed"):
        result = pickle.loads(RELEASES[release][name])
        assert_allclose(result.forecast(2).mean, result.mean[[-1, -1]])
    fit = pickle.loads(RELEASES[release]["fit"])
    assert isinstance(fit.rule, kl.Rule)
    assert np.isfinite(fit.rule.filter(fit.model, [30, 31]).loglik)
