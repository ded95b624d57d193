"""The three filters of Table 1, started from its first row."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions import _dense as dense

Filter = Callable[[Array], Array]
"""From (first mean, first variance, y[2], y[3], ...) to a mean and a variance for each y."""


class Walk(NamedTuple):
    """The variances of a random walk in noise."""

    state_var: float
    obs_var: float


def _model(walk: Walk, inputs: Array) -> kl.LinearModel:
    return kl.LinearModel(
        transition=1,
        observation=1,
        state_cov=walk.state_var,
        obs_cov=walk.obs_var,
        initial_mean=inputs[0],
        initial_cov=inputs[1],
    )


def library_filter(walk: Walk, rule: Any) -> Filter:
    def apply(inputs: Array) -> Array:
        result = rule.filter(_model(walk, inputs), inputs[2:])
        return np.column_stack([result.mean[:, 0], result.cov[:, 0, 0]])

    return apply


def mixture_filter(walk: Walk, exponent: float, probability: float, ratio: float) -> Filter:
    """The two-normal collapse with densities exp(-exponent z^2), which is right for 1/2 alone.

    The printed column needs 1, a fault that the library has no reason to offer.
    """

    def apply(inputs: Array) -> Array:
        mean, variance = inputs[:2]
        rows = []
        for y in inputs[2:]:
            variance += walk.state_var
            spreads = variance + walk.obs_var * np.array([1, ratio])
            densities = np.exp(-exponent * (y - mean) ** 2 / spreads) / np.sqrt(spreads)
            weights = densities * [1 - probability, probability]
            weights /= weights.sum()
            means = mean + variance / spreads * (y - mean)
            mean = weights @ means
            variance = weights @ (variance - variance**2 / spreads + (means - mean) ** 2)
            rows.append((mean, variance))
        return np.array(rows)

    return apply


def huber(P: Array, H: Array, R: Array, innovation: Array) -> tuple[Array, Array]:
    """(3.15) and (3.16) with c = 1.645, in which P is the previous variance plus q."""
    root = np.sqrt(R[0])
    psi = np.clip(root * innovation / (P[0] + R[0]), -1.645, 1.645)
    return P[0] / root * psi, P * R / (P + R)


def dense_filter(walk: Walk, correct: dense.Correct) -> Filter:
    return lambda inputs: np.column_stack(
        [part.ravel() for part in dense.recursion(_model(walk, inputs), inputs[2:], correct)]
    )


def rounding_effect(apply: Filter, inputs: Array) -> Array:
    """How far the outputs can move, to first order, within the rounding of the printed inputs."""
    half_units = np.full(len(inputs), 0.005)
    half_units[1] = 0.05
    centre = apply(inputs)
    return np.sum([np.abs(apply(inputs + step) - centre) for step in np.diag(half_units)], axis=0)
