"""How the commands fit a named family: the options, the regressors and times, and the summary."""

import math
from typing import Any, NamedTuple

import click
import pandas as pd

from kalmanlib._errors import InputError, warn
from kalmanlib._estimation.fit import STRUCTURAL_FAMILIES, fit
from kalmanlib._estimation.fitted import Fit
from kalmanlib._estimation.interventions import KINDS
from kalmanlib._files.series import Series
from kalmanlib._linear.rules.switching import Switching

FAMILY_KEYWORDS = (
    "period",
    "harmonics",
    "order",
    "seasonal_order",
    "log",
    "jumps",
    "classical",
    "interventions",
    "intervention_kind",
)
# Two full days, which would show every hour if the data had them all.
_MIN_HOURLY_ROWS = 48


def _whole_numbers(context: Any, option: Any, text: str | None) -> int | tuple[int, ...] | None:
    """One number, or several with commas between them."""
    if text is None:
        return None
    try:
        numbers = tuple(int(part) for part in text.strip("()").split(","))
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is not a whole number, or several with commas between them"
        ) from None
    return numbers if len(numbers) > 1 else numbers[0]


_OPTIONS = (
    click.option(
        "--period",
        type=float,
        multiple=True,
        metavar="P",
        help="Add a season to the level or trend; repeat for several. With --spacing uneven, "
        "in days or in the unit of the times.",
    ),
    click.option(
        "--harmonics",
        type=int,
        multiple=True,
        metavar="N",
        help="Use a trigonometric season with N harmonics; once, or once for each --period.",
    ),
    click.option(
        "--order",
        callback=_whole_numbers,
        metavar="P|P,D,Q",
        help="The lags of the family ar, by default 1; or the order of arima, such as 0,1,1.",
    ),
    click.option(
        "--seasonal-order",
        callback=_whole_numbers,
        metavar="P,D,Q,S",
        help="The seasonal order of arima with its period, such as 0,1,1,12.",
    ),
    click.option(
        "--log", is_flag=True, help="Model the logarithm; results stay in the data's units."
    ),
    click.option("--jumps", is_flag=True, help="Allow for jumps of the state as well as outliers."),
    click.option(
        "--interventions",
        is_flag=True,
        help="Search for outliers, shifts, pulses and changes of slope, and fit with them.",
    ),
    click.option(
        "--intervention-kind",
        type=click.Choice(KINDS),
        multiple=True,
        help="Search for this kind only; repeat for several.",
    ),
    click.option("--classical", is_flag=True, help="Fit by Gaussian maximum likelihood."),
)


def family_options(command: Any) -> Any:
    """Add the options that `FAMILY_KEYWORDS` names."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


class FitInput(NamedTuple):
    """A series as `fit` takes it, with the regressors and times of its forecast."""

    y: pd.DataFrame
    exog: pd.DataFrame | None
    times: pd.Index | None
    future: dict[str, Any]
    """Keywords for `forecast`."""


def read_fit_input(series: Series, forecast: int = 0) -> FitInput:
    """Split a series into observations, regressors and times.

    With regressors, the rows to forecast are those after the last observation.
    """
    table = series.table()
    future = {}
    count = len(series.variables)
    is_uneven = series.options.spacing == "uneven"
    if series.regressors and forecast:
        end = len(table) - int(table.iloc[::-1, 0].notna().to_numpy().argmax())
        table, ahead = table.iloc[:end], table.iloc[end : end + forecast, count:]
        if len(ahead) < forecast:
            raise InputError(
                f"--forecast {forecast} needs the regressors' future values: end the table with "
                f"{forecast} row(s) that have them and leave {series.variables[0]} empty; "
                f"it has {len(ahead)}"
            )
        future = {"exog": ahead, "times": ahead.index if is_uneven else None}
    exog = table.iloc[:, count:] if series.regressors else None
    y = table.iloc[:, :count] if series.regressors else table
    return FitInput(y, exog, table.index if is_uneven else None, future)


def _check_period(index: Any, periods: tuple[float, ...]) -> None:
    """Warn of --period 24 on hourly data whose days have fewer rows, as with office hours."""
    if 24 in periods and index.dtype.kind == "M" and len(index) > _MIN_HOURLY_ROWS:
        hours = index.hour.nunique()
        if (
            1 < hours < 24
            and hours not in periods
            and index.normalize().value_counts().max() == hours
        ):
            warn(
                f"a day has {hours} rows here, not 24; give --period {hours} instead, or "
                "insert the nights with --spacing fill"
            )


def fit_family(
    sample: FitInput,
    family: str,
    period: tuple[float, ...],
    harmonics: tuple[int, ...],
    order: Any,
    seasonal_order: Any,
    log: bool,
    jumps: bool,
    classical: bool,
    interventions: bool,
    intervention_kind: tuple[str, ...],
) -> tuple[Fit, list[str]]:
    """Fit a family with the command's options. Returns the fit, and lines that describe it."""
    if jumps and classical:
        raise InputError("--jumps and --classical exclude each other")
    if jumps and (interventions or intervention_kind):
        raise InputError("--jumps and --interventions exclude each other")
    if sample.times is None:
        _check_period(sample.y.index, period)
    elif family not in STRUCTURAL_FAMILIES:
        raise InputError(f"--spacing uneven does not apply when the family is {family}")
    if jumps and family == "arima":
        raise InputError("--jumps and --method switching do not apply when the family is arima")
    result = fit(
        family,
        sample.y,
        robust=not classical,
        period=period or None,
        harmonics=harmonics or None,
        exog=sample.exog,
        times=sample.times,
        log=log,
        jumps=jumps,
        interventions=intervention_kind or interventions,
        order=order,
        seasonal_order=seasonal_order,
    )
    what = family
    if family == "arima":
        what += "".join(f"({','.join(map(str, each))})" for each in (order, seasonal_order) if each)
    if period:
        noun = "periods" if len(period) > 1 else "period"
        what += f" with {noun} {' and '.join(f'{p:g}' for p in period)}"
    if log:
        what += " to the logarithms"
    if sample.times is not None:
        what += " on uneven times"
        if sample.times.dtype.kind not in "iuf":
            what += " (in days)"
    how = "by Gaussian maximum likelihood" if result.outlier_share is None else "robustly"
    estimates = ", ".join(f"{name} {value:.6g}" for name, value in result.parameters.items())
    if result.outlier_share is not None:
        estimates += f", outlier share {result.outlier_share:.1%}"
    if isinstance(result.rule, Switching):
        estimates += (
            f", jump rate {result.rule.jump_rate:.2%}, burst rate {result.rule.burst_rate:.2%}"
        )
    state = "" if result.converged else " (NOT converged)"
    lines = [f"Fitted {what} {how}{state}:", f"  {estimates}"]
    for name, value in result.coefficients.items():
        error = standard_error_text(result, name)
        lines.append(f"  coefficient of {name} {value:.6g} (standard error {error})")
    return result, lines


def standard_error_text(result: Fit, name: str) -> str:
    """A standard error as text."""
    error = result.standard_errors[name]
    return "none" if math.isnan(error) else f"{error:.3g}"
