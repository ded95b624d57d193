"""The contaminated normal of section 2.2, its score, and the score's approximation (6)."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions._style import BLUE
from reproductions.spangl2025._surfaces import coordinates, surface

GAMMA, OUTLIER_VAR = 0.1, 100.0
C = 5.0
_REACH = 8.0
_GRID = np.stack(np.meshgrid(*[np.linspace(-_REACH, _REACH, 65)] * 2), axis=-1)
_RANGE = f"The axes' ranges are not known; surfaces reach to a Mahalanobis distance of {_REACH:g}."


class Situation(NamedTuple):
    name: str
    cov: Array

    def parts(self, points: Array) -> tuple[Array, Array]:
        """The clean and the contaminating term of the density."""
        clean = stats.multivariate_normal(cov=self.cov).pdf(points)
        wide = stats.multivariate_normal(cov=OUTLIER_VAR * np.eye(2)).pdf(points)
        return (1 - GAMMA) * clean, GAMMA * wide

    def density(self, points: Array) -> Array:
        return np.add(*self.parts(points))

    def gaussian_score(self, points: Array) -> Array:
        return points @ linalg.inv(self.cov)

    def score(self, points: Array) -> Array:
        """Minus the gradient of the log density."""
        share = (self.parts(points)[0] / self.density(points))[..., None]
        return share * self.gaussian_score(points) + (1 - share) * points / OUTLIER_VAR

    def radius(self, points: Array) -> Array:
        """The Mahalanobis norm."""
        return np.sqrt(np.sum(points * self.gaussian_score(points), axis=-1))

    def polar(self, c: float = C) -> Array:
        """A mesh of rays and Mahalanobis circles, two of which follow the corners of psi."""
        corner = min(c, _REACH)
        radii = np.r_[np.linspace(0, corner, 41), np.linspace(corner, _REACH, 5)[1:]]
        angles = np.linspace(0, 2 * np.pi, 73)
        rays = np.c_[np.cos(angles), np.sin(angles)] @ linalg.sqrtm(self.cov)
        return radii[:, None, None] * rays

    def approximation(self, points: Array, tuning: tuple[float, float, float]) -> Array:
        """S psi(S y), as the ACM filter applies it."""
        return _filter_score(kl.ACM(*tuning), self.cov, points)[0]

    def mixture(self, points: Array) -> tuple[Array, Array]:
        """The score and its Jacobian, from kl.Mixture: Masreliez's filter (4).

        With an exact sensor, the prediction has all of R_t, and an outlier adds the rest.
        """
        rule = kl.Mixture(GAMMA, outlier_cov=OUTLIER_VAR * np.eye(2) - self.cov)
        return _filter_score(rule, self.cov, points)


def _filter_score(rule: kl.Rule, cov: Array, points: Array) -> tuple[Array, Array]:
    """By (3), a filter's correction is P times the score, and that of P holds its Jacobian."""
    model = kl.LinearModel(
        transition=np.eye(2),
        observation=1,
        state_cov=0,
        obs_cov=0,
        initial_mean=0,
        initial_cov=cov,
    )
    result, inverse = rule.filter_many(model, points.reshape(-1, 1, 2)), linalg.inv(cov)
    jacobian = inverse @ (cov - result.cov) @ inverse
    return (result.mean @ inverse).reshape(points.shape), jacobian.reshape(*points.shape, 2)


SITUATION_A = Situation("A", np.eye(2))
SITUATION_B = Situation("B", np.array([[2, -0.2], [-0.2, 2]]))


