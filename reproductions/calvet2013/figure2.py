"""Figure 2: the robustified Gaussian density (3.9).

The state's mean lies far from the predicted observation, so the density has five pieces: Gaussian
near the mean and near the prediction, and a power of the distance from the prediction elsewhere.
"""

import itertools

import numpy as np
from scipy import integrate, stats

import kalmanlib as kl
from reproductions._run import Run
from reproductions._style import BLACK, BLUE, GREEN, RED

MEAN = -5.0  # of the observation, given the state
CENTER = 0.0  # the predicted observation
CONSTANTS = (2.0, 3.3091, 5.1413)
RANGE = (-20, 10)  # of y

_STYLES = ((BLUE, "-"), (RED, "--"), (GREEN, "-."))


def _ticks() -> dict[float, str]:
    """The mean, the prediction, and the multiples of 10 that leave room for those."""
    named = {MEAN: f"${MEAN:g}$\n$\\mu(x_t)$", CENTER: f"${CENTER:g}$\n$\\mu_t$"}
    low, high = RANGE
    tens = [y for y in range(int(low), int(high) + 1) if y % 10 == 0]
    room = (high - low) / 10
    return named | {y: f"${y}$" for y in tens if min(abs(y - mark) for mark in named) > room}


def reproduce(run: Run) -> None:
    run.assume(
        f"Only the caption is known. We take mean {MEAN:g}, variance 1 and prediction {CENTER:g}."
    )
    y = np.linspace(*RANGE, 30_001)
    caption = "The robustified Gaussian, not normalised, on a linear and a logarithmic scale."
    _, axes = run.figure(caption, 1, 2, height=2.9)
    columns = {"y": y, "Gaussian": stats.norm.pdf(y, MEAN)}
    for c in CONSTANTS:
        logs = kl.RobustGaussian(c).logpdf(y, MEAN, 1, CENTER)
        columns[f"c = {c}"] = np.exp(logs)
        with np.errstate(divide="ignore"):
            limit = c / np.abs(y - CENTER)
        integral = integrate.cumulative_trapezoid(np.clip(MEAN - y, -limit, limit), y, initial=0)
        expected = stats.norm.logpdf(0) + integral - np.interp(MEAN, y, integral)
        run.agrees(f"c = {c}: (3.9) is the integral (3.2)", expected, logs, within=1e-4)
        largest = np.abs(np.gradient(logs, y) * (y - CENTER)).max()
        run.claim(f"c = {c}: condition (2.3) holds, and binds", largest / c, above=0.99, below=1.01)
    for panel in axes:
        for c, (colour, dashes) in zip(CONSTANTS, itertools.cycle(_STYLES)):
            panel.plot(y, columns[f"c = {c}"], dashes, color=colour, label=f"$c = {c:g}$")
        panel.plot(y, columns["Gaussian"], ":", color=BLACK, label="Gaussian")
        panel.set_xticks(list(_ticks()), _ticks().values())
        panel.set_xlabel("$y_t$")
    axes[0].set_ylabel(r"$\tilde f(y_t \mid x_t, Y_{t-1})$")
    axes[0].legend(loc="upper right")
    lowest = min(columns[f"c = {c}"].min() for c in CONSTANTS)
    axes[1].set(yscale="log", ylim=(lowest / 10, 1), ylabel=axes[0].get_ylabel())
    run.data({name: values[::20] for name, values in columns.items()})


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/figure2", __file__)
