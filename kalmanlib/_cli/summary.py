"""What `kalmanlib filter` says about its result, with hints where the model looks wrong."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from kalmanlib._estimation.fit import FAMILIES
from kalmanlib._input.calendar import labels
from kalmanlib._input.checks import Array
from kalmanlib._linear.results import FilterResult, SmoothResult
from kalmanlib._statespace.matrices import deviations

SHOWN = 12
NOTE, ONE_SIDED = "Note: ", "are flagged on one side"
_SHIFT_RUN = 5
_PERIODS = (4, 5, 7, 12, 24, 52)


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
    state = ", ".join(f"{mean:.6g} (sd {sd:.4g})" for mean, sd in pairs[:3])
    surprises = forward._standardised_innovations()
    return [
        f"{done}: {rows}" + (f", {gaps:,} missing" if gaps else ""),
        _flagged(forward, surprises),
        *_wild_sensors(result.sensor_outlier_probability, table),
        f"Last state: {state}{', ...' if len(pairs) > 3 else ''}",
        f"{'Gaussian' if result.jump_probability is None else 'Mixture'} log-likelihood: "
        f"{result.loglik:.8g}",
        *(NOTE + hint for hint in _hints(forward, surprises, model)),
    ]


def forecast_lines(limits: pd.DataFrame) -> list[str]:
    """The first rows of a forecast."""
    table = limits.head(SHOWN).to_string(float_format="{:.6g}".format)
    return ["Forecast, with 95% intervals:", table]


def _flagged(result: FilterResult, surprises: Array) -> str:
    flagged = np.flatnonzero(result.flagged)
    if len(flagged) <= SHOWN:
        return f"Flagged {len(flagged)}: {', '.join(labels(result.index[flagged])) or 'none'}"
    worst = flagged[np.argsort(-np.abs(surprises[flagged]).max(axis=1), kind="stable")[:SHOWN]]
    return (
        f"Flagged {len(flagged):,}, the worst first: {', '.join(labels(result.index[worst]))}, ..."
    )


def _wild_sensors(probabilities: Array | None, table: pd.DataFrame) -> Iterator[str]:
    if probabilities is None or table.shape[1] == 1:
        return
    for column, name in enumerate(table.columns):
        wild, seen = probabilities[:, column] > 0.5, table.iloc[:, column].notna()
        if not wild.any():
            continue
        rows = np.flatnonzero(seen)
        last = int(np.cumprod(wild[rows][::-1]).sum())
        since = f", and in all since {labels(table.index[[rows[-last]]])[0]}" * (last > 1)
        yield f"  {name} is wild in {wild.sum():,} of {len(rows):,} rows{since}"


def _hints(result: FilterResult, surprises: Array, model: str) -> Iterator[str]:
    seen = np.flatnonzero(~np.isnan(result.innovation).all(axis=1))
    remedy = "--method switching" if surprises.shape[1] > 1 else "kalmanlib analyze"
    remedy += " tells outliers from shifts"
    if result.jump_probability is not None and surprises.shape[1] > 1 and result.weight[-1] > 0.1:
        return  # the wild sensors have been named, and the others carry on
    if len(seen) >= 20 and (share := result.flagged[seen].mean()) > 0.4:
        doubt = "the model or its prior may not suit them"
        yield f"{share:.0%} of the rows are flagged; {doubt}, and {remedy}."
    wild = (result.flagged & (np.abs(surprises).max(axis=1) > 2.5))[seen]
    if last := int(np.cumprod(wild[::-1]).sum()):
        rows = "row is" if last == 1 else f"{last:,} rows are"
        yield (
            f"the last {rows} flagged. If a shift has begun, the last state and any forecast "
            f"miss it; {remedy}."
        )
    if surprises.shape[1] > 1:
        return
    signs = np.where(result.flagged & (np.abs(surprises[:, 0]) > 2.5), np.sign(surprises[:, 0]), 0)[
        seen
    ]
    edges = np.flatnonzero(np.diff(signs, prepend=0, append=0))
    lengths = np.diff(edges) * (signs[edges[:-1]] != 0)
    # In a long series, outliers also line up by chance.
    if len(lengths) and lengths.max() >= max(_SHIFT_RUN, 1.5 * np.log10(len(seen))):
        longest = lengths.argmax()
        start, end = labels(result.index[seen[[edges[longest], edges[longest + 1] - 1]]])
        cause = f"as after a level shift that the filter has lost; {remedy}"
        if edges[longest] == 0 and model not in FAMILIES:
            cause = (
                f"so the prior in {model} is stale: it describes another start. Set initial_mean "
                "near the first rows, or fit afresh with --model local-level"
            )
        yield f"all rows from {start} to {end} {ONE_SIDED}, {cause}."
    # A season shows in the errors at large, or only in the flags.
    for errors in (np.clip(surprises[:, 0], -2, 2), result.flagged * np.sign(surprises[:, 0])):
        if period := _period(errors, len(seen)):
            family = "" if model in FAMILIES and model != "ar" else "--model local-level "
            yield f"the errors recur every {period} rows; try a fit with {family}--period {period}."
            break


def _period(errors: Array, seen: int) -> int | None:
    # A season makes the changes recur; a drift or a shift does not.
    changes = np.diff(errors)
    periods = [period for period in _PERIODS if max(3 * period, 13) <= seen]
    if not periods or np.count_nonzero(changes) < 6:
        return None
    recurrence = [changes[period:] @ changes[:-period] for period in periods]
    clear = max(recurrence) > max(0.4, 3.5 / len(changes) ** 0.5) * (changes @ changes)
    return periods[np.argmax(recurrence)] if clear else None
