"""The ready-made filters. Each takes the keyword-only options of `recursiveFilter`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib.robkalman import _acm, _quirks, _rls
from kalmanlib.robkalman._calibrate import limitS, rLScalibrateB
from kalmanlib.robkalman._helpers import EuclideanNorm, Norm, mvpsiHampel, psiHampel
from kalmanlib.robkalman._layout import RList, observed_model
from kalmanlib.robkalman._recursive import recursiveFilter

_OPTIONS = ("nsim", "seed", "CovRunDep", "saveOpt", "dimsCheck")


def _run(model: tuple[Any, ...], options: dict[str, Any], **settings: Any) -> RList:
    """Call `recursiveFilter` on (Y, a, S, F, Q, Z, V), with a filter's own `settings`."""
    arguments = dict(zip("YaSFQZV", model, strict=True))
    if unknown := sorted(set(options) - set(_OPTIONS)):
        raise TypeError(f"unexpected keyword {unknown[0]!r}; the options are {', '.join(_OPTIONS)}")
    if "psi" in settings:
        # These covariances depend on the data.
        has_runs = np.ndim(arguments["Y"]) == 3 and np.shape(arguments["Y"])[1] > 1
        options = {"CovRunDep": has_runs} | options
    return recursiveFilter(**arguments, **settings, **options)


def _calibrated_height(
    arguments: tuple[Any, ...], norm: Norm, options: dict[str, Any], **targets: Any
) -> float:
    """The b that meets the `targets` of `rLScalibrateB` in the limit, for (Y, a, S, F, Q, Z, V)."""
    if all(targets[name] is None for name in ("eff", "r", "rup")):
        raise InputError("give one of b, r, eff and rup")
    if norm is not EuclideanNorm:
        raise InputError("eff, r and rup calibrate b for EuclideanNorm; with another norm, give b")
    model = observed_model(*arguments)
    if model.horizon is not None:
        raise InputError("eff, r and rup need matrices that do not vary with time; else give b")
    Z, V = model.observation, model.obs_cov
    limit = limitS(model.initial_cov, model.transition, Z, model.state_cov, V)
    return rLScalibrateB(Z, limit, V, seed=options.get("seed"), **targets).b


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
    """The classical filter.

    Parameters
    ----------
    Y : q x runs x T, q x T, or a vector
        The observations; NaN is missing.
    a, S, F, Q, Z, V : array_like
        The model, as in `recursiveFilter`.
    dropRuns : bool
        With one run, drop the run axis.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **options
        Any of `nsim`, `seed`, `CovRunDep`, `saveOpt` and `dimsCheck`, as in `recursiveFilter`.

    Returns
    -------
    RList
        As from `recursiveFilter`, with the filtered states in `Xf`.
    """
    return _run((Y, a, S, F, Q, Z, V), options, dropRuns=dropRuns, quirks=quirks)


