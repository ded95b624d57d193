"""R's ``arima.sim``, on R's random stream."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array, as_count, as_finite
from kalmanlib.robkalman._layout import series
from kalmanlib.robkalman._random import MAX_DRAWS, rnorm

_MAX_BURN_IN = 10**8


def arima_sim(
    model: Mapping[str, Any],
    n: int,
    innov: ArrayLike | Callable[[int], ArrayLike] | None = None,
    n_start: int | None = None,
    sd: ArrayLike = 1,
) -> Array:
    """Simulate an ARMA process, as R's ``arima.sim`` does.

    Parameters
    ----------
    model : dict
        The coefficients "ar" and "ma"; either may be left out. With "order" (p, d, q), the series
        is summed d times from zeros, and has n + d values.
    n : int
        The number of values.
    innov : vector or callable, optional
        The n innovations after the burn-in, by default normal with deviation sd. A function of n is
        called after the burn-in has been drawn, which is when R evaluates an inline expression.
    n_start : int, optional
        The length of the burn-in, which has normal innovations. By default long enough for the
        start to have decayed by a factor exp(-6).
    sd : float
        The standard deviation of the normal innovations.

    Returns
    -------
    vector
        The series.

    Examples
    --------
    >>> from kalmanlib.robkalman import set_seed
    >>> set_seed(101)
    >>> arima_sim({"ar": 0.78}, 3).round(4)  # as in R
    array([-1.3731, -1.1904, -0.4613])
    """
    from scipy.signal import lfilter  # slow to import

    ar, ma, differences = _parts(model)
    count, lags = as_count("n", n, at_most=MAX_DRAWS), len(ar) + len(ma)
    decay = np.abs(np.roots([1, *-ar])).max(initial=0)  # 1 / the smallest root's modulus
    if decay >= 1 - 1e-12:
        raise InputError(f"model['ar'] must be stationary, but has a root of size {1 / decay:.6g}")
    if n_start is None:
        n_start = lags + (math.ceil(-6 / math.log(decay)) if decay else 0)
    burn_in = as_count("n_start", n_start, at_least=lags, at_most=_MAX_BURN_IN)

    start = rnorm(burn_in, 0, sd)
    if innov is None:
        innov = rnorm(count, 0, sd)
    given = as_finite("innov", series("innov", innov(count) if callable(innov) else innov))
    if len(given) < count:
        raise InputError(f"innov must have n = {count} values, got {len(given)}")
    averaged = lfilter([1, *ma], 1, np.concatenate([start, given[:count]]))
    averaged[: len(ma)] = 0
    x = lfilter([1], [1, *-ar], averaged)[burn_in:]
    for _ in range(differences):
        x = np.cumsum(np.append(0, x))
    return x


def _parts(model: Mapping[str, Any]) -> tuple[Array, Array, int]:
    if not isinstance(model, Mapping):
        raise InputError(f"model must be a dict such as {{'ar': [0.5]}}, got {model!r}")
    if unused := [repr(key) for key in model if key not in ("ar", "ma", "order")]:
        warn(f"arima_sim reads 'ar', 'ma' and 'order' of model, and ignores {', '.join(unused)}")
    ar, ma, order = (
        as_finite(f"model[{key!r}]", [] if model.get(key) is None else model[key]).ravel()
        for key in ("ar", "ma", "order")
    )
    if not order.size:
        return ar, ma, 0
    if len(order) != 3 or (order[0], order[2]) != (len(ar), len(ma)):
        raise InputError(
            f"model['order'] must be ({len(ar)}, d, {len(ma)}) for these coefficients, "
            f"got {model['order']}"
        )
    return ar, ma, as_count("d in model['order']", order[1], at_least=0, at_most=100)
