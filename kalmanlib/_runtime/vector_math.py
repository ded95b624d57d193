"""exp, log and random numbers made of plain arithmetic, so that loops over them vectorise.

A call into the C library keeps a Numba loop scalar; these kernels run on every SIMD lane.
Random numbers are a hash of (key, position), so any thread can compute any part of a stream.
"""

import math
from typing import Any

import numpy as np

from kalmanlib._input.checks import Array
from kalmanlib._runtime.jit import kernel

inlined = kernel(forceinline=True, fastmath={"contract"})
elementwise = kernel(fastmath={"contract"})
summing = kernel(fastmath={"contract", "reassoc", "nsz"})

# log 2 in two parts, of which the first has an exact product with any exponent.
_LOG2_HIGH, _LOG2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_LOG2_E = 1 / math.log(2)
# Taylor coefficients, highest power first, as many as double precision needs on the reduced ranges.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(21, 0, -2))
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(7, -1, -1))
_COSINE_SERIES = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
# The fields of an IEEE double.
_MAGNITUDE = 2**63 - 1
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
_BITS_OF_ONE = 0x3FF0000000000000
# Between these arguments, e^x is a normal number.
MIN_EXP_ARGUMENT, MAX_EXP_ARGUMENT = -708.0, 709.0
# Adding this rounds a number to an integer, and leaves that in the low bits.
_ROUNDING_SHIFT = 1.5 * 2**52


@inlined
def _bits(value: float) -> np.int64:
    return np.float64(value).view(np.int64)


@inlined
def _from_bits(bits: int) -> np.float64:
    return np.int64(bits).view(np.float64)


@inlined
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Horner's rule, with the coefficient of the highest power first."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@inlined
def exp(x: float) -> float:
    """e^x to two ulps; 0 below -708, and e^709 above 709."""
    underflows = x < MIN_EXP_ARGUMENT
    capped = MAX_EXP_ARGUMENT if x > MAX_EXP_ARGUMENT else x
    bounded = MIN_EXP_ARGUMENT if underflows else capped
    shifted = bounded * _LOG2_E + _ROUNDING_SHIFT
    exponent = shifted - _ROUNDING_SHIFT
    rest = bounded - exponent * _LOG2_HIGH - exponent * _LOG2_LOW
    power_of_two = _from_bits((_bits(shifted) + _EXPONENT_BIAS) << _MANTISSA_BITS)
    value = _polynomial(_EXP_SERIES, rest) * power_of_two
    return 0.0 if underflows else value


@inlined
def log(x: float) -> float:
    """The logarithm of a positive, finite, normal number, to two ulps."""
    exponent = (_bits(x) - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = _from_bits(_bits(x) - (exponent << _MANTISSA_BITS))
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    series = ratio * _polynomial(_ATANH_SERIES, ratio * ratio)
    return exponent * _LOG2_HIGH + (series + exponent * _LOG2_LOW)


@kernel
def largest(values: Array) -> float:
    """The maximum, found among integers of the same order because that vectorises."""
    best = -_MAGNITUDE
    for i in range(len(values)):
        bits = _bits(values[i])
        best = max(best, bits ^ ((bits >> 63) & _MAGNITUDE))
    return _from_bits(best ^ ((best >> 63) & _MAGNITUDE))


@inlined
def _random_bits(key: int, position: int) -> np.uint64:
    """Output number `position` of the SplitMix64 generator seeded with `key`."""
    z = np.uint64(key) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def _unit_interval(bits: np.uint64) -> float:
    """The top 52 bits as the mantissa of a number in [1, 2), shifted into the open (0, 1)."""
    mantissa = bits >> np.uint64(64 - _MANTISSA_BITS)
    return _from_bits(mantissa | np.uint64(_BITS_OF_ONE)) - (1.0 - 2.0**-53)


@inlined
def uniform(key: int, position: int) -> float:
    """Number `position` of the stream `key`, strictly between 0 and 1."""
    return _unit_interval(_random_bits(key, position))


@inlined
def _normal_pair(key: int, position: int) -> tuple[float, float]:
    """Box and Muller's transform: an angle in one quadrant, and two random signs."""
    radius = math.sqrt(-log(uniform(key, position)))
    bits = _random_bits(key, position + 1)
    angle = (_unit_interval(bits) - 0.5) * (math.pi / 2)
    sine = angle * _polynomial(_SINE_SERIES, angle * angle)
    cosine = _polynomial(_COSINE_SERIES, angle * angle)
    first, second = radius * (cosine + sine), radius * (cosine - sine)
    return first if bits & np.uint64(1) else -first, second if bits & np.uint64(2) else -second


@elementwise
def fill_normal(key: int, start: int, front: Array, back: Array) -> None:
    """Pairs of standard normal numbers from position `start` (even) of a stream.

    `back` may be longer than `front` by one.
    """
    for i in range(len(front)):
        front[i], back[i] = _normal_pair(key, start + 2 * i)
    if len(back) > len(front):
        back[-1] = _normal_pair(key, start + 2 * len(front))[0]


def new_key(rng: np.random.Generator) -> int:
    """The key of a fresh stream, from a generator made by `private_generator`."""
    return int(rng.bit_generator.random_raw()) >> 1


def new_keys(rng: np.random.Generator, count: int) -> Any:
    """What `count` calls of `new_key` would return."""
    return rng.bit_generator.random_raw(count) >> 1


def private_generator(rng: np.random.Generator) -> np.random.Generator:
    """A 64-bit generator seeded from `rng`, which nobody else draws from."""
    return np.random.Generator(np.random.PCG64(rng.integers(2**63, size=4)))


def resumed_generator(state: Any) -> np.random.Generator:
    """The `private_generator` whose bit generator had this `state`."""
    bits = np.random.PCG64(0)
    bits.state = state
    return np.random.Generator(bits)
