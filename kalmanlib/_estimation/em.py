"""One step of the EM algorithm of Shumway and Stoffer (1982), for a time-invariant model."""

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._linear.smoothing.rts import backward_pass
from kalmanlib._statespace.matrices import covariance_root, generalised_inverse, transposed


def em_step(model: LinearModel, y: Array) -> LinearModel:
    """Update initial_mean, transition and both noise covariances of a model without offsets."""
    mean, cov, gain = backward_pass(Kalman().filter(model, y), gains=True)
    lagged = (cov[1:] @ transposed(gain)).sum(axis=0)
    earlier, later = cov[:-1].sum(axis=0), cov[1:].sum(axis=0)

    # Written as a change, so that directions which the states never visit keep their dynamics.
    old = model.transition
    unexplained = lagged - old @ earlier + (mean[1:] - mean[:-1] @ old.T).T @ mean[:-1]
    noisy = np.diagonal(model.state_cov) > 0
    change = unexplained @ generalised_inverse(earlier + mean[:-1].T @ mean[:-1])
    new = old + noisy[:, None] * change
    shocks = mean[1:] - mean[:-1] @ new.T
    state_cov = shocks.T @ shocks + later - lagged @ new.T - new @ lagged.T + new @ earlier @ new.T
    return model.replace(
        initial_mean=mean[0],
        transition=new,
        state_cov=_tidy(state_cov / len(y), model.state_cov),
        obs_cov=_tidy(_noise_moment(model, y, mean[1:], cov[1:]), model.obs_cov),
    )


def _noise_moment(model: LinearModel, y: Array, mean: Array, cov: Array) -> Array:
    """The mean of E[v v' | y]; a missing component of v is predicted from the observed ones."""
    noise, total = model.obs_cov, np.zeros_like(model.obs_cov)
    patterns, which = np.unique(~np.isnan(y), axis=0, return_inverse=True)
    for number, seen in enumerate(patterns):
        rows, design = which.ravel() == number, model.observation[seen]
        residuals = y[rows][:, seen] - mean[rows] @ design.T
        observed = residuals.T @ residuals + design @ cov[rows].sum(axis=0) @ design.T
        spread = np.eye(len(seen))[:, seen]
        if seen.any():
            known = generalised_inverse(noise[np.ix_(seen, seen)])
            spread[~seen] = noise[np.ix_(~seen, seen)] @ known
        total += spread @ observed @ spread.T + rows.sum() * (noise - spread @ noise[seen])
    return total / len(y)


def _tidy(cov: Array, before: Array) -> Array:
    """Remove rounding: EM never gives noise to a variable that had none."""
    root = covariance_root((cov + cov.T) / 2) * (np.diagonal(before) > 0)[:, None]
    return root @ root.T
