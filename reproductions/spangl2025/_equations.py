"""The paper's filters in dense NumPy, with its printed constants. Nothing here uses the library."""

import numpy as np

from kalmanlib._input.checks import Array
from reproductions import _dense as dense

_TUNINGS = ((2.5, 2.5, 5.0), (2.6, 2.6, 3.6), (3.0, 3.0, 7.0))
_HEIGHTS = {"4.1": 3.7, "4.2": 2.4, "4.3": 3.7}


def weight(r: complex, a: float, b: float, c: float) -> complex:
    """The psi* of section 2.4, so that (9) is weight(|s|) s."""
    if r.real <= b:
        return 1 if r.real <= a else a / r
    return a / (c - b) * (c - r) / r if r.real <= c else 0


def acm(*tuning: float) -> dense.Correct:
    """(8). A step of 1e-30 i differentiates psi to full precision, and never crosses a corner."""

    def psi(s: Array) -> Array:
        return weight(np.sqrt(s @ s), *tuning) * s

    def correct(P: Array, H: Array, R: Array, innovation: Array) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(H @ P @ H.T + R)
        S = vectors / np.sqrt(values) @ vectors.T
        s, G = S @ innovation, P @ H.T @ S
        jacobian = np.array([psi(s + 1e-30j * e).imag for e in np.eye(len(s))]).T / 1e-30
        return G @ psi(s), P - G @ jacobian @ G.T

    return correct


def acm2(*tuning: float) -> dense.Correct:
    """The correction step of section 2.4."""

    def correct(P: Array, H: Array, R: Array, innovation: Array) -> tuple[Array, Array]:
        inverse = np.linalg.inv(H @ P @ H.T + R)
        K = P @ H.T @ inverse * weight(np.sqrt(innovation @ inverse @ innovation), *tuning)
        return K @ innovation, P - K @ H @ P

    return correct


def corrections(example: str) -> list[dense.Correct]:
    """The rows of that example's table."""
    redescending = [rule(*tuning) for rule in (acm, acm2) for tuning in _TUNINGS]
    return [dense.classical, dense.clipped(_HEIGHTS[example]), *redescending]
