"""`kalmanlib calibrate`."""

from typing import Any

import click
import numpy as np
import pandas as pd

from kalmanlib._cli import inputs
from kalmanlib._cli.methods import given_tuning, method_options
from kalmanlib._cli.summary import SHOWN
from kalmanlib._files.models import load_model
from kalmanlib._files.output import check_table_path, write_table
from kalmanlib._linear.schedules import calibrate_ric, calibrate_rls

# Each step is a row of a table, which is held in memory.
_MAX_STEPS = 10**7


@click.command("calibrate")
@click.option("--model", metavar="FILE", required=True, help="A model file.")
@method_options("rls", "rlsio", "ric")
@click.option(
    "--steps",
    type=click.IntRange(1, _MAX_STEPS),
    metavar="T",
    help="Times to calibrate.  [default: until the covariance settles]",
)
@click.option("-o", "--output", metavar="FILE", help="Write every step; - for the screen.")
def command(model: str, method: str, steps: int | None, output: str | None, **options: Any) -> None:
    """Find the clipping height b at each time, for an efficiency or a radius."""
    tuning = given_tuning(method, options)
    inputs.check_outputs([output], model)
    check_table_path(output or "-")
    inputs.announce_compiling()
    linear = load_model(model)
    if method == "ric":
        A, b = calibrate_ric(linear, steps=steps, **tuning)
        columns = {"b": b} | {f"A_{i + 1}_{j + 1}": A[:, i, j] for i, j in np.ndindex(A.shape[1:])}
    else:
        innovation = method == "rlsio"
        heights = calibrate_rls(linear, steps=steps, innovation_outliers=innovation, **tuning)
        columns = heights._asdict()
    table = pd.DataFrame(columns, index=pd.RangeIndex(1, len(columns["b"]) + 1, name="t"))
    if output:
        write_table(table, output)
    if output != "-":
        shown = table.reset_index()
        click.echo(shown.to_string(index=False, max_rows=SHOWN, float_format="{:.7g}".format))
        if steps is None and linear.horizon is None:
            click.echo(f"The covariance has settled: from t = {len(table)} on, the last row holds.")
