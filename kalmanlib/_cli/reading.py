"""The options of every command that reads a table."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import click

from kalmanlib._files.options import CHOICES, Reading

Command = TypeVar("Command", bound=Callable[..., Any])

_OPTIONS = (
    click.option(
        "--columns",
        multiple=True,
        metavar="A,B",
        help="Columns to read, by name or position from 1.  [default: all numbers but the time]",
    ),
    click.option("--exog", multiple=True, metavar="A,B", help="Columns to use as regressors."),
    click.option(
        "--index",
        multiple=True,
        metavar="A,B",
        help="The time column, its parts (year,month,day), or 'none'.",
    ),
    click.option(
        "--by", multiple=True, metavar="A,B", help="Treat each group of rows as its own series."
    ),
    click.option("--stack", is_flag=True, help="Read a table of years by months as one series."),
    click.option("--sheet", metavar="NAME", help="Sheet of a workbook, or object in .RData."),
    click.option("--header/--no-header", default=None, help="Whether the first row holds names."),
    click.option(
        "--skip", type=click.IntRange(0), default=0, metavar="N", help="Rows to pass over."
    ),
    click.option("--separator", metavar="CHAR", help="One character, tab, blank or none."),
    click.option("--decimal", type=click.Choice(CHOICES["decimal"]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Text encoding, such as cp1251."),
    click.option("--missing", multiple=True, metavar="TEXT", help="A cell that means a gap."),
    click.option(
        "--date-order", type=click.Choice(CHOICES["date_order"]), help="How to read 01/02/03."
    ),
    click.option(
        "--timezone", metavar="ZONE", help="The zone of the times, such as Europe/Berlin."
    ),
    click.option(
        "--duplicates",
        type=click.Choice(CHOICES["duplicates"]),
        help="What to keep of rows with the same time.",
    ),
    click.option(
        "--spacing",
        type=click.Choice(CHOICES["spacing"]),
        default="check",
        help="Sort by time and insert skipped times as gaps (check), however many (fill), "
        "fit a model that knows the times (uneven), or take the rows as they stand (ignore).",
    ),
    click.option(
        "--blank-rows",
        type=click.Choice(CHOICES["blank_rows"]),
        help="What a blank row means in a table without times.",
    ),
)

READING_KEYWORDS = tuple(field.name for field in fields(Reading) if not field.metadata)


def reading_options(command: Command) -> Command:
    """Add the options whose values, named in `READING_KEYWORDS`, make up a `Reading`."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
