"""Find the items: every ``<paper>/<name>.py`` whose name has no leading underscore.

An item's script has

- a docstring, whose first line is its title;
- its settings, as names in capitals; see `_settings`;
- ``def reproduce(run: Run) -> None``, and a last line that calls `_script.main`;
- ``def study() -> Study``, if it compares filters' accuracy over many paths;
- ``QUICK_CORE_SECONDS`` and ``PAPER_CORE_SECONDS``, if it needs more than a few seconds of one core
  at that scale, and ``STANDARD_CORE_SECONDS`` if that is less than the paper's;
- ``SNAPSHOT_TOLERANCE``, if another CPU's rounding can move its numbers by more than 1e-6.

A paper's folder is named by its key in ``kalmanlib/_citing/references.toml``. Without one, the
docstring of its ``__init__.py`` is the citation.
"""

import ast
import importlib
import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType

from kalmanlib._citing.references import text, versions, works
from kalmanlib._errors import InputError
from kalmanlib._studies.study import Study

SCALES = ("quick", "standard", "paper")
_ROOT = Path(__file__).parent
# What a checkpoint's record of the versions stands for, and what only draws and tabulates.
_KNOWN_PACKAGES = {
    *("kalmanlib", "quantlets", "reproductions", "numpy", "scipy", "numba", "matplotlib", "pandas"),
    *sys.stdlib_module_names,
}
STAND_INS: dict[str, Path] = {}
"""By an item's id, the script that is running as a program in its place."""


@dataclass(frozen=True)
class Item:
    """One figure, table or quoted number of a paper."""

    paper: str
    name: str
    stand_in: Path | None = None

    @property
    def id(self) -> str:
        return f"{self.paper}/{self.name}"

    @property
    def path(self) -> Path:
        return self.stand_in or _ROOT / f"{self.id}.py"

    @property
    def shown_path(self) -> str:
        """From the package's folder, unless the script is a copy."""
        is_own = self.path.resolve() == (_ROOT / f"{self.id}.py").resolve()
        return f"reproductions/{self.id}.py" if is_own else str(self.path)

    @property
    def source(self) -> str:
        return decode_source(self.path.read_bytes())

    @property
    def has_study(self) -> bool:
        body = ast.parse(self.source).body
        return any(isinstance(node, ast.FunctionDef) and node.name == "study" for node in body)

    @property
    def imports_own_code(self) -> bool:
        """Is it a copy that imports a user's module, whose edits no checkpoint would notice?"""
        if self.stand_in is None:
            return False
        modules = []
        for node in ast.walk(ast.parse(self.source)):
            if isinstance(node, ast.Import):
                modules += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                modules.append(node.module or "")
        return any(module.partition(".")[0] not in _KNOWN_PACKAGES for module in modules)

    @property
    def title(self) -> str:
        return _docstring(self.path).partition("\n")[0].rstrip(".")

    @property
    def description(self) -> str:
        return " ".join(_docstring(self.path).partition("\n")[2].split())

    @property
    def citation(self) -> str:
        if self.paper in works():
            return " ".join(text(works()[key]) for key in versions(self.paper))
        return " ".join(_docstring(_ROOT / self.paper / "__init__.py").split())

    def load(self) -> ModuleType:
        name = f"reproductions.{self.paper}.{self.name}"
        if self.stand_in is None:
            return importlib.import_module(name)
        # The module's name seeds its replicates, so a copy takes the original's. It stays out of
        # sys.modules, so its functions reach the workers whole, with the copy's settings.
        module = ModuleType(name)
        module.__file__ = str(self.stand_in)
        exec(compile(self.source, self.stand_in, "exec"), vars(module))
        return module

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
    names = [(path.parent.name, path.stem) for path in _ROOT.glob("[a-z]*/[a-z]*.py")]
    items = [Item(paper, name, STAND_INS.get(f"{paper}/{name}")) for paper, name in names]
    return sorted(items, key=_natural_order)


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


def study(id: str) -> Study:
    """A paper's simulation experiment, with its settings and any printed values.

    The item of ``kalmanlib reproduce`` with this id runs the same study.

    Parameters
    ----------
    id : str
        For example ``"spangl2025/table1"``. Any other gets an error that lists those with a study.

    Returns
    -------
    Study
        At the paper scale. Its `replace` adds a filter or changes a setting.

    Examples
    --------
    >>> table1 = study("spangl2025/table1")
    >>> table1.paths, table1.steps, table1.printed["cKF"]["20%"]
    (400, 100, 1.23)
    """
    items = discover()
    for item in items:
        if item.id == id and item.has_study:
            return item.load().study()
    known = ", ".join(item.id for item in items if item.has_study)
    raise InputError(f"there is no study {id!r}; choose from {known}")


def _natural_order(item: Item) -> list[str | int]:
    return [int(part) if part.isdigit() else part for part in re.split(r"(\d+)", item.id)]


def _docstring(path: Path) -> str:
    # Parsed, not imported: listing stays quick, and a broken import fails one item alone.
    return ast.get_docstring(ast.parse(path.read_bytes())) or ""
