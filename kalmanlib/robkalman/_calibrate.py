"""`limitS` and `rLScalibrateB`."""

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import ConvergenceWarning, InputError, warn
from kalmanlib._input.checks import Array, as_count, as_number
from kalmanlib._linear.calibration.simulation import ClippingSample
from kalmanlib._linear.covariances import CovariancePath, first_step
from kalmanlib.robkalman._layout import RList, constant_model, model_from
from kalmanlib.robkalman._quirks import scalar_covariance
from kalmanlib.robkalman._random import normal_rows, set_seed

_MAX_ITERATIONS = 10**7
# The clipping height is 0 at a radius of 1, where the search for it would fail.
_MAX_RADIUS = 1 - 1e-5


def limitS(
    S: ArrayLike,
    F: ArrayLike,
    Z: ArrayLike,
    Q: ArrayLike,
    V: ArrayLike,
    tol: float = 1e-4,
    itmax: int = 1000,
    *,
    quirks: bool = False,
) -> Array:
    """The limit of the prediction covariance.

    Parameters
    ----------
    S, F, Z, Q, V : array_like
        The model, as in `recursiveFilter`, but constant over time.
    tol : float
        Stop once the filter covariance moves by at most this (Frobenius). It is absolute, as in R;
        `LinearModel.steady_state` does not depend on units.
    itmax : int
        The most steps.
    quirks : bool
        A scalar S, Q or V fills its whole matrix, as in R.

    Returns
    -------
    p x p
        The prediction covariance at that step.
    """
    model = constant_model("limitS", S, F, Q, Z, V)
    tol = as_number("tol", tol, at_least=0)
    S = scalar_covariance("S", S, model.state_dim, quirks)
    Q = scalar_covariance("Q", Q, model.state_dim, quirks)
    model = model_from(0, S, F, Q, Z, scalar_covariance("V", V, model.obs_dim, quirks))
    path = CovariancePath(model, tolerance=0)
    previous = model.initial_cov
    limit = as_count("itmax", itmax, at_most=_MAX_ITERATIONS)
    while True:
        stretch = path.take(1)
        for t, cov in enumerate(stretch.cov):
            done = np.linalg.norm(cov - previous) <= tol or (
                path.settled and t + 1 == len(stretch.cov)
            )
            if not done and stretch.start + t + 1 == limit:
                warn(f"limitS has not converged in itmax = {limit} steps", ConvergenceWarning)
            if done or stretch.start + t + 1 == limit:
                return stretch.predicted_cov[t]
            previous = cov


def rLScalibrateB(
    Z: ArrayLike,
    S: ArrayLike,
    V: ArrayLike,
    repl: int = 100_000,
    b: float | None = None,
    eff: float | None = None,
    r: float | None = None,
    rlow: float = 0,
    rup: float | None = None,
    upto: float = 20,
    IO: bool = False,
    seed: int | None = None,
) -> RList:
    """Calibrate the rLS filter by simulation.

    `kalmanlib.calibrate_rls` gives the same without simulation error.

    Parameters
    ----------
    Z, S, V : array_like
        The observation matrix, the prediction covariance and the observation noise's covariance.
    repl : int
        The number of draws.
    b, eff, r : float, optional
        The target: a clipping height, an efficiency, or a radius. b wins over r, and r over eff.
    rlow, rup : float
        With none of those three, b is minimax over the radii from rlow to rup.
    upto : float
        The search for b ends at this multiple of the classical root mean squared error.
    IO : bool
        Calibrate for innovation outliers.
    seed : int, optional
        Passed to `set_seed` first.

    Returns
    -------
    RList
        The clipping height `b`, with its efficiency `eff` and radius `r`.

    Examples
    --------
    >>> round(rLScalibrateB(Z=1, S=1.618, V=1, repl=20000, r=0.1, seed=362).b, 3)  # as in R
    1.135
    """
    if b is None and r is None and eff is None and rup is None:
        raise InputError("give one of b, r, eff and rup")
    model = constant_model("rLScalibrateB", S, 1, 0, Z, V)
    draws = as_count("repl", repl, at_least=2)
    if seed is not None:
        set_seed(seed)
    errors, noise = (normal_rows(draws, 0, cov) for cov in (model.initial_cov, model.obs_cov))
    sample = ClippingSample(first_step(model), errors, noise, IO, as_number("upto", upto, above=0))
    if b is not None:
        b = as_number("b", b, above=0, infinite=True)
    elif r is not None:
        b = sample.height_for("r", sample.radius, as_number("r", r, at_least=0, below=1))
    elif eff is not None:
        b = sample.height_for("eff", sample.efficiency, as_number("eff", eff, above=0))
    else:
        low = as_number("rlow", rlow, at_least=0)
        high = as_number("rup", rup, above=low, at_most=1)
        b = sample.height_for_radii(low, min(high, _MAX_RADIUS))
    return RList(b=b, eff=sample.efficiency(b), r=sample.radius(b))
