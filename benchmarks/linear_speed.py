"""The linear filters against statsmodels, simdkalman and filterpy; covariances are returned."""

import warnings
from functools import partial

import numpy as np
import simdkalman
from filterpy.kalman import KalmanFilter
from timing import LEVEL, OUTLIERS, SIX_STATES, TWO_STATES, compare, statsmodels_filter

import kalmanlib as kl


def one_series(model: kl.LinearModel, steps: int, rules: dict[str, kl.Rule]) -> None:
    y = model.simulate(steps, 0, OUTLIERS).observations
    jobs = {"statsmodels": statsmodels_filter(model, y)}
    jobs |= {name: partial(rule.filter, model, y) for name, rule in rules.items()}
    compare(f"{model.state_dim} states, {model.obs_dim} observed, {steps:,} steps", jobs, steps)


def large_model() -> kl.LinearModel:
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(50, 50))
    return kl.LinearModel(
        transition=0.9 * np.linalg.qr(rng.normal(size=(50, 50)))[0],
        state_cov=noise @ noise.T / 50,
        observation=rng.normal(size=(20, 50)) / 7,
        obs_cov=np.eye(20) + 0.3,
        initial_mean=0,
        initial_cov=1,
    )


def many_series(model: kl.LinearModel, gaps: float) -> None:
    """Without gaps, simdkalman computes one covariance for all series; ACM2 never can."""
    ys = np.array([model.simulate(100, seed, OUTLIERS).observations for seed in range(1000)])
    ys[np.random.default_rng(0).random(ys.shape[:2]) < gaps] = np.nan
    peer = simdkalman.KalmanFilter(
        model.transition, model.state_cov, model.observation, model.obs_cov
    )
    options = {"filtered": True, "smoothed": False, "observations": False}
    jobs = {
        "simdkalman": partial(peer.compute, ys, 0, model.initial_mean, model.state_cov, **options),
        "ACM2": partial(kl.ACM2().filter_many, model, ys),
    }
    compare(f"1,000 series of 100 steps, {model.state_dim} states, {gaps:.0%} gaps", jobs, 100_000)


def online(model: kl.LinearModel) -> None:
    rows = list(model.simulate(5000, 0, OUTLIERS).observations)

    def theirs() -> None:
        peer = KalmanFilter(model.state_dim, model.obs_dim)
        peer.F, peer.Q = model.transition, model.state_cov
        peer.H, peer.R = model.observation, model.obs_cov
        for row in rows:
            peer.predict()
            peer.update(row)

    def ours() -> None:
        stream = kl.ACM2().online(model)
        for row in rows:
            stream.update(row)

    compare(f"online, {model.state_dim} states", {"filterpy": theirs, "ACM2": ours}, len(rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.KalmanlibWarning)
    common = {
        "Kalman": kl.Kalman(),
        "RLS(b=3.7)": kl.RLS(3.7),
        "RLS(efficiency=0.9)": kl.RLS(efficiency=0.9),
    }
    for example in (TWO_STATES, SIX_STATES):
        one_series(example, 100_000, common | {"ACM2": kl.ACM2()})
    one_series(large_model(), 20_000, common | {"ACM2(6, 6, 9)": kl.ACM2(6, 6, 9)})
    trend = LEVEL.replace(
        transition=[[1, 1], [0, 1]],
        observation=[[1, 0]],
        state_cov=np.diag([0.25, 0.001]),
        initial_mean=0,
        initial_cov=1,
        state_offset=0,
    )
    for example in (LEVEL, trend, TWO_STATES):
        one_series(example, 100_000, {"Switching": kl.Switching()})
    for example in (TWO_STATES, SIX_STATES):
        many_series(example, gaps=0)
        many_series(example, gaps=0.01)
        online(example)
