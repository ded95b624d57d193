"""The rIC filter."""

from numpy.typing import ArrayLike

import kalmanlib as kl
from kalmanlib._checks import as_count
from kalmanlib._linear.rules.ric import CLIPS, as_multipliers
from kalmanlib._linear.rules.rls import as_heights
from quantlets._arguments import model_from, run
from quantlets._results import Clipped


def rICfil(
    y: ArrayLike,
    mu: ArrayLike,
    Sig: ArrayLike,
    H: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    cliptyp: int,
    As: ArrayLike,
    bs: ArrayLike,
) -> Clipped:
    """The rIC filter x[t|t] = x[t|t-1] + psi: Ruckdeschel's (14), with psi from (12) or (15).

    cliptyp 0 clips the whole score, 1 its observation part (AO), and 2 its prediction part (IO).
    As and bs come from `calibrIC`. The other arguments and results are those of `kfilter2`.

    Ours: As is T x n x n or n x n, and bs has shape (T,) or is a scalar; shorter sequences are
    continued with their last value. Where P[t|t] is singular, A acts on its range.

    Examples
    --------
    >>> res = rICfil([0, 100], 0, 0, 1, 1, 1, 1, 0, [0.55, 0.7], 2)
    >>> res.filtX.ravel(), res.clipInd
    (array([0., 2.]), array([0, 1]))
    """
    model = model_from(mu, Sig, H, F, Q, R)
    clip = CLIPS[as_count("cliptyp", cliptyp, at_least=0, at_most=2)]
    rule = kl.RIC(clip=clip, A=as_multipliers("As", As, model.state_dim), b=as_heights("bs", bs))
    record = run(rule, y, model)
    return Clipped(record.mean, record.gain, record.cov, record.flagged.astype(int))
