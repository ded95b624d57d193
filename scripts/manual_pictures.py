"""Draw the pictures of the README and the manual, and print the table of errors beside them."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import kalmanlib as kl

FOLDER = Path(__file__).parent.parent / "docs" / "images"
MODEL = kl.LinearModel(
    transition=1, observation=1, state_cov=0.25, obs_cov=1, initial_mean=0, initial_cov=1
)
COLOURS = {"Kalman": "#d55e00", "ACM2": "#0072b2", "RLS": "#009e73", "RLSIO": "#cc79a7"}


def draw() -> None:
    states, clean, _ = (part.ravel() for part in MODEL.simulate(70, rng=0))
    times = np.arange(1, 71)
    spikes, jump = 14.0 * np.isin(times, [15, 36, 37, 55]), 14.0 * (times > 30)
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    cases = {"Additive outliers": (spikes, 0), "A jump in the state": (jump, jump)}
    for panel, (title, (seen, real)) in zip(
        figure.subplots(1, 2, sharey=True), cases.items(), strict=True
    ):
        panel.plot(times, clean + seen, ".", color="0.6", label="observed")
        panel.plot(times, states + real, color="black", lw=3, alpha=0.2, label="true state")
        for name, colour in COLOURS.items():
            mean = getattr(kl, name)().filter(MODEL, clean + seen).mean
            panel.plot(times, mean, color=colour, lw=1.3, label=name)
        panel.set(title=title, xlabel="t")
        panel.spines[["top", "right"]].set_visible(False)
    entries = panel.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=6, frameon=False)
    figure.savefig(FOLDER / "choosing.png", dpi=110)


def draw_analysis() -> None:
    figure = kl.analyze(kl.load_dataset("well_log")).plot(
        title="kalmanlib analyze --example well_log"
    )
    figure.savefig(FOLDER / "analyze.png", dpi=110)


def tabulate() -> None:
    wild = kl.Normal(0, 100)
    cases = (None, kl.AdditiveOutliers(0.1, wild), kl.InnovationOutliers(0.02, wild))
    paths = [[MODEL.simulate(200, seed, case) for seed in range(1000)] for case in cases]
    redescending, bounded = (
        ("ACM2", "ACM", "Mixture"),
        ("Huber", "Reweighted", "RLS", "RIC", "RLSIO"),
    )
    for name in ("Kalman", "Switching", *redescending, *bounded):
        errors = []
        for bundle in paths:
            mean = getattr(kl, name)().filter_many(MODEL, [p.observations for p in bundle]).mean
            errors.append(np.sqrt(np.mean((mean - [p.states for p in bundle]) ** 2)))
        print(f"| `{name}` | " + " | ".join(f"{error:.2f}" for error in errors) + " |")


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore", kl.RejectionWarning)
    draw()
    draw_analysis()
    tabulate()
