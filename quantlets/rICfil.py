"""The rIC filter."""

from numpy.typing import ArrayLike

import kalmanlib as kl
from kalmanlib._input.checks import as_count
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

    Ours: As is T x n x n or n x n, and bs has shape (T,) or is a scalar; shorter sequences are
    continued with their last value. Where P[t|t] is singular, A acts on its range.

    Parameters
    ----------
    y, mu, Sig, H, F, Q, R : array_like
        The observations and the model, as in `kfilter2`: Q is the observation noise, and R the
        state noise.
    cliptyp : {0, 1, 2}
        Clip the whole score, its observation part (AO), or its prediction part (IO).
    As, bs : array_like
        The multipliers and the clipping heights, from `calibrIC`.

    Returns
    -------
    named tuple
        `filtX`, `KG` and `PreviousPs` as from `kfilter2`, and `clipInd`, which is 1 where the step
        was clipped.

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
