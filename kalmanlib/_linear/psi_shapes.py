"""A psi function as a kernel calls it: built in, or a user's own in machine code or in Python.

`evaluate_psi` gives the weight psi(r) / r, the slope psi'(r), and whether r counts as flagged.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, read_only
from kalmanlib._runtime.inlining import compiled_by_type, inline
from kalmanlib._runtime.jit import tiered
from kalmanlib._runtime.methods import CompiledMethod, call_method, compile_method

# These stand for 0 and infinity, where a weight psi(r) / r or a value weight * r would be NaN.
TINY_RESIDUAL, HUGE_RESIDUAL = 1e-30, 1e300
# A user's weight is checked at these residuals, and its machine code compared with its Python.
_PROBES = np.r_[0.01, 0.1, np.arange(0.25, 8, 0.5), 10, 30, 100, 1e4]
# A weight may pass 1, or differ between machine code and Python, by this rounding error.
_WEIGHT_ROUNDING = 1e-12
# Two successive differences of a smooth weight agree to this share. Otherwise it has a corner.
_SMOOTHNESS = 0.1
# A user's psi flags a residual where it has stopped rising, or keeps no more than this weight.
_FLAT_SLOPE = 1e-4
_FLAGGED_WEIGHT = 0.5
# What the interpreter takes for one residual.
_SECONDS_PER_RESIDUAL = 1e-6

Evaluation: TypeAlias = tuple[float, float, bool]


class Shape(NamedTuple):
    """A built-in psi: Hampel's with corners a, b, c, or the bisquare up to c."""

    bisquare: bool
    a: float  # beyond this, a residual counts as flagged
    b: float
    c: float


class CompiledShape(NamedTuple):
    """A user's psi in machine code."""

    weight: CompiledMethod
    derivative: CompiledMethod  # used only if `step` is 0
    step: float  # of the finite difference, as a share of r


class PythonShape(NamedTuple):
    """A psi that only Python can call, so that the whole recursion is interpreted."""

    evaluate: Callable[[float], Evaluation]


AnyShape: TypeAlias = Shape | CompiledShape | PythonShape


@inline
def _evaluate_built_in(shape: Shape, r: float) -> Evaluation:
    flagged = r > shape.a
    if shape.bisquare:
        inside = 1 - (r / shape.c) * (r / shape.c) if r < shape.c else 0.0
        return inside * inside, inside * (5 * inside - 4), flagged
    if r <= shape.a:
        return 1.0, 1.0, flagged
    if r <= shape.b or shape.c == math.inf:
        return shape.a / r, 0.0, flagged
    if r <= shape.c:
        descent = shape.a / (shape.c - shape.b)
        return descent * (shape.c - r) / r, -descent, flagged
    return 0.0, 0.0, flagged


def _own_evaluator(call: Callable[[Any, float], float]) -> Callable[[Any, float], Evaluation]:
    """`evaluate_psi` for a user's psi, given how to `call` its `weight` and `derivative`."""

    @inline
    def evaluate(shape: Any, r: float) -> Evaluation:
        r = min(max(r, TINY_RESIDUAL), HUGE_RESIDUAL)
        weight = call(shape.weight, r)
        if shape.step == 0:
            slope = call(shape.derivative, r)
        else:
            # psi' = w + r w', where differences towards 0 give r w' to second order.
            nearer = call(shape.weight, r * (1 - shape.step))
            nearest = call(shape.weight, r * (1 - 2 * shape.step))
            first, second = (weight - nearer) / shape.step, (nearer - nearest) / shape.step
            if abs(first - second) <= _SMOOTHNESS * abs(first):
                slope = weight + 1.5 * first - 0.5 * second
            else:  # the larger difference spans a corner or a jump
                slope = weight + (first if abs(first) < abs(second) else second)
        if not 0 <= weight <= 1 + _WEIGHT_ROUNDING:
            return math.nan, math.nan, True  # the filter then stops with an error
        weight = min(weight, 1.0)
        return weight, slope, slope < _FLAT_SLOPE or weight <= _FLAGGED_WEIGHT

    return evaluate