def rLSFilter(
    Y: ArrayLike,
    a: ArrayLike,
    S: ArrayLike,
    F: ArrayLike,
    Q: ArrayLike,
    Z: ArrayLike,
    V: ArrayLike,
    b: ArrayLike | None = None,
    norm: Norm = EuclideanNorm,
    dropRuns: bool = True,
    eff: float | None = None,
    r: float | None = None,
    rlow: float = 0,
    rup: float | None = None,
    *,
    quirks: bool = False,
    **options: Any,
) -> RList:
    """The rLS filter for additive outliers.

    Parameters
    ----------
    Y : q x runs x T, q x T, or a vector
        The observations; NaN is missing.
    a, S, F, Q, Z, V : array_like
        The model, as in `recursiveFilter`.
    b : float or sequence
        The clipping height. A sequence over time is continued with its last value.
    norm : callable
        It is called with one vector, and returns its length.
    dropRuns : bool
        With one run, drop the run axis.
    eff, r, rlow, rup : float, optional
        Without b, it is found from these by `rLScalibrateB` at the covariance of `limitS`. That
        draws from the random stream, after ``set_seed(seed)`` if the option `seed` is given.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **options
        Any of `nsim`, `seed`, `CovRunDep`, `saveOpt` and `dimsCheck`, as in `recursiveFilter`.

    Returns
    -------
    RList
        As from `recursiveFilter`, with the robust states in `Xrf` and the clipped times in `IndAO`.

    Examples
    --------
    >>> rLSFilter([0, 100], a=0, S=0, F=1, Q=1, Z=1, V=1, b=2).Xrf
    array([[0., 0., 2.]])
    """
    if b is None:
        targets = {"eff": eff, "r": r, "rlow": rlow, "rup": rup}
        b = _calibrated_height((Y, a, S, F, Q, Z, V), norm, options, IO=False, **targets)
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
    b: ArrayLike | None = None,
    norm: Norm = EuclideanNorm,
    dropRuns: bool = True,
    eff: float | None = None,
    r: float | None = None,
    rlow: float = 0,
    rup: float | None = None,
    *,
    quirks: bool = False,
    **options: Any,
) -> RList:
    """The rLS filter for innovation outliers: see `rLS_IO_corrstep`.

    Parameters
    ----------
    Y : q x runs x T, q x T, or a vector
        The observations; NaN is missing.
    a, S, F, Q, Z, V : array_like
        The model, as in `recursiveFilter`.
    b : float or sequence
        The clipping height. A sequence over time is continued with its last value.
    norm : callable
        It is called with one vector, and returns its length.
    dropRuns : bool
        With one run, drop the run axis.
    eff, r, rlow, rup : float, optional
        Without b, it is found from these by `rLScalibrateB` at the covariance of `limitS`. That
        draws from the random stream, after ``set_seed(seed)`` if the option `seed` is given.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **options
        Any of `nsim`, `seed`, `CovRunDep`, `saveOpt` and `dimsCheck`, as in `recursiveFilter`.

    Returns
    -------
    RList
        As from `recursiveFilter`, with the robust states in `Xrf`.
    """
    if b is None:
        targets = {"eff": eff, "r": r, "rlow": rlow, "rup": rup}
        b = _calibrated_height((Y, a, S, F, Q, Z, V), norm, options, IO=True, **targets)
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

    Parameters
    ----------
    Y : q x runs x T, q x T, or a vector
        The observations; NaN is missing.
    a, S, F, Q, Z, V : array_like
        The model, as in `recursiveFilter`.
    s0 : float
        The standard deviation of the nominal observation noise.
    psi : callable or str
        Hampel's psi, "Huber", "Tukey", "Ident", or a function of your own.
    apsi, bpsi, cpsi : float
        The corners of Hampel's psi. Huber's psi takes apsi, and Tukey's cpsi.
    flag : {"weights", "deriv"}
        Whether psi(r) / r or psi'(r) scales the reduction of the covariance.
    dropRuns : bool
        With one run, drop the run axis.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **options
        Any of `nsim`, `seed`, `CovRunDep`, `saveOpt` and `dimsCheck`, as in `recursiveFilter`.

    Returns
    -------
    RList
        As from `recursiveFilter`, with the robust states in `Xrf`.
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
    """Spangl's ACM filter (8). With several runs, the robust covariances have a run axis.

    Parameters
    ----------
    Y : q x runs x T, q x T, or a vector
        The observations; NaN is missing.
    a, S, F, Q, Z, V : array_like
        The model, as in `recursiveFilter`.
    psi : callable or str
        Hampel's psi, "Huber", "Tukey", "Ident", or a function of your own.
    apsi, bpsi, cpsi : float
        The corners of Hampel's psi. Huber's psi takes apsi, and Tukey's cpsi.
    flag : {"weights", "deriv"}
        Whether psi(r) / r or psi'(r) scales the reduction of the covariance.
    dropRuns : bool
        With one run, drop the run axis.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **options
        Any of `nsim`, `seed`, `CovRunDep`, `saveOpt` and `dimsCheck`, as in `recursiveFilter`.

    Returns
    -------
    RList
        As from `recursiveFilter`, with the robust states in `Xrf`.
    """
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
    """Spangl's ACM2 filter, for which R has a step but no wrapper. Otherwise like `mACMfilter`.

    Parameters
    ----------
    Y : q x runs x T, q x T, or a vector
        The observations; NaN is missing.
    a, S, F, Q, Z, V : array_like
        The model, as in `recursiveFilter`.
    psi : callable or str
        Hampel's psi, "Huber", "Tukey", "Ident", or a function of your own.
    apsi, bpsi, cpsi : float
        The corners of Hampel's psi. Huber's psi takes apsi, and Tukey's cpsi.
    dropRuns : bool
        With one run, drop the run axis.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.
    **options
        Any of `nsim`, `seed`, `CovRunDep`, `saveOpt` and `dimsCheck`, as in `recursiveFilter`.

    Returns
    -------
    RList
        As from `recursiveFilter`, with the robust states in `Xrf`.
    """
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
