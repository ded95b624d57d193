import inspect
import json
from pathlib import Path

import numpy as np
import pytest

from kalmanlib import robkalman as rk
from kalmanlib.robkalman import _passes

LINES = (Path(__file__).parents[1] / "reference" / "robkalman.jsonl").read_text().splitlines()


def cases():
    for number, case in enumerate(map(json.loads, LINES), 1):
        function = getattr(rk, case["call"].replace(".", "_"))
        parameters = inspect.signature(function).parameters
        filters = "options" in parameters or "gm" in parameters
        modes = {"default": [False], "quirks": [True], "both": [False, True]}[case["mode"]]
        for quirks in modes if filters or "quirks" in parameters else [False]:
            for stepwise in [False, True] if filters else [False]:
                name = f"{number}-{case['call']}{'-quirks' * quirks}{'-stepwise' * stepwise}"
                yield pytest.param(function, case, quirks, stepwise, id=name)


@pytest.mark.parametrize(("function", "case", "quirks", "stepwise"), list(cases()))
def test_matches_r(function, case, quirks, stepwise, monkeypatch):
    if stepwise:
        monkeypatch.setattr(_passes, "_engine_rule", lambda *_: None)
    if "set_seed" in case:
        rk.set_seed(case["set_seed"])
    result = function(**case["args"], **{"quirks": True} if quirks else {})
    expected = case["expect"] if isinstance(case["expect"], dict) else {None: case["expect"]}
    for name, value in expected.items():
        ours, theirs = np.array(result[name] if name else result, float), np.array(value, float)
        # R has no scalars: a vector of length 1 was written as a number.
        assert ours.shape == theirs.shape or (theirs.ndim == 0 and ours.shape == (1,)), name
        assert (np.abs(ours - theirs) <= case["tol"] * np.maximum(1, np.abs(theirs))).all(), name
