"""Draw the pictures of the README and the manual, and print the table of errors beside them.

Name some of `rules`, `densities`, `analysis`, `study` and `table` to make only those.
"""

import contextlib
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import kalmanlib as kl

FOLDER = Path(__file__).parent.parent / "docs" / "images"
MODEL = kl.LinearModel(
    transition=1, observation=1, state_cov=0.25, obs_cov=1, initial_mean=0, initial_cov=1
)
# The first prediction is 0 with variance 1, so the first observation is its own innovation.
UNIT = MODEL.replace(initial_cov=0.75)
SURPRISES = np.linspace(0, 10, 201)
BLUE, GREEN, ORANGE = "#0072b2", "#009e73", "#d55e00"


def influence(method: Any) -> np.ndarray:
    """For the series (surprise, 0): the first estimate, its variance, and the second estimate."""
    ys = [[surprise, 0] for surprise in SURPRISES]
    if isinstance(method, kl.Rule):
        many = method.filter_many(UNIT, ys)
        mean, cov = many.mean, many.cov
    else:
        results = [method.filter(UNIT, y) for y in ys]
        mean, cov = np.array([r.mean for r in results]), np.array([r.cov for r in results])
    return np.array([mean[:, 0, 0], cov[:, 0, 0, 0], mean[:, 1, 0]])


def draw_influence(name: str, methods: dict[str, Any]) -> None:
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    panels = figure.subplots(1, 3, sharex=True)
    styles = [("0.8", "-", 4), (BLUE, "-", 1.6), (ORANGE, "--", 1.6), (GREEN, "-.", 1.6)]
    shown = {"Kalman()": kl.Kalman(), **methods}
    for (label, method), (colour, dashes, width) in zip(shown.items(), styles, strict=False):
        for panel, curve in zip(panels, influence(method), strict=True):
            panel.plot(SURPRISES, curve, color=colour, ls=dashes, lw=width, label=label)
    titles = "Estimate", "Its variance", "Next estimate, after a 0"
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title, fontsize=11)
        panel.set_xlabel("innovation")
        panel.spines[["top", "right"]].set_visible(False)
    panels[1].set_ylim(0, max(1.1, 1.05 * panels[1].dataLim.y1))
    panels[2].set_ylim(panels[0].get_ylim())
    entries = panel.get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(FOLDER / f"influence-{name}.png", dpi=100)


def draw_rules() -> None:
    pictures = {
        "kalman": {},
        "rls": {"RLS()": kl.RLS(), "RLS(radius=0.25)": kl.RLS(radius=0.25)},
        "rlsio": {"RLSIO()": kl.RLSIO()},
        "ric": {
            "RIC()": kl.RIC(),
            'RIC(clip="ao")': kl.RIC(clip="ao"),
            'RIC(clip="io")': kl.RIC(clip="io"),
        },
        "acm": {"ACM2()": kl.ACM2(), "ACM()": kl.ACM()},
        "huber": {"Huber()": kl.Huber()},
        "reweighted": {
            "Reweighted()": kl.Reweighted(),
            'Reweighted("tukey")': kl.Reweighted("tukey"),
        },
        "mixture": {"Mixture()": kl.Mixture()},
        "wolf": {"WoLF(4)": kl.WoLF(4), 'WoLF(4, "tmd")': kl.WoLF(4, "tmd")},
        "variational": {"VariationalT(2)": kl.VariationalT(2)},
        "switching": {"Switching()": kl.Switching()},
    }
    for name, rules in pictures.items():
        draw_influence(name, rules)


def draw_densities() -> None:
    densities = {
        "RobustGaussian(c=5)": kl.RobustGaussian(c=5),
        "StudentT(4)": kl.StudentT(4),
    }
    draw_influence("densities", {name: kl.GridFilter(each) for name, each in densities.items()})


def draw_analysis() -> None:
    y = np.repeat([50.0, 57, 52, 61, 55], [110, 70, 30, 100, 90])
    y[[45, 140, 141, 142, 260, 345, 346]] += [9, -11, -14, -9, -10, 12, 9]
    y += np.random.default_rng(0).normal(size=len(y))
    figure = kl.analyze(y).plot(title="kl.analyze on a simulated series")
    figure.savefig(FOLDER / "shifts.png", dpi=110)


def draw_study() -> None:
    """Run the README's example, which writes study.png."""
    readme = (FOLDER.parents[1] / "README.md").read_text(encoding="utf-8")
    with contextlib.chdir(FOLDER):
        exec(re.findall(r"```python\n(.*?)```", readme, re.S)[1], {})


def tabulate() -> None:
    """The table of docs/choosing.md."""
    families = {
        "ACM2(c, c, 2 * c)": lambda c: kl.ACM2(c, c, 2 * c),
        "ACM(c, c, 2 * c)": lambda c: kl.ACM(c, c, 2 * c),
        "Mixture(c)": kl.Mixture,
        "Huber(c)": kl.Huber,
        "Reweighted(HuberPsi(c))": lambda c: kl.Reweighted(kl.HuberPsi(c)),
        "WoLF(c)": kl.WoLF,
        "RLS(c)": kl.RLS,
        "RIC(c)": kl.RIC,
        "RLSIO(c)": kl.RLSIO,
    }
    filters: dict[str, Any] = {"Kalman()": kl.Kalman(), "Switching()": kl.Switching()}
    for name, family in families.items():
        filters[name] = kl.tune(family, MODEL, efficiency=0.95, steps=200, rng=1)
        print(filters[name], flush=True)
    filters["Kalman().smooth"] = kl.Kalman().smooth
    filters["Switching().smooth"] = kl.Switching().smooth

    wide = kl.Normal(0, 100)
    outliers, jumps = kl.AdditiveOutliers(0.1, wide), kl.InnovationOutliers(0.02, wide)
    scenarios = {"clean": None, "outliers": outliers, "jumps": jumps, "both": [outliers, jumps]}
    study = kl.Study(model=MODEL, steps=200, paths=1000, filters=filters, scenarios=scenarios)
    frame = study.run(rng=0).to_frame()
    for name in filters:
        rows = frame.xs(name, level="filter")
        cells = [f"{error:.2f}" for error in np.sqrt(rows["mean"])] + [str(rows.lost["both"])]
        print(f"| `{name}` | {' | '.join(cells)} |")
    relative = frame.standard_error / frame["mean"] / 2
    print(f"The roots have standard errors of at most {relative.max():.1%}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.RejectionWarning)
    jobs = {
        "rules": draw_rules,
        "densities": draw_densities,
        "analysis": draw_analysis,
        "study": draw_study,
        "table": tabulate,
    }
    for job in sys.argv[1:] or jobs:
        jobs[job]()
