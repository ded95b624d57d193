"""One way to run every kind of filter and smoother on simulated paths."""

import copy
import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, set_fields
from kalmanlib._linear.covariances import CovariancePath, Covariances
from kalmanlib._linear.engine.diffuse import DiffuseCov
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.results import FilterResult
from kalmanlib._linear.rule import GaussianFilter, Rule
from kalmanlib._nonlinear.filters.exact import FiniteStateFilter, GridFilter
from kalmanlib._nonlinear.filters.particle import ParticleFilter

BAYES_FILTERS = (ParticleFilter, GridFilter, FiniteStateFilter)


@dataclass(frozen=True)
class Method:
    """The call ``getattr(owner, verb)(model, y)``. A plain function has the verb ``__call__``."""

    owner: Any
    verb: str

    @property
    def is_batched(self) -> bool:
        """Can `filter_many` take its place? Not for a subclass with a `filter` of its own."""
        is_plain_rule = isinstance(self.owner, Rule) and type(self.owner).filter is Rule.filter
        return is_plain_rule and self.verb == "filter"

    @property
    def is_random(self) -> bool:
        """Does it take ``rng=``?"""
        function = self.owner if self.verb == "__call__" else getattr(self.owner, self.verb)
        return "rng" in inspect.signature(function).parameters

    def prepared(self, model: Any, steps: int, threads: int | None) -> "Method":
        """The same method for many runs on `model`: checked, calibrated, and without its bar."""
        owner = self.owner
        if isinstance(owner, GaussianFilter) and self.verb in ("filter", "smooth"):
            owner._require_model(model)
            if isinstance(owner, Rule) and owner._compiled and owner._calibrated:
                owner = _calibrated_once(owner, model, steps)
        if type(owner) in BAYES_FILTERS:
            owner = replace(owner, progress=False)
        if type(owner) is ParticleFilter and owner.threads is None:
            owner = replace(owner, threads=threads)
        return replace(self, owner=owner)


def as_method(name: str, value: Any) -> Method:
    """Check a filter, a filter's bound method such as `smooth`, or a function of (model, y)."""
    if isinstance(value, type):
        raise InputError(f"{name} must be a filter such as {value.__name__}(), got the class")
    if inspect.ismethod(value) and value.__name__ in ("filter", "smooth"):
        return Method(value.__self__, value.__name__)
    if callable(getattr(value, "filter", None)):
        return Method(value, "filter")
    if callable(value):
        return Method(value, "__call__")
    raise InputError(
        f"{name} must be a filter, a smoother such as ACM2().smooth, or a function of (model, y), "
        f"got {type(value).__name__}"
    )


def _calibrated_once(rule: Rule, model: LinearModel, steps: int) -> Rule:
    """A copy that remembers its constants. Finding them can take longer than filtering."""
    covariances = CovariancePath(model).take(steps)
    span, constants = (covariances.start, len(covariances.cov)), rule._tuning(covariances)

    def remembered_tuning(asked: Covariances) -> Any:
        # A loss may extend a result to later times.
        return constants if (asked.start, len(asked.cov)) == span else rule._tuning(asked)

    twin = copy.copy(rule)
    set_fields(twin, _tuning=remembered_tuning)
    return twin


def estimates_in(result: Any) -> Array:
    """The `mean` of a result; a function may also return the estimates themselves."""
    mean = getattr(result, "mean", result)
    # An array's or a table's `mean` is a method.
    return result if callable(mean) else mean


def one_series(batch: FilterResult, series: int) -> FilterResult:
    """What `filter` would have returned for one series of `filter_many`."""
    alone = slice(series, series + 1)
    changes: dict[str, Any] = {}
    for name, value in vars(batch).items():
        if isinstance(value, np.ndarray):
            changes[name] = value[series]
        elif isinstance(value, DiffuseCov):
            changes[name] = DiffuseCov._make(part[alone] for part in value)
    # Private arrays keep their axis of series.
    changes |= {"_y": batch._y[alone], "_states": batch._states.of(alone)}
    return batch._changed(**changes)
