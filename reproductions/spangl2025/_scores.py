"""The contaminated normal of section 2.2, its score, and the score's approximation (6)."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, stats

import kalmanlib as kl
from kalmanlib._checks import Array
from reproductions._run import Run
from reproductions._style import BLUE

GAMMA, OUTLIER_VAR = 0.1, 100.0
A, B, C = 2.5, 2.5, 5.0
_REACH = 8.0
_GRID = np.stack(np.meshgrid(*[np.linspace(-_REACH, _REACH, 65)] * 2), axis=-1)
_RANGE = f"The axes' ranges are not known; we draw from -{_REACH:g} to {_REACH:g}."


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

    def approximation(self, points: Array) -> Array:
        """S psi(S y), as the ACM filter applies it: its correction is P H' times this score."""
        prior = 0.5
        model = kl.LinearModel(
            transition=np.eye(2),
            observation=1,
            state_cov=0,
            obs_cov=self.cov - prior * np.eye(2),
            initial_mean=0,
            initial_cov=prior,
        )
        result = kl.ACM(A, B, C).filter_many(model, points.reshape(-1, 1, 2))
        return result.mean.reshape(points.shape) / prior


SITUATION_A = Situation("A", np.eye(2))
SITUATION_B = Situation("B", np.array([[2, -0.2], [-0.2, 2]]))


def exact_score(run: Run, situation: Situation) -> None:
    """Figures 1 and 2."""
    run.assume(_RANGE)
    density, score = situation.density(_GRID), situation.score(_GRID)
    figure, axes = run.figure(
        f"Situation {situation.name}: (a) the contaminated normal density, (b) contours of its "
        "logarithm with the score as arrows, (c) and (d) the score's two coordinates.",
        2,
        2,
        height=5.6,
        subplot_kw={"projection": "3d"},
    )
    _surface(axes[0, 0], density, "(a) density", cmap="Blues", vmin=-0.25 * density.max())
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
    _coordinates(axes[1], score, "cd")
    run.data(_columns(score) | {"density": density.ravel()})

    step = 1e-5
    slopes = [
        np.log(situation.density(_GRID - shift) / situation.density(_GRID + shift)) / (2 * step)
        for shift in step * np.eye(2)
    ]
    run.agrees(
        "The score is minus the log density's gradient", np.dstack(slopes), score, within=1e-7
    )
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


def approximate_score(run: Run, situation: Situation) -> None:
    """Figures 3 and 4."""
    run.assume(_RANGE)
    ours, score = situation.approximation(_GRID), situation.score(_GRID)
    _, axes = run.figure(
        f"Situation {situation.name}: the two coordinates of the score's approximation (6) by "
        "Hampel's psi with a = b = 2.5 and c = 5, read off the correction of kl.ACM.",
        1,
        2,
        subplot_kw={"projection": "3d"},
    )
    _coordinates(axes, ours, "ab")
    run.data(_columns(ours))

    radius = situation.radius(_GRID)
    gaussian = situation.gaussian_score(_GRID)
    share = np.interp(radius, [0, A, C], [0, A, 0]) / np.maximum(radius, 1e-300)
    run.agrees("It is (6) with the psi of (9)", share[..., None] * gaussian, ours, within=1e-10)
    run.claim("It vanishes beyond c: greatest length", _length(ours[radius > C]).max(), below=1e-12)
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


def _coordinates(axes: Any, score: Array, letters: str) -> None:
    for index, word in enumerate(("first", "second")):
        title = f"({letters[index]}) {word} coordinate"
        _surface(axes[index], score[..., index], title, cmap="RdBu_r")


def _surface(axes: Any, heights: Array, title: str, **colours: Any) -> None:
    x, y = np.moveaxis(_GRID, -1, 0)
    axes.plot_surface(
        x, y, heights, rstride=1, cstride=1, edgecolor="0.25", linewidth=0.08, **colours
    )
    axes.set(title=title, xticks=[-5, 0, 5], yticks=[-5, 0, 5])
    axes.set_xlabel("$y_1$", labelpad=-5)
    axes.set_ylabel("$y_2$", labelpad=-5)
    axes.tick_params(pad=-1)
    axes.tick_params("z", pad=2)
    axes.locator_params("z", nbins=5)
    axes.view_init(elev=24, azim=-130)
    axes.set_box_aspect((4, 4, 3), zoom=1.05)
    axes.grid(False)
    for axis in (axes.xaxis, axes.yaxis, axes.zaxis):
        axis.set_pane_color("white")
