"""A series with its regressors and times, checked, and on the scale that the model describes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array, as_floats, as_observations, is_pandas, with_index
from kalmanlib._input.labels import labels_of
from kalmanlib._linear.continuous import as_times, elapsed
from kalmanlib._statespace.interface import kept_labels


@dataclass(frozen=True, eq=False)
class Data:
    """What is fitted or filtered. It shares no memory with the caller's arrays."""

    observed: Array  # (T, m), in the data's units
    log: bool
    exog: Array  # (T, k), where k may be 0
    regressors: tuple[str, ...]
    times: Any  # a pandas index, or None if each row is one step
    index: Any
    names: list[str] | None

    @property
    def rows(self) -> Array:
        """(T, m): what the model describes."""
        return np.log(self.observed) if self.log else self.observed

    @property
    def seen(self) -> Array:
        """(T,): is anything observed?"""
        return np.count_nonzero(~np.isnan(self.observed), axis=1) > 0

    def part(self, rows: slice) -> "Data":
        """A stretch of the series, without its labels."""
        times = None if self.times is None else self.times[rows]
        return replace(
            self, observed=self.observed[rows], exog=self.exog[rows], times=times, index=None
        )


def as_data(
    y: Any,
    dim: int,
    exog: Any = None,
    times: Any = None,
    log: bool = False,
    regressors: tuple[str, ...] | None = None,
) -> Data:
    """Check a series. `regressors` names the columns that `exog` must have, if that is known."""
    # Given the times, the spacing of a pandas index is no cause for a warning.
    observed = as_observations("y", y if times is None else as_floats("y", y), dim).copy()
    index, names = kept_labels(y).values()
    if log and (observed <= 0).any():
        row = int((observed <= 0).any(axis=1).argmax())
        raise InputError(
            f"y must be positive for the log scale, but is {observed[row, 0]:g} "
            f"{_place(index, row)}"
        )
    columns, regressors = as_exog(exog, np.isnan(observed[:, 0]), regressors, index)
    if index is not None and (theirs := labels_of(exog).rows) is not None:
        from kalmanlib._input.calendar import same_times

        if not same_times(index, theirs):
            raise InputError(
                "y and exog have different indexes; align them, or pass exog as an array"
            )
    if times is not None:
        index = times = as_times("times", times).copy(deep=True)
        if len(elapsed("times", times)) != len(observed):
            raise InputError(f"times must have y's {len(observed)} rows, got {len(times)}")
    return Data(observed, bool(log), columns, regressors, times, index, names)


def as_exog(
    exog: Any, unused: Array, expected: tuple[str, ...] | None, index: Any = None
) -> tuple[Array, tuple[str, ...]]:
    """The regressors as (T, k), and their names. Gaps in `unused` rows are interpolated."""
    if exog is None:
        if expected:
            raise InputError(f"exog is needed: the fit has the regressors {', '.join(expected)}")
        return np.empty((len(unused), 0)), ()
    if expected == ():
        raise InputError("exog does not apply: the fit has no regressors")
    exog = with_index(exog)
    columns = np.array(as_floats("exog", exog))
    if columns.ndim < 2:
        # One regressor or, for a single step, one row.
        columns = columns.reshape((1, -1) if len(unused) == 1 else (-1, 1))
    if columns.ndim != 2 or len(columns) != len(unused):
        raise InputError(
            f"exog must have {len(unused)} rows and a column for each regressor, "
            f"got shape {np.shape(exog)}"
        )
    labels = list(exog.columns if exog.ndim == 2 else [exog.name]) if is_pandas(exog) else []
    named = len(labels) == columns.shape[1] and all(isinstance(label, str) for label in labels)
    names = tuple(labels if named else (f"x{k + 1}" for k in range(columns.shape[1])))
    if len(set(names)) < len(names):
        raise InputError(f"exog must have distinct column names, got {', '.join(names)}")
    if expected is not None:
        if named and set(expected) <= set(names):
            columns = columns[:, [names.index(name) for name in expected]]
        elif len(names) != len(expected) or (named and expected[0] != "x1"):
            raise InputError(
                f"exog must have the columns {', '.join(expected)}, got {', '.join(names)}"
            )
        names = expected
    for name, column in zip(names, columns.T, strict=True):
        known = np.isfinite(column)
        if (needed := ~known & ~(unused & np.isnan(column) & known.any())).any():
            place = _place(index, int(needed.argmax()))
            raise InputError(f"exog has no finite value for {name} {place}")
        column[~known] = np.interp(np.flatnonzero(~known), np.flatnonzero(known), column[known])
    return columns, names


def _place(index: Any, row: int) -> str:
    if index is None or type(index).__name__ == "RangeIndex":
        return f"in row {row} (counting from 0)"
    return f"at {index[[row]].to_flat_index().astype(str)[0]}"
