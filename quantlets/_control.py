"""The arguments that steer a calibration, and XploRe's way of reporting a failure."""

import logging
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import ConvergenceWarning, warn
from kalmanlib._input.checks import Array, as_count, as_number
from quantlets._arguments import matrix, square

_LOGGER = logging.getLogger("quantlets")


def failed(quantlet: str, cause: object) -> int:
    """Warn with the cause, and return the value of ctrl."""
    warn(f"{quantlet} failed (ctrl = 1): {cause}", ConvergenceWarning)
    return 1


def log(aus: Any, quantlet: str, **results: Array | float) -> None:
    """From aus = 1 on, log the final values; from 2 on, those of every calibrated step."""
    level = as_number("aus", aus)
    if level < 1 or not _LOGGER.isEnabledFor(logging.INFO):
        return
    steps = len(np.atleast_1d(results["b"]))
    for t in range(0 if level >= 2 else steps - 1, steps):
        values = {k: v[t] if np.ndim(results["b"]) else v for k, v in results.items()}  # type: ignore[index]
        shown = ", ".join(f"{key} = {np.round(value, 6).tolist()}" for key, value in values.items())
        _LOGGER.info("%s, t = %d: %s", quantlet, t + 1, shown)


def loss(e: Any) -> float:
    """The relative loss of efficiency."""
    return as_number("e", e, at_least=0)


def limits(N: Any, eps: Any, itmax: Any) -> dict[str, Any]:
    """A loose eps is tightened, since one more step costs next to nothing."""
    as_count("N", N, at_least=0)
    return {
        "tolerance": float(np.clip(as_number("eps", eps, above=0), 1e-11, 1e-7)),
        "iterations": as_count("itmax", itmax),
    }


def nested_limits(b0: Any, N: Any, eps: Any, itmax: Any, expl: Any, fact0: Any) -> dict[str, Any]:
    """The paper's itmax steps in b, with itmax steps in A each, are itmax^2 joint rounds."""
    as_number("expl", expl, above=1)
    search, height = limits(N, eps, itmax), as_number("b0", b0)
    return search | {
        "iterations": min(search["iterations"] ** 2, 5000),
        "height": height if height > 0 else None,
        "step_factor": min(as_number("fact0", fact0, above=1), 3.0),
    }


def start(A0: ArrayLike, dim: int) -> Array | float:
    """A starting A as a matrix, or as a multiple of the inverse information."""
    given = matrix("A0", A0)
    if not given.any():
        return 1.0
    if given.ndim == 0 and (dim > 1 or given < 0):
        return abs(given.item())
    return square("A0", given, dim)
