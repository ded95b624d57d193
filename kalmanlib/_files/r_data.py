"""Read the columns of a data frame, time series, matrix or vector that R has saved.

rdata parses the file. Its own conversion is not used: it would drop the dates of a class that it
does not know, and fail on an unrelated object in the same file.
"""

import warnings
from collections.abc import Iterator
from datetime import UTC, tzinfo
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError, warn
from kalmanlib._files.cells import MAX_ROWS, Column, limit_columns
from kalmanlib._files.decoding import damage_reported, import_extra
from kalmanlib._files.formatting import typed_columns
from kalmanlib._input.calendar.clocks import local_zone
from kalmanlib._input.checks import as_choice

Table: TypeAlias = list[tuple[str, pd.Index]]

# Classes that leave the meaning of the stored values as it is.
_PLAIN = {"ts", "mts", "zoo", "zooreg", "xts", "matrix", "array", "AsIs", "numeric", "integer"}
# R stores 1:n in a few bytes, so a tiny file could expand to fill the memory.
_MAX_SEQUENCE = MAX_ROWS // 10
# A ts that starts earlier counts cycles, not years.
_FIRST_YEAR = 1000


def _entries(pairs: Any) -> Iterator[tuple[str, Any]]:
    """The names and values in a pair list: an object's attributes, or the objects in a file."""
    while pairs is not None and pairs.info.type.name == "LIST":
        symbol = pairs.tag.referenced_object or pairs.tag
        value, pairs = pairs.value
        yield _text(symbol.value) or "", value


def _attributes(item: Any) -> dict[str, Any]:
    return dict(_entries(item.attributes))


def _text(item: Any) -> str | None:
    if item.value is None:
        return None
    try:
        return item.value.decode()
    except UnicodeError:
        return item.value.decode("cp1252", errors="replace")


def _words(item: Any) -> list[str]:
    is_text = item is not None and item.info.type.name == "STR"
    return [_text(word) or "" for word in item.value] if is_text else []


def _is_table(item: Any) -> bool:
    attributes = _attributes(item)
    if "data.frame" in _words(attributes.get("class")):
        return True
    is_flat = "dim" not in attributes or len(attributes["dim"].value) <= 2
    is_numeric = item.info.type.name in ("INT", "REAL") and "levels" not in attributes
    return is_numeric and is_flat and not {"Date", "POSIXct"} & {*_words(attributes.get("class"))}


def _periods(years: Any, frequency: int) -> pd.Index:
    ordinals = np.rint((years - 1970) * frequency).astype(np.int64)
    return pd.PeriodIndex.from_ordinals(ordinals, freq="Q" if frequency == 4 else "M")


def _instants(seconds: Any, zone: tzinfo | str) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.rint(seconds * 1e6).astype("M8[us]"), tz="UTC").tz_convert(zone)


def _stated_zone(tzone: Any) -> str:
    """The zone that the attribute `tzone` names; empty if it is missing or blank."""
    return next(iter(_words(tzone)), "")


def _assumed_zone(place: str, timezone: tzinfo | None) -> tzinfo:
    """The zone for times that name none. R shows them in that of whichever computer it runs on."""
    if timezone:
        return timezone
    zone = local_zone() or UTC
    warn(
        f"{place} has times in the local zone of the computer that saved them, which was assumed "
        f"to be {zone}; if it was another, give it, such as --timezone Europe/Berlin"
    )
    return zone


def _vector(item: Any, place: str, timezone: tzinfo | None) -> pd.Index:
    """The values that an R vector stands for, by its class."""
    attributes = _attributes(item)
    kind = item.info.type.name
    classes = _words(attributes.get("class")) + _words(attributes.get(".S3Class"))
    if kind == "STR":
        return pd.Index(_words(item), dtype=object)
    if kind not in ("INT", "REAL", "LGL"):
        return pd.Index([f"<{kind}>"] * len(item.value), dtype=object)
    if "integer64" in classes:
        whole = item.value.view(np.int64)
        return pd.Index(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))
    values = np.ma.filled(item.value.astype(float), np.nan)
    if kind == "LGL" or "factor" in classes:
        levels = ["FALSE", "TRUE"] if kind == "LGL" else ["", *_words(attributes["levels"])]
        return pd.Index([*levels, ""], dtype=object)[np.nan_to_num(values, nan=-1).astype(int)]
    if "Date" in classes:
        return _instants(values * 86400, UTC).tz_localize(None)
    if "POSIXct" in classes:
        zone = _stated_zone(attributes.get("tzone"))
        return _instants(values, zone or _assumed_zone(place, timezone))
    if "yearmon" in classes or "yearqtr" in classes:
        return _periods(values, 12 if "yearmon" in classes else 4)
    if unknown := [name for name in classes if name not in _PLAIN]:
        warn(f"{place} has the R class {unknown[0]!r}, which is not known; read as bare numbers")
    return pd.Index(values)


