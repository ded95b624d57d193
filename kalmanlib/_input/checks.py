"""Turn arguments into checked arrays and numbers. Every error names its argument."""

import math
import sys
from collections.abc import Collection
from statistics import NormalDist
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError

# Always float64, which NumPy's own annotations do not carry through linear algebra.
Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

# Relative to each variable's own scale; leaves room for matrices typed with eight digits.
_COVARIANCE_TOLERANCE = 1e-8


def is_pandas(value: object) -> bool:
    """Tell a Series or DataFrame without importing pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def with_index(value: Any) -> Any:
    """A polars table with one column of times as a pandas table indexed by it. Others stay."""
    polars = sys.modules.get("polars")
    if polars is None or not isinstance(value, polars.DataFrame):
        return value
    times = [column for column in value if column.dtype.is_temporal()]
    if not times:
        return value
    import pandas as pd

    # Further times stay among the columns, where they are refused.
    rest = {column.name: column.to_numpy() for column in value.drop(times[0].name)}
    return pd.DataFrame(rest, as_index(times[0]))


def normal_quantile(level: Any) -> float:
    """The half-width, in standard deviations, of a normal interval with the coverage `level`."""
    return NormalDist().inv_cdf((1 + as_number("level", level, above=0, below=1)) / 2)


def as_index(values: Any) -> Any:
    """A sequence as a pandas index. NumPy would drop the zone of polars' or Arrow's times."""
    import pandas as pd

    if hasattr(values, "to_pylist"):
        values = values.to_pandas()
    if not hasattr(getattr(values, "dtype", None), "is_temporal"):
        return pd.Index(values)
    index = pd.Index(values.to_numpy(), name=values.name or None)
    zone = getattr(values.dtype, "time_zone", None)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def _has_own_gaps(item: object) -> bool:
    """Whether it marks missing values in a way that `numpy.asarray` would drop or refuse."""
    if isinstance(item, list | tuple):
        return any(map(_has_own_gaps, item))
    return not isinstance(item, float | int) and (
        np.ma.isMaskedArray(item) or is_pandas(with_index(item))
    )


def as_floats(name: str, value: Any) -> Array:
    """Convert to a float array, with NaN for masked and missing entries. May share memory."""
    if value is None:
        raise InputError(f"{name} must hold real numbers, got None")
    try:
        if is_pandas(table := with_index(value)):
            value = table
            types = value.dtypes if value.ndim == 2 else [value.dtype]
            if any(dtype.kind in "cmM" for dtype in types):
                raise TypeError("it holds dates, durations or complex numbers")
            return value.to_numpy(dtype=float, na_value=np.nan)
        if isinstance(value, np.ma.MaskedArray):
            return np.where(np.ma.getmaskarray(value), np.nan, as_floats(name, value.data))
        if isinstance(value, list | tuple) and any(map(_has_own_gaps, value)):
            value = [as_floats(name, item) for item in value]
        array = np.asarray(value)
        if array.dtype.kind == "O" and "pandas" in sys.modules:
            array = np.where(sys.modules["pandas"].isna(array), np.nan, array)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its entries have type {array.dtype}")
        return array.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError, RecursionError) as error:
        raise InputError(f"{name} must be a regular array of real numbers: {error}") from None


def as_finite(name: str, value: Any) -> Array:
    """Convert to a float array without NaN or infinity."""
    array = as_floats(name, value)
    finite = np.isfinite(array)
    if not finite.all():
        where = tuple(int(i) for i in np.argwhere(~finite)[0])
        place = f" at index {where}" if where else ""
        raise InputError(f"{name} must be finite, got {array[where]}{place}")
    return array


def as_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    infinite: bool = False,
) -> float:
    """Check one real number against its bounds."""
    array = as_floats(name, value)
    if array.size != 1:
        raise InputError(f"{name} must be one number, got shape {array.shape}")
    number = array.item()
    if math.isnan(number) or (math.isinf(number) and not infinite):
        raise InputError(f"{name} must be a {'' if infinite else 'finite '}number, got {number}")
    if above is not None and not number > above:
        raise InputError(f"{name} must be above {above:g}, got {number:g}")
    if at_least is not None and not number >= at_least:
        raise InputError(f"{name} must be at least {at_least:g}, got {number:g}")
    if below is not None and not number < below:
        raise InputError(f"{name} must be below {below:g}, got {number:g}")
    if at_most is not None and not number <= at_most:
        raise InputError(f"{name} must be at most {at_most:g}, got {number:g}")
    return number


def set_fields(instance: object, /, **values: Any) -> None:
    """Set attributes of an immutable object while it is being made."""
    vars(instance).update(values)


def check_field(instance: object, name: str, **bounds: Any) -> None:
    """Check a number in a frozen dataclass, and store it as a float."""
    set_fields(instance, **{name: as_number(name, getattr(instance, name), **bounds)})


def as_count(name: str, value: Any, *, at_least: int = 1, at_most: float | None = None) -> int:
    """Check a whole number; 100.0 and 1e5 count as whole."""
    number = as_number(name, value, at_least=at_least, at_most=at_most)
    if number != int(number):
        raise InputError(f"{name} must be a whole number, got {number:g}")
    return int(number)


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Check that a string is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        got = repr(value) if np.isscalar(value) or value is None else f"a {type(value).__name__}"
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, got {got}")
    return value


def as_generator(rng: Seed) -> np.random.Generator:
    """Turn a seed into a generator; a generator is returned as it is."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(
            f"rng must be a non-negative integer or a NumPy generator, got {rng!r}"
        ) from None


