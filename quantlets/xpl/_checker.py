"""Find what would stop a script, without running it.

The checker is the evaluator with one more value, UNKNOWN. Literals, data files and what small
functions make of them are known. Random numbers, the quantlets' results and whatever a loop
changes are not. A loop's body is visited once, and both branches of an unknown condition are.
"""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

import quantlets
from kalmanlib._errors import InputError, warn
from quantlets.xpl import _limits as limits
from quantlets.xpl._builtins import find
from quantlets.xpl._evaluator import Evaluator
from quantlets.xpl._graphics import is_option, panel_of
from quantlets.xpl._masks import setmask
from quantlets.xpl._parser import root_of
from quantlets.xpl._python import check_model
from quantlets.xpl._runtime import Builtin, Procedure, Runtime
from quantlets.xpl._source import Node, Source, XplError, walk_all
from quantlets.xpl._values import UNKNOWN, Record, Value, from_python, matrix, shape_from, text

# These keep a check quick: larger arrays count as unknown, and further calls are not followed.
_KNOWN_ELEMENTS = 100_000
_FOLLOWED_STEPS = 20_000
_FOLLOWED_DEPTH = 20


class _TooMany(Exception):
    pass


def _known(*values: Any) -> bool:
    return all(value is not UNKNOWN for value in values)


def _small(value: Any) -> Any:
    return UNKNOWN if isinstance(value, np.ndarray) and value.size > _KNOWN_ELEMENTS else value


def _assigned(statements: Iterable[Node]) -> set[str]:
    targets = (node.parts[0] for node in walk_all(statements, "assign", "unpack"))
    return {
        root_of(t).text for one in targets for t in (one.parts if one.kind == "names" else [one])
    }


def _exported(procedures: Iterable[Node]) -> set[str]:
    calls = (call for call in walk_all(procedures, "call") if call.text == "putglobal")
    return {part.text.strip('"') for call in calls for part in call.parts}


def _blank(outputs: Sequence[str] | None) -> Value | None:
    """A result of which only the members' names are known."""
    if outputs is None or len(outputs) == 1:
        return UNKNOWN
    return Record(dict.fromkeys(outputs, UNKNOWN)) if outputs else None


def _merge(variables: dict[str, Value], other: dict[str, Value]) -> None:
    for name in variables.keys() | other.keys():
        if variables.get(name) is not other.get(name):
            variables[name] = UNKNOWN


