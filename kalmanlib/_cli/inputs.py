"""What the commands share: the data, the outputs, and the notice about compiling."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import click
from numba.core import event

from kalmanlib._cli.groups import Job, Report, jobs_option, run_groups
from kalmanlib._cli.reading import READING_KEYWORDS, reading_options
from kalmanlib._errors import InputError
from kalmanlib._files.datasets import dataset_path
from kalmanlib._files.options import Reading
from kalmanlib._files.output import check_table_path, refuse_overwrite, write_table
from kalmanlib._files.periods import part_of_year
from kalmanlib._files.series import Series
from kalmanlib._files.tables import read_series


def data_options(command: Any) -> Any:
    """The data file or the example, and how to read it."""
    example = click.option(
        "--example",
        type=click.Choice(["nile", "well_log"]),
        help="Use example data; well_log is downloaded on first use.",
    )
    return click.argument("data", required=False)(example(reading_options(jobs_option(command))))


def result_options(command: Any) -> Any:
    """The forecast, the table and the picture."""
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
            type=click.IntRange(0, 10**6),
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
    """The one source that was given."""
    if (data is None) == (example is None):
        raise click.UsageError("give a data file (or - for standard input), or --example nile")
    return data if data is not None else str(dataset_path(str(example)))


def read_data(path: str, options: dict[str, Any]) -> list[Series]:
    """The one series, or the groups of --by."""
    return read_series(path, Reading(**{key: options[key] for key in READING_KEYWORDS}))


def run_job(job: Job, data: list[Series], jobs: int | None, scheduler: str | None = None) -> Report:
    """Do a command's work on the one series, or on every group."""
    return run_groups(job, data, jobs, scheduler) if data[0].group else job(data[0])


def check_outputs(outputs: Iterable[str | None], *inputs: str) -> None:
    """Refuse before the work, not after it."""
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


def choosing_columns(series: Series) -> str:
    """The columns that were read, and how to read others."""
    names = series.variables
    listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
    if series.telling:
        return f"{listed}: the times repeat, so give --by {series.telling}, and see --columns"
    if series.options.columns:
        return f"{listed}: change --columns"
    is_yearly = sum(part_of_year(name) is not None for name in names) in (4, 12)
    is_yearly |= names == [f"y{j}" for j in range(1, 13)]
    stack = "; if each row is a year of one series, give --stack" if is_yearly else ""
    return f"{listed}: choose with --columns{stack}"


def require_one_column(data: list[Series], family: str) -> None:
    """The families describe a single variable."""
    for series in data:
        if len(series.variables) > 1:
            if len(series.frame) == 1 == len(data):
                raise InputError("the data has a single row; put each time on a line of its own")
            raise InputError(
                f"{family} fits one series, but the data has {choosing_columns(series)}"
            )


class _CompileNotice(event.Listener):
    told = False

    def on_start(self, _: Any) -> None:
        if not self.told:
            self.told = True
            click.echo("Compiling this filter; later runs will find it in the cache...", err=True)

    def on_end(self, _: Any) -> None:
        pass


def announce_compiling() -> None:
    """Explain the wait, if this command has to compile anything."""
    listening = event.install_listener("numba:compile", _CompileNotice())
    click.get_current_context().with_resource(listening)
