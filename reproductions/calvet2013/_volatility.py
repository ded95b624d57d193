"""Section 4.3: the three filters of the stochastic volatility model."""

from typing import Any

import kalmanlib as kl
from reproductions._style import BLUE, GREEN, RED

SYMBOLS = {"a": "$a$", "b": "$b$", "sigma": r"$\sigma$"}
FILTERS = ("standard", "Student t", "robustified Gaussian")
COLOURS = (RED, GREEN, BLUE)


def densities(nu: float, c: float) -> dict[str, Any]:
    """By the names of the `FILTERS`."""
    return dict(zip(FILTERS, (kl.Gaussian(), kl.StudentT(nu), kl.RobustGaussian(c)), strict=True))