def as_vector(name: str, value: Any, dim: int) -> Array:
    """Check a vector of length `dim`; a scalar fills it."""
    array = as_finite(name, value)
    if array.ndim == 0:
        return np.full(dim, array.item())
    if array.shape != (dim,):
        raise InputError(f"{name} must be a scalar or have shape ({dim},), got {array.shape}")
    return array


def as_covariance(name: str, value: Any, dim: int, *, stacked: bool = False) -> Array:
    """Check a symmetric positive semi-definite matrix; a scalar is that multiple of the identity.

    With `stacked`, a leading time axis is allowed. Returns an exactly symmetric copy.
    """
    array = as_finite(name, value)
    if array.ndim == 0 or (array.shape == (1,) and dim == 1):
        return np.eye(dim) * as_number(name, array, at_least=0)
    max_axes = 3 if stacked else 2
    if array.shape[-2:] != (dim, dim) or array.ndim > max_axes or array.size == 0:
        shapes = f"({dim}, {dim})" + (f" or (T, {dim}, {dim})" if stacked else "")
        raise InputError(f"{name} must be a scalar or have shape {shapes}, got {array.shape}")

    def require(holds: NDArray[np.bool_], problem: str) -> None:
        if not holds.all():
            when = f"[{np.argwhere(~holds)[0][0]}]" if array.ndim == 3 else ""
            raise InputError(f"{name}{when} must be a covariance matrix, but {problem}")

    variances = np.diagonal(array, axis1=-2, axis2=-1)
    require(variances >= 0, "it has a negative variance")
    sds = np.sqrt(variances)
    scale = sds[..., :, None] * sds[..., None, :]
    transposed = np.swapaxes(array, -1, -2)
    slack = _COVARIANCE_TOLERANCE * np.maximum(scale, np.abs(array))
    require(np.abs(array - transposed) <= slack, "it is not symmetric")
    indefinite = "it is not positive semi-definite"
    require(np.abs(array) <= scale + slack, indefinite)
    if dim > 2:
        correlation = array / np.where(scale > 0, scale, 1)
        require(np.linalg.eigvalsh(correlation) >= -_COVARIANCE_TOLERANCE * dim, indefinite)
    return array / 2 + transposed / 2


def as_observations(name: str, value: Any, dim: int, *, batch: bool = False) -> Array:
    """Check observations and give them shape (T, dim), or (B, T, dim) for a batch.

    NaN marks a gap. The last axis may be left out when `dim` is 1.
    """
    value = with_index(value)
    if batch and is_pandas(value):
        raise InputError(
            f"{name} must be a list of series or an array (B, T, m), got one table; for a series "
            "in each column, pass [table[column] for column in table]"
        )
    for series in map(with_index, value) if batch and isinstance(value, list | tuple) else [value]:
        if is_pandas(series) and _warned_of_index(name, series.index):
            break
    array = as_floats(name, value)
    axes = 3 if batch else 2
    if array.ndim == axes - 1 and dim == 1:
        array = array[..., None]
    if array.ndim != axes or array.shape[-1] != dim:
        layout = f"({'B, ' if batch else ''}T, {dim})"
        raise InputError(
            f"{name} must have shape {layout}, one row per time and one column per observed "
            f"variable of the model, got {np.shape(value)}"
        )
    if array.size == 0:
        raise InputError(f"{name} must hold at least one row, got shape {np.shape(value)}")
    infinite = np.isinf(array)
    if infinite.any():
        where = np.argwhere(infinite)[0]
        series = f"series {where[0]}, " if batch else ""
        raise InputError(
            f"{name} is infinite in {series}row {where[-2]} (counting from 0); "
            "use NaN for a missing value"
        )
    return array


def as_row(name: str, value: Any, dim: int) -> Array:
    """Check the shape of one observation. None or a single NaN means that all of it is missing."""
    row = as_floats(name, np.nan if value is None else value)
    if row.ndim == 0 and np.isnan(row):
        return np.full(dim, np.nan)
    if row.ndim > 1 or row.size != dim:
        raise InputError(f"{name} must have shape ({dim},), got {row.shape}")
    return row


def _warned_of_index(name: str, index: Any) -> bool:
    from kalmanlib._input.calendar import check_index

    return check_index(name, index)


def require_stream_format(found: object, expected: int) -> None:
    """Refuse a pickled stream of another format."""
    if found != expected:
        newer = isinstance(found, int) and found > expected
        raise InputError(
            f"this stream was saved in format {found}, but this version of kalmanlib reads "
            f"format {expected}{'; upgrade kalmanlib to resume it' if newer else ''}"
        )


def read_only(array: NDArray[Any]) -> NDArray[Any]:
    """A contiguous view that cannot be written through."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
