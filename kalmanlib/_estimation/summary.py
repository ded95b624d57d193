"""What a paper would report of a fit: as tables, and as text."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanlib._errors import InputError
from kalmanlib._estimation.interventions import CAVEAT
from kalmanlib._estimation.residual_tests import MIN_RESIDUALS, ResidualTest, residual_tests
from kalmanlib._input.checks import normal_quantile
from kalmanlib._linear.rules.switching import Switching

if TYPE_CHECKING:
    import pandas as pd

_LINE_WIDTH = 80
# A smaller p-value is printed as a bound, since the limiting distribution says little out there.
_LEAST_P_VALUE = 0.001
_HYPOTHESES = {
    "Ljung-Box": "autocorrelation",
    "Jarque-Bera": "normality",
    "variance ratio": "changing variance",
}


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """From `Fit.summary`. It prints as a report, and holds that report's tables."""

    estimates: "pd.DataFrame"
    """The ``estimate``, ``standard_error``, ``lower`` and ``upper`` limit, by name."""
    tests: "pd.DataFrame"
    """The ``statistic``, ``df`` and ``p_value`` by test; for several variables, by both."""
    _heading: str
    _body: str

    def __repr__(self) -> str:
        return f"{self._heading}\n\n{self._body}"


def summarise(fit: Any, level: float, lags: int | None) -> Summary:
    """See `Fit.summary`."""
    import pandas as pd

    quantile = normal_quantile(level)
    values = fit.parameters | fit.coefficients
    estimates = pd.DataFrame({"estimate": pd.Series(values, dtype=float)})
    estimates["standard_error"] = [fit.standard_errors.get(name, math.nan) for name in values]
    estimates["lower"] = estimates["estimate"] - quantile * estimates["standard_error"]
    estimates["upper"] = estimates["estimate"] + quantile * estimates["standard_error"]
    tests, test_notes = _tests(fit, lags)

    sections = [
        [*_estimate_lines(estimates, level)],
        [*intervention_lines(fit)],
        [*_test_lines(tests), *test_notes],
    ]
    body = "\n\n".join("\n".join(lines) for lines in sections if lines)
    return Summary(estimates, tests, "\n".join(_heading(fit)), body)


def _tests(fit: Any, lags: int | None) -> tuple["pd.DataFrame", list[str]]:
    """The table of tests, and lines that say what it leaves out."""
    import pandas as pd

    rows: dict[Any, ResidualTest] = {}
    try:
        residuals, is_rejected = fit._residuals_and_rejections()
    except InputError as error:
        notes = [f"The residuals are not tested: {error}."]
    else:
        if lags is not None and lags >= len(residuals):
            raise InputError(f"lags must be below the {len(residuals)} rows of y, got {lags}")
        columns = np.where(is_rejected[:, None], math.nan, residuals).T
        names = fit._data.names or ()
        if len(set(names)) < len(columns):
            names = [f"y{k + 1}" for k in range(len(columns))]
        for name, column in zip(names, columns, strict=True):
            for test, result in residual_tests(column, lags).items():
                rows[(name, test) if len(columns) > 1 else test] = result
        notes = []
        if len(rows) < len(columns) * len(_HYPOTHESES):
            notes.append(f"The tests need {MIN_RESIDUALS} residuals that are not all equal.")
        if rows and (rejected := np.count_nonzero(is_rejected)):
            notes.append(f"The tests leave out {rejected} row(s) that the filter rejects.")
    table = pd.DataFrame([*rows.values()], pd.Index([*rows]), columns=ResidualTest._fields)
    return table, [line for note in notes for line in textwrap.wrap(note, _LINE_WIDTH)]


def _heading(fit: Any) -> Iterator[str]:
    facts = [f"{fit._method} for {fit._family}" if fit._family else fit._method]
    if fit._data is not None:
        facts.append(f"{np.count_nonzero(fit._data.seen)} observations")
        if fit._data.log:
            facts.append("in logarithms")
    yield ", ".join(facts)
    if not fit.converged:
        yield "The search did NOT converge."
    criteria = {"Log-likelihood": fit.loglik, "AIC": fit.aic, "BIC": fit.bic}
    yield ", ".join(f"{name} {_number(value, '.2f')}" for name, value in criteria.items())
    # Only `fit` estimates these rates. The other estimators are given their rule.
    if isinstance(rule := fit.rule, Switching) and fit.evaluations is None:
        # A fit that was stored before `Switching` knew bursts has no rate of them.
        bursts = "" if rule.burst_rate is None else f", burst rate {rule.burst_rate:.2%}"
        yield f"Outlier share {rule.outlier_rate:.1%}, jump rate {rule.jump_rate:.2%}{bursts}"
    elif fit.outlier_share is not None:
        width = "" if fit.outlier_width is None else f", outlier width {fit.outlier_width:.3g}"
        yield f"Outlier share {fit.outlier_share:.1%}{width}"


def _estimate_lines(estimates: "pd.DataFrame", level: float) -> Iterator[str]:
    if estimates.empty:
        return
    percent = f"{100 * level:g}%"
    rows = [["", "estimate", "std. error", f"lower {percent}", f"upper {percent}"]]
    for name, estimate, error, lower, upper in estimates.itertuples():
        rows.append([name, _number(estimate), _number(error), _number(lower), _number(upper)])
    yield from _aligned(rows, text_columns=1)
    if estimates["standard_error"].isna().any():
        yield "A dash: the estimate is at a bound, or its standard error is unknown."


def intervention_lines(fit: Any) -> Iterator[str]:
    """The table of a fit's interventions; nothing if there was no search."""
    from kalmanlib._input.calendar import labels

    if (found := fit._interventions) is None:
        return
    if not found.positions:
        yield "The search found no intervention."
        return
    columns = {"intervention": found.kinds}
    if fit._data is not None and fit._data.index is not None:
        columns["date"] = labels(fit._data.index[list(found.positions)])
    text_columns = len(columns)
    columns["position"] = [str(position) for position in found.positions]
    columns["size"] = [_number(size) for size in found.sizes]
    columns["std. error"] = [_number(error) for error in found.standard_errors]
    yield from _aligned([[*columns], *zip(*columns.values(), strict=True)], text_columns)
    yield CAVEAT


def _test_lines(tests: "pd.DataFrame") -> list[str]:
    rows = [["test of the residuals", "statistic", "df", "p-value"]]
    for key, statistic, df, p_value in tests.itertuples():
        variable, test = (f"{key[0]}: ", key[1]) if isinstance(key, tuple) else ("", key)
        shown = f"<{_LEAST_P_VALUE}" if p_value < _LEAST_P_VALUE else _number(p_value, ".3f")
        name = f"{variable}{_HYPOTHESES[test]} ({test})"
        rows.append([name, _number(statistic, ".4g"), str(df), shown])
    return _aligned(rows, text_columns=1) if len(tests) else []


def _number(value: float, style: str = ".6g") -> str:
    return "-" if math.isnan(value) else format(value, style)


def _aligned(rows: Sequence[Sequence[str]], text_columns: int) -> list[str]:
    """Lines in which the first `text_columns` are flush left, and the numbers flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if k < text_columns else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    ]
