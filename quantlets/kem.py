"""Estimate a model by the EM algorithm."""

import numpy as np
from numpy.typing import ArrayLike

import kalmanlib as kl
from kalmanlib._input.checks import as_count
from quantlets._arguments import model_from, series
from quantlets._results import Estimates


def kem(
    y: ArrayLike,
    mu: ArrayLike,
    Sig: ArrayLike,
    H: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    LoopLimit: int,
) -> Estimates:
    """Take LoopLimit EM steps for mu, F, Q and R from the given values, with Sig and H fixed.

    Ours: y may have gaps. As always with EM, a variance that starts at 0 stays there, and mu cannot
    move if Sig is 0. XploRe's did: its help example has Sig = 0 and mu = 0, and prints Estmu =
    (-0.046662, 0.010706). How it updated mu is unknown.

    It is from XploRe's library ``times``. Each step maximises the expected log-likelihood of states
    and observations, given the smoother: it is `kalmanlib.fit_em` with the Kalman filter.

    Parameters
    ----------
    y, mu, Sig, H, F, Q, R : array_like
        The observations and the model, as in `kfilter2`: Q is the observation noise, and R the
        state noise.
    LoopLimit : int
        The number of steps.

    Returns
    -------
    Estmu, EstF, EstQ, EstR : (n,), n x n, m x m and n x n
        The estimates after the last step.

    Examples
    --------
    >>> from quantlets import kemitor, normal
    >>> y = kemitor(2000, 0, 1, 0.8, normal(2000, rng=1), normal(2000, rng=2))
    >>> kem(y, 0, 1, 1, 0.5, 2, 2, 100).EstF.round(1)
    array([[0.8]])
    """
    model = model_from(mu, Sig, H, F, Q, R)
    observed = series("y", y, model.obs_dim)
    steps = as_count("LoopLimit", LoopLimit, at_least=0, at_most=10**6)
    model = kl.fit_em(model, observed, iterations=steps, tolerance=0).model
    estimates = (model.initial_mean, model.transition, model.obs_cov, model.state_cov)
    return Estimates(*map(np.array, estimates))
