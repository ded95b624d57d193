"""Draw from a contaminated normal distribution."""

from numpy.typing import ArrayLike

import kalmanlib as kl
from kalmanlib._input.checks import Seed, as_count, as_number, as_vector
from quantlets._arguments import column, matrix, rows, square
from quantlets._results import Sample
from quantlets.randomize import generator


def epscontnorm(
    T: int,
    eps: float,
    mid: ArrayLike,
    Cid: ArrayLike,
    mcont: ArrayLike,
    Ccont: ArrayLike,
    DirNorm: int,
    *,
    rng: Seed = None,
) -> Sample:
    """Draw T times from (1 - eps) N(mid, Cid) + eps K: Ruckdeschel's (1).

    Parameters
    ----------
    T : int
        The number of times.
    eps : float
        The probability of contamination.
    mid, Cid : (n,) and n x n
        The ideal mean and covariance.
    mcont, Ccont : (n,) and n x n
        Those of the contamination K. Only DirNorm 0 uses Ccont.
    DirNorm : {0, -1, 1}
        K is N(mcont, Ccont), the point mcont, or plus or minus mcont.
    rng : int or numpy.random.Generator, optional
        Ours: draw from this, and leave the stream of `randomize` alone.

    Returns
    -------
    X : T x n
        The draws.
    Ind : (T,)
        Ours: 1 where a draw came from K, and otherwise 0.

    Examples
    --------
    >>> X, Ind = epscontnorm(500, 0.1, 0, 1, 10, 0, -1, rng=0)
    >>> bool((X[Ind == 1] == 10).all())
    True
    """
    means, covs = (
        (column("mid", mid), column("mcont", mcont)),
        (matrix("Cid", Cid), matrix("Ccont", Ccont)),
    )
    kind = as_count("DirNorm", DirNorm, at_least=-1, at_most=1)
    used = (means[0], covs[0], means[1], *([] if kind else covs[1:]))
    dim = next((len(array) for array in used if array.ndim), 1)
    ideal = kl.Normal(as_vector("mid", means[0], dim), square("Cid", Cid, dim))
    centre = as_vector("mcont", means[1], dim)
    law = (
        kl.PointMass(centre, kind == 1) if kind else kl.Normal(centre, square("Ccont", Ccont, dim))
    )
    outliers = kl.SubstitutiveOutliers(as_number("eps", eps, at_least=0, at_most=1), law)
    stream = generator(rng)
    draws = ideal.draw(stream, rows("T", T), dim)
    return Sample(draws, outliers._strike(draws, stream).astype(int))
