"""Figure 6: accuracy of Kalman and particle filters on a contaminated linear model.

Each filter's divergence from the Kalman filter that knows the outliers' dates. The text quotes
the maxima of one lost path; they are compared with the maxima of new paths. A maximum varies so
much between paths that no number of new ones makes this a sharp test.
"""

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._printed import printed_values
from reproductions._run import Run
from reproductions.calvet2013._common import added, among_paths, scenario_names
from reproductions.calvet2013._linear import (
    AUTOREGRESSION,
    COLOURS,
    FILTERS,
    FirstPath,
    four_filters,
    largest_divergence,
)

MODEL = AUTOREGRESSION
OUTLIER_RATE = 0.05
ETA = 4  # the outliers' standard deviation
STEPS = 1000
KAPPA = 3.0856  # RobKF's clipping height
C = 7.2646  # RobPF's tuning constant
PARTICLES = 10_000
PATHS = {"quick": 0, "standard": 40, "paper": 40}  # for all four filters
KALMAN_PATHS = {"quick": 40, "standard": 200, "paper": 200}  # the cheap two get more

QUICK_CORE_SECONDS = 6
PAPER_CORE_SECONDS = 140
SNAPSHOT_TOLERANCE = 1e-4


def _scenarios(rate: float, eta: float) -> dict[str, kl.AdditiveOutliers | None]:
    clean, contaminated = scenario_names(rate)
    return {clean: None, contaminated: added(rate, eta)}


def study() -> kl.Study:
    """Its printed values are the maxima of the paper's one path."""
    scenarios = _scenarios(rate=0.05, eta=4)
    as_printed = kl.Study(
        model=AUTOREGRESSION,
        steps=1000,
        paths=PATHS["paper"],
        filters=four_filters(kappa=3.0856, c=7.2646, particles=10_000),
        scenarios=scenarios,
        loss=largest_divergence,
        statistic="median",
        printed=printed_values("calvet2013_figure6", scenarios),
    )
    return as_printed.replace(
        model=MODEL,
        steps=STEPS,
        filters=four_filters(KAPPA, C, PARTICLES),
        scenarios=_scenarios(OUTLIER_RATE, ETA),
    )


def reproduce(run: Run) -> None:
    run.assume("The paper's path is lost: the first of our new paths is drawn.")
    whole = study()
    shown = FirstPath(whole, run.seed)
    if not run.is_modified:
        shown.check(run)
    curves, t = shown.divergences(), np.arange(1, STEPS + 1)
    caption = (
        f"Divergence from the exact filter under {100 * OUTLIER_RATE:g}% contamination with η = "
        f"{ETA:g}, for κ = {KAPPA:g}, c = {C:g} and {PARTICLES:,} particles."
    )
    _, axes = run.figure(caption, 2, 2, height=3.8, sharex=True, sharey=True)
    for panel, name, colour, curve in zip(axes.flat, FILTERS, COLOURS, curves, strict=True):
        panel.plot(t, curve, color=colour, linewidth=0.6)
        panel.set(title=name, xlabel="$t$", ylabel="$KL_t$")
        panel.label_outer()
    run.data({"t": t, **dict(zip(FILTERS, curves, strict=True))})

    maxima: dict[str, Array] = {}  # by filter; then by scenario and path
    for names, paths in (
        (("KF", "RobKF"), run.size("paths for Kalman filters", **KALMAN_PATHS)),
        (("PF", "RobPF"), run.size("paths for particle filters", **PATHS)),
    ):
        if paths:
            part = whole.replace(paths=paths, filters={name: whole.filters[name] for name in names})
            maxima.update(zip(names, run.study(part).errors.swapaxes(0, 1), strict=True))
        else:
            run.assume(f"{' and '.join(names)} are not compared: a few paths would tell nothing.")
    _tabulate(run, maxima, list(whole.scenarios))
    if not run.is_modified:
        _check_maxima(run, whole, maxima, dict(zip(FILTERS, curves, strict=True)))


def _tabulate(run: Run, maxima: dict[str, Array], scenarios: list[str]) -> None:
    import pandas as pd

    printed = kl.load_dataset("calvet2013_figure6")
    ours = pd.DataFrame(index=printed.index)
    for i, short in enumerate(("clean", f"{100 * OUTLIER_RATE:g}%")):
        labels = [scenarios[i], f"{short}: first decile", f"{short}: last decile"]
        quantiles = {name: np.quantile(maxima[name][i], [0.5, 0.1, 0.9]) for name in maxima}
        ours[labels] = pd.DataFrame(quantiles, labels).T
    caption = "The largest divergence on a path: its median over paths, and its spread."
    run.table(caption, ours, printed, name="maxima")


def _check_maxima(
    run: Run, whole: kl.Study, maxima: dict[str, Array], drawn: dict[str, Array]
) -> None:
    peaks = {name: contaminated for name, (_, contaminated) in maxima.items()}
    expected, found = [drawn[name].max() for name in peaks], [each[0] for each in peaks.values()]
    run.agrees("the study's first maxima are those that are drawn", expected, found, within=1e-8)
    for i, scenario in enumerate(whole.scenarios):
        for name in maxima:
            title = f"the largest divergence of {name}, {scenario}"
            quoted, values = whole.printed[name][scenario], maxima[name][i]
            if (i, name) == (0, "KF"):
                run.exact(title, quoted, values.max(), decimals=10)
            elif (i, name) == (0, "RobKF"):  # 0 on a path where it never clips
                among_paths(run, title, quoted, values, np.sqrt, lambda r: np.maximum(r, 0) ** 2)
            else:
                among_paths(run, title, quoted, values, np.log, np.exp)
    run.claim(
        "robust filters have much lower peaks: median ratio to the standard filter",
        [np.median(peaks[f"Rob{name}"] / peaks[name]) for name in ("KF", "PF") if name in peaks],
        below=0.6,
    )


if __name__ == "__main__":
    from reproductions._script import main

    main("calvet2013/figure6", __file__)
