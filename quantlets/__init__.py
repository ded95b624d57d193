"""XploRe's `kalman` quantlib and the Kalman quantlets of `times`, with their original signatures.

In XploRe's notation **Q is the observation noise and R the state noise**; the `gkal` quantlets
call the observation noise H. The docstrings mark as "ours" whatever we had to decide because no
source records it.
"""

from quantlets.abinfonewton import abinfonewton
from quantlets.absepnewton import absepnewton
from quantlets.betnormE import betnormE
from quantlets.betnormF import betnormF
from quantlets.betnormV import betnormV
from quantlets.calibrIC import calibrIC
from quantlets.calibrLS import calibrLS
from quantlets.epscontnorm import epscontnorm
from quantlets.ew2inn import ew2inn
from quantlets.ewinn import ewinn
from quantlets.gkalarray import gkalarray
from quantlets.gkalfilter import gkalfilter
from quantlets.gkallag import gkallag
from quantlets.gkalresiduals import gkalresiduals
from quantlets.gkalsmoother import gkalsmoother
from quantlets.ICerz import ICerz
from quantlets.ICerzsep import ICerzsep
from quantlets.itera import itera
from quantlets.iteras import iteras
from quantlets.kem import kem
from quantlets.kemitor import kemitor
from quantlets.kemitor2 import kemitor2
from quantlets.kfilter import kfilter
from quantlets.kfilter2 import kfilter2
from quantlets.ksmoother import ksmoother
from quantlets.nmomnorm import nmomnorm
from quantlets.normal import normal
from quantlets.numint2 import numint2
from quantlets.numint2m import numint2m
from quantlets.randomize import randomize
from quantlets.read import read
from quantlets.rICfil import rICfil
from quantlets.rlsbnorm import rlsbnorm
from quantlets.rlsbnorm1 import rlsbnorm1
from quantlets.rlsfil import rlsfil
from quantlets.stointp import stointp
from quantlets.stointpm import stointpm
from quantlets.uniform import uniform

# The paper and the library spelled these differently.
abinfnewton = abinfonewton
absepnwton = absepnewton
betrnormF = betnormF
betrnormE = betnormE
betrnormV = betnormV

__all__ = [
    "kemitor",
    "kemitor2",
    "epscontnorm",
    "kfilter",
    "kfilter2",
    "ksmoother",
    "kem",
    "gkalarray",
    "gkalfilter",
    "gkalsmoother",
    "gkalresiduals",
    "gkallag",
    "rlsfil",
    "calibrLS",
    "rlsbnorm",
    "rlsbnorm1",
    "rICfil",
    "calibrIC",
    "ICerz",
    "ICerzsep",
    "abinfonewton",
    "absepnewton",
    "itera",
    "iteras",
    "numint2",
    "numint2m",
    "stointp",
    "stointpm",
    "ewinn",
    "ew2inn",
    "betnormF",
    "betnormE",
    "betnormV",
    "nmomnorm",
    "randomize",
    "normal",
    "uniform",
    "read",
    "abinfnewton",
    "absepnwton",
    "betrnormF",
    "betrnormE",
    "betrnormV",
]
