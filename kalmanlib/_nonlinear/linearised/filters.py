"""`Extended` and `Unscented`: any linear rule on a `NonlinearGaussianModel`."""

import copy
import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import Array, as_count, check_field, set_fields
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.record import Keep, Record
from kalmanlib._linear.engine.state import States
from kalmanlib._linear.results import FilterResult, SmoothResult, filter_result
from kalmanlib._linear.rule import GaussianFilter, Rule
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._linear.sensors import report_run
from kalmanlib._nonlinear.linearised.python_step import initial_series_state
from kalmanlib._nonlinear.linearised.runner import (
    LinearisationSettings,
    LinearisedJob,
    LinearisedOutput,
    advance,
)
from kalmanlib._nonlinear.models.angles import wrapped
from kalmanlib._nonlinear.models.nonlinear_gaussian import NonlinearGaussianModel

# Iterations that converge at all do so in tens.
_MAX_ITERATIONS = 1000
# The literature uses alpha from 1e-4 to 1. Below that, second differences are lost in rounding.
_MIN_ALPHA, _MAX_ALPHA = 1e-4, 100
# The methods of a rule that need a whole linear model.
_VERBS = ("filter", "smooth", "loglik", "loglik_terms", "online")


@dataclass(frozen=True)
class _LinearisedFilter(GaussianFilter):
    """What the two filters share. They differ in their `_settings` alone."""

    rule: Rule = field(default_factory=Kalman)

    def __post_init__(self) -> None:
        if not isinstance(self.rule, Rule):
            raise InputError(f"rule must be a Rule, such as Kalman() or ACM2(), got {self.rule!r}")
        for verb in _VERBS:
            if not getattr(type(self.rule), verb).__module__.startswith("kalmanlib."):
                warn(
                    f"{type(self.rule).__name__} overrides {verb}, which {type(self).__name__} "
                    "never calls. It takes one step of its rule at a time: override correct"
                )

    def _probability_count(self, m: int) -> int:
        return self.rule._probability_count(m)

    def _memory_size(self, n: int, m: int) -> int:
        return self.rule._memory_size(n, m)

    @property
    def _blends_sensors(self) -> bool:  # type: ignore[override]
        return self.rule._blends_sensors

    def _settings(self, n: int) -> LinearisationSettings:
        """How to linearise a model of n states. Refuses parameters that do not suit it."""
        raise NotImplementedError

    def _require_model(self, model: object) -> None:
        if not isinstance(model, NonlinearGaussianModel):
            raise InputError(f"model must be a NonlinearGaussianModel, got {type(model).__name__}")
        self._settings(model.state_dim)

    def _initial_states(self, model: NonlinearGaussianModel) -> States:
        return initial_series_state(self.rule, model)

    def _bound(
        self, model: Any, y: Array, packed: Array, _: Any
    ) -> tuple[LinearisedJob, Record, float]:
        settings = self._settings(model.state_dim)
        job = LinearisedJob(self.rule, settings, model, y[None], packed, "means")
        return job, job.record, math.inf

    def _run(
        self, model: Any, y: Array, keep: Keep, states: States | None = None
    ) -> LinearisedOutput:
        states = states or self._initial_states(model)
        start = states.counters["time"]
        (series,) = y
        model._require_steps("y", start.item() + len(series))
        output = advance(self.rule, self._settings(model.state_dim), model, series, states, keep)
        record, counters = output.record, output.states.counters
        if record.cov.size:
            system = output.model._system
            report_run(system, y, start, states.mean, record, counters, self._blends_sensors)
        else:
            report(counters)
        return output

    def _predict_ahead(self, model: Any, gaps: Array, states: States) -> LinearisedOutput:
        """Run on from `states` over the missing observations `gaps`, for a forecast."""
        settings = self._settings(model.state_dim)._replace(max_iterations=1)
        return advance(Kalman(), settings, model, gaps[0], states, "covariances")

    def _filtered(self, model: Any, y: Array, keep: Keep, *_: Any, **options: Any) -> FilterResult:
        record, states, linear = self._run(model, y, keep, options.get("states"))
        result = self._for_nonlinear_model(model, filter_result(linear, y, record, states))
        # Even with means only, `extend` needs the observations to check a new model.
        return result._changed(_y=y.copy())

    def _smoothed(self, filtered: FilterResult) -> SmoothResult:
        linear = self.rule._smoothed(filtered._linearised)
        result = self._for_nonlinear_model(filtered.model, linear)
        return replace(result, filtered=filtered, index=filtered.index, _names=filtered._names)

    def _lag_one_cov(self, smoothed: SmoothResult) -> Array:
        return self.rule._lag_one_cov(smoothed._linearised)

    def _for_nonlinear_model(self, model: Any, result: Any) -> Any:
        """A result for the linearised model, restated for `model`, with its angles wrapped."""
        mean = wrapped(result.mean, model._equations.state.turns)
        # A forecast needs no rule, and a user's own might keep the result from being pickled.
        classical = copy.copy(self)  # A subclass may have a constructor of its own.
        set_fields(classical, rule=Kalman())
        hidden = {"_rule": self, "_filter": classical, "_linearised": result}
        return replace(result, model=model, mean=mean, **hidden)


