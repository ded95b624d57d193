"""What the paper's three applications share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

import kalmanlib as kl
from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_covariance, as_vector
from reproductions._draws import check_chance, check_moments
from reproductions._run import Run
from reproductions._style import BLACK


def scenario_names(rate: float) -> tuple[str, str]:
    """What the paper calls the clean and the contaminated case."""
    return "no contamination", f"{100 * rate:g}% contamination"


def added(rate: float, eta: float) -> kl.AdditiveOutliers:
    """The contamination (4.5)."""
    return kl.AdditiveOutliers(rate, kl.Normal(cov=eta**2), on_top=True)


class Informed(NamedTuple):
    """A path as the exact filter of (1.3) sees it, which knows the outliers' dates and law."""

    y: Array
    """The observations, with the outliers' factor or mean taken out."""
    outlier_cov: Callable[[Array], Array] | None = None
    """From the covariance of a clean observation to that of an outlier, if they differ."""

    @classmethod
    def of(cls, observations: Array, outliers: Array, contamination: Any) -> "Informed":
        dates, dim = outliers[:, None], observations.shape[1]
        match contamination:
            case None:
                return cls(observations)
            case kl.ScaledOutliers(factor=factor, components=None):
                return cls(np.where(dates, observations / factor, observations))
            case kl.AdditiveOutliers(distribution=kl.Normal() as law, components=None):
                y = np.where(dates, observations - as_vector("mean", law.mean, dim), observations)
                cov = as_covariance("cov", law.cov, dim)
                if contamination.on_top:
                    return cls(y, lambda clean: clean + cov)
                return cls(y, lambda clean: cov)
        raise InputError(
            "the exact filter is known only under ScaledOutliers or normal AdditiveOutliers in all "
            f"components, got {contamination!r}; give the study another loss"
        )


def seed_from(rng: np.random.Generator) -> int:
    """A seed that several calls can share."""
    return int(rng.integers(2**63))


def twin_paths(model: Any, rng: np.random.Generator, outliers: Any, steps: int) -> list[Any]:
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
