"""Figure 2: the robustified Gaussian density (3.9).

The state's mean lies far from the predicted observation, so the density has five pieces: Gaussian
near the mean and near the prediction, and a power of the distance from the prediction elsewhere.
"""

import numpy as np
from scipy import integrate, stats

import kalmanlib as kl
from reproductions._run import Run
from reproductions._style import BLACK, BLUE, GREEN, RED

MEAN, CENTER = -5.0, 0.0
TICKS = ("$-20$", "$-10$", "$-5$\n$\\mu(x_t)$", "0\n$\\mu_t$", "10")
CURVES = {2.0: (BLUE, "-"), 3.3091: (RED, "--"), 5.1413: (GREEN, "-.")}


def reproduce(run: Run) -> None:
    run.assume("Only the caption is known. We take mean -5, variance 1 and prediction 0.")
    y = np.linspace(-20, 10, 30_001)
    caption = "The robustified Gaussian, not normalised, on a linear and a logarithmic scale."
    _, axes = run.figure(caption, 1, 2, height=2.9)
    columns = {"y": y, "Gaussian": stats.norm.pdf(y, MEAN)}
    for c in CURVES:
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
        for c, (colour, dashes) in CURVES.items():
            panel.plot(y, columns[f"c = {c}"], dashes, color=colour, label=f"$c = {c:g}$")
        panel.plot(y, columns["Gaussian"], ":", color=BLACK, label="Gaussian")
        panel.set_xticks([-20, -10, MEAN, CENTER, 10], TICKS)
        panel.set_xlabel("$y_t$")
    axes[0].set_ylabel(r"$\tilde f(y_t \mid x_t, Y_{t-1})$")
    axes[0].legend(loc="upper right")
    lowest = min(columns[f"c = {c}"].min() for c in CURVES)
    axes[1].set(yscale="log", ylim=(lowest / 10, 1), ylabel=axes[0].get_ylabel())
    run.data({name: values[::20] for name, values in columns.items()})
