"""Section 4.2: Kalman and particle filters, standard and robust, on a linear Gaussian model."""

from typing import Any

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions import _dense as dense
from reproductions._comparisons import z_limit
from reproductions._draws import check_moments
from reproductions._run import Run
from reproductions._style import BLUE, GREEN, ORANGE, RED
from reproductions.calvet2013 import _equations as equations
from reproductions.calvet2013._common import Informed, long_clean_path, particle_filter

AUTOREGRESSION = kl.LinearModel(
    transition=0.9 * np.eye(2),
    observation=np.array([[1, -1], [1, 1]]) / np.sqrt(2),
    state_cov=1,
    obs_cov=1,
    initial_mean=0,
    initial_cov=1 / (1 - 0.9**2),
)
FILTERS = ("KF", "RobKF", "PF", "RobPF")
COLOURS = (RED, GREEN, ORANGE, BLUE)
_REPLAYED_STEPS, _REPLAYED_PARTICLES = 60, 40


def four_filters(kappa: float, c: float, particles: int) -> dict[str, Any]:
    return {
        "KF": kl.Kalman(),
        "RobKF": kl.RLS(b=kappa),
        "PF": particle_filter(particles, kl.Gaussian()),
        "RobPF": particle_filter(particles, kl.RobustGaussian(c)),
    }


def _exact_filter(model: kl.LinearModel, y: Array, outliers: Array, contamination: Any) -> Any:
    """The Kalman filter that knows the outliers' dates."""
    known = Informed.of(y, outliers, contamination)
    if known.outlier_cov is not None:
        clean = model.obs_cov
        model = model.replace(
            obs_cov=np.where(outliers[:, None, None], known.outlier_cov(clean), clean)
        )
    return kl.Kalman().filter(model, known.y)


def _divergences(trial: kl.Trial) -> Array:
    """(1.3) at each time, between the normal laws with the filtered means and covariances."""
    exact = _exact_filter(trial.model, trial.observations, trial.outliers, trial.contamination)
    return kl.gaussian_kl_divergence(trial.result.mean, trial.result.cov, exact.mean, exact.cov)


def average_divergence(trial: kl.Trial) -> float:
    return _divergences(trial).mean()


def largest_divergence(trial: kl.Trial) -> float:
    return _divergences(trial).max()


class FirstPath:
    """The first path of a study's last scenario, with all that its four filters return."""

    def __init__(self, study: kl.Study, seed: int) -> None:
        *_, scenario = study.scenarios
        self.study, self.source = study, study._source(scenario, seed)
        _, self.y, self.outliers = study.simulate(scenario, seed, path=0)
        kalman, robust_kalman, *self.swarms = study.filters.values()
        self.results: list[Any] = [
            *(rule.filter(study.model, self.y) for rule in (kalman, robust_kalman)),
            *(
                swarm.filter(study.model, self.y, self.source.filter_rng(0))
                for swarm in self.swarms
            ),
        ]

    def divergences(self) -> Array:
        """(1.3) by filter and time."""
        exact = _exact_filter(self.study.model, self.y, self.outliers, self.source.contamination)
        return np.array(
            [kl.gaussian_kl_divergence(r.mean, r.cov, exact.mean, exact.cov) for r in self.results]
        )

    def check(self, run: Run) -> None:
        """Redo these very filter calls from the paper's equations, for eta = 4."""
        noise = np.multiply.outer(np.where(self.outliers, 1 + 4**2, 1), np.eye(2))
        mean, cov = dense.recursion(AUTOREGRESSION.replace(obs_cov=noise), self.y, dense.classical)
        for name, correct, result in (
            ("KF is (4.6) to (4.12)", dense.classical, self.results[0]),
            ("RobKF is (4.13) with kappa = 3.0856", dense.clipped(3.0856), self.results[1]),
        ):
            expected = dense.flat(*dense.recursion(AUTOREGRESSION, self.y, correct))
            run.agrees(name, expected, dense.flat(result.mean, result.cov), within=1e-8)
        self._replay(run, 0)
        self._replay(run, 1)
        means, covs = (np.array([getattr(r, key) for r in self.results]) for key in ("mean", "cov"))
        ratio, gap = np.linalg.solve(cov, covs), mean - means
        distance = np.einsum("fti,tij,ftj->ft", gap, np.linalg.inv(cov), gap)
        formula = np.trace(ratio, axis1=2, axis2=3) + distance - np.linalg.slogdet(ratio)[1] - 2
        finite = np.linalg.det(covs) > 1e-8  # a collapsed swarm's determinant is rounding noise
        name = "the divergences are section 4.2's, from the filter that knows the outliers"
        run.agrees(name, formula[finite] / 2, self.divergences()[finite], within=1e-6)
        _check_paths(run, self.source.contamination)

    def _replay(self, run: Run, which: int) -> None:
        """Follow the particles behind a result through the three steps of section 3.6.2."""
        stream = self.swarms[which].online(AUTOREGRESSION, self.source.filter_rng(0))
        result = self.results[2 + which]
        weights, moments, moves = [], [], []
        for t, y in enumerate(self.y[:_REPLAYED_STEPS]):
            mean, cov = 0.9 * stream.mean, 0.81 * stream.cov + np.eye(2)
            stream.update(y)
            x, shares = stream.states, stream.probabilities
            standard = np.linalg.solve(np.linalg.cholesky(cov), (x - mean).T)
            moves.append([standard.mean(), np.mean(standard**2) - 1])
            predicted = x @ AUTOREGRESSION.observation.T
            some = np.linspace(0, len(x) - 1, _REPLAYED_PARTICLES).astype(int)
            law = y, predicted[some], np.broadcast_to(np.eye(2), (len(some), 2, 2))
            if which:
                logs = equations.log_robust(*law, predicted.mean(axis=0), 7.2646)
            else:
                logs = equations.log_normal(*law)
            weights.append([logs - logs.max(), np.log(shares[some] / shares[some].max())])
            spread = np.cov(x.T, aweights=shares, bias=True)
            moments.append(
                [dense.flat(shares @ x, spread), dense.flat(result.mean[t], result.cov[t])]
            )
        name = FILTERS[2 + which]
        density = "(3.2) with c = 7.2646 and the particles' mean as mu_t" if which else "Gaussian"
        run.agrees(f"{name}'s log weights are {density}", *np.swapaxes(weights, 0, 1), within=1e-3)
        run.agrees(
            f"{name} reports those particles' moments", *np.swapaxes(moments, 0, 1), within=1e-8
        )
        error = np.std(moves, axis=0, ddof=1) / np.sqrt(len(moves))
        run.agrees(
            f"{name} resamples and moves them by the model: standardised mean, and variance less 1",
            0,
            np.mean(moves, axis=0),
            within=z_limit(4, len(moves) - 1) * error,
        )


def _check_paths(run: Run, outliers: Any) -> None:
    x, y = long_clean_path(run, AUTOREGRESSION, outliers, 100_000)
    noise = np.c_[x[1:] - 0.9 * x[:-1], (y - x @ [[1, 1], [-1, 1]] / np.sqrt(2))[1:]]
    check_moments(run, "the simulated noise of section 4.2 is standard", noise, 0, 1)
    start = particle_filter(100_000, kl.Gaussian()).online(AUTOREGRESSION, run.rng("start")).states
    check_moments(run, "particles start from the stationary law", start, 0, 1 / 0.19)
