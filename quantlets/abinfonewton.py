"""Newton's method for simultaneous clipping."""

from kalmanlib._input.checks import as_count
from quantlets import _curves
from quantlets._results import Constants


def abinfonewton(e: float, p: int, A0: float, b0: float, eps: float, itmax: int) -> Constants:
    """Solve Ruckdeschel's (16) and (18) by Newton's method, for p standard normal scores.

    The paper spells it ``abinfnewton``. Ours: the signature. (18) gives A in terms of b / A, so
    Newton's method runs on that ratio alone.

    Parameters
    ----------
    e : float
        The relative loss of efficiency, such as 0.05.
    p : int
        The dimension.
    A0, b0 : float
        The start is b0 / A0, with the defaults of `ICerz`.
    eps, itmax : float and int
        The tolerance, if it is below 1e-7, and the most steps.

    Returns
    -------
    A, b : float
        The multiplier is A times the identity, and b the clipping height.
    ctrl : int
        It is 1 on failure, and otherwise 0.

    Examples
    --------
    >>> A, b, ctrl = abinfonewton(1 / 0.95 - 1, 1, 0, -1, 0.01, 15)
    >>> round(b / A, 3)
    1.345
    """
    dim = as_count("p", p, at_most=10_000)
    return _curves.newton("abinfonewton", e, dim, 1.0, 0.0, A0, b0, eps, itmax)