@dataclass(frozen=True)
class Extended(_LinearisedFilter):
    """The extended Kalman filter, with any rule in place of its correction.

    At each step, the transition is replaced by its tangent at the last estimate, and the
    observation function by its tangent at the prediction. The Jacobians are the model's if it has
    them, and central differences otherwise.

    Parameters
    ----------
    rule : Rule, default Kalman()
        The correction to make on the linearised model.
    iterations : int
        More than 1 gives the iterated filter. It makes the correction again, with the tangent at
        the corrected state, until that stays where it is or this many corrections have been made.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> model = kl.NonlinearGaussianModel(
    ...     transition=lambda x, t: x, observation=lambda x, t: x**2,
    ...     state_cov=0.01, obs_cov=1, initial_mean=3, initial_cov=1)
    >>> Extended(kl.ACM2()).filter(model, [10, 500, 10]).flagged
    array([False,  True, False])
    """

    _: KW_ONLY
    iterations: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        count = as_count("iterations", self.iterations, at_most=_MAX_ITERATIONS)
        set_fields(self, iterations=count)

    def _settings(self, n: int) -> LinearisationSettings:
        return LinearisationSettings(max_iterations=self.iterations)


@dataclass(frozen=True)
class Unscented(_LinearisedFilter):
    """The unscented Kalman filter, with any rule in place of its correction.

    At each step, each function is replaced by its regression on 2n + 1 sigma points, and what
    the regression leaves unexplained is added to the noise. The points are drawn anew after the
    prediction, so the filter is exact on a linear model.

    Parameters
    ----------
    rule : Rule, default Kalman()
        The correction to make on the linearised model.
    alpha, kappa : float
        The points lie alpha sqrt(n + kappa) standard deviations from the mean.
    beta : float
        The central point has 1 - alpha^2 + beta more weight in covariances than in means. With beta
        + alpha^2 kappa / n below 0, variances could turn negative, so that is refused.

    Examples
    --------
    >>> import kalmanlib as kl
    >>> model = kl.NonlinearGaussianModel(
    ...     transition=lambda x, t: x**2, observation=lambda x, t: x,
    ...     state_cov=0, obs_cov=1, initial_mean=0, initial_cov=1)
    >>> result = Unscented().filter(model, [1])
    >>> result.predicted_mean, result.predicted_cov
    (array([[1.]]), array([[[2.]]]))
    """

    _: KW_ONLY
    alpha: float = 1.0
    beta: float = 2.0
    kappa: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        check_field(self, "alpha", at_least=_MIN_ALPHA, at_most=_MAX_ALPHA)
        check_field(self, "beta")
        check_field(self, "kappa")

    def _settings(self, n: int) -> LinearisationSettings:
        if n + self.kappa <= 0:
            raise InputError(f"kappa must be above {-n} for {n} states, got {self.kappa:g}")
        lowest = -(self.alpha**2) * self.kappa / n + 0.0  # Adding 0 turns -0 into 0.
        if self.beta < lowest:
            raise InputError(
                f"beta must be at least {lowest:g} with this alpha and kappa and {n} states, or "
                f"variances could turn negative; got {self.beta:g}"
            )
        return LinearisationSettings(
            spread=self.alpha * math.sqrt(n + self.kappa),
            mean_shift_weight=self.beta - self.alpha**2,
        )
