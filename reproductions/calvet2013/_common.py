"""What the paper's three applications share."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

import kalmanlib as kl
from kalmanlib._input.checks import Array
from reproductions._draws import check_chance, check_moments
from reproductions._run import Run
from reproductions._style import BLACK

STEPS = 1000
SETTINGS = ("no contamination", "5% contamination")
SCALED = kl.ScaledOutliers(0.05, 4)  # (4.2)


def added(eta: float) -> kl.AdditiveOutliers:
    """The contamination (4.5)."""
    return kl.AdditiveOutliers(0.05, kl.Normal(cov=eta**2), on_top=True)


def seed_from(rng: np.random.Generator) -> int:
    """A seed that several calls can share."""
    return int(rng.integers(2**63))


def twin_paths(
    model: Any, rng: np.random.Generator, outliers: Any, steps: int = STEPS
) -> list[Any]:
    """One path, without and with contamination."""
    seed = seed_from(rng)
    return [model.simulate(steps, seed, contamination) for contamination in (None, outliers)]


def long_clean_path(run: Run, model: Any, outliers: Any, steps: int) -> tuple[Array, Array]:
    """States and observations, after checking that their twin has the paper's outliers."""
    (x, clean, _), (_, dirty, struck) = twin_paths(model, run.rng("laws"), outliers, steps)
    check_chance(run, "outliers strike 5% of the simulated dates", struck, 0.05)
    if isinstance(outliers, kl.ScaledOutliers):
        ratio = dirty[:, 0] / clean[:, 0]
        run.agrees("they are (4.2) with eta = 4", np.where(struck, 4, 1), ratio, within=1e-12)
    else:
        check_moments(run, "they are (4.5) with eta = 4", (dirty - clean)[struck], 0, 16)
    return x, clean


def particle_filter(particles: int, density: Any, counts: bool = False) -> kl.ParticleFilter:
    """The paper's bootstrap filter. Replicates run side by side, so it keeps to one quiet core."""
    return kl.ParticleFilter(particles, density, counts=counts, threads=1, progress=False)


def among_paths(
    run: Run,
    name: str,
    printed: float,
    values: Array,
    forth: Callable[..., Array],
    back: Callable[..., Array],
) -> None:
    """The paper's value, from one path, could be one more of `values`.

    `forth` makes them nearly normal, and `back` undoes it.
    """
    normal = forth(values)
    error = normal.std(ddof=1) * np.sqrt(1 + 1 / len(values))
    run.statistical(name, forth(printed), normal.mean(), error=error, df=len(values) - 1, back=back)


def boxplots(axes: Any, samples: Array, labels: Sequence[str], colours: Sequence[str]) -> None:
    """A box for each column of `samples`."""
    parts = axes.boxplot(
        samples,
        tick_labels=labels,
        widths=0.55,
        patch_artist=True,
        medianprops={"color": BLACK},
        boxprops={"linewidth": 0.6},
        whiskerprops={"linewidth": 0.6},
        capprops={"linewidth": 0.6},
        flierprops={"markersize": 2.5, "markeredgewidth": 0.5},
    )
    for box, colour in zip(parts["boxes"], colours, strict=True):
        box.set_facecolor((colour, 0.45))
