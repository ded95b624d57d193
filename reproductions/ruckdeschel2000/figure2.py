"""Figure 2: additive outliers cause peaks, innovation outliers changes of level.

Examples 2 and 3: a random walk in noise, with a tenth of the observation noise (AO) or of the state
noise (IO) drawn from N(10, 0.1).
"""

import numpy as np
from numpy.typing import NDArray

import quantlets as xp
from kalmanlib._input.checks import Array
from reproductions._run import Run
from reproductions._style import BLUE, GREEN, RED

STEPS = 100
OUTLIER_RATE = 0.1
OUTLIER_MEAN = 10
OUTLIER_VAR = 0.1

_LONG = 100_000


def simulate(run: Run, T: int, kind: str) -> tuple[Array, Array, NDArray[np.bool_]]:
    rng = run.rng()
    clean = xp.normal(T, rng=rng)
    contaminated = xp.epscontnorm(T, OUTLIER_RATE, 0, 1, OUTLIER_MEAN, OUTLIER_VAR, 0, rng=rng)
    ErrY, ErrX = (contaminated, clean) if kind == "AO" else (clean, contaminated)
    sim = xp.kemitor2(T, 0, 1, 1, ErrY, ErrX)
    v, w = (contaminated.X, clean) if kind == "AO" else (clean, contaminated.X)
    x, y = sim.X.ravel(), sim.Y.ravel()
    if T < _LONG:
        name = f"{kind}: the path is the sum of its state noise, observed with the other noise"
        run.agrees(name, [np.cumsum(w), np.cumsum(w) + np.ravel(v)], [x, y], within=1e-9)
    return x, y, contaminated.Ind == 1


def reproduce(run: Run) -> None:
    run.assume("XploRe's random numbers are lost; both panels use the same new draws.")
    caption = (
        f"States, observations and the contaminated times. With probability {OUTLIER_RATE:g}, the "
        f"noise is drawn from N({OUTLIER_MEAN:g}, {OUTLIER_VAR:g})."
    )
    figure, axes = run.figure(caption, 1, 2)
    t = np.arange(1, STEPS + 1)
    for panel, kind in zip(axes, ("AO", "IO"), strict=True):
        x, y, struck = simulate(run, len(t), kind)
        panel.plot(t, y, color=GREEN, linewidth=0.7, label="observations")
        panel.plot(t, x, color=BLUE, linewidth=1.2, label="state")
        edge = panel.get_xaxis_transform()
        marks = t[struck], np.full(struck.sum(), 0.03)
        panel.plot(*marks, "o", color=RED, mfc="none", mew=0.8, transform=edge, label="outlier")
        panel.set(title=f"1-dim steady state model under {kind}", xlabel="$t$", ylabel="$x$, $y$")
        panel.margins(x=0.01, y=0.1)
        run.data({"t": t, "x": x, "y": y, "outlier": struck}, name=kind.lower())
        if run.is_modified:
            continue

        _, y, struck = simulate(run, _LONG, kind)
        for lag, shift in {0: 10, 5: 10 if kind == "IO" else 0}.items():
            change, hit = y[1 + lag :] - y[: -1 - lag], struck[1 : _LONG - lag]
            run.claim(
                f"{kind}: the mean effect of an outlier on y after {lag} steps is {shift}",
                change[hit].mean() - change[~hit].mean(),
                above=shift - 0.5,
                below=shift + 0.5,
            )
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)


if __name__ == "__main__":
    from reproductions._script import main

    main("ruckdeschel2000/figure2", __file__)
