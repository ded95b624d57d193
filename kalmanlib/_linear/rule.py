"""What every linear filter can do, given its correction rule."""

from typing import Any, ClassVar

from numpy.typing import ArrayLike

from kalmanlib._checks import Array, as_observations, is_pandas
from kalmanlib._linear import runner
from kalmanlib._linear.covariances import CovariancePath, Covariances
from kalmanlib._linear.engine import Record
from kalmanlib._linear.model import LinearModel, require_linear
from kalmanlib._linear.online import Stream
from kalmanlib._linear.python_rules import Correction, CorrectionStep, advance_in_python
from kalmanlib._linear.results import FilterResult, SmoothResult, filter_result
from kalmanlib._linear.smoother import smooth_result, warn_if_magnified
from kalmanlib._threads import as_threads


class Rule:
    """A filter: one correction rule inside the predict/correct recursion.

    To add a rule in plain Python, subclass this and write `correct`.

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

    # Can the rule move a state that, by its own covariance, it already knows?
    _corrects_beyond_gain: ClassVar[bool] = False

    def correct(self, step: CorrectionStep) -> Correction:
        """The filtered mean and covariance for one observation. Not called at a complete gap.

        The built-in rules are compiled and don't go through this method.
        """
        raise NotImplementedError(f"{type(self).__name__} has no correct(step) in Python")

    def filter(self, model: LinearModel, y: ArrayLike, *, means_only: bool = False) -> FilterResult:
        """Filter one series.

        Parameters
        ----------
        model : LinearModel
        y : (T,) or (T, m)
            A list, array, masked array, Series or DataFrame. NaN is missing, per component.
        means_only : bool
            Keep `mean`, `weight`, `flagged` and `loglik` only, to save memory.
        """
        require_linear(model)
        rows = as_observations("y", y, model.obs_dim)[None]
        keep: runner.Keep = "means" if means_only else "covariances"
        record, states = self._run(model, rows, keep)
        return filter_result(model, rows, record, states, labels=y if is_pandas(y) else None)

    def filter_many(
        self,
        model: LinearModel,
        ys: ArrayLike,
        *,
        means_only: bool = False,
        threads: int | None = None,
    ) -> FilterResult:
        """Filter many series of one model, by default on all cores.

        `ys` is a list of series, or has shape (B, T, m), or (B, T) if m is 1.
        Every result gains a leading axis.
        """
        require_linear(model)
        rows = as_observations("ys", ys, model.obs_dim, batch=True)
        keep: runner.Keep = "means" if means_only else "covariances"
        record, states = self._run(model, rows, keep, as_threads(threads), name="ys")
        return filter_result(model, rows, record, states, batch=True, labels=_shared_labels(ys))

    def smooth(self, model: LinearModel, y: ArrayLike) -> SmoothResult:
        """Filter, then run the backward pass (Spangl's (A.4)) on this rule's own output."""
        result = smooth_result(self.filter(model, y))
        if self._corrects_beyond_gain:
            warn_if_magnified(result)
        return result

    def online(self, model: LinearModel) -> Stream:
        """A filter that takes one observation at a time, in constant memory."""
        require_linear(model)
        return Stream(self, model)

    @property
    def _compiled(self) -> bool:
        return type(self).correct is Rule.correct and type(self)._tuning is not Rule._tuning

    @property
    def _calibrated(self) -> bool:
        """Does the tuning depend on the model's covariances?"""
        return False

    def _tuning(self, covariances: Covariances | None) -> Any:
        """The constants for the engine; a calibrated rule is given the covariances."""
        raise NotImplementedError

    def _run(
        self, model: LinearModel, y: Array, keep: runner.Keep, threads: int = 1, name: str = "y"
    ) -> tuple[Record, Array]:
        model._require_steps(name, y.shape[1])
        states = runner.initial_states(model, len(y))
        if self._compiled:
            covariances = CovariancePath(model).take(y.shape[1]) if self._calibrated else None
            record = runner.advance(self._tuning(covariances), model, y, states, keep, threads)
        else:
            record = advance_in_python(self.correct, model, y, states, keep)
        runner.report(states)
        return record, states


def _shared_labels(ys: Any) -> Any:
    """The first of a list of pandas series, if they all have its index."""
    if not isinstance(ys, list | tuple) or not all(map(is_pandas, ys)):
        return None
    return ys[0] if all(y.index.equals(ys[0].index) for y in ys) else None
