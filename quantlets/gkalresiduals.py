"""The innovations of a model that varies with time."""

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._input.checks import Array
from kalmanlib._statespace.matrices import RANK_TOLERANCE, deviations, multiply_rows, transposed
from quantlets._results import Residuals
from quantlets._stacks import predictions, readings, unpacked, varying_model


def gkalresiduals(
    Y: ArrayLike,
    ca: ArrayLike,
    Ta: ArrayLike,
    Ra: ArrayLike,
    da: ArrayLike,
    Za: ArrayLike,
    Ha: ArrayLike,
    gkalfilOut: ArrayLike,
) -> Residuals:
    """The errors of the predictions one step ahead, and their standardised form.

    Ours: Vs[t] solves L Vs[t] = V[t], where L is the lower Cholesky factor of the covariance of
    the innovations that are present. It is 0 for a reading that the model, given the past and
    the rows above it, fixes exactly.

    Parameters
    ----------
    Y, ca, Ta, Ra, da, Za, Ha : array_like
        As for `gkalfilter`.
    gkalfilOut : K x (K+1) x (TIME+1)
        Its first output.

    Returns
    -------
    V, Vs : N x TIME
        NaN where Y is.

    Examples
    --------
    >>> from quantlets import gkalfilter
    >>> filtered, _ = gkalfilter([2, 4, 3], 0, 1, 0, 1, 1, 0, 1, 1)
    >>> gkalresiduals([2, 4, 3], 0, 1, 1, 0, 1, 1, filtered).V.round(3)
    array([[2.   , 2.667, 0.   ]])
    """
    table = readings(Y)
    mean, cov = unpacked(gkalfilOut, table)
    model = varying_model(table, mean.shape[1], ca=ca, Ta=Ta, Ra=Ra, da=da, Za=Za, Ha=Ha)
    system, (centre, spread) = model._system, predictions(model, mean, cov)
    errors = table.T - system.obs_offset - multiply_rows(system.observation, centre)
    error_cov = system.observation @ spread @ transposed(system.observation) + system.obs_cov
    # The variance before any cancellation is the scale on which rounding shows.
    scale = multiply_rows(np.abs(system.observation), deviations(spread)) + deviations(
        system.obs_cov
    )
    return Residuals(errors.T, _standardised(errors, error_cov, RANK_TOLERANCE * scale**2).T)


def _standardised(errors: Array, cov: Array, negligible: Array) -> Array:
    """Free each reading of those above it. LAPACK would refuse gaps and singular covariances."""
    missing, left = np.isnan(errors), np.nan_to_num(errors)
    for i in range(errors.shape[1]):
        informs = ~missing[:, i] & (cov[:, i, i] > negligible[:, i])
        deviation = np.sqrt(np.where(informs, cov[:, i, i], np.inf))
        left[:, i] /= deviation
        factor = cov[:, i + 1 :, i] / deviation[:, None]
        left[:, i + 1 :] -= factor * left[:, i, None]
        cov[:, i + 1 :, i + 1 :] -= factor[:, :, None] * factor[:, None, :]
    return np.where(missing, np.nan, left)
