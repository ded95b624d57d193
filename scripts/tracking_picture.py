"""Draw the picture of the manual's page on tracking, and print the table of errors below it."""

import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import kalmanlib as kl

FOLDER = Path(__file__).parent.parent / "docs" / "images"
MODEL = kl.NonlinearGaussianModel(
    transition=lambda x, t: [x[0] + x[2], x[1] + x[3], x[2], x[3]],
    observation=lambda x, t: [np.hypot(x[0], x[1]), np.arctan2(x[1], x[0])],
    state_cov=0.1 * np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)),
    obs_cov=np.diag([10, 0.01]) ** 2,
    initial_mean=[-1000, 500, 0, -10],
    initial_cov=np.diag([20, 20, 2, 2]) ** 2,
    obs_angles=[1],
)
ECHOES = kl.AdditiveOutliers(0.1, kl.Uniform([50, -0.2], [400, 0.2]), on_top=True)
COLOURS = {"Kalman": "#d55e00", "ACM2": "#0072b2"}
RULES = ("Kalman", "ACM2", "ACM", "Mixture", "Reweighted", "Huber", "Switching")


def draw() -> None:
    states, y, echo = MODEL.simulate(100, rng=0, contamination=ECHOES)
    east, north = y[:, 0] * np.cos(y[:, 1]), y[:, 0] * np.sin(y[:, 1])
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    chart, errors = figure.subplots(1, 2, width_ratios=(2, 3))
    chart.plot(east[~echo], north[~echo], ".", color="0.6", ms=4, label="readings")
    chart.plot(east[echo], north[echo], "x", color="0.3", label="echoes")
    chart.plot(*states.T[:2], color="black", lw=4, alpha=0.2, label="true path")
    for name, colour in COLOURS.items():
        mean = kl.Unscented(getattr(kl, name)()).filter(MODEL, y).mean
        chart.plot(*mean.T[:2], color=colour, lw=1.3, label=f"Unscented({name}())")
        errors.plot(np.arange(1, 101), np.hypot(*(mean - states).T[:2]), color=colour, lw=1.3)
    errors.plot(np.flatnonzero(echo) + 1, np.zeros(echo.sum()), "x", color="0.3", clip_on=False)
    chart.set(title="The track", xlabel="metres east of the radar", ylabel="metres north")
    chart.set_aspect("equal", adjustable="datalim")
    errors.set(title="Distance from the true position", xlabel="t", ylabel="metres", ylim=0)
    for panel in (chart, errors):
        panel.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(FOLDER / "tracking.png", dpi=110)


def tabulate() -> None:
    bundles = [[MODEL.simulate(100, seed, case) for seed in range(100)] for case in (None, ECHOES)]
    for name in RULES:
        method = kl.Extended(getattr(kl, name)())
        clean, echoed = (position_error(method, bundle) for bundle in bundles)
        print(f"| `{name}` | {clean:.2f} | {echoed:.2f} | {echoed / clean - 1:+.0%} |", flush=True)


def position_error(method: kl.Extended, paths: list[kl.Simulation]) -> float:
    misses = np.array([method.filter(MODEL, p.observations).mean - p.states for p in paths])
    return np.sqrt((misses[..., :2] ** 2).sum(axis=2).mean())


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.RejectionWarning)
    draw()
    tabulate()
