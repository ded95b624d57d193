"""Newton's method for separate clipping."""

from kalmanlib._input.checks import as_number
from quantlets import _curves
from quantlets._results import Constants


def absepnewton(
    e: float, S1: float, S2: float, A0: float, b0: float, eps: float, itmax: int
) -> Constants:
    """Solve Ruckdeschel's (16) and (18) for (15) in one dimension, by Newton's method.

    The paper spells it ``absepnwton``. Ours: the signature.

    Parameters
    ----------
    e : float
        The relative loss of efficiency, such as 0.05.
    S1, S2 : float
        The variances of the summand that is clipped, and of the one that is not.
    A0, b0, eps, itmax : scalars
        As for `abinfonewton`.

    Returns
    -------
    named tuple
        The numbers `A` and `b`, and `ctrl`, which is 1 on failure.

    Examples
    --------
    >>> round(absepnewton(0.05, 1 / 9, 1 / 9, 0, -1, 0.01, 15).b, 4)
    1.9679
    """
    clipped, free = as_number("S1", S1, above=0), as_number("S2", S2, at_least=0)
    return _curves.newton("absepnewton", e, 1, clipped, free, A0, b0, eps, itmax)
