"""Warnings and errors as single lines, in the data's own times and the command's own words."""

import io
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from kalmanlib._errors import InputError, SpacingWarning, silenced

if TYPE_CHECKING:
    import pandas as pd


def escape_unprintable() -> None:
    """Make the standard streams write a letter that their code page lacks as an escape."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")


def print_message(kind: str, message: object) -> None:
    """Print a warning or an error to standard error, on one line."""
    click.echo(f"{kind}: {' '.join(str(message).split())}", err=True)


@contextmanager
def reworded_messages(table: "pd.DataFrame") -> Iterator[list[warnings.WarningMessage]]:
    """Hold back the library's messages about a table, and then give each once, reworded.

    The block may remove warnings from the list.
    """
    # Imported here, so that --version and --help do not wait for pandas.
    import pandas as pd

    from kalmanlib._input.calendar import labels

    def time(match: re.Match[str]) -> str:
        step = int(match[1])
        is_dated = 1 <= step <= len(table) and not isinstance(table.index, pd.RangeIndex)
        return labels(table.index[[step - 1]])[0] if is_dated else match[0]

    def reworded(message: object) -> str:
        text = re.sub(r"\bt = (\d+)", time, str(message))
        text = text.replace("Switching and RLSIO", "kalmanlib analyze and --method rlsio")
        text = text.replace("use Switching", "use --method switching")
        text = re.sub(r"^(exog|period|harmonics|order)\b", r"--\1", text)
        text = re.sub(r"\bseasonal_order\b", "--seasonal-order", text)
        return re.sub("^y ", lambda _: f"column {', '.join(map(str, table.columns))} ", text)

    caught: list[warnings.WarningMessage] = []
    try:
        # The reader has said all there is to say about the times.
        with warnings.catch_warnings(record=True) as caught, silenced(SpacingWarning):
            yield caught
    except InputError as error:
        raise InputError(reworded(error)) from None
    finally:
        for text, category in {reworded(w.message): w.category for w in caught}.items():
            warnings.warn(text, category, stacklevel=1)
