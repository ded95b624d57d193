"""What `filter` and `fit` share: the data, the model family, and the notice about compiling."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from numba.core import event

from kalmanlib._cli.reading import READING_KEYWORDS, reading_options
from kalmanlib._errors import InputError
from kalmanlib._estimation.fit import Fit, fit
from kalmanlib._files.datasets import dataset_folder
from kalmanlib._files.output import refuse_overwrite
from kalmanlib._files.tables import read_table

if TYPE_CHECKING:
    import pandas as pd


def data_options(command: Any) -> Any:
    """The data file or the example, and how to read it."""
    example = click.option("--example", type=click.Choice(["nile"]), help="Use bundled data.")
    return click.argument("data", required=False)(example(reading_options(command)))


def family_options(command: Any) -> Any:
    """How to fit a named family."""
    for option in (
        click.option("--classical", is_flag=True, help="Fit by Gaussian maximum likelihood."),
        click.option("--order", type=int, help="Order of the family ar.  [default: 1]"),
        click.option("--period", type=int, help="Add seasonal effects to the level or trend."),
    ):
        command = option(command)
    return command


def data_path(data: str | None, example: str | None) -> str:
    """The one source that was given."""
    if (data is None) == (example is None):
        raise click.UsageError("give a data file (or - for standard input), or --example nile")
    return data if data is not None else str(dataset_folder() / f"{example}.csv")


def read_data(path: str, options: dict[str, Any]) -> "pd.DataFrame":
    """Read the table, taking its options out of `options`."""
    return read_table(path, **{key: options.pop(key) for key in READING_KEYWORDS})


def check_outputs(outputs: list[str | None], *inputs: str) -> None:
    """Refuse before the work, not after it."""
    files = [output for output in outputs if output not in (None, "-")]
    for position, output in enumerate(files):
        assert output is not None
        refuse_overwrite(output, *inputs)
        if not Path(output).parent.is_dir():
            raise InputError(f"cannot write {output}: its folder does not exist")
        if any(Path(output).resolve() == Path(str(other)).resolve() for other in files[:position]):
            raise InputError(f"{output} is named for two outputs")


def fit_family(
    table: "pd.DataFrame", family: str, period: int | None, order: int | None, classical: bool
) -> tuple[Fit, list[str]]:
    """Fit, and say what was fitted."""
    if table.shape[1] > 1:
        if len(table) == 1:
            raise InputError("the data has a single row; put each time on a line of its own")
        names = ", ".join(map(str, table.columns))
        raise InputError(
            f"{family} fits one series, but the data has {names}: choose with --columns"
        )
    try:
        result = fit(family, table, not classical, period=period, order=order)
    except InputError as error:
        raise InputError(
            re.sub("^y ", lambda _: f"column {table.columns[0]} ", str(error))
        ) from None
    how = "by Gaussian maximum likelihood" if result.outlier_share is None else "robustly"
    season = f" with period {period}" if period else ""
    estimates = ", ".join(f"{name} {value:.6g}" for name, value in result.parameters.items())
    if result.outlier_share is not None:
        estimates += f", outlier share {result.outlier_share:.1%}"
    state = "" if result.converged else " (NOT converged)"
    return result, [f"Fitted {family}{season} {how}{state}:", f"  {estimates}"]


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
