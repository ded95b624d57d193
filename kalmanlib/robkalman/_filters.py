"""The ready-made filters. Each takes the keyword-only options of `recursiveFilter`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib.robkalman import _acm, _quirks, _rls
from kalmanlib.robkalman._helpers import EuclideanNorm, Norm, mvpsiHampel, psiHampel
from kalmanlib.robkalman._layout import RList
from kalmanlib.robkalman._recursive import recursiveFilter

_OPTIONS = ("nsim", "seed", "CovRunDep", "saveOpt", "dimsCheck")


def _run(model: tuple[Any, ...], options: dict[str, Any], **settings: Any) -> RList:
    if unknown := sorted(set(options) - set(_OPTIONS)):
        raise TypeError(f"unexpected keyword {unknown[0]!r}; the options are {', '.join(_OPTIONS)}")
    if "psi" in settings:
        # These covariances depend on the data.
        options = {"CovRunDep": np.ndim(model[0]) == 3 and np.shape(model[0])[1] > 1} | options
    return recursiveFilter(**dict(zip("YaSFQZV", model, strict=True)), **settings, **options)


def KalmanFilter(
    Y: ArrayLike,
    a: ArrayLike,
    S: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    Z: ArrayLike,
    V: ArrayLike,
    dropRuns: bool = True,
    *,
    quirks: bool = False,
    **options: Any,
) -> RList:
    """The classical filter. See `recursiveFilter` for the layouts and the result."""
    return _run((Y, a, S, F, Q, Z, V), options, dropRuns=dropRuns, quirks=quirks)


def rLSFilter(
    Y: ArrayLike,
    a: ArrayLike,
    S: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    Z: ArrayLike,
    V: ArrayLike,
    b: ArrayLike,
    norm: Norm = EuclideanNorm,
    dropRuns: bool = True,
    *,
    quirks: bool = False,
    **options: Any,
) -> RList:
    """The rLS filter for additive outliers. b may be a sequence, continued with its last value.

    Examples
    --------
    >>> rLSFilter([0, 100], a=0, S=0, F=1, Q=1, Z=1, V=1, b=2).Xrf
    array([[0., 0., 2.]])
    """
    return _run(
        (Y, a, S, F, Q, Z, V),
        options,
        corrSr=_rls.rLScorrstep,
        b=b,
        norm=norm,
        dropRuns=dropRuns,
        quirks=quirks,
    )


rLS_AO_Filter = rLSFilter


def rLS_IO_Filter(
    Y: ArrayLike,
    a: ArrayLike,
    S: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    Z: ArrayLike,
    V: ArrayLike,
    b: ArrayLike,
    norm: Norm = EuclideanNorm,
    dropRuns: bool = True,
    *,
    quirks: bool = False,
    **options: Any,
) -> RList:
    """The rLS filter for innovation outliers: see `rLS_IO_corrstep`."""
    return _run(
        (Y, a, S, F, Q, Z, V),
        options,
        corrSr=_rls.rLS_IO_corrstep,
        b=b,
        norm=norm,
        dropRuns=dropRuns,
        quirks=quirks,
    )


def ACMfilter(
    Y: ArrayLike,
    a: ArrayLike,
    S: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    Z: ArrayLike,
    V: ArrayLike,
    s0: float,
    psi: Any = psiHampel,
    apsi: float = 2.5,
    bpsi: float = 2.5,
    cpsi: float = 5.0,
    flag: str = "weights",
    dropRuns: bool = True,
    *,
    quirks: bool = False,
    **options: Any,
) -> RList:
    """The ACM filter for scalar observations of the first state: see `ACMcorrstep`.

    `rob1L` and `rob0L` hold the scales, and `DeltaYr` the standardised residuals. With several
    runs, the robust covariances have a run axis.
    """
    if quirks:
        apsi, bpsi, cpsi = _quirks.ACM_CONSTANTS
    return _run(
        (Y, a, S, F, Q, Z, V),
        options,
        predSr=_acm.ACMpredstep,
        corrSr=_acm.ACMcorrstep,
        s0=s0,
        psi=psi,
        apsi=apsi,
        bpsi=bpsi,
        cpsi=cpsi,
        flag=flag,
        dropRuns=dropRuns,
        quirks=quirks,
    )


def mACMfilter(
    Y: ArrayLike,
    a: ArrayLike,
    S: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    Z: ArrayLike,
    V: ArrayLike,
    psi: Any = mvpsiHampel,
    apsi: float = 2.5,
    bpsi: float = 2.5,
    cpsi: float = 5.0,
    flag: str = "deriv",
    dropRuns: bool = True,
    *,
    quirks: bool = False,
    **options: Any,
) -> RList:
    """Spangl's ACM filter (8). With several runs, the robust covariances have a run axis."""
    return _run(
        (Y, a, S, F, Q, Z, V),
        options,
        corrSr=_acm.mACMcorrstep,
        psi=psi,
        apsi=apsi,
        bpsi=bpsi,
        cpsi=cpsi,
        flag=flag,
        dropRuns=dropRuns,
        quirks=quirks,
    )


def mACM2filter(
    Y: ArrayLike,
    a: ArrayLike,
    S: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    Z: ArrayLike,
    V: ArrayLike,
    psi: Any = mvpsiHampel,
    apsi: float = 2.5,
    bpsi: float = 2.5,
    cpsi: float = 5.0,
    dropRuns: bool = True,
    *,
    quirks: bool = False,
    **options: Any,
) -> RList:
    """Spangl's ACM2 filter, for which R has a step but no wrapper. Otherwise like `mACMfilter`."""
    return _run(
        (Y, a, S, F, Q, Z, V),
        options,
        corrSr=_acm.mACM2corrstep,
        psi=psi,
        apsi=apsi,
        bpsi=bpsi,
        cpsi=cpsi,
        dropRuns=dropRuns,
        quirks=quirks,
    )
