"""Psi functions and norms inside a step: the built-in ones, or in plain Python a user's own."""

import math
from collections.abc import Callable
from typing import NamedTuple

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine.algebra import norm
from kalmanlib._linear.engine.lowering import compiled_as, inline
from kalmanlib._runtime.jit import tiered


class Shape(NamedTuple):
    """Hampel's psi with corners a, b, c, or the bisquare up to c."""

    bisquare: bool
    a: float  # beyond this, an observation counts as flagged
    b: float
    c: float


class OwnShape(NamedTuple):
    """A psi function that only Python can call."""

    weight_and_slope: Callable[[float], tuple[float, float]]
    a: float


@inline
def _built_in(shape: Shape, r: float) -> tuple[float, float]:
    if shape.bisquare:
        inside = 1 - (r / shape.c) * (r / shape.c) if r < shape.c else 0.0
        return inside * inside, inside * (5 * inside - 4)
    if r <= shape.a:
        return 1.0, 1.0
    if r <= shape.b or shape.c == math.inf:
        return shape.a / r, 0.0
    if r <= shape.c:
        descent = shape.a / (shape.c - shape.b)
        return descent * (shape.c - r) / r, -descent
    return 0.0, 0.0


@compiled_as(_built_in)
def weight_and_slope(shape: Shape | OwnShape, r: float) -> tuple[float, float]:
    """psi(r) / r and psi'(r) for r >= 0."""
    return _built_in(shape, r) if isinstance(shape, Shape) else shape.weight_and_slope(r)


@compiled_as(lambda own_norm, values: norm(values))
def length(own_norm: Callable[[Array], float] | None, values: Array) -> float:
    """The norm of `values`, by default the Euclidean one."""
    return norm(values) if own_norm is None else own_norm(values.copy())


def needs_python(constants: tuple[object, ...]) -> bool:
    """Does a tuning hold a user's function?"""
    return any(callable(part) or isinstance(part, OwnShape) for part in constants)


@tiered(compile_time=0.5)
def evaluate(shape: Shape, residuals: Array, out: Array) -> None:
    """Rows of weights and of slopes."""
    for i, r in enumerate(residuals):
        out[0, i], out[1, i] = (r, r) if math.isnan(r) else _built_in(shape, abs(r))
