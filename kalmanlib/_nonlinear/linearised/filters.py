"""`Extended` and `Unscented`: any linear rule on a `NonlinearGaussianModel`."""

import math
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._checks import Array, as_count, as_observations, check_field, is_pandas, set_fields
from kalmanlib._errors import InputError
from kalmanlib._linear.continuation import continued_index
from kalmanlib._linear.engine.diagnostics import report
from kalmanlib._linear.engine.record import Keep
from kalmanlib._linear.engine.state import States, pack, unpack
from kalmanlib._linear.forecast import Forecast
from kalmanlib._linear.online import Stream
from kalmanlib._linear.results import FilterResult, SmoothResult, filter_result
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.kalman import Kalman
from kalmanlib._nonlinear.linearised.corrector import first_states
from kalmanlib._nonlinear.linearised.loop import Job, Scheme
from kalmanlib._nonlinear.linearised.onward import LinearisedStream, forecast_from, linear_model
from kalmanlib._nonlinear.models.angles import wrapped
from kalmanlib._nonlinear.models.curved import NonlinearGaussianModel

_MAX_ITERATIONS = 1000


@dataclass(frozen=True)
class _Linearising:
    rule: Rule = field(default_factory=Kalman)

    def __post_init__(self) -> None:
        if not isinstance(self.rule, Rule):
            raise InputError(f"rule must be a Rule, such as Kalman() or ACM2(), got {self.rule!r}")

    def filter(
        self, model: NonlinearGaussianModel, y: ArrayLike, *, means_only: bool = False
    ) -> FilterResult:
        """Filter one series. The arguments and the result are those of `Rule.filter`."""
        return self._shown(model, self._linear_result(model, y, means_only))

    def smooth(self, model: NonlinearGaussianModel, y: ArrayLike) -> SmoothResult:
        """Filter, then run the rule's own smoother on the model as the filter linearised it."""
        return self._smooth(model, self._linear_result(model, y, False))

    def loglik(self, model: NonlinearGaussianModel, y: ArrayLike) -> float:
        """The `loglik` of `filter`."""
        return self.filter(model, y, means_only=True).loglik

    def loglik_terms(self, model: NonlinearGaussianModel, y: ArrayLike) -> Array:
        """(T,): each observation's term of `loglik`; 0 at a gap."""
        rows = _checked(model, y)
        terms = self._run(model, rows, "densities")[0].history["log_density"]
        return np.where(np.isnan(rows).all(axis=1), 0.0, terms)

    def online(self, model: NonlinearGaussianModel) -> Stream:
        """A filter that takes one observation at a time, in constant memory."""
        _require_curved(model)
        return LinearisedStream(self, model)

    def _scheme(self, n: int) -> Scheme:
        raise NotImplementedError

    def _forecast(self, model: Any, states: States, steps: int, index: Any = None) -> Forecast:
        return forecast_from(self._scheme(model.state_dim), model, states, steps, index)

    def _extend(self, old: Any, y: ArrayLike, model: Any) -> Any:
        """See `FilterResult.extend`. It filters the old rows again."""
        model, done = model or old.model, len(old.mean)
        rows = np.concatenate([old._y[0], as_observations("y", y, old.model.obs_dim)])
        index = continued_index(old, [y], np.array([done]), np.array([len(rows) - done]))
        labels = {"index": index, "_names": old._names}
        result = replace(self._linear_result(model, rows, old.cov is None), **labels)
        return (
            self._smooth(model, result) if hasattr(old, "filtered") else self._shown(model, result)
        )

    def _smooth(self, model: NonlinearGaussianModel, filtered: FilterResult) -> SmoothResult:
        smoothed = self._shown(model, self.rule._smoothed(filtered))
        return replace(smoothed, filtered=self._shown(model, filtered))

    def _run(self, model: NonlinearGaussianModel, y: Array, keep: Keep) -> tuple[Job, States]:
        state = pack(first_states(self.rule, model))
        job = Job(self.rule, self._scheme(model.state_dim), model, y, state, keep)
        job.run()
        states = unpack(state, model.state_dim)
        report(states.counters)
        return job, states

    def _linear_result(self, model: Any, y: ArrayLike, means_only: bool) -> FilterResult:
        """The result as one of the linearised model, whose angles are not wrapped."""
        rows = _checked(model, y)
        job, states = self._run(model, rows, "means" if means_only else "covariances")
        parts = [name for name, part in job.record._asdict().items() if part.size]
        record = job.record._replace(**{name: job.history[name][None].copy() for name in parts})
        linear = model._frame if means_only else linear_model(model, job.history)
        return filter_result(linear, rows[None], record, states, labels=y if is_pandas(y) else None)

    def _shown(self, model: NonlinearGaussianModel, result: Any) -> Any:
        mean = wrapped(result.mean, model._equations[0].turns)
        # A forecast needs no rule, and a user's own might keep the result from being pickled.
        hidden = {"_rule": self, "_filter": replace(self, rule=Kalman()), "_linearised": result}
        return replace(result, model=model, mean=mean, **hidden)


@dataclass(frozen=True)
class Extended(_Linearising):
    """The extended Kalman filter, with any rule in place of its correction.

    At each step, the transition is replaced by its tangent at the last estimate, and the
    observation function by its tangent at the prediction. The Jacobians are the model's if it has
    them, and central differences otherwise.

    Parameters
    ----------
    rule : Rule, default Kalman()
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

    def _scheme(self, n: int) -> Scheme:
        return Scheme(iterations=self.iterations)


@dataclass(frozen=True)
class Unscented(_Linearising):
    """The unscented Kalman filter, with any rule in place of its correction.

    At each step, each function is replaced by its regression on 2n + 1 sigma points, and what
    that line leaves unexplained is added to the noise. The points are drawn anew after the
    prediction, so the filter is exact on a linear model.

    Parameters
    ----------
    rule : Rule, default Kalman()
    alpha, kappa : float
        The points lie alpha sqrt(n + kappa) standard deviations from the mean.
    beta : float
        The central point has 1 - alpha^2 + beta more weight in covariances than in means. With
        beta + alpha^2 kappa / n below 0, variances could turn negative, so that is refused.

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
        check_field(self, "alpha", at_least=1e-4, at_most=100)
        check_field(self, "beta")
        check_field(self, "kappa")

    def _scheme(self, n: int) -> Scheme:
        if n + self.kappa <= 0:
            raise InputError(f"kappa must be above {-n} for {n} states, got {self.kappa:g}")
        if self.beta < (lowest := -(self.alpha**2) * self.kappa / n + 0.0):
            raise InputError(
                f"beta must be at least {lowest:g} with this alpha and kappa and {n} states, or "
                f"variances could turn negative; got {self.beta:g}"
            )
        return Scheme(self.alpha * math.sqrt(n + self.kappa), self.beta - self.alpha**2)


def _require_curved(model: object) -> None:
    if not isinstance(model, NonlinearGaussianModel):
        raise InputError(f"model must be a NonlinearGaussianModel, got {type(model).__name__}")


def _checked(model: NonlinearGaussianModel, y: ArrayLike) -> Array:
    _require_curved(model)
    rows = as_observations("y", y, model.obs_dim)
    model._require_steps("y", len(rows))
    return rows
