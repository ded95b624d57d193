"""What the commands share: the options for data and outputs, and the notice about compiling."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import click
from numba.core import event

from kalmanlib._cli.groups import Job, Report, jobs_option, run_groups
from kalmanlib._errors import InputError
from kalmanlib._files.cells import NAMES_SHOWN
from kalmanlib._files.datasets import dataset_path
from kalmanlib._files.options import CHOICES, Reading
from kalmanlib._files.output import check_table_path, refuse_overwrite, write_table
from kalmanlib._files.periods import part_of_year
from kalmanlib._files.series import Series
from kalmanlib._files.tables import read_series

Command = TypeVar("Command", bound=Callable[..., Any])

# Each step is a row of output, which is held in memory.
_MAX_FORECAST = 10**6

_READING_OPTIONS = (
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
        "fit a continuous-time model (uneven), or take the rows as they stand (ignore).",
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
    for option in reversed(_READING_OPTIONS):
        command = option(command)
    return command


def data_options(command: Any) -> Any:
    """Add the data file, --example, and the options that say how to read the data."""
    example = click.option(
        "--example",
        type=click.Choice(["nile", "well_log"]),
        help="Use example data; well_log is downloaded on first use.",
    )
    return click.argument("data", required=False)(example(reading_options(jobs_option(command))))


def result_options(command: Any) -> Any:
    """Add --forecast, --output and --plot."""
    for option in (
        click.option("--plot", metavar="FILE", help="Draw the result: .png, .pdf or .svg."),
        click.option(
            "-o",
            "--output",
            metavar="FILE",
            help="Write .csv, .tsv, .xlsx or .parquet; - for the screen.",
        ),
        click.option(
            "--forecast",
            type=click.IntRange(0, _MAX_FORECAST),
            default=0,
            metavar="N",
            help="Add N steps of forecast with 95% intervals.",
        ),
    ):
        command = option(command)
    return command


def check_result_paths(table: str | None, plot: str | None, *inputs: str) -> None:
    """Refuse a table or a picture that could not be written."""
    check_outputs([table, plot], *inputs)
    check_table_path(table or "-")
    if plot:
        from kalmanlib._statespace.drawing import check_picture_path

        check_picture_path(plot)


def write_result(report: Report, output: str | None, plots: list[str]) -> list[str]:
    """Write the table. Returns the report's lines, and those on what was written."""
    lines = list(report.lines)
    if output and report.table is not None:
        write_table(report.table, output)
        lines += [f"Wrote {output}"] if output != "-" else []
    if plots:
        lines.append(
            f"Wrote {plots[0]}" if len(plots) == 1 else f"Drew each group as in {plots[0]}"
        )
    return lines


def data_path(data: str | None, example: str | None) -> str:
    """The path of the data file or of the example; exactly one of them must be given."""
    if (data is None) == (example is None):
        raise click.UsageError("give a data file (or - for standard input), or --example nile")
    return data if data is not None else str(dataset_path(str(example)))


def read_data(path: str, options: dict[str, Any]) -> list[Series]:
    """Read the file as one series, or as one for each group of --by."""
    return read_series(path, Reading(**{key: options[key] for key in READING_KEYWORDS}))


def run_job(job: Job, data: list[Series], jobs: int | None, scheduler: str | None = None) -> Report:
    """Do a command's work on the one series, or on every group."""
    return run_groups(job, data, jobs, scheduler) if data[0].group else job(data[0])


def check_outputs(outputs: Iterable[str | None], *inputs: str) -> None:
    """Refuse, before any work, an output that is an input, lacks its folder or is named twice."""
    seen = set()
    for output in outputs:
        if output is None or output == "-":
            continue
        refuse_overwrite(output, *inputs)
        if not Path(output).parent.is_dir():
            raise InputError(f"cannot write {output}: its folder does not exist")
        # Many file systems take capitals and small letters for the same.
        if (name := str(Path(output).resolve()).lower()) in seen:
            raise InputError(f"{output} is named for two outputs")
        seen.add(name)


def columns_hint(series: Series) -> str:
    """The columns that were read, and how to read others."""
    names = series.variables
    listed = ", ".join(names[:NAMES_SHOWN]) + (", ..." if len(names) > NAMES_SHOWN else "")
    if series.suggested_by:
        return f"{listed}: the times repeat, so give --by {series.suggested_by}, and see --columns"
    if series.options.columns:
        return f"{listed}: change --columns"
    is_yearly = sum(part_of_year(name) is not None for name in names) in (4, 12)
    is_yearly |= names == [f"y{j}" for j in range(1, 13)]
    stack = "; if each row is a year of one series, give --stack" if is_yearly else ""
    return f"{listed}: choose with --columns{stack}"


def require_one_column(data: list[Series], family: str) -> None:
    """Refuse data with several observed variables, since the families describe one."""
    for series in data:
        if len(series.variables) > 1:
            if len(series.frame) == 1 and len(data) == 1:
                raise InputError("the data has a single row; put each time on a line of its own")
            raise InputError(f"{family} fits one series, but the data has {columns_hint(series)}")


class _CompileNotice(event.Listener):
    is_announced = False

    def on_start(self, _: Any) -> None:
        if not self.is_announced:
            self.is_announced = True
            click.echo("Compiling this filter; later runs will find it in the cache...", err=True)

    def on_end(self, _: Any) -> None:
        pass


def announce_compiling() -> None:
    """Explain the wait, if this command has to compile anything."""
    listening = event.install_listener("numba:compile", _CompileNotice())
    click.get_current_context().with_resource(listening)
