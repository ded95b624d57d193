"""`kalmanlib filter`."""

from pathlib import Path
from typing import Any

import click
import pandas as pd

from kalmanlib._cli import inputs
from kalmanlib._cli.methods import METHODS, build_rule, given_tuning, method_options
from kalmanlib._cli.summary import SHOWN, summary
from kalmanlib._errors import InputError
from kalmanlib._estimation.fit import FAMILIES
from kalmanlib._files.datasets import dataset_folder
from kalmanlib._files.models import load_model
from kalmanlib._files.output import write_table
from kalmanlib._frames import numbered_frame
from kalmanlib._linear.forecast import signal
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.results import FilterResult, SmoothResult


@click.command("filter")
@click.option(
    "--model",
    metavar="FILE|NAME",
    help=f"A model file, or a family to fit: {', '.join(FAMILIES)}.  [default: local-level]",
)
@inputs.family_options
@method_options("acm2", *(name for name in METHODS if name != "acm2"))
@click.option("--smooth", is_flag=True, help="Estimate each state from the whole series.")
@click.option(
    "--forecast",
    type=click.IntRange(0, 10**6),
    default=0,
    metavar="N",
    help="Add N steps of forecast with 95% intervals.",
)
@click.option("-o", "--output", metavar="FILE", help="Write .csv, .tsv or .xlsx; - for the screen.")
@click.option("--fitted", is_flag=True, help="Also write each observation and its estimate.")
@click.option("--plot", metavar="FILE", help="Draw the result: .png, .pdf or .svg.")
@inputs.data_options
def command(
    data: str | None,
    example: str | None,
    model: str | None,
    method: str,
    smooth: bool,
    forecast: int,
    output: str | None,
    fitted: bool,
    plot: str | None,
    **options: Any,
) -> None:
    """Filter the series in DATA, and list the rows that look like outliers."""
    path, tuning = inputs.data_path(data, example), given_tuning(method, options)
    rule = build_rule(method, tuning)
    fitting = {key: options[key] for key in ("period", "order", "classical")}
    fits = any(value is not None and value is not False for value in fitting.values())
    if model is None:
        model = str(dataset_folder() / f"{example}.toml") if example and not fits else FAMILIES[0]
    if model not in FAMILIES and not Path(model).exists():
        raise InputError(f"--model {model} is neither a file nor one of {', '.join(FAMILIES)}")
    if model not in FAMILIES and fits:
        raise click.UsageError("--period, --order and --classical do not apply to a model file")
    inputs.check_outputs([output, plot], path, model)
    if plot:
        from kalmanlib._drawing import check_picture_path

        check_picture_path(plot)

    inputs.announce_compiling()
    table = inputs.read_data(path, options)
    if model in FAMILIES:
        estimate, lines = inputs.fit_family(table, model, **fitting)
        linear = estimate.model
    else:
        linear, lines = _matching_model(model, table), []
    result = rule.smooth(linear, table) if smooth else rule.filter(linear, table)
    name = " ".join([method, *(f"{key}={value}" for key, value in tuning.items())])
    lines += summary(result, table, f"{'Smoothed' if smooth else 'Filtered'} with {name}")
    ahead = result.forecast(forecast).to_frame() if forecast else None
    if ahead is not None:
        limits = ahead.filter(regex="^(forecast|lower|upper)_").head(SHOWN)
        lines += ["Forecast, with 95% intervals:", limits.to_string(float_format="{:.6g}".format)]
    if output:
        write_table(_output_table(result, ahead, fitted), output)
    if plot:
        source = "standard input" if path == "-" else Path(path).name
        result.plot(plot, title=f"{source}: {name}", forecast=forecast)
    lines += [f"Wrote {file}" for file in (output, plot) if file and file != "-"]
    click.echo("\n".join(lines), err=output == "-")


def _matching_model(path: str, table: pd.DataFrame) -> LinearModel:
    model = load_model(path)
    if model.obs_dim != table.shape[1]:
        raise InputError(
            f"{path} observes {model.obs_dim} variable(s), but the data has {table.shape[1]} "
            f"({', '.join(map(str, table.columns))}); see --columns and --index"
        )
    return model


def _output_table(
    result: FilterResult | SmoothResult, ahead: pd.DataFrame | None, fitted: bool
) -> pd.DataFrame:
    table = result.to_frame()
    if fitted:
        blocks = {
            "observed": result._y[0],
            "fitted": signal(result.model, 0, result.mean, result.cov)[0],
        }
        table = pd.concat([table, numbered_frame(blocks, table.index)], axis=1)
    if ahead is None:
        return table
    return pd.concat([table, ahead.assign(flagged=False)]).rename_axis(table.index.name)
