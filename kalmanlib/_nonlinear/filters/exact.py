"""The filters that carry every state of a finite model, or an even grid."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from numpy.typing import ArrayLike

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array, as_count, as_finite, set_fields
from kalmanlib._linear.model import LinearModel
from kalmanlib._nonlinear.densities.base import Density
from kalmanlib._nonlinear.densities.standard import Gaussian, as_density
from kalmanlib._nonlinear.filters.finite_state import FiniteStateRecursion
from kalmanlib._nonlinear.filters.grid import (
    MAX_POINTS,
    AdaptiveGridRecursion,
    GridLayout,
    GridRecursion,
    points_needed,
)
from kalmanlib._nonlinear.filters.recursion import (
    as_model_and_series,
    collect,
    result_fields,
    total_loglik,
)
from kalmanlib._nonlinear.filters.results import FiniteStateResult
from kalmanlib._nonlinear.filters.streams import BayesStream, warn_if_filter_is_overridden
from kalmanlib._nonlinear.models.finite import as_finite_model
from kalmanlib._nonlinear.models.gaussian import as_model
from kalmanlib._nonlinear.models.general import Extent, Model
from kalmanlib._output.progress import progress_bar
from kalmanlib._statespace.interface import overrides

# With their logarithms, this many take 8 GB.
_MAX_PROBABILITIES = 5 * 10**8
# The first grid for a model that does not know the scale of its noise. It is refined as needed.
_FIRST_POINTS = 200
# A wider grid's squares would soon overflow.
_MAX_GRID_WIDTH = 1e100
_OUTPUTS = ("mean", "cov", "loglik_terms", "probabilities", "log_probabilities")


@dataclass(frozen=True)
class FiniteStateFilter:
    """The exact filter for a finite model.

    It is (3.15) of Calvet, Czellar and Ronchetti (2013), or with a robust `density` (3.16).

    Parameters
    ----------
    density : optional
        The observation density: `Gaussian` by default, or a robust one such as `RobustGaussian`.
    progress : bool
        Show a bar on a terminal during a long run.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> FiniteStateFilter().filter(kl.MSM(1), [3.0]).probabilities.round(3)
    array([[0.004, 0.996]])
    """

    density: Density = field(default_factory=Gaussian)
    _: KW_ONLY
    progress: bool = True

    def __post_init__(self) -> None:
        set_fields(self, density=as_density(self.density))

    def filter(self, model: Model, y: ArrayLike) -> FiniteStateResult:
        """Filter one series.

        Parameters
        ----------
        model : FiniteStateModel, MSM or BivariateMSM
            The hidden Markov model.
        y : (T,) or (T, p)
            The observations; NaN is missing.

        Returns
        -------
        FiniteStateResult
            The probability of each state at each time, given the observations up to it.
        """
        model, rows = as_model_and_series(model, y)
        return _filtered(self, self._start(model), model, y, rows)

    def smooth(self, model: Model, y: ArrayLike) -> FiniteStateResult:
        """The states given all of `y`, by a backward pass over the filter's probabilities.

        A robust density keeps the center that it had in the filter.

        Parameters
        ----------
        model : FiniteStateModel, MSM or BivariateMSM
            The hidden Markov model.
        y : (T,) or (T, p)
            The observations; NaN is missing.

        Returns
        -------
        FiniteStateResult
            The probability of each state at each time.
        """
        filtered = self.filter(model, y)
        return _smoothed(self._start(model), filtered, self.progress)

    def loglik(self, model: Model, y: ArrayLike) -> float:
        """The `loglik` of `filter`, without keeping the probabilities.

        Parameters
        ----------
        model : FiniteStateModel, MSM or BivariateMSM
            The hidden Markov model.
        y : (T,) or (T, p)
            The observations; NaN is missing.

        Returns
        -------
        float
            The log-likelihood.
        """
        if overrides(self, FiniteStateFilter, "filter"):
            return self.filter(model, y).loglik
        model, rows = as_model_and_series(model, y)
        return total_loglik(self._start(model), rows, self.progress)

    def online(self, model: Model) -> BayesStream:
        """A stream that takes one observation at a time.

        Parameters
        ----------
        model : FiniteStateModel, MSM or BivariateMSM
            The hidden Markov model.

        Returns
        -------
        BayesStream
            The filter at time 0.
        """
        warn_if_filter_is_overridden(self, FiniteStateFilter)
        return BayesStream(self._start(model), model)

    def _start(self, model: Model) -> FiniteStateRecursion:
        return FiniteStateRecursion(as_finite_model(model, "FiniteStateFilter"), self.density)


@dataclass(frozen=True)
class GridFilter:
    """Bayes' rule on an even grid: for a scalar state, the limit of infinitely many particles.

    If the grid is too narrow and `bounds` was not given, or too coarse and `points` was not, it
    enlarges the grid and runs again. Otherwise it warns.

    Parameters
    ----------
    density : optional
        The observation density: `Gaussian` by default, or a robust one such as `RobustGaussian`.
    points : int, optional
        At most 5000. By default one and a half per standard deviation of the state's noise.
    bounds : (low, high), optional
        By default seven standard deviations of the state either way. A `NonlinearModel` needs it.
    progress : bool
        Show a bar on a terminal during a long run.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> round(GridFilter().loglik(kl.StochasticVolatility(), [0.3, -1.2, 0.8]), 4)
    -4.0903
    """

    density: Density = field(default_factory=Gaussian)
    _: KW_ONLY
    points: int | None = None
    bounds: tuple[float, float] | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        set_fields(self, density=as_density(self.density))
        if self.points is not None:
            set_fields(self, points=as_count("points", self.points, at_least=3, at_most=MAX_POINTS))
        if self.bounds is not None:
            bounds = as_finite("bounds", self.bounds)
            if bounds.shape != (2,) or bounds[0] >= bounds[1]:
                raise InputError(f"bounds must be (low, high) with low < high, got {self.bounds}")
            set_fields(self, bounds=tuple(bounds.tolist()))

    def filter(self, model: Model | LinearModel, y: ArrayLike) -> FiniteStateResult:
        """Filter one series.

        Parameters
        ----------
        model : StochasticVolatility, LinearModel or a nonlinear model
            Its state must be a scalar.
        y : (T,) or (T, p)
            The observations; NaN is missing.

        Returns
        -------
        FiniteStateResult
            The probability of each grid point at each time, given the observations up to it.
        """
        model, rows = as_model_and_series(model, y)
        return self._on_adequate_grid(
            model, rows, lambda recursion: _filtered(self, recursion, model, y, rows)
        )

    def smooth(self, model: Model | LinearModel, y: ArrayLike) -> FiniteStateResult:
        """The states given all of `y`, as in `FiniteStateFilter.smooth`.

        Parameters
        ----------
        model : StochasticVolatility, LinearModel or a nonlinear model
            Its state must be a scalar.
        y : (T,) or (T, p)
            The observations; NaN is missing.

        Returns
        -------
        FiniteStateResult
            The probability of each grid point at each time.
        """
        if overrides(self, GridFilter, "filter"):
            # The subclass has chosen the grid, so the backward pass can only check it.
            filtered = self.filter(model, y)
            low, high = filtered.states[[0, -1], 0]
            grid = GridLayout(low, high, len(filtered.states), may_widen=False, may_refine=False)
            recursion = GridRecursion(as_model(model), self.density, grid, t=len(filtered.mean))
            smoothed = _smoothed(recursion, filtered, self.progress)
            if problem := recursion.problem():
                warn(problem)
            return smoothed
        checked, rows = as_model_and_series(model, y)

        def both_passes(recursion: GridRecursion) -> FiniteStateResult:
            return _smoothed(recursion, _filtered(self, recursion, checked, y, rows), self.progress)

        return self._on_adequate_grid(checked, rows, both_passes)

    def loglik(self, model: Model | LinearModel, y: ArrayLike) -> float:
        """The `loglik` of `filter`, without keeping the probabilities.

        Parameters
        ----------
        model : StochasticVolatility, LinearModel or a nonlinear model
            Its state must be a scalar.
        y : (T,) or (T, p)
            The observations; NaN is missing.

        Returns
        -------
        float
            The log-likelihood.
        """
        if overrides(self, GridFilter, "filter"):
            return self.filter(model, y).loglik
        model, rows = as_model_and_series(model, y)
        return self._on_adequate_grid(
            model, rows, lambda recursion: total_loglik(recursion, rows, self.progress)
        )

    def online(self, model: Model | LinearModel) -> BayesStream:
        """A stream that takes one observation at a time.

        It cannot run again from the start, so its grid changes as it goes: without `bounds` the
        grid follows the state, and without `points` its spacing is halved where needed.

        Parameters
        ----------
        model : StochasticVolatility, LinearModel or a nonlinear model
            Its state must be a scalar.

        Returns
        -------
        BayesStream
            The filter at time 0.
        """
        warn_if_filter_is_overridden(self, GridFilter)
        model = as_model(model)
        return BayesStream(
            AdaptiveGridRecursion(model, self.density, self._first_grid(model, 1)), model
        )

    def _on_adequate_grid(
        self, model: Model, rows: Array, compute: Callable[[GridRecursion], Any]
    ) -> Any:
        """The result of `compute` on the first grid that is adequate, or else on the last."""
        grid: GridLayout | None = self._first_grid(model, len(rows))
        while grid is not None:
            recursion = GridRecursion(model, self.density, grid)
            result = compute(recursion)
            grid = _better_grid(recursion)
        if problem := recursion.problem():
            warn(problem)
        return result

    def _first_grid(self, model: Model, steps: int) -> GridLayout:
        """The user's bounds and points, and the model's own where those are left out."""
        extent = model._extent(steps)
        freedom = {"may_widen": self.bounds is None, "may_refine": self.points is None}
        if extent is None:
            if self.bounds is None:
                raise InputError("bounds must be given for a NonlinearModel")
            return GridLayout(*self.bounds, self.points or _FIRST_POINTS, **freedom)
        if self.bounds is not None:
            extent = Extent(*self.bounds, extent.resolution)
        return GridLayout(extent.low, extent.high, self.points or points_needed(extent), **freedom)


def _better_grid(recursion: GridRecursion) -> GridLayout | None:
    """A grid twice as wide or as fine, if the recursion needs one and may have it."""
    grid = recursion.grid
    if 2 * grid.points > MAX_POINTS or (recursion.too_coarse and not grid.may_refine):
        return None
    points = 2 * grid.points if grid.may_refine else grid.points
    if recursion.too_narrow:
        width = grid.high - grid.low
        if not (grid.may_widen and width < _MAX_GRID_WIDTH):
            return None
        return grid._replace(low=grid.low - width / 2, high=grid.high + width / 2, points=points)
    return grid._replace(points=points) if recursion.too_coarse else None


def _filtered(
    method: Any, recursion: FiniteStateRecursion, model: Model, y: Any, rows: Array
) -> FiniteStateResult:
    """The forward pass over `rows`, which is the user's `y` as an array."""
    if len(rows) * len(recursion.states) > _MAX_PROBABILITIES:
        raise InputError(
            f"y has {len(rows)} rows and the model {len(recursion.states)} states, more than "
            f"{_MAX_PROBABILITIES:.0e} probabilities; use loglik() or online()"
        )
    outputs = collect(recursion, rows, _OUTPUTS, method.progress)
    return FiniteStateResult(
        **outputs, **result_fields(method, recursion, model, y, rows), states=recursion.states
    )


def _smoothed(
    recursion: FiniteStateRecursion, filtered: FiniteStateResult, progress: bool
) -> FiniteStateResult:
    """The backward pass over the probabilities of `filtered`."""
    with progress_bar(len(filtered.mean) - 1, "step", progress) as count:
        outputs = recursion.smooth({name: getattr(filtered, name) for name in _OUTPUTS}, count)
    return replace(filtered, **outputs, filtered=filtered)
