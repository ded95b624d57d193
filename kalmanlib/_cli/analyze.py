"""`kalmanlib analyze`."""

import json
import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click
import pandas as pd

from kalmanlib._analysis.report.cautions import on_forecast
from kalmanlib._analysis.result import MAX_FORECAST_STEPS, Analysis, analyze_timeline
from kalmanlib._analysis.timeline import calendar_of, lay_out
from kalmanlib._cli import inputs
from kalmanlib._cli.families import read_fit_input
from kalmanlib._cli.groups import Report, group_path
from kalmanlib._cli.messages import reworded_messages
from kalmanlib._cli.summary import NOTE, SHOWN, forecast_lines
from kalmanlib._errors import KalmanlibWarning, silenced
from kalmanlib._files.output import write_standard_output
from kalmanlib._files.series import Series
from kalmanlib._input.calendar import is_time, labels

_JSON_FORMAT = 1


@click.command("analyze")
@click.option("--trend/--no-trend", default=None, help="Whether the level has a slope.")
@click.option(
    "--period",
    type=click.FloatRange(0),
    multiple=True,
    metavar="P",
    help="The season's period, or 0 for none; repeat for several. In rows, or on uneven times "
    "in days or the unit of the times.",
)
@click.option("--log/--no-log", default=None, help="Whether to model the logarithm.")
@inputs.result_options
@click.option(
    "--components",
    metavar="FILE",
    help="Write the trend, the seasons and the other parts to FILE. --plot then shows them too.",
)
@click.option(
    "--mean", is_flag=True, help="On the log scale, give means in place of medians, for totals."
)
@click.option("--json", "as_json", is_flag=True, help="Print the findings as JSON.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the groups of --by on this Dask cluster.")
@inputs.data_options
def command(
    data: str | None,
    example: str | None,
    forecast: int,
    output: str | None,
    plot: str | None,
    components: str | None,
    mean: bool,
    as_json: bool,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Tell the outliers from the shifts in the series in DATA, and say what happened.

    The trend, the season and the scale are chosen unless you give them. With --by, the exit
    status is 1 if any group could not be handled.
    """
    path = inputs.data_path(data, example)
    screen = {"--json": as_json, "-o -": output == "-", "--components -": components == "-"}
    if len(to_screen := [name for name in screen if screen[name]]) > 1:
        raise click.UsageError(f"{to_screen[0]} and {to_screen[1]} would both write to the screen")
    if scheduler is not None and not options["by"]:
        raise click.UsageError("--scheduler shares out the groups of --by, so it needs --by")
    if forecast > MAX_FORECAST_STEPS:
        raise click.UsageError(
            f"--forecast {forecast} is past the limit of {MAX_FORECAST_STEPS:,} steps for analyze"
        )
    inputs.check_result_paths(output, plot, path)
    inputs.check_result_paths(components, None, path)
    inputs.announce_compiling()
    all_series = inputs.read_data(path, options)
    inputs.require_one_column(all_series, "analyze")
    plots = [group_path(plot, series) for series in all_series] if plot else []
    inputs.check_outputs([output, components, *plots], path)
    choices = {
        "trend": options["trend"],
        "period": options["period"] or None,
        "log": options["log"],
    }
    job = _Analyzing(
        choices, forecast, tabulate=bool(output), components=bool(components), plot=plot, mean=mean
    )
    report = inputs.run_job(job, all_series, options["jobs"], scheduler)
    lines = inputs.write_result(report, output, plots)
    lines = inputs.write_result(Report(lines, report.components), components, [])
    if as_json:
        document = {"format": _JSON_FORMAT, "series": report.records}
        write_standard_output([json.dumps(document, indent=1, allow_nan=False), "\n"])
    else:
        click.echo("\n".join(lines), err=bool(to_screen))
    if not report.succeeded:
        click.get_current_context().exit(1)


@dataclass(frozen=True)
class _Analyzing:
    """The work on one series."""

    choices: dict[str, Any]
    forecast: int
    tabulate: bool
    components: bool
    plot: str | None
    mean: bool

    def __call__(self, series: Series) -> Report:
        if series.options.spacing == "check" and _is_uneven(series):
            series = replace(series, options=replace(series.options, spacing="uneven"))
        y, exog, times, future = read_fit_input(series, self.forecast)
        with reworded_messages(y):
            timeline = lay_out(y, exog, times, reads_index=series.options.spacing != "ignore")
            progress = not series.group and sys.stderr.isatty()
            analysis = analyze_timeline(timeline, **self.choices, progress=progress)
            forecast = None
            if self.forecast:
                forecast = analysis.forecast(self.forecast, **future, mean=self.mean)
        cautions = analysis.cautions
        table = ahead = None
        if forecast:
            cautions += on_forecast(analysis.cleaned, forecast.obs_mean[:, 0])
        cautions = [*map(_with_options, dict.fromkeys(cautions))]
        lines = analysis._lines(cautions)
        if series.group:  # only the first groups' summaries are shown, and no caution may get lost
            lines += [NOTE + caution for caution in cautions]
        if forecast:
            ahead = forecast.to_frame()[["forecast_1", "lower_1", "upper_1"]]
            ahead = ahead.set_axis(["forecast", "lower", "upper"], axis=1)
            lines += ["", *forecast_lines(ahead)]
            if len(ahead) > SHOWN:
                lines.append(f"and {len(ahead) - SHOWN:,} more rows; -o and --json have them all")
        if self.plot:
            title = series.title or Path(series.source).name
            path = group_path(self.plot, series)
            analysis.plot(path, title=title, forecast=forecast or 0, components=self.components)
        if self.tabulate:
            table = analysis.to_frame(mean=self.mean)
        if table is not None and ahead is not None:
            added = ahead.rename(columns={"forecast": "signal"}).assign(outlier=False, shift=False)
            table = pd.concat([table, added]).rename_axis(table.index.name)
        parts = analysis.components() if self.components else None
        record = _record(series, analysis, ahead) | {"cautions": cautions}
        return Report(lines, table, records=(record,), components=parts)


def _with_options(caution: str) -> str:
    """A caution with the arguments of `analyze` spelled as the command's options."""
    caution = re.sub(r"\b(trend|log)=False", r"--no-\1", caution)
    caution = re.sub(
        r"period=\[(.*?)\]", lambda m: f"period={m[1].replace(', ', ' period=')}", caution
    )
    return re.sub(
        r"\b(trend|log|period|exog|mean)=(True)?", r"--\1", re.sub(r"=(?=\d)", "= ", caution)
    )


def _is_uneven(series: Series) -> bool:
    """Whether the times of a series are distinct, and follow no calendar."""
    if not (series.is_timed and is_time(series.frame.index)):
        return False
    with silenced(KalmanlibWarning):
        index = replace(series, options=replace(series.options, spacing="uneven")).table().index
    return index.is_unique and calendar_of(index) is None


def _record(series: Series, analysis: Analysis, ahead: pd.DataFrame | None) -> dict[str, Any]:
    """The findings on one series, as --json prints them."""

    def rows(table: pd.DataFrame) -> list[dict[str, Any]]:
        known = table.notna() & ~table.isin([float("inf"), float("-inf")])
        plain = table.astype(object).where(known, None)
        plain.insert(0, "time", labels(table.index))
        if "last" in table:  # written together, so that both have the same form
            times = labels(table.index.append(pd.Index(table["last"])))
            plain["time"], plain["last"] = times[: len(table)], times[len(table) :]
        return plain.to_dict("records")

    model, fit = analysis._model, analysis.fit
    events = analysis.events()
    rule: Any = fit.rule

    def of_kind(kind: str) -> list[dict[str, Any]]:
        return rows(events[events["kind"] == kind].drop(columns="kind"))

    return {
        "group": series.group,
        "rows": len(analysis.signal),
        "model": {
            "trend": model.has_trend,
            "periods": model.periods,
            "log": model.log,
            "calendar_peaks": [
                {"name": name, "effect": size} for name, size in model.calendar_effects.items()
            ],
            "parameters": fit.parameters,
            "coefficients": fit.coefficients,
            "outlier_rate": rule.outlier_rate,
            "jump_rate": rule.jump_rate,
            "converged": fit.converged,
        },
        "shifts": of_kind("shift"),
        "outliers": rows(analysis._as_table(analysis._findings.outliers).drop(columns="kind")),
        "events": rows(events),
        "undecided": next(iter(of_kind("undecided")), None),
        "forecast": [] if ahead is None else rows(ahead),
    }
