"""The `kalmanlib xpl` command."""

from pathlib import Path

import click

from kalmanlib._errors import InputError
from quantlets.xpl import _limits as limits
from quantlets.xpl import check, run


@click.command(short_help="Run an XploRe script.")
@click.argument("file", type=click.Path(dir_okay=False, path_type=Path))
@click.option(
    "--out",
    metavar="DIR",
    default=".",
    help="Folder for the pictures and for write().  [default: the current one]",
)
@click.option(
    "--data", metavar="DIR", help="Where read() and func() look after the script's own folder."
)
@click.option("--check", "only_check", is_flag=True, help="List what would stop a run; don't run.")
@click.option(
    "--max-steps",
    type=click.IntRange(1),
    default=limits.STEPS,
    show_default=True,
    metavar="N",
    help="Stop after this many statements.",
)
def xpl(file: Path, out: str, data: str | None, only_check: bool, max_steps: int) -> None:
    """Run the XploRe script FILE: print its values, and save each display as a PNG."""
    if only_check:
        problems = check(file, out=out, data=data)
        for problem in problems:
            click.echo(problem)
        if problems:
            raise InputError(f"{file} has {len(problems)} problem(s)")
        click.echo(f"{file}: no problems found")
        return
    result = run(
        file, out=out, data=data, max_steps=max_steps, echo=lambda text: click.echo(text, nl=False)
    )
    for path in result.files:
        click.echo(f"wrote {path}", err=True)
