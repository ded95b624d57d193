"""What every result and every stream offers, whichever filter made it."""

import copy
import inspect
import pickle
from collections.abc import Callable
from dataclasses import fields
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import InputError, KalmanlibWarning, silenced, warn
from kalmanlib._input.checks import Array, as_count, as_observations, set_fields
from kalmanlib._input.labels import labels_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# What brings the stored state of an earlier release up to date, by the kind of object.
# `_formats.old_pickles` fills it, since that module must import the classes which it opens.
UPGRADES: dict[str, Callable[..., Any]] = {}
# Two runs of one model agree to this share of their largest number.
_SAME_RESULT_TOLERANCE = 1e-9


class Result:
    """Has `mean`, `cov`, `loglik`, `index` and `model`, and `to_frame()` and `forecast(steps)`.

    It is immutable, and shares no memory with its input. It keeps the rows as `_y`, their
    columns' `_names`, and as `_rule` the filter that made it. A `FittedSeries` has the verbs
    alone, and these fields in its `states`.
    """

    def extend(self: Any, y: ArrayLike, *, model: Any = None) -> Any:
        """The result for the old rows followed by `y`, as one run over all of them gives it.

        A linear, extended or unscented filter goes on where it stopped. Smoothers and the other
        filters run again from the start, a particle filter with the same random numbers.

        Parameters
        ----------
        y : (k,) or (k, m)
            For the result of `filter_many`, the new rows of each series.
        model : optional
            If the result's own varies with time and has run out of rows: the same model, with rows
            for the old times and the new ones. One that changes the old rows is refused.

        Returns
        -------
        same type
            A new result; this one stays as it is.
        """
        self._method()
        if model is not None:
            self._require_same_past(model)
        return self._extended(self._model() if model is None else model, y)

    def plot(
        self: Any, path: Any = None, *, title: str | None = None, forecast: Any = 0
    ) -> "Figure":
        """Draw the observed variables, the estimates with a 95% band, and any flagged points.

        Parameters
        ----------
        path : path, optional
            Where to save the picture. Without it, the figure is pyplot's, for ``plt.show()`` or a
            notebook.
        title : str, optional
            The picture's heading.
        forecast : int or Forecast
            A number of steps to append, or what the method `forecast` returned.

        Returns
        -------
        matplotlib.figure.Figure
            The picture.
        """
        if not hasattr(forecast, "obs_mean"):
            steps = as_count("forecast", forecast, at_least=0)
            forecast = self.forecast(steps) if steps else None
        return self._plot(path, title, forecast)

    @property
    def _verb(self) -> str:
        """The name of the filter's method that made this result."""
        return "filter" if getattr(self, "filtered", None) is None else "smooth"

    def _model(self: Any) -> Any:
        if self.model is None:
            raise InputError("this needs the model, which was not pickled with the result")
        return self.model

    def _method(self: Any) -> Any:
        """The filter that made this result."""
        if (rule := self._rule) is None:
            raise InputError("this result does not know its rule, so filter all rows again")
        return pickle.loads(rule) if isinstance(rule, bytes) else rule

    def _again(self, model: Any, rows: Array) -> Any:
        """What the same call gives for these rows."""
        return getattr(self._method(), self._verb)(model, rows)

    def _extended(self: Any, model: Any, y: Any) -> Any:
        old = self._y.reshape(len(self.mean), -1)
        new = as_observations("y", y, old.shape[1])
        require_rows(model, len(old) + len(new))
        index = continued_index(self.index, self._names, y, len(new))
        return self._again(model, np.vstack([old, new]))._changed(index=index, _names=self._names)

    def _require_same_past(self: Any, model: Any) -> None:
        """Check that `model` gives the old rows the same result; functions cannot be compared."""
        with silenced(KalmanlibWarning):
            again = self._again(model, self._y.reshape(len(self.mean), -1))
        for name in ("loglik", "mean") if self.cov is None else ("loglik", "mean", "cov"):
            old, new = np.atleast_1d(getattr(self, name), getattr(again, name))
            tolerance = _SAME_RESULT_TOLERANCE * abs(old).max()
            if old.shape != new.shape or (abs(new - old) > tolerance).any():
                raise InputError(
                    f"model must agree with the result's own for its {len(self.mean)} rows, "
                    f"but it changes their {name}"
                )

    def _changed(self, **changes: Any) -> Self:
        """A copy with other fields, also in the forward pass within it."""
        if self._verb == "smooth":
            changes = {"filtered": vars(self)["filtered"]._changed(**changes)} | changes
        twin = object.__new__(type(self))
        set_fields(twin, **vars(self) | changes)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # Only `extend` needs the rule. The result must save and open even if a user's own cannot.
        rule = vars(self).get("_rule")
        return vars(self) | ({} if isinstance(rule, bytes | None) else {"_rule": pickled(rule)})

    # Copies would otherwise go through `__getstate__`.
    def __copy__(self) -> Self:
        return self._changed()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        own = {name: part for name, part in vars(self).items() if name not in ("model", "_rule")}
        return self._changed(**copy.deepcopy(own, memo))