_evaluate_compiled = _own_evaluator(call_method)
_evaluate_in_python = _own_evaluator(lambda method, r: np.float64(method(np.float64(r))))


@compiled_by_type(
    lambda shape, r: _evaluate_built_in if shape.instance_class is Shape else _evaluate_compiled
)
def evaluate_psi(shape: AnyShape, r: float) -> Evaluation:
    """psi(r) / r, psi'(r), and whether the residual r >= 0 counts as flagged."""
    if isinstance(shape, Shape):
        return _evaluate_built_in(shape, r)
    return _evaluate_compiled(shape, r) if isinstance(shape, CompiledShape) else shape.evaluate(r)


class _PythonMethods(NamedTuple):
    """The fields of a `CompiledShape`, in Python."""

    weight: Any
    derivative: Any
    step: float


def _checked_methods(psi: Any, derivative: Any) -> tuple[_PythonMethods, Array]:
    """A user's psi with a step that suits its precision, and its weights at the probes."""
    weights = psi._weights(_PROBES)
    if weights.dtype.kind not in "biuf":
        raise InputError(f"{type(psi).__name__}.weight must return real numbers")
    weights = weights.astype(float)
    # A float32 result may have been cast back, so judge by the values. Steps are exact in any type.
    has_steps_only = len(set(weights)) < len(weights) / 4
    types = (np.float64,) if has_steps_only else (np.float16, np.float32, np.float64)
    with np.errstate(all="ignore"):
        exact = [t for t in types if np.array_equal(weights.astype(t), weights, equal_nan=True)]
    step = 0.0 if derivative else float(np.finfo(exact[0]).eps) ** (1 / 3)
    return _PythonMethods(psi.weight, derivative, step), weights


def python_shape(psi: Any, derivative: Any) -> PythonShape:
    """A user's psi, in Python. Without its own `derivative`, the slope is a finite difference."""
    methods, _ = _checked_methods(psi, derivative)
    return PythonShape(lambda r: _evaluate_in_python(methods, r))


def own_shape(psi: Any, derivative: Any) -> CompiledShape | PythonShape:
    """A user's psi for a filter: checked, and in machine code if Numba gives the same weights."""
    methods, weights = _checked_methods(psi, derivative)
    is_valid = (weights >= 0) & (weights <= 1 + _WEIGHT_ROUNDING)
    if not is_valid.all():
        r, weight = _PROBES[is_valid.argmin()], weights[is_valid.argmin()]
        raise InputError(
            f"{type(psi).__name__}.weight must lie between 0 and 1, got {weight:g} at r = {r:g}"
        )
    weight = compile_method(psi.weight)
    slope = compile_method(derivative) if derivative else weight
    if weight is not None and slope is not None:
        compiled = [call_method(weight, r) for r in _PROBES]
        if np.allclose(compiled, weights, rtol=0, atol=_WEIGHT_ROUNDING):
            return CompiledShape(weight, slope, methods.step)
    return PythonShape(lambda r: _evaluate_in_python(methods, r))


def weights_and_slopes(shape: Shape | PythonShape, residuals: Array) -> tuple[Any, Any]:
    """psi(r) / r and psi'(r), each in the shape of the `residuals`."""
    weights, slopes = np.empty((2, residuals.size))
    if isinstance(shape, Shape):
        fill = _fill.choose(_SECONDS_PER_RESIDUAL * residuals.size)
    else:
        fill = _fill.interpreted
    fill(shape, read_only(residuals.ravel()), weights, slopes)
    return weights.reshape(residuals.shape)[()], slopes.reshape(residuals.shape)[()]


@tiered(compile_time=0.5)
def _fill(shape: AnyShape, residuals: Array, weights: Array, slopes: Array) -> None:
    for i, r in enumerate(residuals):
        if math.isnan(r):
            weights[i] = slopes[i] = math.nan
        else:
            weights[i], slopes[i], _ = evaluate_psi(shape, abs(r))
