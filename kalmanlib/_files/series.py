"""Put one series of a table on its calendar: in order, without repeats, with its gaps."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from kalmanlib._errors import InputError, warn
from kalmanlib._files.cells import shown
from kalmanlib._files.options import Reading
from kalmanlib._input.calendar import (
    Calendar,
    canonical,
    find_calendar,
    is_time,
    labels,
    unevenness,
    unix_scale,
)
from kalmanlib._input.calendar.clocks import in_zone, zone_of_change

_IGNORE = "--spacing ignore takes the rows as they stand"
# More gaps than both of these point to a mistyped time.
_PLAUSIBLE_GAPS, _PLAUSIBLE_GAPS_PER_ROW = 100, 2
# `--spacing fill` may insert the larger of these. A gap costs as much time and memory as a row,
# and office hours need about three for each row.
_MAX_GAPS, _MAX_GAPS_PER_ROW = 10**6, 10
# Two times always look evenly spaced.
_MIN_CALENDAR_ROWS = 3
# Slots in a week that count as working days of the data's own, and get a warning.
_WORKING_WEEKS = (4, 5, 6)
# A year of days with a short gap holds a clock change, if there is one.
_GAP_DAYS_EXAMINED = 400


@dataclass
class Series:
    """The rows of one series as the file has them. It can be sent to another process."""

    source: str
    options: Reading
    frame: pd.DataFrame
    rows: np.ndarray
    """The row numbers in the file."""
    is_timed: bool
    error: str = ""
    """Why its cells could not be read."""
    group: dict[str, str] = field(default_factory=dict)
    """Its label in each column of `--by`."""
    suggested_by: str = ""
    """A value for `--by` that would tell its repeated times apart."""
    regressors: int = 0
    """How many of the last columns are those of `--exog`."""

    @property
    def variables(self) -> list[str]:
        """The names of the observed columns."""
        return list(map(str, self.frame.columns[: self.frame.shape[1] - self.regressors]))

    @property
    def title(self) -> str:
        """The group, for messages."""
        return ", ".join(f"{name} {shown(label)}".strip() for name, label in self.group.items())

    def table(self) -> pd.DataFrame:
        """One row for each time step. Each repair gives a warning."""
        if self.error:
            raise InputError(self.error)
        frame, rows = self.frame, self.rows
        options = self.options
        if self.group and not any(self.group.values()):
            raise InputError(f"{self._name}: {len(rows)} row(s) name no group, first row {rows[0]}")
        if options.timezone:
            frame = frame.set_axis(self._zoned())
        if options.spacing == "uneven" and not (self.is_timed and is_time(frame.index)):
            raise InputError(
                f"--spacing uneven needs times, and {self._name} has none; see --index"
            )
        if not self.is_timed:
            return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="t"))
        if options.duplicates and not frame.index.is_unique:
            kept = ~frame.index.duplicated("last" if options.duplicates == "last" else "first")
            is_mean = options.duplicates == "mean"
            frame = frame.groupby(level=0, sort=False).mean() if is_mean else frame[kept]
            rows = rows[kept]
        if options.spacing != "ignore" and not is_time(frame.index):
            first = shown(frame.index[0])
            warn(f"{self._name}: {first} is not a date, so order and spacing were not checked")
        elif options.spacing == "uneven":
            # Two readings at one time are fine, unless they belong to different series.
            if self.suggested_by:
                self._refuse_repeats(frame.index, rows)
            frame, _ = self._sorted(frame, rows)
        elif options.spacing != "ignore":
            self._refuse_repeats(frame.index, rows)
            frame = self._spaced(*self._sorted(frame, rows))
        if options.stack or options.is_transposed:
            # In these layouts, the empty cells at either end only pad the series.
            observed = np.flatnonzero(frame.notna().any(axis=1))
            if len(observed):
                return frame.iloc[observed[0] : observed[-1] + 1]
        return frame

    @property
    def _name(self) -> str:
        return f"{self.source}, {self.title}" if self.group else self.source

    def _zoned(self) -> pd.DatetimeIndex:
        """The index in the zone of `--timezone`."""
        local = self.frame.index
        zone = self.options.timezone
        if unix_scale(local):
            local = canonical(local).tz_localize("UTC")
        if not isinstance(local, pd.DatetimeIndex):
            raise InputError(f"--timezone is for days and times of day, and {self._name} has none")
        try:
            times = in_zone(local, zone)
        except (ValueError, OverflowError, NotImplementedError) as error:
            raise InputError(f"{self._name}: --timezone cannot be applied: {error}") from None
        if times.hasnans:
            at = int(times.isna().argmax())
            raise InputError(
                f"{self._name}, row {self.rows[at]}: the clocks of {zone} skipped {local[at]}; "
                "if the times ignore summer time, leave out --timezone"
            )
        return times

    def _refuse_repeats(self, index: pd.Index, rows: np.ndarray) -> None:
        if index.is_unique:
            return
        repeated = index.duplicated()
        second = int(repeated.argmax())
        first = int(np.argmax(index == index[second]))
        hint = f"--duplicates first, last or mean makes one row of them, and {_IGNORE}"
        zone = zone_of_change(index[repeated], repeated=True)
        if self.suggested_by:
            hint = f"the table holds several series, and --by {self.suggested_by} treats each alone"
        elif zone and in_zone(index, zone).dropna().duplicated().sum() <= repeated.sum() / 2:
            hint = f"that is a clock change, so give the data's zone, such as --timezone {zone}"
        raise InputError(
            f"{self._name}: rows {rows[first]} and {rows[second]} have the same {index.name}, "
            f"{labels(index[[first]])[0]}; {hint}"
        )

    def _sorted(self, frame: pd.DataFrame, rows: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
        index = frame.index
        if index.is_monotonic_increasing:
            return frame, rows
        early = int(np.argmax(index[1:] < index[:-1])) + 1
        problem = f"row {rows[early]} ({labels(index[[early]])[0]}) is out of order"
        if index.is_monotonic_decreasing:
            problem = "the latest row comes first"
        elif zone := zone_of_change(index[[early]], repeated=True):
            problem += f" (at a clock change, give the data's zone, such as --timezone {zone})"
        warn(f"{self._name}: {problem}, so the rows were sorted by {index.name}")
        order = index.argsort(kind="stable")
        return frame.iloc[order], rows[order]

    def _spaced(self, frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
        """The sorted rows on their calendar, with jitter removed and gaps inserted."""
        index = frame.index
        if len(index) < _MIN_CALENDAR_ROWS:
            return frame
        calendar = find_calendar(index, breaks=self.options.spacing != "fill")
        if uneven := unevenness(index, calendar):
            warn(
                f"{self._name}: {index.name} {uneven.description} (row {rows[uneven.position]}); "
                "each row counts as one time step, unless you fit with --spacing uneven"
            )
        if calendar is None:
            return frame
        if calendar.week in _WORKING_WEEKS:
            warn(
                f"{self._name}: a week was taken to have {calendar.week} days; "
                "--spacing fill inserts the others as gaps"
            )
        if calendar.jitters and index.dtype.kind in "mM":
            snapped = calendar.labels(calendar.slots).where(~calendar.irregular, index)
            at = int(calendar.errors.argmax())
            warn(
                f"{self._name}: moved the times onto an even step, at most from {index[at]} to "
                f"{snapped[at]} (row {rows[at]}); {_IGNORE}"
            )
            frame = frame.set_axis(snapped.rename(index.name))
        return self._with_gaps(frame, rows, calendar) if calendar.skipped.any() else frame

    def _with_gaps(self, frame: pd.DataFrame, rows: np.ndarray, calendar: Calendar) -> pd.DataFrame:
        """Insert a row of NaN for each skipped time, unless there would be too many."""
        index = frame.index
        lacking = int(calendar.skipped.sum())
        jump = int(calendar.skipped.argmax())
        longest = "between {} and {}".format(*labels(index[jump : jump + 2]))
        longest += f" (row {rows[jump + 1]})"
        limit = max(_MAX_GAPS, _MAX_GAPS_PER_ROW * len(index))
        is_plausible = lacking <= max(_PLAUSIBLE_GAPS, _PLAUSIBLE_GAPS_PER_ROW * len(index))
        if lacking > limit or not (is_plausible or self.options.spacing == "fill"):
            remedy = "--spacing fill inserts them as gaps"
            if lacking > limit:
                remedy = (
                    f"that is too many to fill, since the limit is {limit:,}; "
                    "--spacing uneven needs no gaps"
                )
            raise InputError(
                f"{self._name}: {index.name} skips {lacking} steps in {len(index)} rows, most of "
                f"all {longest}; mend it if it is mistyped; {remedy}, and {_IGNORE}"
            )
        gaps = calendar.gaps()
        zone = None if gaps.dtype.kind != "M" else _zone_of_skipped_hour(gaps)
        hint = f"; if the clocks went forward, give the data's zone, such as --timezone {zone}"
        warn(
            f"{self._name}: inserted {lacking} missing row(s) as gaps, the longest run {longest}"
            + (hint if zone else "")
        )
        return frame.reindex(index.append(gaps).unique().sort_values().rename(index.name))


def _zone_of_skipped_hour(gaps: pd.DatetimeIndex) -> str | None:
    """A zone that explains a gap, if that gap is all that its day lacks and at most an hour."""
    if gaps.tz or gaps.is_normalized:
        return None
    days = gaps.to_series().groupby(gaps.normalize()).agg(["first", "last"])
    short = days["first"][days["last"] - days["first"] < pd.Timedelta(hours=1)]
    zones = (
        zone_of_change(pd.DatetimeIndex([time]), repeated=False)
        for time in short[:_GAP_DAYS_EXAMINED]
    )
    return next(filter(None, zones), None)
