"""The entry point: finds subcommands, and turns errors and warnings into single lines."""

import gc
import importlib
import os
import sys
import warnings
from typing import Any

import click

from kalmanlib._cli.messages import escape_unprintable, print_message
from kalmanlib._errors import InputError
from kalmanlib._version import __version__

# Loaded on demand, so that a command pays only for its own imports.
_COMMANDS = ("analyze", "calibrate", "cite", "compile", "filter", "fit", "r", "track")
# The shell's convention: 128 plus the number of SIGINT.
_INTERRUPTED_STATUS = 130


def _plugins() -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {entry.name: entry for entry in entry_points(group="kalmanlib.commands")}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return sorted({*_COMMANDS, *_plugins()})

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in _COMMANDS:
            return importlib.import_module(f"kalmanlib._cli.{cmd_name}").command
        plugin = _plugins().get(cmd_name)
        return plugin.load() if plugin else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="kalmanlib", message="%(prog)s %(version)s")
def cli() -> None:
    """Robust Kalman and particle filtering."""


def run() -> None:
    """The console script."""
    status = main()
    # Spares the exit a collection over everything that Numba and pandas have loaded.
    gc.freeze()
    sys.exit(status)


def main(arguments: list[str] | None = None) -> int:
    """Run the command and return its exit status."""
    escape_unprintable()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.showwarning = lambda message, *_, **__: print_message("warning", message)
            return cli.main(arguments, prog_name="kalmanlib", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as request:
        click.echo(request.format_message())
        return 0
    except click.ClickException as error:
        print_message("error", error.format_message())
        return error.exit_code
    except BrokenPipeError:
        # Keeps the interpreter from complaining when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, OSError) as error:
        print_message("error", error)
        return 1
    except MemoryError:
        print_message("error", "out of memory")
        return 1
    except click.Abort:
        print_message("error", "interrupted")
        return _INTERRUPTED_STATUS
