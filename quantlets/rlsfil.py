"""The rLS filter."""

from numpy.typing import ArrayLike

import kalmanlib as kl
from kalmanlib._linear.rules.rls import as_heights
from quantlets._arguments import model_from, run
from quantlets._results import Clipped


def rlsfil(
    y: ArrayLike,
    mu: ArrayLike,
    Sig: ArrayLike,
    H: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike,
    b: ArrayLike,
) -> Clipped:
    """The rLS filter x[t|t] = x[t|t-1] + H_b(K dy): Ruckdeschel's (4) to (7).

    The paper's box also lists `bs`, which none of its calls passes.

    Parameters
    ----------
    y, mu, Sig, H, F, Q, R : array_like
        The observations and the model, as in `kfilter2`: Q is the observation noise, and R the
        state noise.
    b : float or sequence
        The clipping height, from `calibrLS`. Ours: a sequence is continued with its last value.

    Returns
    -------
    named tuple
        `filtX`, `KG` and `PreviousPs` as from `kfilter2`, and `clipInd` of shape (T,), which is 1
        where the step was clipped and otherwise 0.

    Examples
    --------
    >>> res = rlsfil([0, 100], 0, 0, 1, 1, 1, 1, 2)
    >>> res.filtX.ravel(), res.clipInd
    (array([0., 2.]), array([0, 1]))
    """
    record = run(kl.RLS(as_heights("b", b)), y, model_from(mu, Sig, H, F, Q, R))
    return Clipped(record.mean, record.gain, record.cov, record.flagged.astype(int))
