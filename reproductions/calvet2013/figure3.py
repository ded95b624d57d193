"""Figure 3: Cassini ovals, the regions where a spherical Gaussian's score is not truncated.

The integral (3.2) runs from the state's mean to the observation. It crosses the boundary once or
three times, which gives the factors of Proposition 4.
"""

import numpy as np

import kalmanlib as kl
from reproductions._run import Run
from reproductions._style import BLACK, BLUE, RED

MEAN = np.array([-2.0, 0.0])  # of the observation, given the state
CENTER = np.array([2.0, 0.0])  # the predicted observation
Y = np.array([3.7, 1.0])  # the observation
CONSTANTS = (3.6, 4.0, 6.0)

_CROSSINGS = {3.6: 3, 4.0: 3, 6.0: 1}


def reproduce(run: Run) -> None:
    apart = np.linalg.norm(MEAN - CENTER)
    run.assume(f"Only the caption is known. We take unit variance and foci {apart:g} apart.")
    caption = (
        "Cassini ovals, and the path of integration: dotted where the score is kept, solid where "
        "it is truncated."
    )
    _, axes = run.figure(caption, 1, len(CONSTANTS), height=1.75, sharey=True, squeeze=False)
    plane = np.stack(np.meshgrid(np.linspace(-3.4, 4.2, 381), np.linspace(-1.9, 1.9, 191)), axis=-1)
    s = (np.arange(200_000) + 0.5) / 200_000
    path = MEAN + s[:, None] * (Y - MEAN)
    products, on_path = (
        np.linalg.norm(points - MEAN, axis=-1) * np.linalg.norm(points - CENTER, axis=-1)
        for points in (plane, path)
    )
    rows = []
    for panel, c in zip(axes.flat, CONSTANTS, strict=True):
        cuts = np.flatnonzero(np.diff(on_path > c))
        panel.contourf(*plane.T, products.T, [0, c], colors=[BLUE], alpha=0.12)
        panel.contour(*plane.T, products.T, [c], colors=[BLUE], linewidths=0.8)
        for j, piece in enumerate(np.split(path, cuts)):
            panel.plot(*piece[[0, -1]].T, "-" if j % 2 else ":", color=RED, linewidth=1.2)
        for point, label, shift in (
            (MEAN, r"$\mu(x_t)$", -8),
            (CENTER, r"$\mu_t$", -8),
            (Y, "$y_t$", 6),
        ):
            panel.plot(*point, "o", color=BLACK, markersize=2.5)
            place = {"xytext": (0, shift), "textcoords": "offset points", "ha": "center"}
            panel.annotate(label, point, fontsize=7, **place)
        panel.set(title=f"$c = {c:g}$", aspect="equal", xticks=[-2, 0, 2, 4], xlabel="$y_{1,t}$")

        if not run.is_modified:
            expected = _CROSSINGS[c]
            run.claim(f"c = {c:g}: crossings", len(cuts), above=expected - 1, below=expected + 1)
        fall = (Y - MEAN) @ (Y - MEAN) * np.mean(s * np.minimum(1, c / on_path))
        ours = kl.RobustGaussian(c).logpdf(Y, MEAN, np.eye(2), CENTER)
        name = f"c = {c:g}: Proposition 4 equals the integral along the path"
        run.agrees(name, -np.log(2 * np.pi) - fall, ours, within=1e-8)
        rows += [(c, s[cut], *path[cut]) for cut in cuts]
    axes[0, 0].set_ylabel("$y_{2,t}$")
    run.data(
        dict(zip(["c", "s", "y1", "y2"], np.reshape(rows, (-1, 4)).T, strict=True)), "crossings"
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/figure3", __file__)
