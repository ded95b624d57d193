"""`Switching` against statsmodels' classical filter and smoother, on quiet and on spoilt series."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother
from timing import LEVEL, OUTLIERS, SIX_STATES, TWO_STATES, compare, statsmodels_filter

import kalmanlib as kl

STEPS = 100_000


def statsmodels_smoother(model: kl.LinearModel, y: np.ndarray) -> Callable[[], Any]:
    peer = KalmanSmoother(
        model.obs_dim,
        model.state_dim,
        design=model.observation,
        obs_cov=model.obs_cov,
        transition=model.transition,
        selection=np.eye(model.state_dim),
        state_cov=model.state_cov,
    )
    peer.bind(y.copy())
    peer.initialize_known(model.initial_mean, model.state_cov)
    return peer.smooth


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.KalmanlibWarning)
    for model in (LEVEL, TWO_STATES, SIX_STATES):
        for name, outliers in (("quiet", None), ("10% outliers", OUTLIERS)):
            y = model.simulate(STEPS, 0, outliers).observations
            for verb, peer in (("filter", statsmodels_filter), ("smooth", statsmodels_smoother)):
                jobs = {"statsmodels": peer(model, y)}
                jobs["Switching"] = partial(getattr(kl.Switching(), verb), model, y)
                compare(f"{verb}, {model.state_dim} states, {name}", jobs, STEPS, rounds=2)
