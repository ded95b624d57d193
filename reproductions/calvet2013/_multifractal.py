"""Figures 1 and 5: the accuracy (1.3) of the standard and robust filters of a multifractal."""

from typing import Any

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._draws import check_chance, check_moments
from reproductions._run import Run
from reproductions._style import BLACK, BLUE, GREY, RED
from reproductions.calvet2013 import _equations as equations
from reproductions.calvet2013._common import Informed, long_clean_path, scenario_names

_PRINTED_COMPONENTS = 6


def _exact_filter(model: Any, y: Array, outliers: Array, contamination: Any) -> Array:
    """The log probabilities of an observer who knows the outliers' dates."""
    known = Informed.of(y, outliers, contamination)
    if known.outlier_cov is not None:
        every_state = np.arange(len(model.initial))[None]
        mean, cov = model._moments(every_state, 1)
        outlier_cov = np.broadcast_to(known.outlier_cov(cov), cov.shape)
        model = kl.FiniteStateModel(
            transition=model.transition,
            initial=model.initial,
            obs_mean=np.broadcast_to(mean, (len(model.initial), model.obs_dim)),
            obs_cov=lambda t: outlier_cov if outliers[t - 1] else cov,
        )
    return kl.FiniteStateFilter(progress=False).filter(model, known.y).log_probabilities


def average_divergence(trial: kl.Trial) -> float:
    """(1.3), averaged over time."""
    exact = _exact_filter(trial.model, trial.observations, trial.outliers, trial.contamination)
    return kl.kl_divergence(trial.result.log_probabilities, exact, log=True).mean()


def accuracy_study(model: Any, outliers: Any, alpha: float, steps: int, paths: int) -> kl.Study:
    """The standard filter against the robust one whose efficiency cost is `alpha`."""
    clean, contaminated = scenario_names(outliers.probability)
    return kl.Study(
        model=model,
        steps=steps,
        paths=paths,
        filters={
            "standard": kl.FiniteStateFilter(),
            "robust": kl.FiniteStateFilter(kl.RobustGaussian(alpha=alpha)),
        },
        scenarios={clean: None, contaminated: outliers},
        loss=average_divergence,
        statistic="median",
    )


def _first_paths(study: kl.Study, seed: int) -> tuple[list[kl.Simulation], Array, Array]:
    """Each scenario's first path; log probabilities and divergences by scenario and filter."""
    paths, logs, divergences = [], [], []
    for scenario, contamination in study.scenarios.items():
        path = study.simulate(scenario, seed, path=0)
        y = path.observations
        exact = _exact_filter(study.model, y, path.outliers, contamination)
        found = [each.filter(study.model, y).log_probabilities for each in study.filters.values()]
        paths.append(path)
        logs.append(found)
        divergences.append([kl.kl_divergence(each, exact, log=True) for each in found])
    return paths, np.array(logs), np.array(divergences)


def _check_filters(run: Run, paths: list[kl.Simulation], logs: Array, divergences: Array) -> None:
    """The filters that are drawn, against (3.15) and (3.16) with the full matrix."""
    clean, dirty = (path.observations for path in paths)
    dense = [
        equations.multifractal_filter(dirty, _PRINTED_COMPONENTS, robust)[1]
        for robust in (False, True)
    ]
    run.agrees("the standard filter is (3.15)", dense[0], np.exp(logs[1, 0]), within=1e-9)
    name = "the robust filter is (3.16) with (3.2) and the c of Table 1"
    run.agrees(name, dense[1], np.exp(logs[1, 1]), within=1e-3)
    robust = equations.multifractal_filter(clean, _PRINTED_COMPONENTS, robust=True)[1]
    expected = np.sum(robust * (np.log(robust) - logs[0, 0]), axis=1)
    run.agrees("its divergence on clean data is (1.3)", expected, divergences[0, 1], within=1e-3)


def _check_paths(run: Run, study: kl.Study) -> None:
    _, outliers = study.scenarios.values()
    x, y = long_clean_path(run, study.model, outliers, 200_000)
    dim = study.model.obs_dim
    gamma = 1 - (1 - 0.0005) ** (2 ** np.arange(_PRINTED_COMPONENTS))
    check_chance(run, "the simulated components switch as in (4.1)", x[1:] != x[:-1], gamma / 2)
    run.agrees("between the values 0.5 and 1.5", [0.5, 1.5], np.unique(x), within=0)
    noise = (y - np.outer((x - 1).sum(axis=1), [0, 1][:dim])) / np.sqrt(x.prod(axis=1))[:, None]
    name = "the standardised observations have variance 1" + " and correlation 0.5" * (dim == 2)
    check_moments(run, name, noise, 0, (1 + np.eye(dim)) / 2)


def accuracy_figure(run: Run, study: kl.Study, caption: str) -> None:
    run.assume("The paper's path is lost: the first of our new paths is drawn.")
    run.assume("The exact filter of (1.3) knows the dates of the outliers, as in section 4.2.")
    shown, logs, divergences = _first_paths(study, run.seed)
    if not run.is_modified:
        _check_filters(run, shown, logs, divergences)
        _check_paths(run, study)
    t, dim = np.arange(1, study.steps + 1), study.model.obs_dim
    _, axes = run.figure(caption, dim + 2, 2, height=1.35 * dim + 3.2, sharex=True, sharey="row")
    columns = {"t": t}
    for column, setting, path, curves in zip(
        axes.T, study.scenarios, shown, divergences, strict=True
    ):
        column[0].set_title(setting.capitalize())
        column[-1].set_xlabel("$t$")
        for i, series in enumerate(path.observations.T):
            column[i].plot(t, series, color=GREY, linewidth=0.5)
            column[i].plot(t[path.outliers], series[path.outliers], ".", color=BLACK, markersize=3)
            axes[i, 0].set_ylabel("$y_t$" if dim == 1 else f"$y_{{{i + 1},t}}$")
            columns[f"y{i + 1}, {setting}"] = series
        for i, (name, colour) in enumerate(zip(study.filters, (RED, BLUE), strict=True)):
            column[dim + i].plot(t, curves[i], color=colour, linewidth=0.6)
            column[dim + i].set_ylim(np.array([-0.03, 1.05]) * divergences.max())
            axes[dim + i, 0].set_ylabel(f"$KL_t$, {name}")
            columns[f"KL {name}, {setting}"] = curves[i]
    run.data(columns)

    averages = np.moveaxis(run.study(study).errors, -1, 0)  # by path, scenario and filter
    name = "the study's first averages are of the divergences that are drawn"
    run.agrees(name, divergences.mean(axis=-1), averages[0], within=1e-9)
    (_, clean_robust), (standard, _) = np.median(averages, axis=0)
    run.claim(
        "robustness costs little on clean data: the median path's mean divergence, relative to "
        "the standard filter's under contamination",
        clean_robust / standard,
        below=0.25,
    )
    run.claim(
        "under contamination the robust filter is much more accurate: median ratio of the paths' "
        "mean divergences, robust to standard",
        np.median(averages[:, 1, 1] / averages[:, 1, 0]),
        below=0.6,
    )
    run.data({"standard": averages[:, 1, 0], "robust": averages[:, 1, 1]}, "contaminated_paths")