class Online:
    """A running filter, with `update(y)`, `forecast(steps)`, `mean`, `cov`, `loglik` and `time`.

    Its memory is constant. A copy or a pickle goes on by itself, as the original would have.
    """

    def __repr__(self: Any) -> str:
        return f"<{type(self).__name__} at t = {self.time}: mean {self.mean}>"

    @staticmethod
    def _require_finite(y: Array, row: int) -> None:
        if np.isinf(y).any():
            raise InputError(
                f"y is infinite in row {row} (counting from 0); use NaN for a missing value"
            )


def overrides(instance: object, base: type, *names: str) -> bool:
    """Has the class of `instance` its own version of any of `base`'s attributes `names`?

    No fast path may then skip it.
    """
    kind = type(instance)
    return any(getattr(kind, name) is not getattr(base, name) for name in names)


def overridden_fields(model: Any, base: type) -> dict[str, Any]:
    """The methods, properties and constants of a subclass that bear the names of `base`'s fields.

    The constructor stores each field in the instance, where it would hide them. The default of a
    field that a subclass declares anew is no override.
    """
    found: dict[str, Any] = {}
    ancestors = type(model).__mro__
    for kind in reversed(ancestors[: ancestors.index(base)]):
        is_dataclass = "__dataclass_fields__" in vars(kind)
        declared = inspect.get_annotations(kind) if is_dataclass else {}
        for name in (field.name for field in fields(base)):
            if name in declared:
                found.pop(name, None)
            elif name in vars(kind):
                member = vars(kind)[name]
                is_descriptor = hasattr(member, "__get__")
                found[name] = member.__get__(model, type(model)) if is_descriptor else member
    return found


def pickled(value: Any) -> bytes | None:
    """None for what cannot be pickled, such as a lambda."""
    try:
        return pickle.dumps(value)
    except Exception:
        return None


def kept_labels(y: Any) -> dict[str, Any]:
    """A result's `index` and `_names`. An index can be renamed, and may view a caller's array."""
    rows, names = labels_of(y)
    return {"index": None if rows is None else rows.copy(deep=True), "_names": names}


def require_rows(model: Any, end: int) -> None:
    """Refuse to extend a result past the last row of its model."""
    if end > (getattr(model, "horizon", None) or end):
        raise InputError(
            f"y reaches time {end}, but the model's time-varying arrays have only "
            f"{model.horizon} rows: pass a model= that has rows for all times, old and new"
        )


def continued_index(past: Any, names: list[str] | None, y: Any, count: int) -> Any:
    """The old labels followed by those of `y`, or by their natural sequel if it has none."""
    new = labels_of(y)
    if names and new.names != names and sorted(new.names or ()) == sorted(names):
        raise InputError(f"y has the columns {new.names}, but the result has {names}")
    if past is None:
        return None
    from kalmanlib._input.calendar import appended, canonical, check_index, extend_index

    joined = appended(past, extend_index(past, count) if new.rows is None else new.rows)
    times = canonical(joined)
    if times.dtype.kind in "mM" and times[len(past)] <= times[len(past) - 1]:
        warn(f"y begins at {joined[len(past)]}, but the result already reaches {past[-1]}")
    elif new.rows is not None:
        check_index("the result followed by y", joined)
    return joined
