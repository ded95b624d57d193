"""Go on from a saved run: with more observations, or with none, which is a forecast."""

from typing import Any

import numpy as np

from kalmanlib._input.checks import as_count
from kalmanlib._linear.forecast import Forecast
from kalmanlib._nonlinear.densities.standard import Density, Gaussian
from kalmanlib._nonlinear.filters.chain import ChainRun
from kalmanlib._nonlinear.filters.moving_grid import MovingGrid
from kalmanlib._nonlinear.filters.runs import Run
from kalmanlib._nonlinear.filters.swarm import Swarm
from kalmanlib._nonlinear.models.general import Model

_RUNS: dict[str, type[Run]] = {run.method: run for run in (Swarm, ChainRun, MovingGrid)}
_MAX_STEPS = 10**6


def resume(model: Model, density: Density, saved: dict[str, Any]) -> Run:
    """The run that `saved` came from."""
    return _RUNS[saved["method"]].resumed(model, density, saved)


def forecast_from(model: Model, origin: dict[str, Any], steps: int, index: Any = None) -> Forecast:
    """Run on from a `forecast_origin` with nothing observed; `index` is that of the series."""
    steps = as_count("steps", steps, at_most=_MAX_STEPS)
    model._require_steps("the forecast", origin["time"] + steps)
    run, gap, rows = resume(model, Gaussian(), origin), np.full((1, model.obs_dim), np.nan), []
    for _ in range(steps):
        state = run.advance(gap, details=True)
        rows.append((state["mean"][0], state["cov"][0], *run.observation_moments()))
    mean, cov, obs_mean, obs_cov = map(np.array, zip(*rows, strict=True))
    return Forecast(mean, cov, obs_mean, obs_cov, origin["time"] if index is None else index)
