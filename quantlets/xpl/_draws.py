"""The built-in functions that draw from the stream of `randomize`."""

from collections.abc import Callable
from typing import Any

import kalmanlib as kl
from kalmanlib._input.checks import Array, as_count, as_number, as_vector
from quantlets import normal, uniform
from quantlets._arguments import column, square
from quantlets.randomize import generator
from quantlets.xpl._values import Value, check_size, count, from_python, matrix, scalar, shape_from


def _randbin(k: Value, p: Value, n: Value) -> Array:
    trials = as_count("k", scalar(k, "k"), at_least=0, at_most=2**53)
    chance = as_number("p", scalar(p, "p"), at_least=0, at_most=1)
    return from_python(generator(None).binomial(trials, chance, count(n, "n")))


def _gennorm(n: Value, mu: Value, S: Value) -> Array:
    rows, width = count(n, "n"), max(matrix(mu).size, len(matrix(S)))
    check_size((max(rows, width), width))
    mean = as_vector("mu", column("mu", matrix(mu)), width)
    return kl.Normal(mean, square("S", matrix(S), width)).draw(generator(None), rows, width)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "normal": lambda n, *sizes: from_python(normal(*shape_from(n, *sizes))),
    "uniform": lambda n, *sizes: from_python(uniform(*shape_from(n, *sizes))),
    "randbin": _randbin,
    "gennorm": _gennorm,
}
