"""Central differences that suit the precision of a user's function.

`measure_rounding` finds how coarse the function's values are, and `widened_differences` takes steps
that are long enough for that. docs/methods/nonlinear.md states the method.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kalmanlib._input.checks import Array

DOUBLE_EPSILON = float(np.finfo(np.float64).eps)
_SINGLE_EPSILON = float(np.finfo(np.float32).eps)

# A probe moves a variable by its standard deviation, and at least by this share of its size.
_MIN_PROBE = 1e-3
# If an output ignores all probes, they grow by this factor, this many times at most.
_PROBE_GROWTH, _PROBE_GROWTHS = 32, 3
# Probes start this share of their length from the centre. It is irrational, since at a round number
# a function in double precision may return one too.
_PROBE_OFFSET = 0.01 * np.sqrt(2)
# A relative step that double precision resolves, and that single precision does not.
_TINY_STEP = 1e-12
# Jumps of this share of an output's standard deviation spoil the usual differences.
_COARSE_JUMP = 1e-6
# A few operations make jumps of up to this many times the relative precision.
_OPERATIONS = 4
# Scaling a result can make its jumps this small, as a share of that precision.
_SMALLEST_JUMP = 1 / 16
# A jump must be followed by a level stretch of this many times the width in which it was found.
_LEVEL_WIDTHS = 16

# Each step is this many times the last. As a power of 2, it keeps a step a power of 2.
_WIDENING = 4
# In units of a variable's rounding error: the shortest step, and one that `max_factors` cannot bar.
_MIN_STEP, _ALLOWED_STEP = 4, 256
# Widening stops once rounding adds less than this share of an output's standard deviation.
_TARGET_ERROR = 1e-4


class Rounding(NamedTuple):
    """The precision of a function's k outputs."""

    relative: Array  # (k,): the machine epsilon of each
    absolute: Array  # (k,): the size of any jumps that this may not explain
    is_coarse: bool  # Is any output too coarse for the steps that suit double precision?


class CentralDifferences(NamedTuple):
    """The differences of a function g with k outputs, over n steps s[j] from a centre x."""

    slope: Array  # (k, n): the Jacobian
    second: Array  # (n, k): (g(x + s[j]) + g(x - s[j])) / 2 - g(x)
    sd: Array  # (k,): the standard deviation that the variables give each output
    error: Array  # (k,): a bound on what rounding adds to that, or to the output itself


class DifferenceSteps(NamedTuple):
    """The n steps that would suit double precision, and how far they may be widened."""

    steps: Array  # (n, n): a step in each row; upper triangular
    steps_per_sd: Array  # (n,): how many of them make a standard deviation; 0 if there is none
    max_factors: Array  # (n,): by how much each may be multiplied
    hard_limits: Array  # (n,): likewise, even if rounding calls for more
    needs_second: Any  # (n,) of bool: is its second difference wanted? If not, it is along an axis


def double_precision(k: int) -> Rounding:
    """The `Rounding` of an ordinary function with k outputs."""
    return Rounding(np.full(k, DOUBLE_EPSILON), np.zeros(k), is_coarse=False)


def value_or_nan(function: Callable[[Array], Any], x: Array, k: int) -> Array:
    """The k outputs at a point of our own choice, where the function need not exist."""
    try:
        return np.array(function(x.copy()), dtype=float).reshape(k)
    except Exception:
        return np.full(k, np.nan)


def measure_rounding(
    functions: Iterable[Callable[[Array], Any]], centre: Array, sd: Array, noise_sd: Array
) -> Rounding:
    """The precision of a function near a `centre` with the standard deviations `sd`.

    Noise of `noise_sd` (k,) is added to its outputs. `functions` are its versions at successive
    times. The next is consulted only if an output is constant, which tells nothing.
    """
    total = double_precision(len(noise_sd))
    for function in functions:
        rounding, has_constant_output = _measure(function, centre, sd, noise_sd)
        total = Rounding(
            relative=np.maximum(total.relative, rounding.relative),
            absolute=np.maximum(total.absolute, rounding.absolute),
            is_coarse=total.is_coarse or rounding.is_coarse,
        )
        if not has_constant_output:
            break
    return total


