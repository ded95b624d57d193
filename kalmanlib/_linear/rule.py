"""What every linear filter can do, given its correction rule."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

from numpy.typing import ArrayLike

from kalmanlib._errors import warn
from kalmanlib._input.checks import Array, as_observations
from kalmanlib._linear.batches import as_batch, blank_padding, shared_names
from kalmanlib._linear.correction import Correction, CorrectionStep, built_in_correction
from kalmanlib._linear.covariances import CovariancePath, Covariances, Tuner
from kalmanlib._linear.engine import runner
from kalmanlib._linear.engine.record import Keep, Record, allocate
from kalmanlib._linear.engine.state import States, initial_states, unpack
from kalmanlib._linear.model import LinearModel, require_linear
from kalmanlib._linear.online import Stream
from kalmanlib._linear.python_rules import (
    ClassicalWithMemory,
    PythonSteps,
    advance_in_python,
    python_memory,
)
from kalmanlib._linear.results import FilterResult, SmoothResult, filter_result
from kalmanlib._linear.sensors import report_run, sensors_named, warn_of_noiseless_sensors
from kalmanlib._linear.smoothing.rts import (
    backward_pass,
    lag_one_cov,
    ordinary_pass,
    smooth_result,
    warn_if_magnified,
)
from kalmanlib._runtime.threads import as_threads
from kalmanlib._statespace.interface import kept_labels, overrides


class GaussianFilter:
    """The verbs of a filter that carries a mean and a covariance.

    `Stream` also needs its `_probability_count`, `_initial_states` and `_bound`.
    """

    # Does it standardise by a root of obs_cov, which blends correlated sensors?
    _blends_sensors: ClassVar[Any] = False
    # Refuses the wrong kind of model.
    _require_model: Callable[..., None]
    # From (model, rows, keep), and optionally `states` to go on from: a `Record` and the `States`.
    _run: Callable[..., tuple[Any, ...]]
    # The same as a result; and from that, the smoothed one.
    _filtered: Callable[..., FilterResult]
    _smoothed: Callable[..., SmoothResult]

    def filter(self, model: Any, y: ArrayLike, *, means_only: bool = False) -> FilterResult:
        """Filter one series.

        Parameters
        ----------
        model : LinearModel
            The state-space model; for `Extended` and `Unscented`, a `NonlinearGaussianModel`.
        y : (T,) or (T, m)
            A list, array, masked array, Series or DataFrame. NaN is missing, per component.
        means_only : bool
            Keep `mean`, `weight`, `flagged` and `loglik` only, to save memory.

        Returns
        -------
        FilterResult
            The state at each time, given the observations up to it.
        """
        rows = self._rows(model, y)
        keep = "means" if means_only else "covariances"
        labels = kept_labels(y)
        with sensors_named(labels["_names"]):
            return self._filtered(model, rows, keep)._changed(**labels)

    def smooth(self, model: Any, y: ArrayLike) -> SmoothResult:
        """Filter, then run the backward pass (Spangl's (A.4)) on this rule's own output.

        `Switching` has a smoother of its own, which also revises each row's probabilities.
        `Extended` and `Unscented` run their rule's on the model as the filter linearised it.

        Parameters
        ----------
        model : LinearModel
            The state-space model; for `Extended` and `Unscented`, a `NonlinearGaussianModel`.
        y : (T,) or (T, m)
            The observations. NaN is missing, per component.

        Returns
        -------
        SmoothResult
            The state at each time, given all the observations.
        """
        return self._smoothed(self.filter(model, y))

    def loglik(self, model: Any, y: ArrayLike) -> float:
        """The `loglik` of `filter`.

        Parameters
        ----------
        model : LinearModel
            The state-space model; for `Extended` and `Unscented`, a `NonlinearGaussianModel`.
        y : (T,) or (T, m)
            The observations. NaN is missing, per component.

        Returns
        -------
        float
            The log-likelihood.
        """
        return self.filter(model, y, means_only=True).loglik

    def loglik_terms(self, model: Any, y: ArrayLike) -> Array:
        """Each observation's term of `loglik`.

        Parameters
        ----------
        model : LinearModel
            The state-space model; for `Extended` and `Unscented`, a `NonlinearGaussianModel`.
        y : (T,) or (T, m)
            The observations. NaN is missing, per component.

        Returns
        -------
        (T,)
            The log density of each row given the earlier ones; 0 at a gap.
        """
        self._warn_if_filter_is_skipped("loglik_terms")
        record, *_ = self._run(model, self._rows(model, y), "densities")
        return record.log_density[0]

    def online(self, model: Any) -> Stream:
        """A filter that takes one observation at a time, in constant memory.

        Parameters
        ----------
        model : LinearModel
            The state-space model; for `Extended` and `Unscented`, a `NonlinearGaussianModel`.

        Returns
        -------
        Stream
            The filter at time 0.
        """
        self._require_model(model)
        self._warn_if_filter_is_skipped("online")
        return Stream(self, model)

    def _warn_if_filter_is_skipped(self, verb: str) -> None:
        """Warn that `verb` does not go through a subclass's `filter`, unless it is its own too."""
        kind = type(self)
        has_own_verb = hasattr(Rule, verb) and getattr(kind, verb) is not getattr(Rule, verb)
        if overrides(self, GaussianFilter, "filter") and not has_own_verb:
            warn(
                f"{kind.__name__} overrides filter, which {verb} cannot use. To change the "
                "correction everywhere, override the rule's correct"
            )

    def _rows(self, model: Any, y: ArrayLike) -> Array:
        self._require_model(model)
        return as_observations("y", y, model.obs_dim)[None]


class Rule(GaussianFilter):
    """A filter: one correction rule inside the predict/correct recursion.

    To add a rule in plain Python, subclass this or a built-in rule, and write `correct`.

    Attributes
    ----------
    vectorized : bool
        Set it to True in a subclass whose `correct` takes all series at once. Every array of the
        step and of the `Correction` then has a leading axis of series.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> class Gate(kl.Rule):
    ...     def correct(self, step):
    ...         if step.distance > 3:
    ...             return kl.Correction(step.predicted_mean, step.predicted_cov, weight=0)
    ...         return kl.Correction(step.classical_mean, step.classical_cov)
    >>> model = kl.LinearModel(transition=1, observation=1, state_cov=1, obs_cov=1,
    ...                        initial_mean=0, initial_cov=0)
    >>> Gate().filter(model, [1, 99]).mean.ravel()
    array([0.5, 0.5])
    """

    vectorized: ClassVar[bool] = False
    # Can the rule move a state that, by its own covariance, it already knows?
    _corrects_beyond_gain: ClassVar[bool] = False
    # Does it resist an outlier by blaming the observation noise, so that it needs some?
    _needs_obs_noise: ClassVar[bool] = False
    _require_model = staticmethod(require_linear)

    def correct(self, step: CorrectionStep) -> Correction:
        """The filtered mean and covariance for one observation. Not called at a complete gap.

        A built-in rule answers with the code that its `filter` runs, from the step's
        prediction, `innovation`, `observation` and `obs_cov`. Given a step that you built
        yourself, it calibrates on that step's covariances and remembers nothing.

        Parameters
        ----------
        step : CorrectionStep
            The prediction, the innovation, and the classical answer to them.

        Returns
        -------
        Correction
            The mean and covariance, with the share of the classical correction that was kept.
        """
        if type(self)._tuning is Rule._tuning:
            raise NotImplementedError(f"{type(self).__name__} must define correct(step)")
        return built_in_correction(self, step)

    def memory_size(self, state_dim: int, obs_dim: int) -> int:
        """How many numbers your `correct` keeps in `step.memory`; by default none.

        They are 0 at the start of each series, and are saved with a stream.

        Parameters
        ----------
        state_dim, obs_dim : int
            The model's n and m.

        Returns
        -------
        int
            The length of `step.memory`.
        """
        return 0

    def filter_many(
        self,
        model: LinearModel,
        ys: ArrayLike,
        *,
        means_only: bool = False,
        threads: int | None = None,
    ) -> FilterResult:
        """Filter many series of one model, by default on all cores.

        Parameters
        ----------
        model : LinearModel
            The model that all the series share.
        ys : (B, T, m), (B, T) if m is 1, or a list of series
            They may differ in length: the results are then NaN after a series' end, and each is
            forecast from its own end.
        means_only : bool
            Keep `mean`, `weight`, `flagged` and `loglik` only, to save memory.
        threads : int, optional
            By default all cores. The results do not depend on it.

        Returns
        -------
        FilterResult
            Every array has a leading axis for the B series.
        """
        require_linear(model)
        self._warn_if_filter_is_skipped("filter_many")
        rows, lengths, labels = as_batch("ys", ys, model.obs_dim)
        keep: Keep = "means" if means_only else "covariances"
        with sensors_named(shared_names(ys)):
            result = self._filtered(
                model, rows, keep, batch=True, threads=threads, name="ys", lengths=lengths
            )
        return result._changed(**labels)

    def _filtered(
        self, model: LinearModel, y: Array, keep: Keep, batch: bool = False, **options: Any
    ) -> FilterResult:
        record, states = self._run(model, y, keep, **options)
        blank_padding(record, options.get("lengths"))
        return filter_result(model, y, record, states, batch=batch, rule=self)

    def _smoothed(self, filtered: FilterResult) -> SmoothResult:
        """The rule's smoother. `Extended` and `Unscented` bring a result of their own to it."""
        mean, cov, _ = ordinary_pass(filtered)
        result = smooth_result(filtered, mean[1:], cov[1:])
        if self._corrects_beyond_gain:
            warn_if_magnified(result)
        return result

    def _lag_one_cov(self, smoothed: SmoothResult) -> Array:
        """The `lag_one_cov` of a result from `_smoothed`."""
        return lag_one_cov(backward_pass(smoothed.filtered, gains=True))

    @property
    def _compiled(self) -> bool:
        """Does the engine run the whole rule, with no `correct` in Python?"""
        return type(self).correct is Rule.correct and type(self)._tuning is not Rule._tuning

    @property
    def _calibrated(self) -> bool:
        """Does the tuning depend on the model's covariances?"""
        return False

    def _tuning(self, covariances: Covariances | None) -> Any:
        """The constants for the engine; a calibrated rule is given the covariances."""
        raise NotImplementedError

    def _require_dims(self, n: int, m: int) -> None:
        """Refuse a model with n states and m sensors if the rule's constants do not fit it."""

    def _memory_size(self, n: int, m: int) -> int:
        """The size of the tuning's `step.memory`."""
        return 0

    def _probability_count(self, m: int) -> int:
        """How many numbers at the start of its memory are `EventProbabilities`."""
        return 0

    def _before_python(self) -> Any:
        """The tuning that prepares each step for a `correct` in Python."""
        return ClassicalWithMemory()

    def _initial_states(self, model: LinearModel, count: int = 1) -> States:
        n, m = model.state_dim, model.obs_dim
        self._require_dims(n, m)
        if self._needs_obs_noise:
            warn_of_noiseless_sensors(type(self).__name__, model._system)
        size = self._memory_size(n, m) if self._compiled else sum(python_memory(self, n, m))
        return initial_states(model, count, size)

    def _bound(
        self, model: LinearModel, y: Array, packed: Array, tuner: Tuner
    ) -> tuple[Any, Record, float]:
        """A job whose `run()` takes in the row `y`, its record, and until when it holds."""
        state = unpack(packed, model.state_dim)
        if not self._compiled:
            steps = PythonSteps(self, model, y, state, 1)
            return steps, steps.record, math.inf
        tuner.advance_to(state.counters["time"].item())
        record = allocate(model.state_dim, model.obs_dim, 1, 1, "means")
        job = runner.bind(tuner.tuning, model._system, y, state, record, tuned_at=tuner.start)
        return job, record, tuner.until

    def _run(
        self,
        model: LinearModel,
        y: Array,
        keep: Keep,
        threads: int | None = None,
        name: str = "y",
        lengths: Array | None = None,
        states: States | None = None,
    ) -> tuple[Record, States]:
        """Filter (B, T, m) observations from time 0, or onward from `states`."""
        threads = as_threads(threads)
        states = states or self._initial_states(model, len(y))
        start, prior_mean = states.counters["time"].copy(), states.mean.copy()
        end = int((start + (y.shape[1] if lengths is None else lengths)).max())
        model._require_steps(name, end)
        if self._compiled:
            covariances = CovariancePath(model).take(end) if self._calibrated else None
            record = runner.advance(
                self._tuning(covariances),
                model._system,
                y,
                states,
                keep,
                threads,
                lengths=lengths,
                recorded_memory=self._probability_count(model.obs_dim),
            )
        else:
            record = advance_in_python(self, model, y, states, keep, lengths)
        counters = states.counters
        report_run(model._system, y, start, prior_mean, record, counters, self._blends_sensors)
        return record, states
