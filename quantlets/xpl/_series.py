"""The built-in functions on time series."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from quantlets.xpl import _limits as limits
from quantlets.xpl._layers import by_layer
from quantlets.xpl._values import Value, count, describe, from_python, matrix, numbers

USUAL_LAGS = 30


def vector(value: Value, role: str) -> Array:
    """A column or a row, with one axis."""
    data = matrix(value)
    if 1 not in data.shape or not data.size:
        raise InputError(f"{role} must be a vector, got {describe(data)}")
    return data.ravel()


def _coefficients(value: Value, role: str) -> Array:
    data = vector(value, role)
    if len(data) > limits.LAGS:
        raise InputError(f"{role} may have {limits.LAGS:,} lags, got {len(data):,}")
    return data


def _arma(eps: Value, ar: Array, ma: Array, past: Array) -> Array:
    """y[t] = sum ar[i] y[t-i] + eps[t] + sum ma[j] eps[t-j]; `past` ends with y[0]."""
    from scipy.signal import lfilter, lfiltic  # slow to load

    shocks, above, below = matrix(eps), np.append(1.0, ma), np.append(1.0, -ar)
    if not shocks.size:
        raise InputError("eps is empty")
    state = lfiltic(above, below, past[::-1])[:, None]
    return lfilter(above, below, shocks, axis=0, zi=state)[0]


def _genar(eps: Value, start: Value, phi: Value) -> Array:
    ar, past = _coefficients(phi, "phi"), vector(start, "start")
    if len(past) not in (1, len(ar)):
        raise InputError(f"start must be one number or {len(ar)}, like phi, got {len(past)}")
    return _arma(eps, ar, np.empty(0), np.broadcast_to(past, ar.shape))


def _genarma(a: Value, b: Value, eps: Value) -> Array:
    return _arma(eps, _coefficients(a, "a"), _coefficients(b, "b"), np.zeros(1))


def _tdiff(x: Value, d: Value | None = None, k: Value | None = None) -> Array:
    """x[t] - x[t-d], k times over."""
    data = numbers(x)
    lag, order = 1 if d is None else count(d, "d"), 1 if k is None else count(k, "k", limits.LAGS)
    if lag * order >= len(data):
        raise InputError(f"d * k = {lag * order} rows would be lost, of {len(data)}")
    for _ in range(order):
        data = data[lag:] - data[:-lag]
    return data


def _centred(y: Value) -> Array:
    data = vector(y, "the series")
    if len(data) < 2:
        raise InputError("the series must have two values or more")
    return data - data.mean()


def acf(y: Value, lags: Value | None = None) -> Array:
    """The autocorrelations from lag 0 on; XploRe gives one fewer than the series has values."""
    data = _centred(y)
    last = len(data) - 2 if lags is None else min(count(lags, "lags"), len(data) - 1)
    # Padding keeps the end of the series from wrapping round to its start.
    products = np.fft.irfft(np.abs(np.fft.rfft(data, 2 * len(data))) ** 2)
    return (products[: last + 1] / products[0])[:, None]


def pacf(y: Value, lags: Value | None = None) -> Array:
    """The partial autocorrelations from lag 1 on, by the Durbin-Levinson recursion."""
    most = USUAL_LAGS if lags is None else count(lags, "lags", limits.LAGS)
    rho = acf(y, from_python(most))[1:, 0]
    partial, ar = np.empty_like(rho), np.empty(0)
    for k in range(len(rho)):
        partial[k] = (rho[k] - ar @ rho[:k][::-1]) / (1 - ar @ rho[:k])
        ar = np.append(ar - partial[k] * ar[::-1], partial[k])
    return partial[:, None]


def pgram(y: Value) -> Array:
    """The frequencies k/n up to 1/2, and |sum (y[t] - mean) exp(-2 pi i t k/n)|^2 / n."""
    data = _centred(y)
    power = np.abs(np.fft.rfft(data)) ** 2 / len(data)
    return np.column_stack([np.fft.rfftfreq(len(data)), power])[1:]


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "diff": lambda x: np.diff(numbers(x), axis=0),
    "tdiff": _tdiff,
    "genar": by_layer(_genar),
    "genarma": by_layer(_genarma, 2),
    "acf": by_layer(acf),
    "pacf": by_layer(pacf),
    "pgram": by_layer(pgram),
}
