"""Every small change of an operator or a constant in a source file, each with a lasting name."""

import ast
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import CodeType
from typing import Any

_PAIRS = (
    (ast.Add, ast.Sub),
    (ast.Mult, ast.Div),
    (ast.BitAnd, ast.BitOr),
    (ast.And, ast.Or),
    (ast.Eq, ast.NotEq),
    (ast.Lt, ast.GtE),
    (ast.Gt, ast.LtE),
    (ast.Is, ast.IsNot),
)
_OPERATORS = {a: b for pair in _PAIRS for a, b in (pair, pair[::-1])}
_OPERATORS |= dict.fromkeys((ast.Pow, ast.FloorDiv, ast.Mod), ast.Mult)
_NAMES = {"min": "max", "max": "min", "minimum": "maximum", "maximum": "minimum"}
# Not mathematics: declarations, estimates of time, and the checks and messages for bad input.
_SKIPPED_FIELDS = {"annotation", "returns", "decorator_list", "bases"}
_SKIPPED_NAMES = re.compile(r"check_\w+|as_(number|count)|warn\w*|describe|enforce|choose|Tiered")
_TIMES = re.compile(r"seconds|_SECONDS_PER_\w+")
_TOKEN = re.compile(r"\d[\d.]*(?:e[+-]?\d+)?|\w+|[<>=!*/]=|\*\*|//|\s+|.")
_CONTEXT = 4  # words on each side


@dataclass(frozen=True)
class Mutant:
    """`key` names the function and quotes the code, so it outlasts moved lines."""

    key: str
    path: Path
    lines: range
    at_import: bool
    tree: ast.Module
    parent: ast.AST
    changes: dict[str, Any]

    def compile(self) -> CodeType:
        """The whole module, changed."""
        before = _change(self.parent, self.changes)
        try:
            return compile(ast.fix_missing_locations(self.tree), str(self.path), "exec")
        finally:
            _change(self.parent, before)


def mutants(path: Path, label: str) -> Iterator[Mutant]:
    tree, seen = ast.parse(path.read_bytes()), Counter[str]()

    def visit(node: ast.AST, shown: Any, scope: str, at_import: bool) -> Iterator[Mutant]:
        """`shown` is the statement to quote, or the head of a compound one."""
        if _is_skipped(node):
            return
        is_function = isinstance(node, ast.FunctionDef)
        if is_function or isinstance(node, ast.ClassDef):
            scope = f"{scope}.{node.name}"
        for changes in _changes(node):
            key = f"{scope}: {_quoted(shown, node, changes)}"
            seen[key] += 1
            if seen[key] > 1:
                key += f" #{seen[key]}"
            last = node.lineno if isinstance(node, ast.AugAssign) else node.end_lineno
            # Python may credit a constant to any line of its statement.
            first = getattr(shown, "lineno", node.lineno)
            lines = range(first, getattr(shown, "end_lineno", last) + 1)
            yield Mutant(key, path, lines, at_import, tree, node, changes)
        for field, value in ast.iter_fields(node):
            if field in _SKIPPED_FIELDS or (field == "test" and _only_complains(node)):
                continue
            for child in value if isinstance(value, list) else [value]:
                if isinstance(child, ast.AST):
                    head = isinstance(child, ast.stmt) or hasattr(node, "decorator_list")
                    head |= isinstance(node, ast.If | ast.For | ast.While | ast.With)
                    later = is_function and field == "body"
                    yield from visit(
                        child, child if head else shown, scope, at_import and not later
                    )

    return visit(tree, tree, label, True)


def _changes(node: ast.AST) -> Iterator[dict[str, Any]]:
    match node:
        case ast.BinOp(op=op) | ast.AugAssign(op=op) | ast.BoolOp(op=op) if type(op) in _OPERATORS:
            yield {"op": _OPERATORS[type(op)]()}
        case ast.Compare(ops=ops):
            for i, op in enumerate(ops):
                if type(op) in _OPERATORS:
                    yield {"ops": [*ops[:i], _OPERATORS[type(op)](), *ops[i + 1 :]]}
        case ast.UnaryOp(op=ast.USub()):
            yield {"op": ast.UAdd()}
        case ast.UnaryOp(op=op, operand=operand):
            yield {"operand": ast.UnaryOp(op, operand)}
        case ast.Constant(value=bool(value)):
            yield {"value": not value}
        case ast.Constant(value=int(value)):
            yield {"value": value + 1}
        case ast.Constant(value=float() | complex() as value):
            yield {"value": 1.1 * value if value.imag else float(f"{1.1 * value or 1:.6g}")}
        case ast.Name(id=name) if name in _NAMES:
            yield {"id": _NAMES[name]}
        case ast.Attribute(attr=name) if name in _NAMES:
            yield {"attr": _NAMES[name]}


def _change(node: ast.AST, changes: dict[str, Any]) -> dict[str, Any]:
    """Returns the changes that undo these."""
    before = {name: getattr(node, name) for name in changes}
    vars(node).update(changes)
    return before


def _quoted(shown: ast.AST, node: ast.AST, changes: dict[str, Any]) -> str:
    """For example ``radius / (1 {- => +} radius)``."""
    old = _TOKEN.findall(ast.unparse(shown))
    before = _change(node, changes)
    new = _TOKEN.findall(ast.unparse(shown))
    _change(node, before)
    head = tail = ""
    while old and new and old[0] == new[0]:
        head += new.pop(0)
        del old[0]
    while old and new and old[-1] == new[-1]:
        tail = new.pop() + tail
        del old[-1]
    head, tail = " ".join(head.split(" ")[-_CONTEXT:]), " ".join(tail.split(" ")[:_CONTEXT])
    return f"{head}{{{''.join(old)} => {''.join(new)}}}{tail}"


def _is_skipped(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return bool(_SKIPPED_NAMES.fullmatch(ast.unparse(node.func).rpartition(".")[2]))
    if isinstance(node, ast.keyword):
        return node.arg in ("kw_only", "repr")
    if isinstance(node, ast.FunctionDef):
        return bool(_SKIPPED_NAMES.fullmatch(node.name))
    return isinstance(node, ast.Raise | ast.Assert | ast.JoinedStr) or _is_estimate_of_time(node)


def _is_estimate_of_time(node: ast.AST) -> bool:
    """Does this statement only estimate a time, by which a loop is interpreted or compiled?"""
    return isinstance(node, ast.Assign) and bool(_TIMES.fullmatch(ast.unparse(node.targets[0])))


def _only_complains(node: ast.AST) -> bool:
    if not isinstance(node, ast.If):
        return False
    last = node.body[-1]
    return isinstance(last, ast.Raise) or (isinstance(last, ast.Expr) and _is_skipped(last.value))
