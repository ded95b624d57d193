"""Standard output and standard error."""

import io
import sys

import click


def escape_unprintable() -> None:
    """A letter that the stream's code page lacks is written as an escape, and raises no error."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "backslashreplace":
            stream.reconfigure(errors="backslashreplace")


def say(kind: str, message: object) -> None:
    """A warning or an error, on one line."""
    click.echo(f"{kind}: {' '.join(str(message).split())}", err=True)
