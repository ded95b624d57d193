"""The `kalmanlib r` command."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import click

from kalmanlib._errors import InputError

_R_FOLDER = Path(__file__).absolute().parents[1] / "robkalman" / "r"
_BRIDGE = _R_FOLDER / "robKalman.R"
# The shell's convention for a process that a signal ended: this plus the signal's number.
_SIGNAL_STATUS = 128


def _print_bridge(context: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        click.echo(_BRIDGE)
        context.exit()


def _rscript() -> str:
    """The program Rscript, on the PATH or else under R_HOME."""
    found = shutil.which("Rscript")
    if found is None and "R_HOME" in os.environ:
        found = shutil.which("Rscript", path=Path(os.environ["R_HOME"], "bin"))
    if found is None:
        raise InputError(
            "Rscript is not on the PATH: install R and its package reticulate, for example with "
            "`conda install -c conda-forge r-base r-reticulate`"
        )
    return found


def _encoding_options(script: Path) -> list[str]:
    """R stops at a Latin-1 letter, which old scripts have, unless it is told the encoding."""
    try:
        script.read_text(encoding="utf-8")
    except UnicodeDecodeError:
        return ["--encoding=latin1"]
    return []


@click.command(
    "r",
    short_help="Run a robKalman script in R.",
    context_settings={"allow_interspersed_args": False},
)
@click.argument("file", type=click.Path(exists=True, dir_okay=False))
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
@click.option("--quirks", is_flag=True, help="Give the numbers of robKalman 2.0, defects included.")
@click.option(
    "--bridge",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_print_bridge,
    help="Print the path of the file to source() in an R session, and exit.",
)
@click.pass_context
def command(context: click.Context, file: str, arguments: tuple[str, ...], quirks: bool) -> None:
    """Run the R script FILE as Rscript does, with kalmanlib in place of the package robKalman.

    The script gets the ARGUMENTS, and its exit status is the command's. It needs R and the R
    package reticulate.
    """
    environment = os.environ | {
        "R_PROFILE_USER": str(_R_FOLDER / "profile.R"),
        "KALMANLIB_R_USER_PROFILE": os.environ.get("R_PROFILE_USER", ""),
        "KALMANLIB_R_BRIDGE": str(_BRIDGE),
        "KALMANLIB_R_PYTHON": sys.executable,
        # After FILE it is ours too, or the script would quietly run without it.
        "KALMANLIB_R_QUIRKS": "TRUE" if quirks or "--quirks" in arguments else "FALSE",
    }
    for_script = [argument for argument in arguments if argument != "--quirks"]
    # Rscript would take a name that begins with a dash for an option.
    script = os.path.join(os.curdir, file) if file.startswith("-") else file
    status = subprocess.call(
        [_rscript(), *_encoding_options(Path(file)), script, *for_script], env=environment
    )
    context.exit(status if status >= 0 else _SIGNAL_STATUS - status)
