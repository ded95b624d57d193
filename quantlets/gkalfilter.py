"""The Kalman filter for a model that varies with time."""

import numpy as np
from numpy.typing import ArrayLike

import kalmanlib as kl
from quantlets._results import FilteredStack
from quantlets._stacks import packed, readings, varying_model


def gkalfilter(
    Y: ArrayLike,
    mu: ArrayLike,
    Sig: ArrayLike,
    ca: ArrayLike,
    Ta: ArrayLike,
    Ra: ArrayLike,
    da: ArrayLike,
    Za: ArrayLike,
    Ha: ArrayLike,
) -> FilteredStack:
    """Filter y[t] = d[t] + Z[t] a[t] + noise, where a[t] = c[t] + T[t] a[t-1] + noise.

    Ours: one matrix serves for all times, and a scalar fills a vector or is that multiple of the
    identity. The entries of da, Za and Ha that belong to a missing reading may be NaN.

    Parameters
    ----------
    Y : N x TIME
        Time runs along the **columns**. NaN is a missing reading.
    mu, Sig : K x 1 and K x K
        The prior, at time 0.
    ca, Ta, Ra : K x 1 x TIME, K x K x TIME and K x K x TIME
        The state's offset, transition and noise covariance, as `gkalarray` makes them.
    da, Za, Ha : N x 1 x TIME, N x K x TIME and N x N x TIME
        The readings' offset, observation matrix and noise covariance.

    Returns
    -------
    gkalfilOut : K x (K+1) x (TIME+1)
        Each layer has a[t|t] in its first column, and the covariance beside it. The first
        layer is time 0.
    loglike : float
        The Gaussian log-likelihood. Ours: it includes the term in 2 pi.

    Examples
    --------
    >>> gkalfilter([2, 4, 3], 0, 1, 0, 1, 1, 0, 1, 1).gkalfilOut[0, 0].round(3)
    array([0.   , 1.333, 3.   , 3.   ])
    """
    table = readings(Y)
    model = varying_model(table, mu=mu, Sig=Sig, ca=ca, Ta=Ta, Ra=Ra, da=da, Za=Za, Ha=Ha)
    result = kl.Kalman().filter(model, table.T)
    mean = np.concatenate([model.initial_mean[None], result.mean])
    cov = np.concatenate([model.initial_cov[None], result.cov])
    return FilteredStack(packed(mean, cov), float(result.loglik))
