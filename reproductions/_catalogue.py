"""Find the items: every ``<paper>/<name>.py`` whose name has no leading underscore.

An item's script has

- a docstring, whose first line is its title;
- ``def reproduce(run: Run) -> None``;
- ``QUICK_CORE_SECONDS`` and ``PAPER_CORE_SECONDS``, if it needs more than a few seconds of one core
  at that scale, and ``STANDARD_CORE_SECONDS`` if that is less than the paper's;
- ``SNAPSHOT_TOLERANCE``, if another CPU's rounding can move its numbers by more than 1e-6.

A paper's folder is named by its key in ``kalmanlib/_citing/references.toml``. Without one, the
docstring of its ``__init__.py`` is the citation.
"""

import ast
import importlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from kalmanlib._citing.references import text, versions, works
from kalmanlib._errors import InputError

SCALES = ("quick", "standard", "paper")
_ROOT = Path(__file__).parent


@dataclass(frozen=True)
class Item:
    """One figure, table or quoted number of a paper."""

    paper: str
    name: str

    @property
    def id(self) -> str:
        return f"{self.paper}/{self.name}"

    @property
    def title(self) -> str:
        return _docstring(_ROOT / f"{self.id}.py").partition("\n")[0].rstrip(".")

    @property
    def description(self) -> str:
        return " ".join(_docstring(_ROOT / f"{self.id}.py").partition("\n")[2].split())

    @property
    def citation(self) -> str:
        if self.paper in works():
            return " ".join(text(works()[key]) for key in versions(self.paper))
        return " ".join(_docstring(_ROOT / self.paper / "__init__.py").split())

    def load(self) -> ModuleType:
        return importlib.import_module(f"reproductions.{self.paper}.{self.name}")

    def core_seconds(self, scale: str) -> float:
        """The rough cost that the script states."""
        try:
            stated = vars(self.load())
        except Exception:  # running the item will report it
            stated = {}
        quick = stated.get("QUICK_CORE_SECONDS", 2.0)
        paper = stated.get("PAPER_CORE_SECONDS", 2 * quick)
        standard = stated.get("STANDARD_CORE_SECONDS", paper)
        return {"quick": quick, "standard": standard, "paper": paper}[scale]


def discover() -> list[Item]:
    """Every item, by paper, with figure2 before figure10."""
    scripts = _ROOT.glob("[a-z]*/[a-z]*.py")
    return sorted((Item(path.parent.name, path.stem) for path in scripts), key=_natural_order)


def select(names: Sequence[str]) -> list[Item]:
    """The items with these ids or of these papers; all of them if there are no names."""
    items = discover()
    wanted = [name.rstrip("/") for name in names]
    for name in wanted:
        if not any(name in (item.id, item.paper) for item in items):
            siblings = [item.id for item in items if item.paper == name.partition("/")[0]]
            known = siblings or sorted({item.paper for item in items})
            raise InputError(f"there is no item or paper {name!r}; choose from {', '.join(known)}")
    return [item for item in items if not wanted or item.id in wanted or item.paper in wanted]


def _natural_order(item: Item) -> list[str | int]:
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", item.id)]


def _docstring(path: Path) -> str:
    # Parsed, not imported: listing stays quick, and a broken import fails one item alone.
    return ast.get_docstring(ast.parse(path.read_bytes())) or ""