@np.errstate(all="ignore")
def _measure(
    function: Callable[[Array], Any], centre: Array, sd: Array, noise_sd: Array
) -> tuple[Rounding, bool]:
    """The precision of one function, and whether it has an output that ignores all probes.

    A rounded function is a staircase: it ignores a tiny move of a variable, but not a long one.
    Where an output *stalls* in that way, the height of its next jump is measured.
    """
    k = len(noise_sd)
    lengths = np.maximum(sd, _MIN_PROBE * np.abs(centre))
    lengths[lengths == 0] = 1
    offset = _PROBE_OFFSET * lengths / np.sqrt(1 + np.pi * np.arange(len(centre)))

    def at(points: Array) -> Array:
        return np.array([value_or_nan(function, point, k) for point in points])

    def output(i: int, point: Array) -> float:
        return value_or_nan(function, point, k)[i]

    for x in (centre + offset, centre - offset):  # The centre may lie on the edge of the domain.
        value = value_or_nan(function, x, k)
        if np.isfinite(value).all():
            break
    else:
        return double_precision(k), False

    # Arrays of shape (n, k) have a row for each variable that was moved.
    responds = at(x + np.diag(_TINY_STEP * (np.abs(x) + lengths))) != value
    probes, far = _probe(at, x, value, lengths)
    changes = np.abs(far - value)
    stalls = ~responds & (changes > 0)
    has_constant_output = not changes.any(axis=0).all()
    if not stalls.any() and (value.astype(np.float32) != value).all():
        return double_precision(k), has_constant_output  # the usual case
    slopes = changes / np.abs(probes)
    magnitude = np.abs(value) + np.abs(x) @ slopes
    output_sd = np.maximum((sd[:, None] * slopes).max(axis=0), noise_sd)

    jumps = np.zeros(k)
    double_rounding = _OPERATIONS * DOUBLE_EPSILON * magnitude
    negligible = np.minimum(double_rounding, _COARSE_JUMP * output_sd)
    negligible = np.where(output_sd > 0, negligible, double_rounding)
    for j, i in np.argwhere(stalls):
        end = x.copy()
        end[j] += probes[j, i]
        jump = _first_jump(partial(output, i), x, end, negligible[i])
        # One jump in an output that is otherwise smooth is part of the model, as in x - sign(v).
        # An output that only ever jumps cannot be told from a coarsely rounded one.
        is_staircase = jump <= changes[j, i] / 2 or not responds[:, i].any()
        if is_staircase or jump <= _OPERATIONS * _SINGLE_EPSILON * magnitude[i]:
            jumps[i] = max(jumps[i], jump)

    declared = _declared_epsilon(function, x)
    by_digits = _epsilon_of_digits(np.vstack([value, far]))
    return _explain_jumps(jumps, magnitude, output_sd, declared, by_digits), has_constant_output


