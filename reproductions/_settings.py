"""An item's settings, and whether they are still those that its checks were written for.

A setting is a name in capitals that a script assigns at its top level. ``_settings.json`` records
their expressions as released. Only source text is compared, so no fault of the library can make an
item pass for modified.
"""

import ast
import json
from pathlib import Path
from typing import NamedTuple

RECORD = Path(__file__).with_name("_settings.json")
# These describe the script to the command and the tests; see `_catalogue`.
_NOT_SETTINGS = (
    "QUICK_CORE_SECONDS",
    "STANDARD_CORE_SECONDS",
    "PAPER_CORE_SECONDS",
    "SNAPSHOT_TOLERANCE",
)


class Change(NamedTuple):
    """A setting's expression in a script, which is None if it was deleted, and in the record."""

    name: str
    used: str | None
    original: str


def settings_in(source: str) -> dict[str, str]:
    """Each setting's expression, without comments or layout."""
    settings: dict[str, str] = {}
    for statement in ast.parse(source).body:
        match statement:
            case (
                ast.Assign(targets=[ast.Name(id=name)], value=value)
                | ast.AnnAssign(target=ast.Name(id=name), value=ast.expr() as value)
            ):
                if name.isupper() and not name.startswith("_") and name not in _NOT_SETTINGS:
                    settings[name] = ast.unparse(value)
            case ast.Assign() | ast.AugAssign():  # such as PATHS["quick"] = 50, or STEPS *= 2
                targets = (
                    statement.targets if isinstance(statement, ast.Assign) else [statement.target]
                )
                for name in settings.keys() & set().union(*map(_names_assigned, targets)):
                    settings[name] += f"; {ast.unparse(statement)}"
    return settings


def _names_assigned(target: ast.expr) -> set[str]:
    if isinstance(target, ast.Subscript | ast.Attribute):
        return _names_assigned(target.value)
    return {node.id for node in ast.walk(target) if isinstance(node, ast.Name)}


def changes(item_id: str, settings: dict[str, str]) -> list[Change]:
    """The recorded settings of an item that are different in `settings`."""
    recorded = json.loads(RECORD.read_text(encoding="utf-8")).get(item_id, {})
    return [
        Change(name, settings.get(name), original)
        for name, original in recorded.items()
        # Another version of Python may lay the same expression out differently.
        if settings.get(name) != ast.unparse(ast.parse(original, mode="eval"))
    ]
