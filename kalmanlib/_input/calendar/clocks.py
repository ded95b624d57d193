"""Time zones: their names, and local times around the days on which the clocks change."""

import datetime
import os
import re
import zoneinfo

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError

# One for each widely used rule of summer time.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/New_York"),
    *("Australia/Sydney", "Pacific/Auckland", "America/Santiago", "America/Sao_Paulo"),
    *("America/Mexico_City", "America/Havana", "Asia/Jerusalem", "Asia/Tehran", "Africa/Cairo"),
)

_OFFSET = re.compile(
    r"(?:UTC?|GMT)? ?(?P<sign>[-+]) ?(?P<hours>0?\d|1[0-4])(?::?(?P<minutes>[0-5]\d))?",
    re.IGNORECASE,
)
# Endings of zones' names, as in Australia/West, that could stand for several parts of the world.
_VAGUE_ENDINGS = ("north", "south", "east", "west", "act", "continental", "general", "samoa")
# A day in each half of a year shows a zone's standard time and its summer time.
_WINTER_AND_SUMMER = (datetime.datetime(2024, 1, 15), datetime.datetime(2024, 7, 15))
_CANDIDATES_SHOWN = 12
# Summer time is younger than the first of these years, and its rules are unknown by the second.
_FIRST_YEAR, _LAST_YEAR = 1900, 2200


def as_zone(name: str) -> datetime.tzinfo:
    """The zone of an IANA name in any case, of a city in one, or of an offset such as GMT+2.

    An offset counts east of Greenwich, as in ISO 8601. IANA's Etc/GMT+2 has the opposite sign.
    """
    if offset := _OFFSET.fullmatch(name.strip().replace("\N{MINUS SIGN}", "-")):
        size = datetime.timedelta(hours=int(offset["hours"]), minutes=int(offset["minutes"] or 0))
        return datetime.timezone(size if offset["sign"] == "+" else -size)
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        return _search_zone(name)


def _search_zone(name: str) -> zoneinfo.ZoneInfo:
    """The one zone that a loosely written name can mean; else an error that lists candidates."""
    wanted = name.strip().lower().replace(" ", "_")
    keys = sorted(zoneinfo.available_timezones(), key=lambda key: (key not in _ZONES, key))
    for key in keys:
        if key.lower() == wanted:
            return zoneinfo.ZoneInfo(key)
    by_ending = [key for key in keys if key.lower().endswith(f"/{wanted}")]
    offsets = {
        tuple(zoneinfo.ZoneInfo(key).utcoffset(day) for day in _WINTER_AND_SUMMER)
        for key in by_ending
    }
    if len(offsets) == 1 and wanted not in _VAGUE_ENDINGS:
        return zoneinfo.ZoneInfo(by_ending[0])
    by_abbreviation = [
        key
        for key in keys
        if any(zoneinfo.ZoneInfo(key).tzname(day) == wanted.upper() for day in _WINTER_AND_SUMMER)
    ]
    if candidates := by_abbreviation + by_ending:
        more = ", ..." if len(candidates) > _CANDIDATES_SHOWN else ""
        raise InputError(
            f"--timezone {name!r} could mean several zones; give an offset such as UTC+1, or one "
            f"of {', '.join(candidates[:_CANDIDATES_SHOWN])}{more}"
        )
    raise InputError(f"--timezone {name!r} is not a time zone such as Europe/Berlin, UTC or UTC+1")


def local_zone() -> zoneinfo.ZoneInfo | None:
    """This computer's zone, if the variable TZ or the link /etc/localtime names it."""
    setting = os.environ.get("TZ", "").removeprefix(":") or os.path.realpath("/etc/localtime")
    try:
        return zoneinfo.ZoneInfo(setting.rpartition("zoneinfo/")[2])
    except (KeyError, ValueError, OSError):
        return None


def in_zone(times: pd.DatetimeIndex, zone: datetime.tzinfo | str) -> pd.DatetimeIndex:
    """Wall-clock times as instants, with NaT for those that the clocks skipped.

    In the hour that comes twice, a row is in winter time once the clock has stepped back.
    """
    if times.tz is not None:
        return times.tz_convert(zone)
    is_latest_first = len(times) > 1 and np.mean(times[1:] < times[:-1]) > 1 / 2
    if is_latest_first:
        return in_zone(times[::-1], zone)[::-1]
    is_ambiguous = times.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    ambiguous = pd.Series(times[is_ambiguous])
    days = ambiguous.dt.normalize()
    latest_before = ambiguous.groupby(days).cummax().groupby(days).shift()
    summer = np.ones(len(times), dtype=bool)
    summer[is_ambiguous] = ~(ambiguous <= latest_before)
    # Where the clocks change at midnight, the day still exists.
    skipped = "shift_forward" if times.is_normalized else "NaT"
    return times.tz_localize(zone, ambiguous=summer, nonexistent=skipped)


def on_clocks_of(zone: datetime.tzinfo, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Local times as instants. A repeated time is its first, and a skipped one moves forward."""
    summer = np.ones(len(times), dtype=bool)
    return times.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def zone_of_change(times: pd.Index, *, repeated: bool) -> str | None:
    """A zone whose clocks skipped the first of these local times, or `repeated` it; else None."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz:
        return None
    if not _FIRST_YEAR < times[0].year < _LAST_YEAR:
        return None
    time = times[0].floor("s").to_pydatetime()
    for name in _ZONES:
        try:
            local = time.replace(tzinfo=zoneinfo.ZoneInfo(name))
        except KeyError:  # this system lacks the zone
            continue
        before, after = local.utcoffset(), local.replace(fold=1).utcoffset()
        if before != after and (before > after) == repeated:
            return name
    return None
