"""`recursiveFilter`: the classical recursion, a robust one beside it, and R's result list."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array, as_count, as_floats
from kalmanlib._linear.model import LinearModel
from kalmanlib.robkalman import _random
from kalmanlib.robkalman._layout import RList, observations, observed_model, require_times
from kalmanlib.robkalman._passes import Pass, Steps, run_pass
from kalmanlib.robkalman._simulate import simulateObs, simulateState
from kalmanlib.robkalman._steps import cKcorrstep, cKinitstep, cKpredstep

Step = Callable[..., Any]

# R's names for each part of a pass: in the classical recursion, and in the robust one.
_CLASSICAL_NAMES = {
    "x0": "Xf",
    "x1": "Xp",
    "S0": "S0",
    "S1": "S1",
    "K": "KG",
    "Delta": "Delta",
    "DeltaY": "DeltaY",
}
_ROBUST_NAMES = {
    "x0": "Xrf",
    "x1": "Xrp",
    "S0": "Sr0",
    "S1": "Sr1",
    "K": "KGr",
    "Delta": "Deltar",
    "DeltaY": "DeltaYr",
    "IndIO": "IndIO",
    "IndAO": "IndAO",
}
# The parts that saveOpt=False leaves out, and those whose run axis dropRuns removes.
_OPTIONAL = ("K", "Delta", "DeltaY", "IndIO", "IndAO")
_DROPPING_RUNS = ("x0", "x1", "IndIO", "IndAO")
# Covariances of different runs that agree to this relative error differ only by rounding.
_RUN_TOLERANCE = 1e-9


def recursiveFilter(
    Y: ArrayLike,
    a: ArrayLike,
    S: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    Z: ArrayLike,
    V: ArrayLike,
    initSc: Step = cKinitstep,
    predSc: Step = cKpredstep,
    corrSc: Step = cKcorrstep,
    initSr: Step | None = None,
    predSr: Step | None = None,
    corrSr: Step | None = None,
    nsim: int = 0,
    seed: int | None = None,
    *,
    dropRuns: bool = True,
    CovRunDep: bool = False,
    saveOpt: bool = True,
    dimsCheck: ArrayLike | None = None,
    quirks: bool = False,
    **extra: Any,
) -> RList:
    """Run the classical steps and, if any robust step is given, a robust recursion beside them.

    Parameters
    ----------
    Y : q x runs x T, q x T, or a vector
        NaN is missing.
    a, S, F, Q, Z, V : array_like
        The state is x = F x + v with Cov v = Q, and y = Z x + e with Cov e = V. At time 0, x has
        mean a and covariance S. The last four may have a last axis of time, and a plain vector of T
        numbers is a 1 x 1 matrix over time.
    initSc, predSc, corrSc, initSr, predSr, corrSr : callable
        Called by keyword like the classical steps, with the time `i`, `rob0` or `rob1`, and
        `extra`. They return a dict. A robust step that is left out is the classical one.
    nsim, seed : int
        Also filter nsim ideal paths, drawn after ``set_seed(seed)``, for the empirical covariances
        `St0s` and `St1s` (p x p x T) of the filter and prediction errors.
    dropRuns : bool
        With one run, drop the run axis of Xf, Xp, Xrf, Xrp, IndIO and IndAO.
    CovRunDep : bool
        Call the robust steps run by run; Sr0, Sr1, KGr and Deltar gain a run axis before time.
    saveOpt : bool
        If false, the gains, the Deltas and the indicators are None.
    dimsCheck : (p, q, runs, T), optional
        The dimensions that you expect; others are an error.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **extra
        Passed on to the steps.

    Returns
    -------
    RList
        Xf, Xp, S0, S1, KG, Delta, DeltaY; their robust twins Xrf, Xrp, Sr0, Sr1, KGr, Deltar,
        DeltaYr; IndIO, IndAO, rob0L, rob1L; nsim, RNGstate, St0s, St1s. Xf, S0, their twins and
        rob0L begin at time 0.
    """
    model = observed_model(Y, a, S, F, Q, Z, V)
    y = observations(Y, model.obs_dim)
    require_times("Y", y.shape[1], model.horizon)
    dimensions = [model.state_dim, model.obs_dim, *y.shape[:2]]
    if dimsCheck is not None and as_floats("dimsCheck", dimsCheck).tolist() != dimensions:
        raise InputError(f"dimsCheck is {dimsCheck}, but (p, q, runs, T) is {dimensions}")
    nsim = as_count("nsim", nsim, at_least=0)
    extra |= {"quirks": True} if quirks else {}

    steps = Steps(initSc, predSc, corrSc)
    classical = run_pass(steps, model, y, extra, by_run=False)
    robust = None
    if initSr or predSr or corrSr:
        steps = Steps(initSr or cKinitstep, predSr or cKpredstep, corrSr or cKcorrstep)
        robust = run_pass(steps, model, y, extra, by_run=CovRunDep)
    result = RList()
    for recursion, names, by_run in (
        (classical, _CLASSICAL_NAMES, False),
        (robust, _ROBUST_NAMES, CovRunDep),
    ):
        for part, name in names.items():
            result[name] = None
            if recursion is not None and (saveOpt or part not in _OPTIONAL):
                result[name] = _in_r_layout(recursion, part, name, dropRuns, by_run)
    result.update(rob0L=robust.rob0 if robust else None, rob1L=robust.rob1 if robust else None)
    result.update(nsim=nsim, RNGstate=None, St0s=None, St1s=None)
    if nsim:
        result.update(_simulated(steps, model, extra, CovRunDep, nsim, y.shape[1], seed))
    return result


def _in_r_layout(recursion: Pass, part: str, name: str, drop: bool, by_run: bool) -> Array:
    """One part of a pass with time last. Matrices are the first run's, unless `by_run`."""
    array = getattr(recursion, part)
    runs = len(array)
    if array.ndim == 4 and not by_run:
        if (
            name in ("S0", "Sr0")
            and runs > 1
            and not np.allclose(array, array[0], _RUN_TOLERANCE, atol=0)
        ):
            advice = "; CovRunDep=True keeps them all" if name == "Sr0" else ""
            warn(f"the covariances differ between the runs, and {name} is the first run's{advice}")
        return np.moveaxis(array[0], 0, -1)
    ordered = np.moveaxis(array, (0, 1), (-2, -1))
    return ordered[..., 0, :] if drop and runs == 1 and part in _DROPPING_RUNS else ordered


