"""`arGM` and `ACMfilt`: `kalmanlib.robust_ar` and its `clean`, with every constant exposed."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError
from kalmanlib._estimation.autoregression import (
    Centring,
    Stage,
    companion_model,
    gm_estimate,
    lag_smoothed,
)
from kalmanlib._input.checks import as_choice, as_count, as_finite, as_number
from kalmanlib._linear.psi import HuberPsi, TukeyPsi, check_corners
from kalmanlib.robkalman import _quirks
from kalmanlib.robkalman._filters import ACMfilter
from kalmanlib.robkalman._helpers import known_psi
from kalmanlib.robkalman._layout import RList, covariances, series


def arGM(
    x: ArrayLike,
    order: int = 1,
    chr: float = 1.5,
    iterh: int | None = None,
    cbr: float = 5.0,
    iterb: int | None = None,
    psi2: str = "Tukey",
    c: float = 4.0,
    type: str = "Mallows",
    k: float = 1.5,
    maxiter: int = 100,
    tol: float = 1e-8,
    equal_LS: bool = False,
    *,
    mu: float | None = None,
    s: float | None = None,
    initmu: float | None = None,
    quirks: bool = False,
) -> RList:
    """A GM-estimate of an autoregression, which resists additive outliers.

    Parameters
    ----------
    x : vector
        The series. Rows of lags that touch a NaN are left out.
    order : int
        The number of lags.
    chr, iterh : float and int
        The constant of Huber's psi, and the most steps with it; by default maxiter.
    cbr, iterb : float and int
        The same for Tukey's psi, whose steps follow.
    psi2, c : {"Tukey", "Huber", "Ident"} and float
        The psi that weights the regressors, and its constant.
    type : {"Mallows", "Schweppe"}
        Schweppe's also divides each residual by the weight of its regressors.
    k : float
        The constant of Huber's proposal 2, which centres x. R and `quirks` ignore it.
    maxiter, tol : int and float
        The most steps, and the change in the estimates at which they stop.
    equal_LS : bool
        Put the identity in place of Huber's and Tukey's psi of the residuals.
    mu, s, initmu : float, optional
        A fixed centre, a fixed scale, and a start for the centre in place of the median.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.

    Returns
    -------
    RList
        The coefficients `ar`, the innovation scale `sinnov` for each order, the lags' covariance
        `Cx`, the centre `mu` and scale `sx`, the weights `u`, `v` and `w`, the consistency
        constants `BH` and `BB`, and the numbers of steps `niterh` and `niterb`.
    """
    limit = as_count("maxiter", maxiter)
    stages = [
        Stage(
            HuberPsi(as_number("chr", chr, above=0)),
            as_count("iterh", limit if iterh is None else iterh, at_least=0),
        ),
        Stage(
            TukeyPsi(as_number("cbr", cbr, above=0)),
            as_count("iterb", limit if iterb is None else iterb, at_least=0),
        ),
    ]
    if equal_LS:
        stages = [Stage(HuberPsi(math.inf), limit), Stage(HuberPsi(math.inf), 0)]
    leverage = known_psi("psi2", as_choice("psi2", psi2, ("Tukey", "Huber", "Ident")), c, c, c)
    assert leverage is not None
    centring = Centring(
        k=_quirks.CENTRING if quirks else as_number("k", k, above=0),
        centre=None if mu is None else as_number("mu", mu),
        scale=None if s is None else as_number("s", s, above=0),
        start=None if initmu is None else as_number("initmu", initmu),
    )
    fitted = gm_estimate(
        "x",
        series("x", x),
        order,
        stages,
        leverage,
        centring,
        schweppe=as_choice("type", type, ("Mallows", "Schweppe")) == "Schweppe",
        tolerance=as_number("tol", tol, at_least=0),
    )
    weights = fitted._weights
    BH, BB = weights.consistency
    niterh, niterb = weights.iterations
    series_scale, innovation_scales = fitted._scales[0], fitted._scales[1:]
    return RList(
        ar=fitted.coefficients,
        sinnov=innovation_scales,
        Cx=fitted.lag_cov,
        mu=fitted.mean,
        sx=float(series_scale),
        u=weights.residual_scaling,
        v=weights.leverage,
        w=weights.final,
        BH=BH if niterh else math.nan,
        BB=BB if niterb else math.nan,
        niterh=niterh,
        niterb=niterb,
    )


def ACMfilt(
    x: ArrayLike,
    gm: Any,
    s0: float = 0,
    psi: Any = "Hampel",
    a: float = 2.5,
    b: float | None = None,
    c: float = 5.0,
    flag: str = "weights",
    lagsmo: bool = True,
    *,
    quirks: bool = False,
) -> RList:
    """Clean x with `ACMfilter` on a fitted autoregression.

    Parameters
    ----------
    x : vector
        The series.
    gm : RList
        The result of `arGM`.
    s0 : float
        The standard deviation of the nominal observation noise.
    psi : callable or str
        Hampel's psi, "Huber", "Tukey", "Ident", or a function of your own.
    a, b, c : float
        The corners of Hampel's psi; b defaults to a.
    flag : {"weights", "deriv"}
        Whether psi(r) / r or psi'(r) scales the reduction of the covariance.
    lagsmo : bool
        Judge each value also by the p - 1 that follow it.
    quirks : bool
        Return R's numbers where robKalman 2.0 departs from its manual.

    Returns
    -------
    RList
        The classical ``filt.ck``, the robust `filt`, and the scales `st`.
    """
    ar, sinnov, Cx, mu = (_component(gm, name) for name in ("ar", "sinnov", "Cx", "mu"))
    ar, mu = series("gm.ar", ar), as_number("gm.mu", mu)
    p = len(ar)
    innovation_sd = series("gm.sinnov", sinnov)[:p][-1]
    model = companion_model(ar, innovation_sd, covariances("gm.Cx", Cx, p, timed=False))
    b = a if b is None else b
    noise = as_number("s0", s0, at_least=0)
    if not quirks:
        check_corners(a=a, b=b, c=c)
    result = ACMfilter(
        series("x", x) - mu,
        a=model.initial_mean,
        S=model.initial_cov,
        F=model.transition,
        Q=model.state_cov,
        Z=model.observation,
        V=noise**2,
        s0=noise,
        psi=psi,
        apsi=a,
        bpsi=b,
        cpsi=c,
        flag=flag,
        quirks=quirks,
    )
    classical, robust = (
        mu + (lag_smoothed(states.T[1:]) if lagsmo else states[0, 1:])
        for states in (result.Xf, result.Xrf)
    )
    return RList({"filt.ck": classical, "filt": robust, "st": np.array(result.rob1L)})


def _component(gm: Any, name: str) -> Any:
    value = gm.get(name) if hasattr(gm, "get") else getattr(gm, name, None)
    if value is None:
        raise InputError(f"gm must be a result of arGM, but it has no {name}")
    return as_finite(f"gm.{name}", value)
