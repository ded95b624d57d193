"""The filters that carry every state of a finite model, or an even grid."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from numpy.typing import ArrayLike

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array, as_count, as_finite, set_fields
from kalmanlib._linear.model import LinearModel
from kalmanlib._nonlinear.densities.standard import Density, Gaussian, as_density
from kalmanlib._nonlinear.filters.chain import ChainRun
from kalmanlib._nonlinear.filters.grid import MAX_POINTS, GridRun, Mesh, points_needed
from kalmanlib._nonlinear.filters.moving_grid import MovingGrid
from kalmanlib._nonlinear.filters.results import FiniteStateResult
from kalmanlib._nonlinear.filters.series import checked, collect, context, total_loglik
from kalmanlib._nonlinear.filters.streams import BayesStream
from kalmanlib._nonlinear.models.finite import as_finite_model
from kalmanlib._nonlinear.models.gaussian import as_model
from kalmanlib._nonlinear.models.general import Extent, Model
from kalmanlib._output.progress import progress_bar

_MAX_PROBABILITIES = 5 * 10**8
_FIRST_POINTS = 200
_KEPT = ("mean", "cov", "loglik_terms", "probabilities", "log_probabilities")


@dataclass(frozen=True)
class FiniteStateFilter:
    """The exact filter (3.15), or with a robust `density` (3.16), for a finite model.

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
        model, rows = checked(model, y)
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
        model, rows = checked(model, y)
        return _smoothed(self, self._start(model), model, y, rows)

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
        model, rows = checked(model, y)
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
        return BayesStream(self._start(model), model)

    def _start(self, model: Model) -> ChainRun:
        return ChainRun(as_finite_model(model, "FiniteStateFilter"), self.density)


@dataclass(frozen=True)
class GridFilter:
    """Bayes' rule on an even grid: for a scalar state, the limit of infinitely many particles.

    It checks its own grid. What you left to it, it widens or refines and runs again; otherwise
    it warns.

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
        model, rows = checked(model, y)
        return self._settled(model, rows, lambda run: _filtered(self, run, model, y, rows))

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
        model, rows = checked(model, y)
        return self._settled(model, rows, lambda run: _smoothed(self, run, model, y, rows))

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
        model, rows = checked(model, y)
        return self._settled(model, rows, lambda run: total_loglik(run, rows, self.progress))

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
        model = as_model(model)
        return BayesStream(MovingGrid(model, self.density, self._first_grid(model, 1)), model)

    def _settled(self, model: Model, rows: Array, compute: Callable[[GridRun], Any]) -> Any:
        low, high, points, *freedom = self._first_grid(model, len(rows))
        while True:
            run = GridRun(model, self.density, Mesh(low, high, points, *freedom))
            result = compute(run)
            if run.too_narrow:
                again = self.bounds is None and (high - low) < 1e100
                low, high = low - (high - low) / 2, high + (high - low) / 2
            else:
                again = run.too_coarse and self.points is None
            if not again or 2 * points > MAX_POINTS or (self.points and run.too_coarse):
                break
            points = self.points or 2 * points
        if doubt := run.doubt():
            warn(doubt)
        return result

    def _first_grid(self, model: Model, steps: int) -> Mesh:
        extent, freedom = model._extent(steps), (self.bounds is None, self.points is None)
        if extent is None:
            if self.bounds is None:
                raise InputError("bounds must be given for a NonlinearModel")
            return Mesh(*self.bounds, self.points or _FIRST_POINTS, *freedom)
        if self.bounds is not None:
            extent = Extent(*self.bounds, extent.detail)
        return Mesh(extent.low, extent.high, self.points or points_needed(extent), *freedom)


def _filtered(method: Any, run: ChainRun, model: Model, y: Any, rows: Array) -> FiniteStateResult:
    if len(rows) * len(run.states) > _MAX_PROBABILITIES:
        raise InputError(
            f"y has {len(rows)} rows and the model {len(run.states)} states, more than "
            f"{_MAX_PROBABILITIES:.0e} probabilities; use loglik() or online()"
        )
    steps = collect(run, rows, _KEPT, method.progress)
    return FiniteStateResult(**steps, **context(method, run, model, y, rows), states=run.states)


def _smoothed(method: Any, run: ChainRun, model: Model, y: Any, rows: Array) -> FiniteStateResult:
    filtered = _filtered(method, run, model, y, rows)
    with progress_bar(len(rows) - 1, "step", method.progress) as count:
        steps = run.smooth({name: getattr(filtered, name) for name in _KEPT}, count)
    return replace(filtered, **steps, filtered=filtered)
