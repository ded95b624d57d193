"""Local times around the days on which the clocks change."""

import datetime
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


def as_zone(name: str) -> zoneinfo.ZoneInfo:
    """The time zone of that name, in any case."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        wanted = str(name).lower().replace(" ", "_")
        for zone in sorted(zoneinfo.available_timezones()):
            if re.fullmatch(f"(.*/)?{re.escape(wanted)}", zone.lower()):
                return zoneinfo.ZoneInfo(zone)
    raise InputError(f"--timezone {name!r} is not a time zone such as Europe/Berlin or UTC")


def in_zone(times: pd.DatetimeIndex, zone: zoneinfo.ZoneInfo | str) -> pd.DatetimeIndex:
    """Wall-clock times as instants, with NaT for those that the clocks skipped.

    In the hour that comes twice, a row is in winter time once the clock has stepped back.
    """
    if times.tz is not None:
        return times.tz_convert(zone)
    if len(times) > 1 and np.mean(times[1:] < times[:-1]) > 0.5:
        return in_zone(times[::-1], zone)[::-1]
    twice = times.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    doubtful = pd.Series(times[twice])
    days = doubtful.dt.normalize()
    summer = np.ones(len(times), dtype=bool)
    summer[twice] = ~(doubtful <= doubtful.groupby(days).cummax().groupby(days).shift())
    # Where the clocks change at midnight, the day still exists.
    skipped = "shift_forward" if times.is_normalized else "NaT"
    return times.tz_localize(zone, ambiguous=summer, nonexistent=skipped)


def on_clocks_of(zone: datetime.tzinfo, times: pd.DatetimeIndex) -> pd.DatetimeIndex:
    """Appointments as instants: the first of two, or the next time that the clocks show."""
    summer = np.ones(len(times), dtype=bool)
    return times.tz_localize(zone, ambiguous=summer, nonexistent="shift_forward")


def zone_of_change(times: pd.Index, *, repeated: bool) -> str | None:
    """A zone whose clocks showed the first of these local times twice, or else never."""
    if not isinstance(times, pd.DatetimeIndex) or times.tz or not 1900 < times[0].year < 2200:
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
