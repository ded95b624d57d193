"""The Kalman smoother for a model that varies with time."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._input.checks import Array
from kalmanlib._linear.model import KEYWORDS, LinearModel, trusted_model
from kalmanlib._linear.smoothing.rts import backward_pass
from kalmanlib._statespace.matrices import RANK_TOLERANCE, deviations, transposed
from quantlets._stacks import packed, predictions, readings, unpacked, varying_model


def gkalsmoother(
    Y: ArrayLike, Ta: ArrayLike, Ra: ArrayLike, gkalfilOut: ArrayLike, ca: ArrayLike = 0
) -> Array:
    """The means and covariances of the states, given all of Y.

    Parameters
    ----------
    Y, Ta, Ra : array_like
        As for `gkalfilter`.
    gkalfilOut : K x (K+1) x (TIME+1)
        Its first output.
    ca : K x 1 x TIME, optional
        The state's offset. It must be given if the filter had one.

    Returns
    -------
    ndarray
        In the layout of gkalfilOut, so the first layer is time 0.

    Examples
    --------
    >>> from quantlets import gkalfilter
    >>> filtered, _ = gkalfilter([2, 4, 3], 0, 1, 0, 1, 1, 0, 1, 1)
    >>> gkalsmoother([2, 4, 3], 1, 1, filtered)[0, 0]
    array([1., 2., 3., 3.])
    """
    table = readings(Y)
    mean, cov = unpacked(gkalfilOut, table)
    model = varying_model(table, mean.shape[1], ca=ca, Ta=Ta, Ra=Ra)
    filtered: Any = _replayed(model, mean, cov, np.count_nonzero(~np.isnan(table), axis=0))
    smoothed = backward_pass(filtered)
    return packed(smoothed.mean, smoothed.cov)


class _Replay(NamedTuple):
    """What the backward pass reads of a filter's result."""

    model: LinearModel
    mean: Array
    cov: Array
    predicted_mean: Array
    predicted_cov: Array
    innovation: Array
    weight: Array


def _replayed(model: LinearModel, mean: Array, cov: Array, counts: Array) -> _Replay:
    """The run of a filter whose readings would have made the same corrections.

    Without observation noise, as in an ARMA model, the backward pass needs Za to keep its
    digits, and this quantlet is not given it. If a correction lowers the covariance P by G G',
    readings with Z = G' P^- and H = I - Z G do the same, and their innovations are white.
    """
    centre, spread = predictions(model, mean, cov)
    n, scale = mean.shape[1], deviations(spread)
    _, whitening = _root(spread, scale)
    gains, inverse_gains = _root(spread - cov[1:], scale)
    # `counts` readings lower it in at most as many directions; the rest is rounding.
    used = np.arange(n, 0, -1) <= counts[:, None]
    gains, inverse_gains = gains * used[:, None, :], inverse_gains * used[:, :, None]
    observation = transposed(whitening @ gains) @ whitening
    arrays = {key: getattr(model, key) for key in KEYWORDS} | {
        "observation": observation,
        "obs_cov": np.eye(n) - observation @ gains,
        "obs_offset": np.zeros(n),
        "initial_mean": mean[0],
        "initial_cov": cov[0],
    }
    innovation = (inverse_gains @ (mean[1:] - centre)[..., None])[..., 0]
    weight = np.ones(len(counts))
    return _Replay(trusted_model(arrays), mean[1:], cov[1:], centre, spread, innovation, weight)


def _root(cov: Array, scale: Array) -> tuple[Array, Array]:
    """Roots of a stack, smallest column first, and their inverses. Rounding is on `scale`."""
    unit = np.where(scale > 0, scale, 1)[..., None]
    values, vectors = np.linalg.eigh(cov / unit / transposed(unit))
    lengths = np.sqrt(np.where(values > RANK_TOLERANCE, values, 0))[:, None, :]
    inverse = transposed(vectors / unit / np.where(lengths > 0, lengths, np.inf))
    return unit * vectors * lengths, inverse