def exact_score(run: Run, situation: Situation) -> None:
    """Figures 1 and 2."""
    run.assume(_RANGE)
    density, (score, jacobian) = situation.density(_GRID), situation.mixture(_GRID)
    name = "kl.Mixture's correction is the score of the density: Theorem 2.1"
    run.agrees(name, situation.score(_GRID), score, within=1e-9)
    slopes = [situation.score(_GRID + h) - situation.score(_GRID - h) for h in 1e-5 * np.eye(2)]
    name = "Its covariance has the score's Jacobian: Theorem 2.1"
    run.agrees(name, np.stack(slopes, axis=-1) / 2e-5, jacobian, within=1e-6)
    mesh = situation.polar()
    figure, axes = run.figure(
        f"Situation {situation.name}: (a) the contaminated normal density, (b) contours of its "
        "logarithm with the score as arrows, (c) and (d) the score's two coordinates, read off "
        "the correction of kl.Mixture.",
        2,
        2,
        height=5.6,
        subplot_kw={"projection": "3d"},
    )
    heights = situation.density(mesh)
    surface(
        axes[0, 0], mesh, heights, "(a) density", "$g(y)$", cmap="Blues", vmin=-heights.max() / 4
    )
    axes[0, 1].remove()
    field = figure.add_subplot(axes[0, 1].get_subplotspec(), aspect="equal")
    contours = field.contour(
        *np.moveaxis(_GRID, -1, 0),
        np.log(density),
        9,
        colors="0.6",
        linewidths=0.6,
        linestyles="solid",
    )
    contours.set_zorder(0)
    sparse = (slice(2, None, 3),) * 2
    scale = _length(score).max() / 0.9  # the longest arrow about reaches the next one
    field.quiver(
        *_GRID[sparse].T, *score[sparse].T, color=BLUE, units="xy", scale=scale, width=0.06
    )
    field.set(title="(b) log density and score", xlabel="$y_1$", ylabel="$y_2$")
    coordinates(axes[1], mesh, situation.mixture(mesh)[0], "cd", r"\Psi(y)")
    run.data(_columns(score) | {"density": density.ravel()})

    radius = situation.radius(_GRID)
    near = (radius > 0) & (radius <= 2)
    gaussian = situation.gaussian_score(_GRID[near])
    run.claim(
        "Within Mahalanobis distance 2 it is nearly the Gaussian score: largest relative gap",
        np.max(_length(score[near] - gaussian) / _length(gaussian)),
        below=0.05,
    )
    run.claim(
        "It redescends: its greatest length beyond distance 5, as a share of its peak",
        _length(score[radius > C]).max() / _length(score).max(),
        below=0.1,
    )


def approximate_score(run: Run, situation: Situation, tuning: tuple[float, float, float]) -> None:
    """Figures 3 and 4."""
    a, b, c = tuning
    run.assume(_RANGE)
    ours, score = situation.approximation(_GRID, tuning), situation.score(_GRID)
    figure, axes = run.figure(
        f"Situation {situation.name}: the two coordinates of the score's approximation (6) by "
        f"Hampel's psi with a = {a:g}, b = {b:g} and c = {c:g}, read off the correction of kl.ACM.",
        1,
        2,
        subplot_kw={"projection": "3d"},
    )
    figure.set_layout_engine("constrained", rect=(0.04, 0, 0.96, 1))  # room for the z label
    mesh = situation.polar(c)
    coordinates(axes, mesh, situation.approximation(mesh, tuning), "ab", r"(S\psi(Sy))")
    run.data(_columns(ours))

    radius = situation.radius(_GRID)
    gaussian = situation.gaussian_score(_GRID)
    share = np.interp(radius, [0, a, b, c], [0, a, a, 0]) / np.maximum(radius, 1e-300)
    run.agrees("It is (6) with the psi of (9)", share[..., None] * gaussian, ours, within=1e-10)
    run.claim(
        "It vanishes beyond c: greatest length",
        _length(ours[radius > c]).max(initial=0),
        below=1e-12,
    )
    weights = situation.density(_GRID)
    run.claim(
        "It is close to the exact score: mean squared gap, as a share of the score's mean square",
        np.sum(weights * _length(ours - score) ** 2) / np.sum(weights * _length(score) ** 2),
        below=0.05,
    )


def _length(vectors: Array) -> Array:
    return np.linalg.norm(vectors, axis=-1)


def _columns(score: Array) -> dict[str, Array]:
    values = np.dstack([_GRID, score]).reshape(-1, 4).T
    return dict(zip(("y1", "y2", "score1", "score2"), values, strict=True))
