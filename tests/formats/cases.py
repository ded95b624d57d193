"""The objects in the saved examples. The files name this module's functions, so keep them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kalmanlib as kl

SAVED_AFTER = 5
# Outliers just before the save leave RIC with a lag; the gap is the last row that some streams saw.
Y = np.array(
    [
        [0.3, -0.2],
        [1.1, 0.4],
        [np.nan, 0.9],
        [9.0, -7.0],
        [-6.0, 5.0],
        [np.nan, np.nan],
        [0.5, 0.1],
        [-4.0, 0.7],
        [0.2, -0.3],
    ]
)


def initial(count, rng):
    return rng.normal(size=count)


def initial_pairs(count, rng):
    return rng.normal(size=(count, 2))


def transition(x, t, rng):
    return np.sin(x + t) + rng.normal(size=x.shape)


def obs_mean(x, t):
    return 2 * x


def bent(x, t):
    return np.sin(x + t)


def regime_means(t):
    return [0.0, t / 4]


def logistic(y, mean, cov):
    return -2 * np.logaddexp((y - mean) / 2, (mean - y) / 2)


def logistic_score(y, mean, cov):
    return -np.tanh((y - mean) / 2)


class Halved(kl.Rule):
    def correct(self, step):
        return kl.Correction((step.predicted_mean + step.classical_mean) / 2, step.classical_cov)


LINEAR = kl.LinearModel(
    transition=[[0.5, 0.3], [0.6, 0.5]],
    observation=[[1, -1], [0, 1]],
    state_cov=[[0.6, 0.2], [0.2, 0.6]],
    obs_cov=[[2, -0.2], [-0.2, 0.5]],
    initial_mean=[1, 0],
    initial_cov=1,
    state_offset=0.1,
)
VARYING = LINEAR.replace(obs_cov=np.multiply.outer(np.linspace(1, 2, len(Y)), np.eye(2)))
SV = kl.StochasticVolatility(-0.01, 0.9, 0.4)
CHAIN = kl.FiniteStateModel(
    transition=[[0.8, 0.2, 0], [0, 0.5, 0.5], [0.3, 0, 0.7]],
    obs_mean=[-2, 0, 3],
    obs_cov=[1, 2, 9],
    states=[10, 20, 40],
)
REGIMES = kl.FiniteStateModel(transition=[[0.9, 0.1], [0.3, 0.7]], obs_mean=regime_means)
OWN = kl.NonlinearModel(initial=initial, transition=transition, obs_mean=obs_mean, obs_cov=4)
PAIRS = kl.NonlinearModel(
    initial=initial_pairs, transition=transition, obs_mean=obs_mean, obs_cov=4, obs_dim=2
)
ROBUST = kl.RobustGaussian(2.8)

RULES = {
    "kalman": (kl.Kalman(), LINEAR),
    "kalman, varying": (kl.Kalman(), VARYING),
    "rls": (kl.RLS(efficiency=0.9), LINEAR),
    "rls, heights": (kl.RLS(b=np.linspace(0.5, 2, 8)), VARYING),
    "rlsio": (kl.RLSIO(radius=0.1), LINEAR),
    "rlsio, moore-penrose": (kl.RLSIO(b=1, inverse="moore-penrose"), LINEAR),
    "ric": (kl.RIC(0.9), LINEAR),
    "ric, constants": (kl.RIC(clip="ao", A=0.4 * np.eye(2), b=1), LINEAR),
    "acm2": (kl.ACM2(2, 3, 12), LINEAR),
    "acm": (kl.ACM(2, 3, 12), LINEAR.replace(observation=[[1, 0]], obs_cov=2, obs_offset=0)),
    "huber": (kl.Huber(1.2), LINEAR),
    "reweighted, huber": (kl.Reweighted(kl.HuberPsi(1.5)), LINEAR),
    "reweighted, hampel": (kl.Reweighted(kl.HampelPsi(2, 4, 20)), LINEAR),
    "reweighted, tukey": (kl.Reweighted(kl.TukeyPsi(15)), LINEAR),
    "mixture": (kl.Mixture(0.1, 25), LINEAR),
    "own rule": (Halved(), LINEAR),
}
BAYES = {
    "multinomial": (kl.ParticleFilter(2100, ROBUST, threads=3), SV),
    "systematic": (kl.ParticleFilter(40, kl.StudentT(4), "systematic"), LINEAR),
    "stratified": (kl.ParticleFilter(40, kl.RobustGaussian(alpha=0.05), "stratified"), VARYING),
    "own model": (kl.ParticleFilter(40, kl.PiecewiseOptimal(3, stats.logistic())), OWN),
    "own vectors": (kl.ParticleFilter(40), PAIRS),
    "own density": (kl.ParticleFilter(40, kl.CustomDensity(logistic, logistic_score, 3)), SV),
    "particles on a chain": (kl.ParticleFilter(40, ROBUST), CHAIN),
    "particles on an msm": (kl.ParticleFilter(40), kl.MSM(2, gamma1=0.2)),
    "counts": (kl.ParticleFilter(1000, ROBUST, counts=True), kl.BivariateMSM(2, gamma1=0.2)),
    "chain": (kl.FiniteStateFilter(ROBUST), CHAIN),
    "regimes": (kl.FiniteStateFilter(kl.StudentT(3)), REGIMES),
    "msm": (kl.FiniteStateFilter(kl.PiecewiseOptimal(3)), kl.MSM(3, gamma1=0.1, sigma=2)),
    "bivariate msm": (kl.FiniteStateFilter(), kl.BivariateMSM(2, rho=-0.3)),
}
# Format 1 had none of these.
GRIDS = {
    "grid": (kl.GridFilter(ROBUST), SV),
    "grid, bounded": (kl.GridFilter(kl.StudentT(4), bounds=(-9, 9), points=90), SV),
}


def first_seen_at(time):
    rows = np.tile([[1.0, 1], [1, 0]], (len(Y), 1, 1))
    rows[: time - 1, :, 1] = 0
    return LINEAR.replace(transition=np.eye(2), observation=rows, initial_cov="diffuse")


NEWER_RULES = {
    "switching": (kl.Switching(), LINEAR),
    "diffuse, over": (kl.RLS(), LINEAR.replace(diffuse=[1])),
    "diffuse, just absorbed": (kl.ACM2(2, 3, 12), first_seen_at(SAVED_AFTER)),
    "diffuse, still unknown": (kl.Huber(), first_seen_at(SAVED_AFTER + 2)),
}


def seeded(method):
    return {"rng": 7} if isinstance(method, kl.ParticleFilter) else {}


def streams(cases):
    """Each case, keyed by its name and time: mid-series, and for two also new and after a gap."""
    made = {}
    for name, (method, model) in cases.items():
        extra = (0, SAVED_AFTER + 1) if name in ("systematic", "ric") else ()
        for time in (SAVED_AFTER, *extra):
            made[name, time] = stream = method.online(model, **seeded(method))
            for row in Y[:time, : model.obs_dim]:
                stream.update(row)
    return made


CURVED = kl.NonlinearGaussianModel(
    transition=bent, observation=obs_mean, state_cov=1, obs_cov=4, initial_mean=0, initial_cov=1
)
LINEARISED = {
    "extended": (kl.Extended(kl.ACM2(), iterations=2), CURVED),
    "unscented": (kl.Unscented(kl.RLS(b=1)), CURVED),
}
ALL = RULES | NEWER_RULES | LINEARISED | BAYES | GRIDS
SAVED_RESULTS = (
    *("ric", "own rule", "switching", "diffuse, over", "diffuse, still unknown"),
    *(*LINEARISED, "systematic", "counts", "chain", "grid, bounded"),
)
SALES = np.exp(np.sin(np.arange(30.0)) / 9 + np.arange(30) / 20)
PRICES = np.cos(np.arange(33.0) ** 2)


def results(rows):
    """Each case's results on its first rows, keyed by its name and the verb."""
    made = {}
    for name in SAVED_RESULTS:
        method, model = ALL[name]
        for verb in {"filter", "smooth"} & set(dir(method)):
            y = Y[:rows, : model.obs_dim]
            made[name, verb] = getattr(method, verb)(model, y, **seeded(method))
    return made


def fits():
    named = kl.fit("local-level", SALES[:24], exog=PRICES[:24], log=True, robust=False)
    start = {"a": 0.0}
    return {
        "named": named,
        "series": named.smooth(),
        "forecast": named.forecast(exog=PRICES[24:26]),
        "simplex": kl.maximize_likelihood(kl.GridFilter(), kl.StochasticVolatility, SALES, start),
        "autoregression": kl.robust_ar(PRICES),
    }


def same(x, t):
    return x


needs_pandas_3 = pytest.mark.skipif(
    int(pd.__version__.partition(".")[0]) < 3, reason="pandas 2 cannot read the dates of pandas 3"
)
