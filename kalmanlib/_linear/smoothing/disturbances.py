"""The disturbance smoother, with diffuse states and regressors (Durbin and Koopman, 4.5 and 5.7).

With the classical filter's innovation e, its covariance S and the gain K, and with G = F K and
L = F - G H, it runs backwards:

    r[t] = H' S^- e + L' r[t+1],    N[t] = H' S^- H + L' N[t+1] L,
    u[t] = S^- e - G' r[t+1],       D[t] = S^- + G' N[t+1] G.

r and u are the scores of a shock to the state and to the observation at time t, and N and D their
variances. Each diffuse state and each regressor is a further column beside y, whose coefficient is
estimated by generalised least squares (de Jong's augmented filter).
"""

from typing import NamedTuple

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.measures import LOG_TWO_PI
from kalmanlib._linear.engine.state import System, initial_states
from kalmanlib._linear.engine.tuning import Classical
from kalmanlib._linear.model import LinearModel, with_arrays
from kalmanlib._linear.smoothing.backward import INFORMATION_SCRATCH, information_loop
from kalmanlib._runtime.jit import tiered
from kalmanlib._statespace.matrices import generalised_inverse, range_root, transposed

# What the interpreter takes for one step of a recursion on whole matrices.
_SECONDS_PER_STEP = 2e-5
# A variance is 0 if estimating the coefficients leaves less than this share of it.
CANCELLED = 1e-9
# An entry of a rotation that is this much smaller than its partner is a rounded 0, like sin(pi).
_ROUNDED_ZERO = 1e-14


class Columns(NamedTuple):
    """Something linear in the data, for y and for the c diffuse states and regressors."""

    mean: Array  # (T, k), for y
    slopes: Array  # (T, k, c), for the others
    cov: Array  # (T, k, k): that of `mean`, if the coefficients were known


class DisturbanceSmoother:
    """Both passes over (T, m) observations, with (T, m, k) regressors that the model lacks.

    `coefficients` are those of the diffuse states and then of the regressors.
    """

    def __init__(self, model: LinearModel, y: Array, regressors: Array | None = None) -> None:
        system = model._system.window(0, len(y))
        system = system._replace(transition=_without_rounded_zeros(system.transition))
        if regressors is None:
            regressors = np.empty((*y.shape, 0))
        self._filter(model, system, y, regressors)
        self._regress()
        self._smooth(system.observation)

    def _filter(self, model: LinearModel, system: System, y: Array, regressors: Array) -> None:
        """The forward pass. A missing value counts as 0, and has a precision of 0."""
        n, observation = model.state_dim, system.observation
        prior = {"initial_mean": model.initial_mean, "initial_cov": _finite_prior(model, system)}
        prior["diffuse"] = np.empty(0, dtype=int)
        states = initial_states(with_arrays(model, prior))
        record = runner.advance(Classical(), model._system, y[None], states, "covariances")

        self._obs_state_cov = observation @ record.predicted_cov[0]  # H P
        self._innovation_cov = self._obs_state_cov @ transposed(observation) + system.obs_cov  # S
        observed = ~np.isnan(y)[..., None]
        both_observed = observed & transposed(observed)
        self._precision = generalised_inverse(np.where(both_observed, self._innovation_cov, 0.0))
        # The transition after the last time meets r = 0, so any matrix will do for it.
        next_transition = np.roll(system.transition, -1, axis=0)
        self._gain = next_transition @ transposed(self._precision @ self._obs_state_cov)  # G
        self._error_transition = next_transition - self._gain @ observation  # L

        # A diffuse state acts like a regressor of 0 whose filter starts from minus a unit vector.
        diffuse = list(model.diffuse)
        columns = np.concatenate([np.zeros((*y.shape, len(diffuse))), regressors], axis=2)
        predicted = np.zeros((len(y), n, columns.shape[2]))
        predicted[0, :, : len(diffuse)] = -system.transition[0][:, diffuse]
        predicted[1:] = (self._gain @ columns)[:-1]
        _accumulate(self._error_transition[:-1], predicted)  # a[t+1] = G x[t] + L a[t]
        prediction = observation @ record.predicted_mean[0][..., None]
        innovation = (np.nan_to_num(y) - system.obs_offset)[..., None] - prediction
        self._innovations = np.concatenate([innovation, columns - observation @ predicted], axis=2)

    def _regress(self) -> None:
        """Generalised least squares of y's innovations on those of the other columns."""
        count = self._innovations.shape[2]
        innovations = self._innovations.reshape(-1, count)
        weighted = (self._precision @ self._innovations).reshape(-1, count)
        products = innovations.T @ weighted
        self.coefficient_cov = generalised_inverse(products[1:, 1:])
        self.coefficients = self.coefficient_cov @ products[1:, 0]
        self._information_root = range_root(products[1:, 1:])
        self.rank = self._information_root.shape[1]
        """How many of the coefficients the data determine."""
        combination = np.r_[1, -self.coefficients]
        self.sum_of_squares = float((innovations @ combination) @ (weighted @ combination))
        """Of the standardised innovations, given the coefficients."""

    def _smooth(self, observation: Array) -> None:
        """The backward pass."""
        weighted_rows = transposed(self._precision @ observation)  # H' S^-
        scores = np.ascontiguousarray((weighted_rows @ self._innovations)[::-1])
        _accumulate(transposed(self._error_transition[-2::-1]), scores)
        self._scores = scores[::-1]  # r

        self._information = weighted_rows @ observation  # N
        length, n, _ = self._information.shape
        scratch = np.empty((INFORMATION_SCRATCH, n, n))
        accumulate = information_loop(True).choose(_SECONDS_PER_STEP * n * length)
        accumulate(
            np.zeros((length, n)),
            self._information,
            self._error_transition,
            np.zeros(n),
            np.zeros((n, n)),
            scratch,
        )

    @property
    def loglik(self) -> float:
        """Of one variable, with the coefficients integrated out (Durbin and Koopman, 7.2.3)."""
        precisions = self._precision[self._precision > 0]
        triangle = np.linalg.qr(self._information_root).R
        log_determinant = 2 * np.log(np.abs(triangle.diagonal())).sum() - np.log(precisions).sum()
        return -float(len(precisions) * LOG_TWO_PI + log_determinant + self.sum_of_squares) / 2

    def state_scores(self, loadings: Array) -> Columns:
        """A r and A N A', for a matrix A of `loadings`, or one for each time."""
        scores = loadings @ self._scores
        cov = loadings @ self._information @ transposed(loadings)
        return Columns(scores[..., 0], scores[..., 1:], cov)

    def observation_scores(self, loadings: Array) -> Columns:
        """A u and A D A'."""
        scores, cov = self._precision @ self._innovations, self._precision.copy()
        gain = self._gain[:-1]
        scores[:-1] -= transposed(gain) @ self._scores[1:]
        cov[:-1] += transposed(gain) @ self._information[1:] @ gain
        scores = loadings @ scores
        return Columns(scores[..., 0], scores[..., 1:], loadings @ cov @ transposed(loadings))

    def interpolation_errors(self, rows: Array) -> tuple[Columns, Array]:
        """At rows with nothing observed: each column minus its interpolation, with y as 0.

        Also returns, as (rows, m, n), the error that a unit shock to each state there would cause
        if the observation did not depend on that state.
        """
        obs_state_cov = self._obs_state_cov[rows]
        errors = self._innovations[rows] - obs_state_cov @ self._scores[rows]
        explained = obs_state_cov @ self._information[rows]
        cov = self._innovation_cov[rows] - explained @ transposed(obs_state_cov)
        return Columns(errors[..., 0], errors[..., 1:], cov), -explained

    def at_estimates(self, scores: Columns) -> tuple[Array, Array]:
        """Scores and their covariances, once the coefficients are estimated."""
        mean = scores.mean - scores.slopes @ self.coefficients
        cov = scores.cov - scores.slopes @ self.coefficient_cov @ transposed(scores.slopes)
        is_left = np.einsum("tii->ti", cov) > CANCELLED * np.einsum("tii->ti", scores.cov)
        both_left = is_left[:, :, None] & is_left[:, None, :]
        return np.where(is_left, mean, 0.0), np.where(both_left, cov, 0.0)


