"""What `kalmanlib filter` says about its result, with hints where the model looks wrong."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanlib._estimation.fit import FAMILIES, STRUCTURAL_FAMILIES
from kalmanlib._input.calendar import labels
from kalmanlib._input.checks import Array
from kalmanlib._linear.results import FilterResult, SmoothResult
from kalmanlib._statespace.matrices import deviations

# Rows, times or groups that are listed, and states: a summary fits on a screen.
SHOWN = 12
_STATES_SHOWN = 3
NOTE = "Note: "
ONE_SIDED = "are flagged on one side"

# A sensor's reading counts as an outlier if that is more likely than not.
_OUTLIER_PROBABILITY = 0.5
# With a larger weight in the last row, some sensor is still being followed.
_MIN_FOLLOWING_WEIGHT = 0.1
# More flags than this share, in enough rows to tell, are too many to be outliers.
_MAX_FLAGGED_SHARE, _MIN_ROWS_FOR_SHARE = 0.4, 20
# Some rules flag ordinary rows too. An outlier's innovation is over this many standard deviations.
_OUTLIER_SDS = 2.5
# A run of outliers on one side suggests a shift. Chance runs grow with log10 of the length.
_MIN_SHIFT_RUN, _SHIFT_RUN_PER_DECADE = 5, 1.5

# The usual seasonal periods: quarters, working days, days, months, hours and weeks.
_PERIODS = (4, 5, 7, 12, 24, 52)
# Innovations are winsorised at this many standard deviations, so that outliers hide no season.
_WINSOR_SDS = 2
# An autocorrelation needs this many cycles, observations and nonzero changes.
_MIN_CYCLES, _MIN_SEASONAL_ROWS, _MIN_CHANGES = 3, 13, 6
# It suggests a season if it is this large, and this many standard errors of white noise.
_MIN_AUTOCORRELATION, _AUTOCORRELATION_SDS = 0.4, 3.5


def summary(
    result: FilterResult | SmoothResult, table: pd.DataFrame, done: str, model: str
) -> list[str]:
    """The lines to print. `model` is the family or the file."""
    # The innovations are the filter's, but a smoother may have revised its flags.
    forward = result.filtered if isinstance(result, SmoothResult) else result
    forward = replace(forward, flagged=result.flagged)
    first, last = labels(table.index[[0, -1]])
    gaps = int(table.isna().to_numpy().sum())
    rows = f"{len(table):,} rows of {', '.join(map(str, table.columns))}, {first} to {last}"
    pairs = list(zip(result.mean[-1], deviations(result.cov[-1]), strict=True))
    state = ", ".join(f"{mean:.6g} (sd {sd:.4g})" for mean, sd in pairs[:_STATES_SHOWN])
    standardised = forward._standardised_innovations()
    return [
        f"{done}: {rows}" + (f", {gaps:,} missing" if gaps else ""),
        _flagged(forward, standardised),
        *_faulty_sensors(result.sensor_outlier_probability, table),
        f"Last state: {state}{', ...' if len(pairs) > _STATES_SHOWN else ''}",
        f"{'Gaussian' if result.jump_probability is None else 'Mixture'} log-likelihood: "
        f"{result.loglik:.8g}",
        *(NOTE + hint for hint in _hints(forward, standardised, model)),
    ]


def forecast_lines(limits: pd.DataFrame) -> list[str]:
    """The first rows of a forecast."""
    table = limits.head(SHOWN).to_string(float_format="{:.6g}".format)
    return ["Forecast, with 95% intervals:", table]


def _flagged(result: FilterResult, standardised: Array) -> str:
    """The line that lists the flagged rows; of many, those with the largest innovations."""
    flagged = np.flatnonzero(result.flagged)
    if len(flagged) <= SHOWN:
        return f"Flagged {len(flagged)}: {', '.join(labels(result.index[flagged])) or 'none'}"
    worst = flagged[np.argsort(-np.abs(standardised[flagged]).max(axis=1), kind="stable")[:SHOWN]]
    return (
        f"Flagged {len(flagged):,}, the worst first: {', '.join(labels(result.index[worst]))}, ..."
    )


def _faulty_sensors(probabilities: Array | None, table: pd.DataFrame) -> Iterator[str]:
    """A line for each of several sensors that has outliers."""
    if probabilities is None or table.shape[1] == 1:
        return
    for column, name in enumerate(table.columns):
        is_outlier = probabilities[:, column] > _OUTLIER_PROBABILITY
        if not is_outlier.any():
            continue
        observed = np.flatnonzero(table.iloc[:, column].notna())
        line = (
            f"  {name} is an outlier in {np.count_nonzero(is_outlier):,} of {len(observed):,} rows"
        )
        if (run := _final_run(is_outlier[observed])) > 1:
            (start,) = labels(table.index[[observed[-run]]])
            line += f", and in all since {start}"
        yield line


def _final_run(mask: Array) -> int:
    """The number of true values at the end of a mask."""
    others = np.flatnonzero(~mask)
    return len(mask) - 1 - int(others[-1]) if len(others) else len(mask)


def _hints(result: FilterResult, standardised: Array, model: str) -> Iterator[str]:
    """Sentences on patterns in the flags and standardised innovations that the model misses."""
    observed = np.flatnonzero(~np.isnan(result.innovation).all(axis=1))
    is_multivariate = standardised.shape[1] > 1
    remedy = "--method switching" if is_multivariate else "kalmanlib analyze"
    remedy += " tells outliers from shifts"
    is_switching = result.jump_probability is not None
    if is_switching and is_multivariate and result.weight[-1] > _MIN_FOLLOWING_WEIGHT:
        return  # the faulty sensors have been named, and the others carry on
    if len(observed) >= _MIN_ROWS_FOR_SHARE:
        share = result.flagged[observed].mean()
        if share > _MAX_FLAGGED_SHARE:
            cause = "the model or its prior may not suit them"
            yield f"{share:.0%} of the rows are flagged; {cause}, and {remedy}."
    is_outlier = result.flagged & (np.abs(standardised).max(axis=1) > _OUTLIER_SDS)
    if run := _final_run(is_outlier[observed]):
        rows = "row is" if run == 1 else f"{run:,} rows are"
        yield (
            f"the last {rows} flagged. If a shift has begun, the last state and any forecast "
            f"miss it; {remedy}."
        )
    if not is_multivariate:
        errors = standardised[:, 0]
        signs = np.where(is_outlier, np.sign(errors), 0)
        yield from _shift_hint(signs[observed], result.index[observed], model, remedy)
        yield from _season_hint(errors, result.flagged, len(observed), model)


def _shift_hint(signs: Array, times: pd.Index, model: str, remedy: str) -> Iterator[str]:
    """A sentence on a long run of outliers of one sign. `signs` is 0 in the other rows."""
    edges = np.flatnonzero(np.diff(signs, prepend=0, append=0))
    starts, stops = edges[:-1], edges[1:]
    lengths = np.where(signs[starts] != 0, stops - starts, 0)
    if not len(lengths):
        return
    if lengths.max() < max(_MIN_SHIFT_RUN, _SHIFT_RUN_PER_DECADE * np.log10(len(signs))):
        return
    longest = lengths.argmax()
    first, last = labels(times[[starts[longest], stops[longest] - 1]])
    cause = f"as after a level shift that the filter has lost; {remedy}"
    if starts[longest] == 0 and model not in FAMILIES:
        cause = (
            f"so the prior in {model} is stale: it describes another start. Set initial_mean "
            "near the first rows, or fit afresh with --model local-level"
        )
    yield f"all rows from {first} to {last} {ONE_SIDED}, {cause}."


def _season_hint(errors: Array, flagged: Array, count: int, model: str) -> Iterator[str]:
    """A sentence on a season in the standardised innovations, or only in the flagged ones."""
    winsorised = np.clip(errors, -_WINSOR_SDS, _WINSOR_SDS)
    flagged_signs = np.where(flagged, np.sign(errors), 0)
    if period := _seasonal_period(winsorised, count) or _seasonal_period(flagged_signs, count):
        family = "" if model in STRUCTURAL_FAMILIES else "--model local-level "
        yield f"the errors recur every {period} rows; try a fit with {family}--period {period}."


def _seasonal_period(errors: Array, count: int) -> int | None:
    """The usual period at which the differenced errors are most autocorrelated, if clearly.

    Differencing removes the autocorrelation of a drift or a shift. `count` rows are observed.
    """
    changes = np.diff(errors)
    periods = [p for p in _PERIODS if count >= max(_MIN_CYCLES * p, _MIN_SEASONAL_ROWS)]
    if not periods or np.count_nonzero(changes) < _MIN_CHANGES:
        return None
    lagged_products = [changes[period:] @ changes[:-period] for period in periods]
    threshold = max(_MIN_AUTOCORRELATION, _AUTOCORRELATION_SDS / len(changes) ** 0.5)
    is_clear = max(lagged_products) > threshold * (changes @ changes)
    return periods[np.argmax(lagged_products)] if is_clear else None
