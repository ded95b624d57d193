"""The three experiments, each drawn once with rLS (Figures 3 to 5) and once with rIC (6 to 8)."""

from typing import Any

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array, as_covariance, as_vector
from reproductions._run import Run
from reproductions._style import BLUE, GREEN, RED
from reproductions.ruckdeschel2000._evidence import checked_filters, mean_squared_errors
from reproductions.ruckdeschel2000._examples import Robust

_STAND_IN_OUTLIER_ROWS = np.array([50, 60, 90]) - 1
# The observations or states, the Kalman filter and the robust one: solid, dashed and dotted.
_STYLES: tuple[dict[str, Any], ...] = (
    {"color": BLUE, "linewidth": 0.6},
    {"color": RED, "linestyle": (0, (4, 1.5))},
    {"color": GREEN, "linestyle": (0, (1, 0.8)), "linewidth": 1.6},
)


def three_outliers(run: Run, robust: Robust, study: kl.Study) -> None:
    """Figures 3 and 6."""
    outliers = study.scenarios["outliers"]
    run.assume(
        "kalmanao.dat is lost. Its stand-in is simulated from the listing's model, with outliers "
        "at t = 50, 60 and 90. The study has new paths, with outliers of "
        f"±{outliers.distribution.at:g} at t = {', '.join(map(str, outliers.times))}."
    )
    y = kl.load_dataset("kalmanao").to_numpy()
    classical, result = checked_filters(run, robust, y)
    figure, panel = run.figure(
        f"Observations, the Kalman filter and {robust.description}; circles mark the clipped "
        "corrections."
    )
    _lines(run, panel, robust, "observations", y, classical.filtX, result.filtX)
    _marks(panel, result.clipInd, "clipped", top=True)
    panel.set(title="KalmanData1 (simulated stand-in) + AOs in $t$ = 50, 60, 90")
    panel.set(ylabel=f"$y$, {robust.name}, Kalman")
    _legend(figure, panel)

    run.agrees(
        "The three outliers are clipped", 1, result.clipInd[_STAND_IN_OUTLIER_ROWS], within=0
    )
    overall = mean_squared_errors(run, robust, study)["outliers"]
    at_outliers = study.replace(scenarios={"outliers": outliers}, loss=_squared_error_at_outliers)
    ((kalman, ours),) = run.study(at_outliers).errors.mean(axis=2)
    run.claim(
        f"{robust.name} resists the outliers: its mean squared error at them, over Kalman's",
        ours / kalman,
        below=0.25,
    )
    kalman, ours = overall
    run.claim("It is better overall: the same ratio over all times", ours / kalman, below=0.9)


def _squared_error_at_outliers(trial: kl.Trial) -> float:
    return np.sum(trial.error[trial.outliers] ** 2, axis=1).mean()


def contaminated_sensors(run: Run, robust: Robust, study: kl.Study) -> dict[str, float]:
    """Figures 4 and 7. By scenario, the robust filter's mean squared error over Kalman's."""
    run.assume("XploRe's random numbers are lost; Figures 4 and 7 share one new path.")
    radius, law = study.scenarios["outliers"].probability, study.scenarios["outliers"].distribution
    rng, dim = run.rng("ruckdeschel2000 sensors"), study.model.obs_dim
    mean, cov = as_vector("mean", law.mean, dim), as_covariance("cov", law.cov, dim)
    states, y, outliers = robust.example.simulate(rng, radius, mean, cov)
    classical, result = checked_filters(run, robust, y)
    figure, axes = run.figure(
        f"The two states, the Kalman filter and {robust.description}, under {100 * radius:g}% "
        f"additive outliers with mean {mean.tolist()} and covariance {cov.tolist()}. "
        "Marks at the top show the outliers, those at the bottom the clipped corrections.",
        1,
        2,
    )
    for i, (panel, place) in enumerate(zip(axes, ("1st", "2nd"), strict=True)):
        series = states[:, i], classical.filtX[:, i], result.filtX[:, i]
        _lines(run, panel, robust, "state", *series, name=f"state{i + 1}")
        _marks(panel, outliers, "outlier", top=True, marker="v", color=RED)
        _marks(panel, result.clipInd, "clipped", top=False)
        panel.set(title=f"Simulated model under AO, {place} coordinate")
        panel.set(ylabel=f"$x$, {robust.name}, Kalman")
    _legend(figure, axes[0])

    errors = mean_squared_errors(run, robust, study)
    ratios = {scenario: ours / kalman for scenario, (kalman, ours) in errors.items()}
    run.claim(
        f"{robust.name} resists the outliers: its mean squared error over Kalman's",
        ratios["outliers"],
        below=0.9,
    )
    return ratios


def clean_data(run: Run, robust: Robust, study: kl.Study) -> None:
    """Figures 5 and 8."""
    run.assume("kalman2.dat is lost. Its stand-in is simulated from the listing's model.")
    example = robust.example
    y = kl.load_dataset("kalman2").to_numpy()
    classical, result = checked_filters(run, robust, y)
    figure, (panel, closer) = run.figure(
        f"Clean observations and their filtered values H x by the Kalman filter and "
        f"{robust.description}; circles mark the clipped corrections. We add the lower panel, a "
        "magnification.",
        2,
        height=4.6,
        sharex=True,
    )
    fitted = classical.filtX @ example.H.T, result.filtX @ example.H.T
    _lines(run, panel, robust, "observations", y, *fitted)
    _marks(panel, result.clipInd, "clipped", top=True)
    panel.set(title="KalmanData2 (simulated stand-in) in observation space", xlabel="")
    panel.set(ylabel="observed and filtered $y$")
    for values, style in zip(fitted, _STYLES[1:], strict=True):
        closer.plot(np.arange(1, len(y) + 1), values, **style)
    closer.set(xlabel="$t$", ylabel=r"filtered $y$: $H x_{t|t}$")
    _legend(figure, panel)
    kalman, ours = mean_squared_errors(run, robust, study)["clean"]
    check_clean_loss(run, robust, ours / kalman - 1, above=0.01)


def check_clean_loss(run: Run, robust: Robust, loss: float, above: float) -> None:
    """`loss` is the relative increase of the mean squared error over whole clean paths."""
    run.claim(
        f"Robustness has a price on clean data: the loss of {robust.name} over whole paths "
        f"(calibrated to {robust.example.e} a step)",
        loss,
        above=above,
    )


def _lines(
    run: Run, panel: Any, robust: Robust, truth: str, *series: Array, name: str = "data"
) -> None:
    t, columns = np.arange(1, len(series[0]) + 1), {}
    for label, values, style in zip((truth, "Kalman", robust.name), series, _STYLES, strict=True):
        panel.plot(t, values, label=label, **style)
        columns[label] = values.ravel()
    panel.set_xlabel("$t$")
    panel.margins(x=0.01, y=0.1)
    run.data({"t": t, **columns}, name)


def _marks(
    panel: Any, flags: Array, label: str, *, top: bool, marker: str = "o", color: str = GREEN
) -> None:
    t = np.flatnonzero(flags) + 1
    heights = np.full(len(t), 0.975 if top else 0.03)
    edge = panel.get_xaxis_transform()
    panel.plot(t, heights, marker, color=color, mfc="none", mew=0.8, transform=edge, label=label)


def _legend(figure: Any, panel: Any) -> None:
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=5)