def _explain_jumps(
    jumps: Array, magnitude: Array, output_sd: Array, declared: float, by_digits: Array
) -> Rounding:
    """Put each output's jumps down to a floating-point type, or else to rounding to a fixed grid.

    There are three signs of such a type: the `declared` epsilon of the result, the epsilon that
    its values fit `by_digits`, and jumps of the size that single precision has at this `magnitude`.
    """
    # An output that saturates at round numbers, as tanh does, has few digits but no jumps.
    is_saturated = (by_digits > _SINGLE_EPSILON) & (jumps == 0)
    relative = np.maximum(declared, np.where(is_saturated, DOUBLE_EPSILON, by_digits))

    # Small integers and multiples of 1/128 fit half precision too, but their spacing does not
    # shrink with them. So only a declared type of that precision can explain a jump.
    explaining = np.maximum(declared, np.minimum(relative, _SINGLE_EPSILON))
    is_explained = (explaining > DOUBLE_EPSILON) & (jumps <= explaining * magnitude)
    absolute = np.where(is_explained, 0, jumps)

    # A result in single precision that was then scaled in double precision uses all its digits.
    # This third sign is weak, so such jumps stay in `absolute` as well.
    share = jumps / (_SINGLE_EPSILON * magnitude)
    seems_single = (share > _SMALLEST_JUMP) & (share <= _OPERATIONS)
    relative = np.where(seems_single, np.maximum(relative, _SINGLE_EPSILON), relative)

    is_coarse = (relative > DOUBLE_EPSILON) | (absolute > _COARSE_JUMP * output_sd)
    return Rounding(relative, absolute, bool(is_coarse.any()))


def _probe(
    at: Callable[[Array], Array], x: Array, value: Array, lengths: Array
) -> tuple[Array, Array]:
    """For each variable and output: a move that may change the output, and its value then."""
    probes = np.ones((len(x), len(value)))
    far = probes * value
    is_flat = np.ones(len(value), dtype=bool)
    for growth in range(_PROBE_GROWTHS + 1):
        for sign in (1, -1):
            moves = sign * lengths * _PROBE_GROWTH**growth
            values = at(x + np.diag(moves))
            is_new = is_flat & np.isfinite(values) & (far == value)
            probes = np.where(is_new, moves[:, None], probes)
            far = np.where(is_new, values, far)
            if np.isfinite(values).all() and (far != value).any(axis=0).all():
                return probes, far
        is_flat = (far == value).all(axis=0)
    return probes, far


def _first_jump(
    output: Callable[[Array], float], inside: Array, outside: Array, negligible: float
) -> float:
    """By how much the output jumps where it leaves its value at `inside`, by bisection.

    It is 0 if the output leaves continuously, or by a `negligible` jump.
    """
    level = output(inside)
    jump = abs(output(outside) - level)
    negligible = max(negligible, _TINY_STEP * jump)
    for _ in range(np.finfo(float).nmant):
        if not jump > negligible:
            return 0.0
        middle = (inside + outside) / 2
        if (outside == middle).all() or (inside == middle).all():
            break
        if (value := output(middle)) == level:
            inside = middle
        else:
            outside = middle
            jump = abs(value - level)
    # After a jump the output is level again. One that is merely steep goes on.
    beyond = abs(output(outside + _LEVEL_WIDTHS * (outside - inside)) - level)
    return jump if beyond < 2 * jump else 0.0


def _declared_epsilon(function: Callable[[Array], Any], x: Array) -> float:
    """The machine epsilon of the type that the function returns."""
    dtype = np.asarray(function(x.copy())).dtype
    return max(float(np.finfo(dtype).eps), DOUBLE_EPSILON) if dtype.kind == "f" else DOUBLE_EPSILON


def _epsilon_of_digits(values: Array) -> Array:
    """For each column that varies, the epsilon of the narrowest type that holds it."""
    epsilon = np.full(values.shape[1], DOUBLE_EPSILON)
    varies = (values != values[0]).any(axis=0)
    for kind in (np.float32, np.float16):
        epsilon[varies & (values.astype(kind) == values).all(axis=0)] = np.finfo(kind).eps
    return epsilon


