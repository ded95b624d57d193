"""A series' calendar: the steps that its times follow, those it skips, and those that come next.

The table reader, the check of a pandas index, inserted gaps, suggested seasons and forecast dates
all go by `find_calendar`. Every function takes an index in any spelling, works on its `canonical`
form, and spells the labels that it returns as the index does. This package loads pandas, so the
filters import it only once they hold an index.
"""

from kalmanlib._errors import SpacingWarning
from kalmanlib._input.calendar.find import Calendar, find_calendar, is_even, periods_in_time
from kalmanlib._input.calendar.indexes import check_index, extend_index, labels, unevenness
from kalmanlib._input.calendar.spellings import appended, canonical, is_time, same_times, unix_scale

__all__ = [
    "Calendar",
    "SpacingWarning",
    "appended",
    "canonical",
    "check_index",
    "extend_index",
    "find_calendar",
    "is_even",
    "is_time",
    "labels",
    "periods_in_time",
    "same_times",
    "unevenness",
    "unix_scale",
]
