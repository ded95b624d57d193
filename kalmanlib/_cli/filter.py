"""`kalmanlib filter`."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from kalmanlib._cli import inputs
from kalmanlib._cli.families import FAMILY_KEYWORDS, family_options, fit_family, read_fit_input
from kalmanlib._cli.groups import Report, group_path
from kalmanlib._cli.messages import reworded_messages
from kalmanlib._cli.methods import METHODS, build_rule, given_tuning, method_options
from kalmanlib._cli.summary import ONE_SIDED, forecast_lines, summary
from kalmanlib._errors import InputError, RejectionWarning
from kalmanlib._estimation.fit import FAMILIES
from kalmanlib._estimation.fitted import FittedSeries, given_model
from kalmanlib._estimation.summary import intervention_lines
from kalmanlib._files.datasets import dataset_folder
from kalmanlib._files.models import load_model
from kalmanlib._files.series import Series
from kalmanlib._input.labels import numbered_frame
from kalmanlib._linear.model import LinearModel
from kalmanlib._linear.rule import Rule
from kalmanlib._linear.rules.switching import Switching


@click.command("filter")
@click.option(
    "--model",
    metavar="FILE|NAME",
    help=f"A model file, or a family to fit: {', '.join(FAMILIES)}.  [default: local-level]",
)
@family_options
@method_options("acm2", *(name for name in METHODS if name != "acm2"))
@click.option("--smooth", is_flag=True, help="Estimate each state from the whole series.")
@inputs.result_options
@click.option("--fitted", is_flag=True, help="Also write each observation and its estimate.")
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
    """Filter the series in DATA, and list the rows that look like outliers.

    With --by, the exit status is 1 if any group could not be handled.
    """
    path = inputs.data_path(data, example)
    tuning = given_tuning(method, options)
    rule = build_rule(method, tuning)
    fitting = {key: options[key] for key in FAMILY_KEYWORDS}
    given = [key for key in (*fitting, "exog") if options[key] not in (None, ())]
    fits = [f"--{key}" for key in given if options[key] is not False]
    is_uneven = options["spacing"] == "uneven"
    if model is None:
        is_ready = example == "nile" and not fits and not is_uneven and method != "switching"
        model = str(dataset_folder() / f"{example}.toml") if is_ready else FAMILIES[0]
    if model not in FAMILIES and not Path(model).exists():
        raise InputError(f"--model {model} is neither a file nor one of {', '.join(FAMILIES)}")
    if model not in FAMILIES and set(fits) - {"--log"}:
        raise click.UsageError(
            "--period, --harmonics, --order, --seasonal-order, --exog, --jumps, --interventions, "
            "--intervention-kind and --classical do not apply to a model file"
        )
    inputs.check_result_paths(output, plot, path, model)
    inputs.announce_compiling()
    all_series = inputs.read_data(path, options)
    if model in FAMILIES:
        inputs.require_one_column(all_series, model)
    linear = None if model in FAMILIES else _matching_model(model, all_series)
    if is_uneven and linear is not None and linear.horizon is None:
        raise InputError(f"--spacing uneven needs a family to fit: {model} assumes equal steps")
    # States alone are not in the data's units.
    has_interventions = bool(options["interventions"] or options["intervention_kind"])
    fitted |= bool(options["log"] or options["exog"] or has_interventions)
    plots = [group_path(plot, series) for series in all_series] if plot else []
    inputs.check_outputs([output, *plots], path, model)
    fitting["jumps"] |= method == "switching" and not (options["classical"] or has_interventions)
    name = " ".join([method, *(f"{key}={value}" for key, value in tuning.items())])
    job = _Filtering(
        model=model,
        linear=linear,
        fitting=fitting,
        rule=rule,
        tuning=tuning,
        name=name,
        smooth=smooth,
        forecast=forecast,
        tabulate=bool(output),
        fitted=fitted,
        plot=plot,
    )
    report = inputs.run_job(job, all_series, options["jobs"])
    click.echo("\n".join(inputs.write_result(report, output, plots)), err=output == "-")
    if not report.succeeded:
        click.get_current_context().exit(1)


@dataclass(frozen=True)
class _Filtering:
    """The work on one series. `linear` is the model of a file; a family is fitted each time."""

    model: str
    linear: LinearModel | None
    fitting: dict[str, Any]
    rule: Rule
    tuning: dict[str, Any]
    name: str
    smooth: bool
    forecast: int
    tabulate: bool
    fitted: bool
    plot: str | None

    def __call__(self, series: Series) -> Report:
        sample = read_fit_input(series, self.forecast)
        with reworded_messages(sample.y) as messages:
            if self.linear is None:
                estimate, lines = fit_family(sample, self.model, **self.fitting)
                lines += intervention_lines(estimate)
            else:
                estimate, lines = given_model(self.linear, sample.y, self.fitting["log"]), []
            rule = self.rule
            if isinstance(rule, Switching) and isinstance(estimate.rule, Switching):
                rule = replace(estimate.rule, **self.tuning)
            result = (estimate.smooth if self.smooth else estimate.filter)(rule=rule)
            done = f"{'Smoothed' if self.smooth else 'Filtered'} with {self.name}"
            if self.fitting["log"]:
                done += " on the log scale"
            lines += summary(result.states, sample.y, done, self.model)
            if any(ONE_SIDED in line for line in lines):  # the note says the same
                messages[:] = [
                    warning for warning in messages if warning.category is not RejectionWarning
                ]
            forecast = result.forecast(self.forecast, **sample.future) if self.forecast else None
            ahead = forecast.to_frame() if forecast else None
        if ahead is not None:
            lines += forecast_lines(ahead.filter(regex="^(forecast|lower|upper)_"))
        if self.plot:
            title = f"{series.title or Path(series.source).name}: {self.name}"
            result.plot(group_path(self.plot, series), title=title, forecast=forecast or 0)
        return Report(lines, _output_table(result, ahead, self.fitted) if self.tabulate else None)


def _matching_model(path: str, all_series: list[Series]) -> LinearModel:
    """Load a model file, and check that it observes as many variables as each series has."""
    model = load_model(path)
    for series in all_series:
        if not series.error and model.obs_dim != series.frame.shape[1]:
            raise InputError(
                f"{path} observes {model.obs_dim} variable(s), but the data has "
                f"{series.frame.shape[1]}, {inputs.columns_hint(series)}, or see --index"
            )
    return model


def _output_table(result: FittedSeries, ahead: pd.DataFrame | None, fitted: bool) -> pd.DataFrame:
    table = result.states.to_frame()
    if fitted:
        observed = result._data.observed
        blocks = {"observed": observed, "fitted": result.signal.reshape(observed.shape)}
        table = pd.concat([table, numbered_frame(blocks, table.index)], axis=1)
    if ahead is None:
        return table
    return pd.concat([table, ahead.assign(flagged=False)]).rename_axis(table.index.name)
