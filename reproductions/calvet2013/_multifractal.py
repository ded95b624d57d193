"""Figures 1 and 5: the accuracy (1.3) of the standard and robust filters of a multifractal."""

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._draws import check_chance, check_moments
from reproductions._run import Run
from reproductions._style import BLACK, BLUE, GREY, RED
from reproductions.calvet2013 import _equations as equations
from reproductions.calvet2013._common import (
    SCALED,
    SETTINGS,
    STEPS,
    added,
    long_clean_path,
    twin_paths,
)

COMPONENTS, ETA = 6, 4
FILTERS = ("standard", "robust")
_OUTLIERS = {1: SCALED, 2: added(ETA)}


def _model(dim: int) -> kl.MSM | kl.BivariateMSM:
    return kl.MSM(COMPONENTS) if dim == 1 else kl.BivariateMSM(COMPONENTS)


def _informed(model: kl.BivariateMSM, outliers: Array) -> kl.FiniteStateModel:
    """(4.3) for an observer who knows when (4.5) struck."""
    x = model.states
    cov = np.multiply.outer(x.prod(axis=1), [[1, model.rho], [model.rho, 1]])
    return kl.FiniteStateModel(
        transition=model.transition,
        obs_mean=np.outer((x - 1).sum(axis=1), [0, 1]),
        obs_cov=lambda t: cov + outliers[t - 1] * ETA**2 * np.eye(2),
    )


def _experiment(rng: np.random.Generator, dim: int) -> tuple[list[kl.Simulation], Array, Array]:
    """A clean and a contaminated path; log probabilities and divergences by setting and filter."""
    model = _model(dim)
    paths = _, dirty = twin_paths(model, rng, _OUTLIERS[dim])
    methods = kl.FiniteStateFilter(), kl.FiniteStateFilter(kl.RobustGaussian(alpha=0.01))
    logs = np.array(
        [[m.filter(model, path.observations).log_probabilities for m in methods] for path in paths]
    )
    # Whoever knows which observations were multiplied can divide them again.
    exact = logs[[0, 0], :1]
    if isinstance(model, kl.BivariateMSM):
        informed = _informed(model, dirty.outliers)
        exact[1] = methods[0].filter(informed, dirty.observations).log_probabilities
    return paths, logs, kl.kl_divergence(logs, np.broadcast_to(exact, logs.shape), log=True)


def average_divergences(rng: np.random.Generator, dim: int) -> Array:
    return _experiment(rng, dim)[2].mean(axis=-1)


def _check_filters(run: Run, paths: list[kl.Simulation], logs: Array, divergences: Array) -> None:
    """The filters that are drawn, against (3.15) and (3.16) with the full matrix."""
    clean, dirty = (path.observations for path in paths)
    dense = [
        equations.multifractal_filter(dirty, COMPONENTS, robust)[1] for robust in (False, True)
    ]
    run.agrees("the standard filter is (3.15)", dense[0], np.exp(logs[1, 0]), within=1e-9)
    name = "the robust filter is (3.16) with (3.2) and the c of Table 1"
    run.agrees(name, dense[1], np.exp(logs[1, 1]), within=1e-3)
    robust = equations.multifractal_filter(clean, COMPONENTS, robust=True)[1]
    expected = np.sum(robust * (np.log(robust) - logs[0, 0]), axis=1)
    run.agrees("its divergence on clean data is (1.3)", expected, divergences[0, 1], within=1e-3)


def _check_paths(run: Run, dim: int) -> None:
    x, y = long_clean_path(run, _model(dim), _OUTLIERS[dim], 200_000)
    gamma = 1 - (1 - 0.0005) ** (2 ** np.arange(COMPONENTS))
    check_chance(run, "the simulated components switch as in (4.1)", x[1:] != x[:-1], gamma / 2)
    run.agrees("between the values 0.5 and 1.5", [0.5, 1.5], np.unique(x), within=0)
    noise = (y - np.outer((x - 1).sum(axis=1), [0, 1][:dim])) / np.sqrt(x.prod(axis=1))[:, None]
    name = "the standardised observations have variance 1" + " and correlation 0.5" * (dim == 2)
    check_moments(run, name, noise, 0, (1 + np.eye(dim)) / 2)


def accuracy_figure(run: Run, dim: int, caption: str, paths: int) -> None:
    run.assume("The paper's path is lost: one new path is drawn, and the claims use others.")
    run.assume("The exact filter of (1.3) knows the dates of the outliers, as in section 4.2.")
    shown, logs, divergences = _experiment(run.rng(), dim)
    _check_filters(run, shown, logs, divergences)
    _check_paths(run, dim)
    t = np.arange(1, STEPS + 1)
    _, axes = run.figure(caption, dim + 2, 2, height=1.35 * dim + 3.2, sharex=True, sharey="row")
    columns = {"t": t}
    for column, setting, path, curves in zip(axes.T, SETTINGS, shown, divergences, strict=True):
        column[0].set_title(setting.capitalize())
        column[-1].set_xlabel("$t$")
        for i, series in enumerate(path.observations.T):
            column[i].plot(t, series, color=GREY, linewidth=0.5)
            column[i].plot(t[path.outliers], series[path.outliers], ".", color=BLACK, markersize=3)
            axes[i, 0].set_ylabel("$y_t$" if dim == 1 else f"$y_{{{i + 1},t}}$")
            columns[f"y{i + 1}, {setting}"] = series
        for i, (name, colour) in enumerate(zip(FILTERS, (RED, BLUE), strict=True)):
            column[dim + i].plot(t, curves[i], color=colour, linewidth=0.6)
            column[dim + i].set_ylim(np.array([-0.03, 1.05]) * divergences.max())
            axes[dim + i, 0].set_ylabel(f"$KL_t$, {name}")
            columns[f"KL {name}, {setting}"] = curves[i]
    run.data(columns)

    averages = run.replicates(average_divergences, paths, dim=dim)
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