@np.errstate(all="ignore")
def widened_differences(
    change: Callable[[Array], Array],
    x: Array,
    size: Array,
    given: DifferenceSteps,
    rounding: Rounding,
) -> CentralDifferences:
    """The differences over the `given` steps, estimated from wider ones by Lepski's method.

    `size` is |g(x)|, and ``change(steps)`` is g(x + step) - g(x) for each row, or NaN. Each step is
    widened until rounding no longer matters. An output keeps its last estimate that agrees with all
    the earlier ones within their rounding errors, since beyond that the function's curvature shows.
    A step in a variable without variance has no error to aim at, so it grows until then, or to its
    limit. Where g does not exist at the first step, the difference is 0, and with variance its
    `error` is infinite.
    """
    factors, max_factors = _range_of_factors(x, given, rounding)
    steps_per_sd = given.steps_per_sd[:, None]
    has_variance = steps_per_sd > 0
    # Differences are scaled back to the given steps. `lower` and `upper` have a layer for the
    # first differences and one for the second: the intersection of their intervals so far.
    shape = (len(x), len(size))
    kept_first, kept_second = np.zeros(shape), np.zeros(shape)
    lower, upper = np.full((2, *shape), -np.inf), np.full((2, *shape), np.inf)
    errors = np.where(has_variance, np.full(shape, np.inf), 0)
    is_open = np.ones(shape, dtype=bool)
    while True:
        factor = factors[:, None]
        forward, backward = change(factor * given.steps), change(-factor * given.steps)
        first = (forward - backward) / (2 * factor)
        second = (forward + backward) / (2 * factor**2)
        slope = _slope(given.steps, np.where(is_open & np.isfinite(first), first, kept_first))
        magnitude = size + np.abs(slope) @ np.abs(x) + np.abs(forward) + np.abs(backward)
        noise = rounding.relative * magnitude + rounding.absolute
        # Generous bounds, since two estimates that disagree by rounding alone would end the search.
        bounds = np.array([noise / factor, 2 * noise / factor**2])
        estimates = np.array([first, second])

        lower = np.maximum(lower, estimates - bounds)
        upper = np.minimum(upper, estimates + bounds)
        is_open &= (lower <= upper).all(axis=0)
        # What rounding alone explains is no curvature: an exact linear sensor must stay exact.
        second = np.where(np.abs(second) > noise / (2 * factor**2), second, 0)
        kept_first = np.where(is_open, first, kept_first)
        kept_second = np.where(is_open, second, kept_second)
        gain = steps_per_sd / factor
        gain = np.where(given.needs_second[:, None], np.maximum(gain, gain**2), gain)
        errors = np.where(is_open, noise * gain, errors)

        sd = np.hypot.reduce(kept_first * steps_per_sd, axis=0, initial=0)
        is_precise = has_variance & (errors <= _TARGET_ERROR * sd)
        is_open &= ~is_precise & (factors < max_factors)[:, None]
        if not is_open.any():
            break
        wider = np.minimum(_WIDENING * factors, max_factors)
        factors = np.where(is_open.any(axis=1), wider, factors)
    slope = _slope(given.steps, kept_first)
    noise = rounding.relative * (size + np.abs(slope) @ np.abs(x)) + rounding.absolute
    return CentralDifferences(slope, kept_second, sd, np.maximum(errors.max(axis=0), noise))


def _range_of_factors(x: Array, given: DifferenceSteps, rounding: Rounding) -> tuple[Array, Array]:
    """The first and the last factor for each step."""
    lengths = given.steps.diagonal()
    # The function may round its argument as well as its result.
    spacing = rounding.relative.max() * np.abs(x) / lengths
    first = np.maximum(_MIN_STEP * spacing, 1)
    last = np.maximum(given.max_factors, _ALLOWED_STEP * spacing)
    # A step along an axis becomes a power of 2, which survives being added to x and rounded.
    first = np.where(given.needs_second, first, 2 ** np.ceil(np.log2(first * lengths)) / lengths)
    last = np.where(given.needs_second, last, 2 ** np.floor(np.log2(last * lengths)) / lengths)
    last = np.minimum(np.maximum(first, last), given.hard_limits)
    return np.minimum(first, last), last


def _slope(steps: Array, first_differences: Array) -> Array:
    """The (k, n) matrix A for which A steps[j] = first_differences[j]."""
    return np.linalg.solve(steps, first_differences).T