def _times(
    attributes: dict[str, Any], length: int, place: str, timezone: tzinfo | None
) -> pd.Index | None:
    """The times of a ts, zoo or xts."""
    classes = _words(attributes.get("class"))
    if "xts" in classes:  # seconds, whatever they stand for; the names changed in xts 0.12
        about = attributes | _attributes(attributes["index"])
        kinds = _words(about.get("tclass") or about.get(".indexCLASS"))
        zone = _stated_zone(about.get("tzone") or about.get(".indexTZ"))
        seconds = attributes["index"].value.astype(float)
        wall_clock = _instants(seconds, zone or UTC).tz_localize(None)
        if "yearmon" in kinds or "yearqtr" in kinds:
            return wall_clock.to_period("M" if "yearmon" in kinds else "Q")
        if "Date" in kinds:
            return wall_clock.round("D")
        return _instants(seconds, zone or _assumed_zone(place, timezone))
    if "zoo" in classes:
        return _vector(attributes["index"], f"{place}: the index", timezone)
    if "tsp" not in attributes:
        return None
    start, _, frequency = attributes["tsp"].value
    years = (start * frequency + np.arange(length)) / frequency
    return (
        _periods(years, frequency)
        if frequency in (4, 12) and start >= _FIRST_YEAR
        else pd.Index(years)
    )


def _matrix(item: Any, name: str, place: str, timezone: tzinfo | None) -> tuple[list[str], Table]:
    """The row names and the columns of a matrix or vector."""
    attributes = _attributes(item)
    values = _vector(item, place, timezone)
    width = int(np.prod(attributes["dim"].value[1:])) if "dim" in attributes else 1
    limit_columns(width, place)
    labels = attributes["dimnames"].value if "dimnames" in attributes else [attributes.get("names")]
    row_names, *column_names = map(_words, labels)
    names = column_names[0] if column_names and (width > 1 or name == "y") else []
    names = names or ([name] if width == 1 else [f"{name}{j + 1}" for j in range(width)])
    length = len(values) // max(width, 1)
    return row_names, [(names[j], values[j * length :][:length]) for j in range(width)]


def _length(table: Table) -> int:
    _, values = table[0]
    return len(values)


def _table(item: Any, source: str, timezone: tzinfo | None) -> Table:
    attributes = _attributes(item)
    if item.info.type.name == "VEC":
        row_names = _words(attributes.get("row.names"))
        table: Table = []
        for name, column in zip(_words(attributes.get("names")), item.value, strict=True):
            if column.info.type.name == "VEC":
                warn(f"{source}: left out {name!r}: it is a list")
            else:
                _, columns = _matrix(column, name, f"{source}: column {name!r}", timezone)
                table += columns
    else:
        row_names, table = _matrix(item, "y", source, timezone)
        if table and (times := _times(attributes, _length(table), source, timezone)) is not None:
            return [("time", times), *table]
    return [("", pd.Index(row_names, dtype=object)), *table] if row_names else table


def _parse(data: bytes, source: str) -> Any:
    parser = import_extra("rdata.parser", "r", f"reading {source}")

    def limited(expand: Any) -> Any:
        def expand_if_short(state: Any) -> Any:
            length, *_ = state.value
            if not length <= _MAX_SEQUENCE:
                raise InputError(f"{source} holds a sequence of over {_MAX_SEQUENCE:,} numbers")
            return expand(state)

        return expand_if_short

    compact = {k: limited(f) for k, f in parser.DEFAULT_ALTREP_MAP.items() if b"compact" in k}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        parsed = parser.parse_data(
            data, altrep_constructor_dict=parser.DEFAULT_ALTREP_MAP | compact
        )
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if "assumed RDS" not in message:  # said of every .rds file that comes as bytes
            warn(f"{source}: {message}")
    return parsed.object


def r_columns(data: bytes, source: str, name: str | None, timezone: tzinfo | None) -> list[Column]:
    """The columns of the object in an .rds file, or of the one called `name` in an .RData file."""
    with damage_reported(source, "R data file"), np.errstate(all="ignore"):
        content = _parse(data, source)
        objects = dict(_entries(content))
        if content.info.type.name == "VEC" and not _is_table(content):  # a named list
            names = _words(_attributes(content).get("names"))
            objects = dict(zip(names, content.value, strict=False))
        tables = {key: item for key, item in objects.items() if _is_table(item)}
        if name is None and len(tables) > 1:
            raise InputError(f"{source} holds {', '.join(tables)}; choose one with --sheet")
        if tables:
            content = tables[as_choice("--sheet", name or next(iter(tables)), tables)]
        table = _table(content, source, timezone) if _is_table(content) else []
        if not table or not _length(table):
            raise InputError(
                f"{source} holds no data frame, time series, matrix or vector of numbers"
            )
        if len({len(values) for _, values in table}) > 1:
            raise ValueError("its columns differ in length")
        return typed_columns(table, source)