def _simulated(
    steps: Steps,
    model: LinearModel,
    extra: Mapping[str, Any],
    by_run: bool,
    nsim: int,
    length: int,
    seed: int | None,
) -> dict[str, Any]:
    """The empirical covariances of the filter's and the prediction's errors on ideal paths."""
    as_count("nsim", nsim, at_least=2)
    if seed is not None:
        _random.set_seed(seed)
    state = _random.get_state()
    system = model._system.window(0, length)
    F, Q, Z, V = (
        np.moveaxis(matrices, 0, -1)
        for matrices in (system.transition, system.state_cov, system.observation, system.obs_cov)
    )
    X = simulateState(model.initial_mean, model.initial_cov, F, Q, runs=nsim, tt=length)
    y = observations(simulateObs(X, Z, V, runs=nsim), model.obs_dim)
    filtered = run_pass(steps, model, y, extra, by_run)
    truth = X.transpose(1, 2, 0)[:, 1:]

    def covariances(errors: Array) -> Array:
        centred = errors - errors.mean(axis=0)
        return np.einsum("rti,rtj->ijt", centred, centred) / (nsim - 1)

    return {
        "RNGstate": state,
        "St0s": covariances(truth - filtered.x0[:, 1:]),
        "St1s": covariances(truth - filtered.x1),
    }
