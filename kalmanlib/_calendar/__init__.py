"""A series' calendar: the steps that its times follow, those it skips, and those that come next.

The table reader, the check of a pandas index, inserted gaps and forecast dates all go by
`find_calendar`. This package loads pandas, so the filters import it only once they hold an index.
"""

from kalmanlib._calendar.find import Calendar, find_calendar
from kalmanlib._calendar.indexes import (
    SpacingWarning,
    check_index,
    extend_index,
    labels,
    unevenness,
)

__all__ = [
    "Calendar",
    "SpacingWarning",
    "check_index",
    "extend_index",
    "find_calendar",
    "labels",
    "unevenness",
]
