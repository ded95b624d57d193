"""Take a run through a whole series."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._input.checks import Array, as_observations
from kalmanlib._nonlinear.filters.runs import Run, Steps
from kalmanlib._nonlinear.models.gaussian import as_model, public_model
from kalmanlib._nonlinear.models.general import Model
from kalmanlib._output.progress import progress_bar
from kalmanlib._statespace.interface import kept_labels


def checked(model: object, y: ArrayLike) -> tuple[Model, Array]:
    """Check a model and its observations together."""
    model = as_model(model)
    rows = as_observations("y", y, model.obs_dim)
    model._require_steps("y", len(rows))
    return model, rows


def collect(run: Run, y: Array, names: tuple[str, ...], progress: bool) -> Steps:
    """The results with these `names`, for every row."""
    kept: Steps = {}
    with progress_bar(len(y), "step", progress) as count:
        while (start := run.t) < len(y):
            steps = run.advance(y[start : start + run.stride], details=len(names) > 1)
            for name in names:
                if start == 0:
                    kept[name] = np.empty((len(y), *steps[name].shape[1:]))
                kept[name][start : run.t] = steps[name]
            count(run.t - start)
    return kept


def total_loglik(run: Run, y: Array, progress: bool) -> float:
    """The log-likelihood alone."""
    return float(collect(run, y, ("loglik_terms",), progress)["loglik_terms"].sum())


def context(method: Any, run: Run, model: Model, y: Any, rows: Array) -> dict[str, Any]:
    """What a result needs for its other verbs; `rows` is `y` after checking."""
    return {
        "model": public_model(model),
        **kept_labels(y),
        "_rule": method,
        "_y": rows.copy(),
        "_origin": run.forecast_origin(),
    }
