"""`kalmanlib fit`."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import pandas as pd

from kalmanlib._cli import inputs
from kalmanlib._cli.families import (
    FAMILY_KEYWORDS,
    FitInput,
    family_options,
    fit_family,
    read_fit_input,
    standard_error_text,
)
from kalmanlib._cli.groups import Report, group_path
from kalmanlib._cli.messages import reworded_messages
from kalmanlib._estimation.fit import FAMILIES
from kalmanlib._estimation.fitted import Fit
from kalmanlib._estimation.summary import intervention_lines
from kalmanlib._files.models import model_text
from kalmanlib._files.output import write_standard_output, write_table
from kalmanlib._files.series import Series
from kalmanlib._input.calendar import labels
from kalmanlib._output.atomic import write_text


@click.command("fit")
@click.option("--model", type=click.Choice(FAMILIES), default=FAMILIES[0], show_default=True)
@family_options
@click.option("-o", "--output", metavar="FILE", help="Write the model file; - for the screen.")
@click.option("--plot", metavar="FILE", help="Draw the residuals: .png, .pdf or .svg.")
@inputs.data_options
def command(
    data: str | None,
    example: str | None,
    model: str,
    output: str | None,
    plot: str | None,
    **options: Any,
) -> None:
    """Estimate a model for the series in DATA, robustly unless told otherwise.

    With --by, -o NAME.toml writes a model file for each group, and any other -o a table of the
    estimates. The exit status is 1 if a search does not converge, or a group cannot be handled.
    """
    path = inputs.data_path(data, example)
    is_table = bool(output and options["by"] and Path(output).suffix.lower() != ".toml")
    inputs.check_result_paths(output if is_table else None, plot, path)
    inputs.check_outputs([output, plot], path)
    inputs.announce_compiling()
    all_series = inputs.read_data(path, options)
    inputs.require_one_column(all_series, model)
    files = [group_path(output, series) for series in all_series] if output and not is_table else []
    inputs.check_outputs(files + [group_path(plot, series) for series in all_series if plot], path)
    fitting = {key: options[key] for key in FAMILY_KEYWORDS}
    job = _Fitting(model, fitting, model_file=output if files else None, plot=plot)
    report = inputs.run_job(job, all_series, options["jobs"])
    lines = report.lines
    if output and is_table and report.table is not None:
        write_table(report.table.droplevel(-1), output)
        lines.append(f"Wrote {output}")
    if output != "-":
        click.echo("\n".join(lines))
    if not report.succeeded:
        click.get_current_context().exit(1)


@dataclass(frozen=True)
class _Fitting:
    """The work on one series."""

    family: str
    fitting: dict[str, Any]
    model_file: str | None
    plot: str | None

    def __call__(self, series: Series) -> Report:
        sample = read_fit_input(series)
        with reworded_messages(sample.y):
            result, lines = fit_family(sample, self.family, **self.fitting)
            summary = result.summary()
        errors = ", ".join(
            f"{name} {standard_error_text(result, name)}" for name in result.parameters
        )
        kind = "Gaussian" if result.outlier_share is None else "Robust"
        lines += [
            f"  standard errors: {errors}",
            f"{kind} log-likelihood: {result.loglik:.8g}",
            f"AIC: {result.aic:.8g}",
            f"BIC: {result.bic:.8g}",
        ]
        comments = [*lines, *intervention_lines(result), *self._scope(sample, result)]
        lines += ["", *summary._body.splitlines()]
        if self.model_file:
            text = model_text(result.model, comments)
            if self.model_file == "-":
                write_standard_output([text])
            else:
                write_text(path := group_path(self.model_file, series), text)
                lines.append(f"Wrote {path}")
        if self.plot:
            title = f"{series.title or Path(series.source).name}: {self.family}"
            result.plot_diagnostics(path := group_path(self.plot, series), title=title)
            lines.append(f"Wrote {path}")
        share = {} if result.outlier_share is None else {"outlier_share": result.outlier_share}
        row: dict[str, Any] = {
            **result.parameters,
            **share,
            "loglik": result.loglik,
            "converged": result.converged,
        }
        row["aic"] = result.aic
        row |= {f"coefficient_{name}": value for name, value in result.coefficients.items()}
        row |= {f"se_{name}": value for name, value in result.standard_errors.items()}
        row["bic"] = result.bic
        if result._interventions is not None:
            found = result.interventions
            dates = labels(sample.y.index[found["position"]])
            row["interventions"] = "; ".join(map("{} at {}".format, found["kind"], dates))
        return Report(lines, pd.DataFrame([row]), succeeded=result.converged)

    def _scope(self, sample: FitInput, result: Fit) -> Iterator[str]:
        """Comments for the model file, on the data to which it applies."""
        first, last = labels(sample.y.index[[0, -1]])
        yield f"The prior is for a series that begins at {first}."
        if result.model.horizon is not None:
            yield f"The model varies with time, and fits only these rows, up to {last}."
        if self.fitting["log"]:
            yield "It describes the logarithms, so filter with --log."
