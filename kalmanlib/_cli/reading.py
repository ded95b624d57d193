"""The options of every command that reads a table."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from kalmanlib._files.tables import BLANK_ROWS, DATE_ORDERS, SPACINGS

Command = TypeVar("Command", bound=Callable[..., Any])

_OPTIONS = (
    click.option(
        "--columns",
        multiple=True,
        metavar="A,B",
        help="Columns to read, by name or position from 1.  [default: all numbers but the time]",
    ),
    click.option("--index", metavar="COLUMN", help="The time column, or 'none'."),
    click.option("--sheet", metavar="NAME", help="Sheet of a workbook, or object in .RData."),
    click.option("--header/--no-header", default=None, help="Whether the first row holds names."),
    click.option(
        "--skip", type=click.IntRange(0), default=0, metavar="N", help="Rows to pass over."
    ),
    click.option("--separator", metavar="CHAR", help="One character, tab, blank or none."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Text encoding, such as cp1251."),
    click.option("--missing", multiple=True, metavar="TEXT", help="A cell that means a gap."),
    click.option("--date-order", type=click.Choice(DATE_ORDERS), help="How to read 01/02/03."),
    click.option(
        "--spacing",
        type=click.Choice(SPACINGS),
        default="check",
        help="Sort by time and insert skipped times as gaps (check), however many (fill), "
        "or take the rows as they stand (ignore).",
    ),
    click.option(
        "--blank-rows",
        type=click.Choice(BLANK_ROWS),
        help="What a blank row means in a table without times.",
    ),
)

READING_KEYWORDS = (
    *("columns", "index", "sheet", "header", "skip", "separator", "decimal", "encoding"),
    *("missing", "date_order", "spacing", "blank_rows"),
)


def reading_options(command: Command) -> Command:
    """Add the options whose values, named in `READING_KEYWORDS`, go straight to `read_table`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
