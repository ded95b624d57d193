"""A reproduced table beside the printed one, as text cells, CSV and LaTeX."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from kalmanlib._studies.latex import ESCAPES

_LATEX = ESCAPES | {"≤": r"$\le$", "≥": r"$\ge$", "±": r"$\pm$"}
_GREEK = ("alpha", "gamma", "delta", "epsilon", "eta", "mu", "nu", "sigma", "psi")
_LATEX |= {letter: f"$\\{name}$" for letter, name in zip("αγδεημνσψ", _GREEK, strict=True)}


@dataclass(frozen=True)
class Table:
    name: str
    caption: str
    ours: pd.DataFrame
    printed: pd.DataFrame | None
    formats: str | Mapping[str, str]

    def __post_init__(self) -> None:
        if self.printed is not None:
            # Raises if a printed row or column has no counterpart and would be dropped.
            self.ours.loc[self.printed.index, self.printed.columns]
        self.cells()

    def cells(self) -> dict[str, Any]:
        """The header, and the rows as text. The first column holds the row labels."""
        printed = None if self.printed is None else self.printed.reindex_like(self.ours)
        return {
            "columns": [str(self.ours.index.name or ""), *map(str, self.ours.columns)],
            "ours": self._rows(self.ours),
            "printed": None if printed is None else self._rows(printed),
        }

    def csv(self) -> str:
        """Full precision; a printed column follows ours, with "(printed)" after its name."""
        columns = {}
        for name, column in self.ours.items():
            columns[name] = column
            if self.printed is not None and name in self.printed:
                columns[f"{name} (printed)"] = self.printed[name].reindex(self.ours.index)
        return pd.DataFrame(columns).to_csv(lineterminator="\n")

    def latex(self) -> str:
        """Our table, then the printed one. Needs no package."""
        cells = self.cells()
        parts = [_latex_table(self.caption, cells["columns"], cells["ours"])]
        if cells["printed"]:
            rows = [row for row in cells["printed"] if any(row[1:])]
            parts.append(_latex_table("The same, as printed.", cells["columns"], rows))
        return "\n".join(parts)

    def _rows(self, frame: pd.DataFrame) -> list[list[str]]:
        return [
            [str(label), *map(self._text, frame.columns, values)]
            for label, *values in frame.itertuples(name=None)
        ]

    def _text(self, column: str, value: Any) -> str:
        if isinstance(value, str):
            return value
        if pd.isna(value):
            return ""
        text = format(
            value, self.formats if isinstance(self.formats, str) else self.formats[column]
        )
        return text.removeprefix("-") if not text.strip("-0.") else text


def _latex_table(caption: str, columns: list[str], rows: list[list[str]]) -> str:
    def line(cells: list[str]) -> str:
        return " & ".join(map(_latex_text, cells)) + r" \\"

    def stacked(name: str) -> str:
        parts = [_latex_text(part) for part in textwrap.wrap(name, 12, break_long_words=False)]
        return r"\shortstack[r]{" + r"\\".join(parts) + "}" if len(parts) > 1 else "".join(parts)

    header = " & ".join(map(stacked, columns)) + r" \\"
    lines = [
        r"\begin{table}",
        r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
        rf"\caption{{{_latex_text(caption)}}}",
        rf"\begin{{tabular}}{{l{'r' * (len(columns) - 1)}}}",
        *(r"\hline", header, r"\hline", *map(line, rows), r"\hline"),
        r"\end{tabular}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _latex_text(text: str) -> str:
    escaped = text.translate(str.maketrans(_LATEX))
    return f"$-${escaped[1:]}" if text.startswith("-") else escaped
