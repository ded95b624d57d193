"""Figures 1 and 5: the accuracy (1.3) of the standard and robust filters of a multifractal."""

import numpy as np
from scipy import stats

import kalmanlib as kl
from kalmanlib._checks import Array
from reproductions._run import Run
from reproductions._style import BLACK, BLUE, GREY, RED
from reproductions.calvet2013._common import SCALED, SETTINGS, STEPS, added, twin_paths

COMPONENTS, ETA = 6, 4
FILTERS = ("standard", "robust")


def _model(dim: int) -> kl.MSM | kl.BivariateMSM:
    return kl.MSM(COMPONENTS) if dim == 1 else kl.BivariateMSM(COMPONENTS)


def _dense_filter(model: kl.MSM | kl.BivariateMSM, y: Array) -> list[Array]:
    """(3.15) written out, as an independent check."""
    x, dim = model.states, y.shape[1]
    means = np.outer((x - 1).sum(axis=1), [0, 1][:dim])
    shape = np.array([[1, 0.5], [0.5, 1]])[:dim, :dim]
    laws = zip(means, x.prod(axis=1), strict=True)
    densities = np.array([stats.multivariate_normal(m, v * shape).pdf(y) for m, v in laws])
    filtered = [model.initial]
    for weights in densities.T:
        joint = weights * (filtered[-1] @ model.transition)
        filtered.append(joint / joint.sum())
    return filtered


def _informed(model: kl.BivariateMSM, outliers: Array) -> kl.FiniteStateModel:
    """(4.3) for an observer who knows when (4.5) struck."""
    x = model.states
    cov = np.multiply.outer(x.prod(axis=1), [[1, model.rho], [model.rho, 1]])
    return kl.FiniteStateModel(
        transition=model.transition,
        obs_mean=np.outer((x - 1).sum(axis=1), [0, 1]),
        obs_cov=lambda t: cov + outliers[t - 1] * ETA**2 * np.eye(2),
    )


def _experiment(rng: np.random.Generator, dim: int) -> tuple[list[kl.Simulation], Array]:
    """A clean and a contaminated path, and the divergences by setting, filter and time."""
    model = _model(dim)
    paths = clean, dirty = twin_paths(model, rng, SCALED if dim == 1 else added(ETA))
    standard, robust = kl.FiniteStateFilter(), kl.FiniteStateFilter(kl.RobustGaussian(alpha=0.01))
    # Whoever knows which observations were multiplied can divide them again.
    exact = [standard.filter(model, clean.observations)] * 2
    if isinstance(model, kl.BivariateMSM):
        exact[1] = standard.filter(_informed(model, dirty.outliers), dirty.observations)
    divergences = [
        [
            kl.kl_divergence(
                method.filter(model, path.observations).log_probabilities,
                truth.log_probabilities,
                log=True,
            )
            for method in (standard, robust)
        ]
        for path, truth in zip(paths, exact, strict=True)
    ]
    return paths, np.array(divergences)


def average_divergences(rng: np.random.Generator, dim: int) -> Array:
    return _experiment(rng, dim)[1].mean(axis=-1)


def accuracy_figure(run: Run, dim: int, caption: str, paths: int) -> None:
    run.assume("The paper's path is lost: one new path is drawn, and the claims use others.")
    run.assume("The exact filter of (1.3) knows the dates of the outliers, as in section 4.2.")
    shown, divergences = _experiment(run.rng(), dim)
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
    model, y = _model(dim), shown[0].observations
    run.agrees(
        "without outliers the standard filter is exact: (3.15) with the full matrix",
        _dense_filter(model, y)[-1],
        kl.FiniteStateFilter().filter(model, y).probabilities[-1],
        within=1e-10,
    )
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
