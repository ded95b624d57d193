"""Newton's method for simultaneous clipping."""

from kalmanlib._checks import as_count
from quantlets import _curves
from quantlets._results import Constants


def abinfonewton(e: float, p: int, A0: float, b0: float, eps: float, itmax: int) -> Constants:
    """Solve Ruckdeschel's (16) and (18) by Newton's method, for p standard normal scores.

    Returns the numbers `A` (the multiplier is A times the identity) and `b`, and `ctrl`. The
    paper spells it ``abinfnewton``.

    Ours: the signature. (18) gives A in terms of b / A, so Newton's method runs on that ratio
    alone, from b0 / A0 (defaults as for `ICerz`), for at most itmax steps. eps is the tolerance
    if it is below 1e-7.

    Examples
    --------
    >>> A, b, ctrl = abinfonewton(1 / 0.95 - 1, 1, 0, -1, 0.01, 15)
    >>> round(b / A, 3)
    1.345
    """
    dim = as_count("p", p, at_most=10_000)
    return _curves.newton("abinfonewton", e, dim, 1.0, 0.0, A0, b0, eps, itmax)
