"""Contaminations for `simulate`: when outliers occur, and where they enter the model."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_finite, check_field, set_fields
from kalmanlib._statespace.distributions import draw_from, is_distribution

# So that a probability of exactly L / (L + 1) is not refused for its rounding.
_ROUNDING = 1e-12
# Outliers are usually rare, so drawing a size for every time would take most of the work.
_BANDS = (0, 1 / 8, 1 / 4, 1 / 2, 1)


@dataclass(frozen=True, repr=False)
class Contamination:
    """Chooses the contaminated times and components. A subclass says what happens there."""

    probability: float = None  # type: ignore[assignment]
    # Older pickles lack these three, and find their defaults in the class.
    patch_length: float | None = field(default=None, kw_only=True)
    times: Sequence[int] | None = field(default=None, kw_only=True)
    components: Sequence[int] | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.probability is None:
            if self.times is None:
                raise InputError(f"{type(self).__name__} needs a probability, or times")
            set_fields(self, probability=1.0)
        check_field(self, "probability", at_least=0, at_most=1)
        if self.times is not None:
            set_fields(self, times=_as_positions("times", self.times, first=1))
        if self.components is not None:
            set_fields(self, components=_as_positions("components", self.components, first=0))
            if not self.components:
                raise InputError("components must not be empty")
        if self.patch_length is not None:
            check_field(self, "patch_length", at_least=1)
            largest = self.patch_length / (self.patch_length + 1)
            if self.probability > largest + _ROUNDING:
                raise InputError(
                    f"probability must be at most {largest:g} with patch_length "
                    f"{self.patch_length:g}, since a clean time follows each patch; got "
                    f"{self.probability:g}. For a patch at a given place, list all its times"
                )

    def __repr__(self) -> str:
        in_signature_order = sorted(fields(self), key=lambda each: each.kw_only is True)
        values = {each.name: getattr(self, each.name) for each in in_signature_order}
        given = (f"{name}={value!r}" for name, value in values.items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    @property
    def _is_plain(self) -> bool:
        """Is it of the kind whose draws on a single path are fixed for compatibility?"""
        return self.patch_length is None and self.times is None and self.components is None

    def _strike(
        self, values: Array, rng: np.random.Generator, common: bool = False
    ) -> NDArray[np.bool_]:
        """Contaminate the contiguous `values` (..., T, dim) in place, and return when (..., T).

        Each time has a uniform number, which decides whether it is contaminated. For `common`
        random numbers, an outlier's size must not depend on the probability. So sizes are drawn
        for all times whose uniform numbers lie in one band, band by band as far as needed.
        """
        uniforms = rng.random(values.shape[:-1])
        struck = self._contaminated_times(uniforms)
        if not common:
            values[struck] = self._replacement(values[struck], rng)
            return struck
        chosen = self._chosen_components(values.shape[-1])
        all_rows = values.reshape(struck.size, -1)
        highest = uniforms.take(np.flatnonzero(struck)).max(initial=0)
        for low, high in itertools.pairwise(_BANDS):
            rows = np.flatnonzero((low <= uniforms) & (uniforms < high))
            if rows.size:
                band = all_rows.take(rows, axis=0)
                band[:, chosen] = self._replacement(band[:, chosen], rng)
                used = np.flatnonzero(struck.take(rows))
                all_rows[rows[used]] = band.take(used, axis=0)
            if highest < high:
                break
        return struck

    def _contaminated_times(self, uniforms: Array) -> NDArray[np.bool_]:
        """Which times are contaminated, given a uniform number for each: (..., T)."""
        if self.patch_length is None:
            struck = uniforms < self.probability
        else:
            struck = _patches(uniforms, self.probability, self.patch_length)
        if self.times is not None:
            steps = uniforms.shape[-1]
            if max(self.times, default=0) > steps:
                raise InputError(f"times must be at most T = {steps}, got {max(self.times)}")
            struck &= np.isin(np.arange(1, steps + 1), self.times)
        return struck

    def _chosen_components(self, dim: int) -> slice | list[int]:
        if self.components is None:
            return slice(None)
        if max(self.components) >= dim:
            raise InputError(
                f"components of {type(self).__name__} must lie from 0 to {dim - 1} for this "
                f"model, got {max(self.components)}"
            )
        return list(self.components)

    def _replacement(self, values: Array, rng: np.random.Generator) -> Array:
        """What the rows of `values` become if they are contaminated."""
        raise NotImplementedError


def _as_positions(name: str, value: Any, first: int) -> tuple[int, ...]:
    """Check different whole numbers that count from `first`."""
    value = sorted(value) if isinstance(value, set | frozenset) else value
    given = np.atleast_1d(as_finite(name, value))
    are_whole = given.ndim == 1 and np.asarray(value).dtype != bool and not (given % 1).any()
    if not are_whole or (given < first).any() or len(np.unique(given)) < len(given):
        raise InputError(
            f"{name} must list different whole numbers, counting from {first}, got {value!r}"
        )
    return tuple(map(int, given))


def _patches(uniforms: Array, share: float, mean_length: float) -> NDArray[np.bool_]:
    """A stationary two-state Markov chain along the last axis, driven by `uniforms`.

    Time t is in a patch if its uniform number is below `stay` after a time in a patch, or below
    `enter` after a clean time. While enter <= stay, a larger share therefore only adds times.
    """
    stay = 1 - 1 / mean_length
    enter = share / ((1 - share) * mean_length)
    after_patch, after_clean = uniforms < stay, uniforms < enter
    after_patch[..., 0] = after_clean[..., 0] = uniforms[..., 0] < share

    # Where the two agree the past is irrelevant. From the latest such time on, the chain keeps
    # its state if enter <= stay, and alternates otherwise. That spares us a loop over time.
    time = np.arange(uniforms.shape[-1])
    renewal = np.maximum.accumulate(np.where(after_patch == after_clean, time, 0), axis=-1)
    state_at_renewal = np.take_along_axis(after_patch, renewal, axis=-1)
    if enter <= stay:
        return state_at_renewal
    return np.where((time - renewal) % 2 == 0, state_at_renewal, ~state_at_renewal)


@dataclass(frozen=True, repr=False)
class _DrawnContamination(Contamination):
    distribution: Any = None

    def __post_init__(self) -> None:
        if not is_distribution(self.distribution):
            raise InputError(
                "distribution must be Normal, PointMass, Cauchy, Uniform or a frozen SciPy "
                f"distribution, got {self.distribution!r}. It is the second argument; without a "
                "probability, write distribution="
            )
        super().__post_init__()

    @property
    def _is_plain(self) -> bool:
        return super()._is_plain and hasattr(self.distribution, "draw")

    def _replacement(self, values: Array, rng: np.random.Generator) -> Array:
        return draw_from(self.distribution, rng, *values.shape)


@dataclass(frozen=True, repr=False)
class AdditiveOutliers(_DrawnContamination):
    """With `probability`, the observation noise is drawn from `distribution` instead.

    That is Ruckdeschel's (1) and Spangl's (2).

    Parameters
    ----------
    probability : float
        The share of the times that are contaminated. With `times` it is 1 by default.
    distribution : Normal, PointMass, Cauchy, Uniform or a frozen SciPy distribution
        What the outliers are drawn from. A univariate law draws each component independently.
    on_top : bool
        Add the draw to the ordinary noise, as in Calvet, Czellar and Ronchetti's (4.5).
    patch_length : float, optional
        Outliers come in patches of this mean length. By default the times are independent.
    times : list of int, optional
        Only these times are contaminated. They count from 1, so time t is row t - 1.
    components : list of int, optional
        Only these observed variables are contaminated. They count from 0.
    """

    on_top: bool = False

    def _replacement(self, values: Array, rng: np.random.Generator) -> Array:
        draws = super()._replacement(values, rng)
        return values + draws if self.on_top else draws


@dataclass(frozen=True, repr=False)
class InnovationOutliers(_DrawnContamination):
    """With `probability`, the state noise is drawn from `distribution` instead.

    Parameters
    ----------
    probability : float
        The share of the times that are contaminated. With `times` it is 1 by default.
    distribution : Normal, PointMass, Cauchy, Uniform or a frozen SciPy distribution
        What the outliers are drawn from. A univariate law draws each component independently.
    patch_length : float, optional
        Outliers come in patches of this mean length. By default the times are independent.
    times : list of int, optional
        Only these times are contaminated. They count from 1, so time t is row t - 1.
    components : list of int, optional
        Only these components of the state noise are contaminated. They count from 0.
    """


@dataclass(frozen=True, repr=False)
class SubstitutiveOutliers(_DrawnContamination):
    """With `probability`, the whole observation is a draw from `distribution`.

    Parameters
    ----------
    probability : float
        The share of the times that are contaminated. With `times` it is 1 by default.
    distribution : Normal, PointMass, Cauchy, Uniform or a frozen SciPy distribution
        What the outliers are drawn from. A univariate law draws each component independently.
    patch_length : float, optional
        Outliers come in patches of this mean length. By default the times are independent.
    times : list of int, optional
        Only these times are contaminated. They count from 1, so time t is row t - 1.
    components : list of int, optional
        Only these observed variables are contaminated. They count from 0.
    """


@dataclass(frozen=True, repr=False)
class ScaledOutliers(Contamination):
    """With `probability`, the observation is multiplied by `factor` (Calvet et al., (4.2)).

    Parameters
    ----------
    probability : float
        The share of the times that are contaminated. With `times` it is 1 by default.
    factor : float
        What a contaminated observation is multiplied by.
    patch_length : float, optional
        Outliers come in patches of this mean length. By default the times are independent.
    times : list of int, optional
        Only these times are contaminated. They count from 1, so time t is row t - 1.
    components : list of int, optional
        Only these observed variables are contaminated. They count from 0.
    """

    factor: float = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        check_field(self, "factor")
        super().__post_init__()

    def _replacement(self, values: Array, rng: np.random.Generator) -> Array:
        return self.factor * values


Contaminations: TypeAlias = Contamination | Sequence[Contamination] | None


def as_contaminations(name: str, value: Contaminations) -> tuple[Contamination, ...]:
    """Check None, a contamination or a list of them."""
    given = value if isinstance(value, Sequence) else [value]
    kinds = tuple(kind for kind in given if kind is not None)
    if not all(isinstance(kind, Contamination) for kind in kinds):
        raise InputError(
            f"{name} must be AdditiveOutliers, InnovationOutliers, SubstitutiveOutliers, "
            f"ScaledOutliers or a list of them, got {value!r}"
        )
    return kinds