class Checker(Evaluator):
    """One check of a script."""

    def __init__(self, runtime: Runtime) -> None:
        super().__init__(runtime, lambda _: None, limits.STEPS)
        self.found: dict[tuple[str, int, int], XplError] = {}
        self.visited: set[Node] = set()
        self.exports: dict[Source, set[str]] = {}
        self.active: list[Node] = []
        # Whether this place is reached for certain, and what earlier rounds of a loop may have set.
        self.is_certain = True
        self.carried: set[str] = set()
        # The effects that a call with an unknown name may have had on any name.
        self.unseen: set[str] = set()

    def problems(self) -> list[XplError]:
        """All that would stop a run. Faults in code that no run reaches are only warned of."""
        main = self.runtime.script
        with suppress(_TooMany):
            self.run(main.body)
            self._find_functions(main.loose_calls)
        stopping, self.found = self.found, {}
        with suppress(_TooMany):
            self._visit_the_rest()
        for key, error in sorted(self.found.items()):
            if key not in stopping:
                warn(f"not reached in a run: {error}")
        mistakes = [e for script in (main, *self.runtime.loaded.values()) for e in script.mistakes]
        errors = {str(error): error for error in (*mistakes, *stopping.values())}.values()
        return sorted(errors, key=lambda e: (e.file != main.source.name, e.file, e.line, e.column))

    def _visit_the_rest(self) -> None:
        main, self.is_certain = self.runtime.script, False
        for node in main.procedures.values():
            if node not in self.visited:
                arguments: list[Value] = [UNKNOWN] * len(node.parts[1].parts)
                self.unseen.add("putglobal")
                self._call_procedure(node, Procedure(node, main.source), arguments)
        calls = walk_all([*main.body, *main.procedures.values()], "call")
        self._find_functions(call for call in calls if call not in self.visited)

    def _find_functions(self, calls: Iterable[Node]) -> None:
        for call in calls:
            try:
                find(self.runtime, call)
            except InputError as error:
                if call.parts or "unknown function" in str(error):  # broken lines lack arguments
                    self._fail(call, error)

    def _fail(self, at: Node, problem: str | InputError) -> Value:
        error = problem if isinstance(problem, XplError) else self.source.error(at, str(problem))
        self.found.setdefault((error.file, error.line, error.column), error)
        if len(self.found) >= limits.PROBLEMS:
            raise _TooMany
        return UNKNOWN

    def _apply(self, at: Node, function: Callable[..., Any], *operands: Any) -> Any:
        if not _known(*operands):
            return UNKNOWN
        return _small(super()._apply(at, function, *operands))

    def _print(self, node: Node, value: Value) -> None:
        pass

    def _variable(self, node: Node) -> Value:
        runtime = self.runtime
        if "putglobal" in self.unseen and runtime.scope is runtime.globals:
            return UNKNOWN
        return super()._variable(node)

    def _assign(self, at: Node, target: Node, value: Value) -> None:
        if target.kind == "index" and value is UNKNOWN:
            self._value(target)  # its subscripts may still be out of range
        super()._assign(at, target, value)
        self.runtime.scope.unshared.clear()  # both branches of an `if` start from the same arrays

    def _execute(self, node: Node) -> None:
        # A line with a syntax error leaves a block without its condition, or a bare target.
        conditions = [part for part in node.parts if part.kind != "block"]
        blocks = [part.parts for part in node.parts if part.kind == "block"]

        def condition() -> Any:
            return self._condition(conditions[0]) if conditions else UNKNOWN

        if node.kind == "if":
            then, otherwise = [*blocks, ()][:2]
            if _known(holds := condition()):
                self.run(then if holds else otherwise)
            else:
                self._either(then, otherwise)
        elif node.kind in ("while", "do"):
            self._loop(node, condition, blocks[0])
        elif node.kind == "assign" and len(node.parts) == 1:
            self._assign(node, node.parts[0], UNKNOWN)
        else:
            super()._execute(node)

    def _either(self, then: Sequence[Node], otherwise: Sequence[Node]) -> None:
        scopes = (self.runtime.scope, self.runtime.globals)
        for name in self.carried:
            scopes[0].variables.setdefault(name, UNKNOWN)
        before = [dict(scope.variables) for scope in scopes]
        was_certain, self.is_certain = self.is_certain, False
        self.run(then)
        after = [scope.variables for scope in scopes]
        for scope, variables in zip(scopes, before, strict=True):
            scope.variables = variables
        self.run(otherwise)
        for scope, variables in zip(scopes, after, strict=True):
            _merge(scope.variables, variables)
        self.is_certain = was_certain

    def _loop(self, node: Node, condition: Callable[[], Any], body: Sequence[Node]) -> None:
        starts = True if node.kind == "do" else condition()
        if not starts:
            return
        variables, changed = self.runtime.scope.variables, _assigned(body)
        variables |= dict.fromkeys(changed & variables.keys(), UNKNOWN)
        self._forget_exports()
        outer = self.carried, self.is_certain
        if starts is UNKNOWN:  # it may first start in a later round of an outer loop
            variables |= dict.fromkeys(self.carried - variables.keys(), UNKNOWN)
        self.carried, self.is_certain = self.carried | changed, self.is_certain and _known(starts)
        self.run(body)
        self.runtime.scope.variables |= dict.fromkeys(changed, UNKNOWN)
        if _known(holds := condition()) and bool(holds) == (node.kind == "while"):
            self._fail(node, "this loop never ends: nothing in it changes its condition")
        self.carried, self.is_certain = outer

    def _forget_exports(self) -> None:
        """Whatever `putglobal` names may change in code that is not followed step by step."""
        for script in (self.runtime.script, *self.runtime.loaded.values()):
            if script.source not in self.exports:
                self.exports[script.source] = _exported(script.procedures.values())
            self.runtime.globals.variables |= dict.fromkeys(self.exports[script.source], UNKNOWN)

    def _call(self, node: Node, *, is_bare: bool = False) -> Value | None:
        self.visited.add(node)
        if "func" in self.unseen:  # any name may be a procedure by now
            return UNKNOWN
        return super()._call(node, is_bare=is_bare)

    def _call_procedure(self, at: Node, called: Procedure, arguments: list[Value]) -> Value | None:
        node = called.node
        is_spent = self.steps > _FOLLOWED_STEPS and node in self.visited
        if is_spent or node in self.active or len(self.active) == _FOLLOWED_DEPTH:
            self._forget_exports()
            return _blank(called.headings)
        self.visited.add(node)
        self.active.append(node)
        carried, self.carried = self.carried, set()
        result = super()._call_procedure(at, called, arguments)
        self.carried = carried
        self.active.pop()
        return result

    def _call_builtin(self, node: Node, builtin: Builtin, arguments: list[Value]) -> Value | None:
        name = "" if node.text in self.runtime.supplied else node.text
        rehearsal = builtin._replace(
            function=partial(self._rehearse, name, builtin), takes_runtime=False
        )
        result = super()._call_builtin(node, rehearsal, arguments)
        return _small(result) if _known(result) else _blank(builtin.outputs)

    def _rehearse(self, name: str, builtin: Builtin, *arguments: Value) -> Any:
        """Do as much of a call as is safe, and as its arguments allow."""
        runtime = self.runtime
        match name, arguments:
            case "write", (_, file, *_) if _known(file):
                runtime.folders.to_write(text(file, "the file name"), rehearsal=True)
            case "write" | "func" | "putglobal", _ if not _known(*arguments):
                self.unseen.add(name)
            case "read", (file,) if _known(file) and self._may_be_written(file):
                pass
            case "getglobal" | "existglobal" | "exist", _ if not self._is_settled(name, *arguments):
                pass
            case "error" | "warning", _ if not self.is_certain:
                pass
            case _ if builtin.is_safe and (name == "list" or _known(*arguments)):
                return builtin.function(*[runtime] * builtin.takes_runtime, *arguments)
            case "normal" | "uniform", _:
                shape_from(*filter(_known, arguments))
            case "setmask", (_, *words):
                setmask(from_python(0), *(w if _known(w) else from_python("points") for w in words))
            case "show" | "setgopt", (display, row, column, *options):
                for key in options[::2] if name == "setgopt" else ():
                    if _known(key):
                        is_option(key)
                if _known(display, row, column):
                    panel_of(display, row, column)
            case "gennorm" | "randbin", _:
                for argument in filter(_known, arguments):
                    matrix(argument)
            case _ if name in quantlets.__all__:
                pairs = zip(builtin.parameters, arguments, strict=False)
                check_model({parameter.name: value for parameter, value in pairs})
        return UNKNOWN

    def _may_be_written(self, file: Value) -> bool:
        folders = self.runtime.folders
        relative, _ = folders.relative(text(file, "the file name"))
        return "write" in self.unseen or relative in folders.written

    def _is_settled(self, function: str, name: Value) -> bool:
        """Whether it is known if the variable that `name` names is set, and to what."""
        if name is UNKNOWN or "putglobal" in self.unseen:
            return False
        scope = self.runtime.scope if function == "exist" else self.runtime.globals
        key = text(name, "the name")
        return key not in self.carried and scope.variables.get(key) is not UNKNOWN
