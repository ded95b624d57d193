"""`Switching` against statsmodels' classical filter and smoother, on quiet and on spoilt series."""

import warnings
from functools import partial

from timing import (
    LEVEL,
    OUTLIERS,
    SIX_STATES,
    TWO_STATES,
    compare,
    statsmodels_filter,
    statsmodels_smoother,
)

import kalmanlib as kl

STEPS = 100_000
TREND = kl.LinearModel(
    transition=[[1, 1], [0, 1]],
    observation=[[1, 0]],
    state_cov=[[0.1, 0], [0, 0.001]],
    obs_cov=1,
    initial_mean=0,
    initial_cov=1,
)


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.KalmanlibWarning)
    for model in (LEVEL, TREND, TWO_STATES, SIX_STATES):
        for name, outliers in (("quiet", None), ("10% outliers", OUTLIERS)):
            y = model.simulate(STEPS, 0, outliers).observations
            for verb, peer in (("filter", statsmodels_filter), ("smooth", statsmodels_smoother)):
                jobs = {"statsmodels": peer(model, y)}
                jobs["Switching"] = partial(getattr(kl.Switching(), verb), model, y)
                size = f"{model.state_dim} states, {model.obs_dim} observed"
                compare(f"{verb}, {size}, {name}", jobs, STEPS, rounds=2)
