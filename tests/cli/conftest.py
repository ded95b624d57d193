import shlex

import numpy as np
import pandas as pd
import pytest

import kalmanlib as kl
from kalmanlib._cli.main import main
from tests.models import RUCKDESCHEL, SPANGL_1


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    y = SPANGL_1.simulate(40, 0, kl.AdditiveOutliers(0.1, kl.Normal(0, 100))).observations
    y[5, 1] = np.nan
    pd.DataFrame(y, pd.RangeIndex(1981, 2021, name="year"), ["u", "v"]).to_csv("data.csv")
    kl.save_model(SPANGL_1, "model.toml")
    kl.save_model(RUCKDESCHEL[1][0], "level.toml")

    def call(line):
        status = main(shlex.split(line))
        out, err = capsys.readouterr()
        return status, out, [line for line in err.splitlines() if "Compiling" not in line]

    return call
