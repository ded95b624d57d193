"""Newton's method for separate clipping."""

from kalmanlib._checks import as_number
from quantlets import _curves
from quantlets._results import Constants


def absepnewton(
    e: float, S1: float, S2: float, A0: float, b0: float, eps: float, itmax: int
) -> Constants:
    """Solve Ruckdeschel's (16) and (18) for (15) in one dimension, by Newton's method.

    The summand with variance S1 is clipped, and that with variance S2 is not. Returns the numbers
    `A` and `b`, and `ctrl`. The paper spells it ``absepnwton``. Ours: the signature, and the
    conventions of `abinfonewton`.

    Examples
    --------
    >>> round(absepnewton(0.05, 1 / 9, 1 / 9, 0, -1, 0.01, 15).b, 4)
    1.9679
    """
    clipped, free = as_number("S1", S1, above=0), as_number("S2", S2, at_least=0)
    return _curves.newton("absepnewton", e, 1, clipped, free, A0, b0, eps, itmax)
