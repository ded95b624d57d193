"""R's robKalman 2.0: the same calls, the same seeds and the same numbers.

A dot inside a name becomes ``_``, and a leading dot is dropped. Arrays keep R's axis order, with
**time last**. Where R departs from its manual we follow the manual; ``quirks=True`` follows R.
"""

from kalmanlib.robkalman._acm import (
    ACMcorrstep,
    ACMinitstep,
    ACMpredstep,
    mACM2corrstep,
    mACMcorrstep,
    mACMinitstep,
    mACMpredstep,
)
from kalmanlib.robkalman._autoregression import ACMfilt, arGM
from kalmanlib.robkalman._calibrate import limitS, rLScalibrateB
from kalmanlib.robkalman._filters import (
    ACMfilter,
    KalmanFilter,
    mACM2filter,
    mACMfilter,
    rLS_AO_Filter,
    rLS_IO_Filter,
    rLSFilter,
)
from kalmanlib.robkalman._helpers import (
    EuclideanNorm,
    Euclideannorm,
    Huberize,
    invMatrix,
    jacobian_Hampel,
    mvpsiHampel,
    psiHampel,
    psiHuber,
    psiLS,
    psiTukey,
    rootMatrix,
)
from kalmanlib.robkalman._layout import RList
from kalmanlib.robkalman._random import mvrnorm, rbinom, rnorm, runif, set_seed
from kalmanlib.robkalman._recursive import recursiveFilter
from kalmanlib.robkalman._rls import rLS_IO_corrstep, rLScorrstep
from kalmanlib.robkalman._simulate import arima_sim, rcvmvnorm, simulateObs, simulateState
from kalmanlib.robkalman._steps import (
    cKcorrstep,
    cKinitstep,
    cKpredstep,
    getcorrCov,
    getDelta,
    getKG,
    getpredCov,
)

__all__ = [
    "ACMfilt",
    "arGM",
    "limitS",
    "rLScalibrateB",
    "ACMfilter",
    "KalmanFilter",
    "mACM2filter",
    "mACMfilter",
    "rLS_AO_Filter",
    "rLS_IO_Filter",
    "rLSFilter",
    "EuclideanNorm",
    "Euclideannorm",
    "Huberize",
    "invMatrix",
    "jacobian_Hampel",
    "mvpsiHampel",
    "psiHampel",
    "psiHuber",
    "psiLS",
    "psiTukey",
    "rootMatrix",
    "RList",
    "mvrnorm",
    "rbinom",
    "rnorm",
    "runif",
    "set_seed",
    "recursiveFilter",
    "arima_sim",
    "rcvmvnorm",
    "simulateObs",
    "simulateState",
    "ACMcorrstep",
    "ACMinitstep",
    "ACMpredstep",
    "cKcorrstep",
    "cKinitstep",
    "cKpredstep",
    "getcorrCov",
    "getDelta",
    "getKG",
    "getpredCov",
    "mACM2corrstep",
    "mACMcorrstep",
    "mACMinitstep",
    "mACMpredstep",
    "rLS_IO_corrstep",
    "rLScorrstep",
]