def _without_rounded_zeros(transition: Array) -> Array:
    """Transitions in which a rotation's sin(pi) = 1e-16 cannot make a hidden state observable."""
    diagonal = np.abs(np.einsum("tii->ti", transition))[..., None]
    is_rotation = transition == -transposed(transition)
    return np.where(is_rotation & (np.abs(transition) < _ROUNDED_ZERO * diagonal), 0.0, transition)


def _finite_prior(model: LinearModel, system: System) -> Array:
    """The initial covariance, with a finite variance for each diffuse state.

    Beside the infinite one, it changes no result. But without it the first innovations could have
    variance 0. So each state gets about as much as the noises add to the first observations.
    """
    cov, diffuse = model.initial_cov, list(model.diffuse)
    if not diffuse:
        return cov
    path = np.eye(model.state_dim)[:, diffuse]
    loadings = np.zeros((model.obs_dim, len(diffuse)))
    noise = np.zeros(model.obs_dim)
    steps = min(model.state_dim, max(map(len, system))) if model.horizon else model.state_dim
    for t in range(steps):
        transition, observation, state_cov, obs_cov, *_ = (
            part[0] for part in system.window(t, t + 1)
        )
        path = transition @ path
        cov = transition @ cov @ transition.T + state_cov
        loadings = np.maximum(loadings, np.abs(observation @ path))
        noise = np.maximum(noise, np.diagonal(observation @ cov @ observation.T + obs_cov))
    precisions = (loadings[noise > 0] ** 2 / noise[noise > 0, None]).sum(axis=0)
    prior = model.initial_cov.copy()
    prior[diffuse, diffuse] = 1 / np.where(precisions > 0, precisions, np.inf)
    return prior


def _accumulate(matrices: Array, values: Array) -> None:
    """values[t+1] += matrices[t] @ values[t], from the first t on."""
    if values.size:
        loop = _accumulation_loop.choose(_SECONDS_PER_STEP * len(matrices))
        loop(np.ascontiguousarray(matrices), values)


@tiered(compile_time=1.0)
def _accumulation_loop(matrices: Array, values: Array) -> None:
    product = np.empty_like(values[0])
    for t in range(len(matrices)):
        np.dot(matrices[t], values[t], product)
        later = values[t + 1]
        later += product
