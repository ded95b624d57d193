"""Cells that stand for a gap: those that the user names, and those that look like one."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from kalmanlib._errors import warn
from kalmanlib._files.cells import Column
from kalmanlib._input.checks import Array

# Customary codes for a missing value: runs of nines, the limits of integer types and loggers'
# codes, and the fill values of gridded data.
_NINES = [float(f"{'9' * whole}.{'9' * part}") for whole in range(1, 11) for part in range(7)]
_OTHERS = [777, 888, 999.25, 6999, 7777, 8888, 32767, 32768, 65535, 2**31 - 1, 2**31, 2**32 - 1]
_FILLS = [1e20, 9.999e20, 1e30, 1e34, 1e35, 1e36, 9.96921e36, 9.9e37, 1e38, 3.4028235e38]
# 9 and 9.9 are too common as data.
_POSITIVE = np.array([code for code in _NINES + _OTHERS + _FILLS if code > 10])
_SENTINELS = np.concatenate([_POSITIVE, -_POSITIVE, [-1, -9, -9.9, -9.99, -9.999]])
_SENTINELS = np.union1d(_SENTINELS, _SENTINELS.astype(np.float32))
# The range of the other values lies between these quantiles, and needs this many of them.
_RANGE_QUANTILES, _MIN_OTHER_VALUES = (0.01, 0.99), 3
# A code is far from that range beyond this share of its width, and of the code's own size.
_FAR_SHARE_OF_RANGE, _FAR_SHARE_OF_CODE = 0.5, 0.25
# Among values that are never negative, a code up to this is suspect at any distance; -1 is not.
_LARGEST_NEGATIVE_CODE = -9


def mark_missing(column: Column, markers: list[str | float]) -> None:
    """Turn the user's own markers into gaps; -999 also stands for -999.0 and -999,00."""
    forms = []
    for marker in map(str, markers):
        number = re.fullmatch(r"(?P<whole>[-+]?\d+)(?:[.,](?P<decimals>\d*?)0*)?", marker.strip())
        if number is None:
            forms.append(re.escape(marker.strip()))
        else:
            fraction = f"[.,]{number['decimals']}0*" if number["decimals"] else "(?:[.,]0*)?"
            forms.append(re.escape(number["whole"]) + fraction)
    if forms:
        column.text = re.sub(f"^(?:{'|'.join(forms)})\n", "NA\n", column.text, flags=re.MULTILINE)
        vars(column).pop("kind", None)


def _spelled(number: float) -> str:
    """The shortest text for a number, in single precision if that holds it exactly."""
    single = np.float32(number)
    return repr(float(str(single)) if float(single) == number else number).removesuffix(".0")


def without_markers(values: Array, markers: list[str | float]) -> Array:
    """Set values to NaN that equal a marker as numbers, in double or in single precision."""
    for marker in markers:
        with suppress(ValueError), np.errstate(all="ignore"):
            number = float(re.sub(r",(?!\d{3}$)", ".", str(marker)))
            values[values == number] = np.nan
            if _spelled(single := float(np.float32(number))) == _spelled(number):
                values[values == single] = np.nan
    return values


def warn_of_sentinels(frame: pd.DataFrame, columns: list[Column]) -> None:
    """Warn, once for each, of customary codes for a gap that recur far from the data."""
    table = frame.to_numpy()
    coded = np.isin(table, _SENTINELS)
    reported = set()
    for j in np.flatnonzero(coded.sum(axis=0) > 1):
        values = table[:, j]
        rest = values[~coded[:, j] & ~np.isnan(values)]
        if len(rest) < _MIN_OTHER_VALUES:
            continue
        low, high = np.quantile(rest, _RANGE_QUANTILES, method="nearest")
        codes, counts = np.unique(values[coded[:, j]], return_counts=True)
        for code, count in zip(codes[counts > 1].tolist(), counts[counts > 1], strict=True):
            distance = max(low - code, code - high)
            is_far = distance > max(
                _FAR_SHARE_OF_RANGE * (high - low), _FAR_SHARE_OF_CODE * abs(code), 1
            )
            is_only_negative = code <= _LARGEST_NEGATIVE_CODE and rest.min() >= 0
            if (is_far or is_only_negative) and code not in reported:
                reported.add(code)
                row = columns[j].rows[np.argmax(values == code)]
                warn(
                    f"{columns[j].source}: {_spelled(code)} stands {count} times in column "
                    f"{frame.columns[j]!r}, first in row {row}, far from the other values; if it "
                    f"marks a gap, give --missing {_spelled(code)}"
                )
