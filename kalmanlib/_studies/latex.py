"""A study's summaries as a LaTeX table."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kalmanlib._input.checks import Array
from kalmanlib._studies.statistics import Summary

ESCAPES = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, these would be read as options of the \\ before them.
    "[": "{[}",
    "*": "{*}",
}
# Where no standard error says how many decimals count.
_USUAL_DECIMALS = 2
# A standard error below this share of the median one, as between two equal filters, adds no more.
_NEGLIGIBLE = 0.01
# From here on a number is written with a power of ten, so that a lost path cannot fill the page.
_LARGE = 1e6


def table(
    scenarios: Sequence[Any],
    filters: Sequence[Any],
    summary: Summary,
    printed: Array,
    is_incomplete: NDArray[np.bool_],
    decimals: int | None,
    comments: Sequence[str],
) -> str:
    """The arrays are (scenarios, filters). A scenario with `printed` values gets two columns."""
    decimals = _decimals_for(summary.standard_error) if decimals is None else decimals
    columns = [["", *map(_escaped, filters)]]
    for k, scenario in enumerate(scenarios):
        cells = zip(summary.value[k], summary.standard_error[k], is_incomplete[k], strict=True)
        columns.append([_escaped(scenario), *(_cell(*cell, decimals) for cell in cells)])
        if not np.isnan(printed[k]).all():
            columns.append(["printed", *(_as_printed(value, printed) for value in printed[k])])
    heading, *rows = (" & ".join(row) + r" \\" for row in zip(*columns, strict=True))
    lines = [f"% {_one_line(comment)}" for comment in comments]
    lines += [rf"\begin{{tabular}}{{l{'r' * (len(columns) - 1)}}}", r"\hline", heading, r"\hline"]
    lines += [*rows, r"\hline"]
    if is_incomplete.any():
        note = r"$^\dagger$ Without the paths on which a filter failed."
        lines.append(rf"\multicolumn{{{len(columns)}}}{{l}}{{{note}}} \\")
    return "\n".join([*lines, r"\end{tabular}", ""])


def _one_line(text: Any) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())


def _escaped(name: Any) -> str:
    return _one_line(name).translate(str.maketrans(ESCAPES))


def _decimals_for(standard_errors: Array) -> int:
    """Enough for the first digit of the smallest standard error."""
    known = standard_errors[np.isfinite(standard_errors) & (standard_errors > 0)]
    if not known.size:
        return _USUAL_DECIMALS
    smallest = max(known.min(), _NEGLIGIBLE * np.median(known))
    return max(-math.floor(math.log10(smallest)), 0)


def _cell(value: float, standard_error: float, is_incomplete: bool, decimals: int) -> str:
    text = _number(value, decimals)
    if math.isfinite(standard_error):
        text += f" ({_number(standard_error, decimals)})"
    return text + r"$^\dagger$" if is_incomplete else text


def _as_printed(value: float, all_printed: Array) -> str:
    """With as many decimals as the published table has."""
    known = all_printed[~np.isnan(all_printed)]
    fractions = (np.format_float_positional(each).partition(".")[2] for each in known)
    return _number(value, max(map(len, fractions)))


def _number(value: float, decimals: int) -> str:
    if math.isnan(value):
        return "--"
    if math.isinf(value):
        return r"$\infty$" if value > 0 else r"$-\infty$"
    if abs(value) >= _LARGE:
        mantissa, exponent = f"{value:.2e}".split("e")
        return rf"${mantissa} \times 10^{{{int(exponent)}}}$"
    return f"{value:z.{decimals}f}".replace("-", "$-$")
