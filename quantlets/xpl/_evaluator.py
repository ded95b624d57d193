"""Run a parsed script by walking its tree."""

import re
import warnings
from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import numpy as np

from kalmanlib._errors import InputError, KalmanlibWarning, warn
from quantlets.xpl import _limits as limits
from quantlets.xpl import _operators as operators
from quantlets.xpl import _values as values
from quantlets.xpl._builtins import CONSTANTS, find
from quantlets.xpl._effects import TAKE_A_NAME
from quantlets.xpl._masks import IN_PLACE
from quantlets.xpl._parser import root_of
from quantlets.xpl._printing import format_outputs, label, printed_size
from quantlets.xpl._runtime import Builtin, Procedure, Runtime, Scope
from quantlets.xpl._source import Node, XplError, unknown
from quantlets.xpl._values import UNKNOWN, Display, Record, Unset, Value, from_python

_MEETS_NAN = "a comparison or logical operator meets NaN and makes 0 or 1 of it; isNaN finds it"


def _text(literal: str) -> Value:
    return from_python(values.short(re.sub(r" *\n\s*", " ", literal[1:-1])))


def _unpacked(value: Value, count: int) -> list[Value]:
    members = list(value.values()) if isinstance(value, Record) else [value]
    if count > len(members):
        raise InputError(f"{count} names for {len(members)} value(s)")
    return members


class Evaluator:
    """One run of a script. Whatever can go wrong passes through `_apply` or `_fail`."""

    def __init__(self, runtime: Runtime, emit: Callable[[str], None], max_steps: int) -> None:
        self.runtime, self.emit, self.max_steps = runtime, emit, max_steps
        self.source = runtime.script.source
        self.steps = self.calls = self.printed = 0
        self.warned: set[tuple[str, int, str]] = set()

    def run(self, statements: Sequence[Node]) -> None:
        for node in statements:
            self._count_step(node)
            try:
                self._execute(node)
            except (MemoryError, RecursionError):
                self._fail(node, "this is too large or too deeply nested")

    def _fail(self, at: Node, problem: str | InputError) -> Value:
        if isinstance(problem, XplError):
            raise problem
        raise self.source.error(at, str(problem)) from getattr(problem, "__cause__", None)

    def _apply(self, at: Node, function: Callable[..., Any], *operands: Any) -> Any:
        try:
            return function(*operands)
        except InputError as error:
            return self._fail(at, error)

    def _warn(self, at: Node, message: str, category: type[Warning] = KalmanlibWarning) -> None:
        """Once for each line."""
        if (key := (self.source.name, at.line, message)) not in self.warned:
            self.warned.add(key)
            warn(self.source.locate(at, message), category)

    def _count_step(self, at: Node) -> None:
        self.steps += 1
        if self.steps > self.max_steps:
            self._fail(at, f"stopped after {self.max_steps:,} steps; --max-steps allows more")

    def _condition(self, node: Node) -> Any:
        self._count_step(node)
        return self._apply(node, values.scalar, self._value(node), "a condition")

    def _execute(self, node: Node) -> None:
        match node.kind, node.parts:
            case "assign", (target, expression):
                is_whole = target.kind != "index"
                self._assign(node, target, self._value(expression, may_be_unset=is_whole))
            case "unpack", (names, expression):
                value = self._value(expression, may_be_unset=True)
                members = self._apply(node, _unpacked, value, len(names.parts))
                for i, name in enumerate(names.parts):
                    self._assign(node, name, UNKNOWN if members is UNKNOWN else members[i])
            case "print", (expression,):
                is_call = expression.kind == "call"
                result = (
                    self._call(expression, is_bare=True) if is_call else self._value(expression)
                )
                if result is not None:
                    self._print(expression, result)
            case "if", (condition, then, *otherwise):
                if self._condition(condition):
                    self.run(then.parts)
                elif otherwise:
                    self.run(otherwise[0].parts)
            case "while", (condition, body):
                while self._condition(condition):
                    self.run(body.parts)
            case "do", (condition, body):
                self.run(body.parts)
                while not self._condition(condition):
                    self.run(body.parts)

    def _print(self, node: Node, value: Value) -> None:
        self.printed += printed_size(value)
        if self.printed > limits.PRINTED_ELEMENTS:
            self._fail(node, f"a script may print {limits.PRINTED_ELEMENTS:,} elements")
        while node.kind == "group":
            node = node.parts[0]
        names = find(self.runtime, node).headings if node.kind == "call" else ()
        self.emit(format_outputs(names or [label(node)], value))

    def _assign(self, at: Node, target: Node, value: Value) -> None:
        scope = self.runtime.scope
        if target.kind == "name":
            scope.variables[target.text] = value
            scope.unshared.discard(target.text)
            if isinstance(value, Display) and not value.name:
                value.name = target.text
            return
        base = target.parts[0]
        if target.kind in ("member", "nth_member"):
            record = self._value(base)
            name = self._member_name(target, record)
            self._assign(at, base, self._apply(at, values.with_member, record, name, value))
            return
        subscripts = self._subscripts(target)
        if base.kind == "name" and base.text in scope.unshared:
            self._apply(at, operators.store, scope.variables[base.text], value, *subscripts)
            return
        changed = self._apply(at, operators.replaced, self._value(base), value, *subscripts)
        self._assign(at, base, changed)
        if base.kind == "name":
            scope.unshared.add(base.text)

    def _member_name(self, node: Node, record: Value) -> Any:
        """The name of the member that ``L.name`` or ``L{i}`` stands for."""
        if node.kind == "member":
            return node.text
        return self._apply(node, values.member_name, record, self._value(node.parts[1]))

    def _subscripts(self, node: Node) -> list[Value | None]:
        return [None if part.kind == "all" else self._value(part) for part in node.parts[1:]]

    def _variable(self, node: Node) -> Value:
        name, variables = node.text, self.runtime.scope.variables
        if (value := variables.get(name)) is not None:
            return self._apply(node, values.readable, value) if type(value) is Unset else value
        if name in CONSTANTS:
            return from_python(CONSTANTS[name])
        message = unknown("variable", name, chain(CONSTANTS, variables))
        if name == "return":
            message += "; it is no keyword, and a procedure ends only at endp"
        if name in self.runtime.globals.variables:
            message = f'unknown variable {name!r}; a procedure needs getglobal("{name}") to see it'
        return self._fail(node, message)

    def _operate(self, node: Node, function: Callable[..., Value], *operands: Value) -> Value:
        if node.text in operators.TESTS and any(map(operators.has_nan, operands)):
            self._warn(node, _MEETS_NAN)
        return self._apply(node, function, node.text, *operands)

    def _value(self, node: Node, *, may_be_unset: bool = False) -> Value:
        match node.kind:
            case "name":
                self.runtime.scope.unshared.discard(node.text)
                return self._variable(node)
            case "number":
                return np.array(float(node.text), ndmin=2)
            case "binary":
                links = [node]
                while links[-1].parts[0].kind == "binary":
                    links.append(links[-1].parts[0])
                value = self._value(links[-1].parts[0])
                for link in reversed(links):
                    value = self._operate(link, operators.binary, value, self._value(link.parts[1]))
                return value
            case "index":
                base, subscripts = node.parts[0], self._subscripts(node)
                # Selecting makes a copy, so the variable stays unshared.
                value = self._variable(base) if base.kind == "name" else self._value(base)
                return self._apply(node, operators.select, value, *subscripts)
            case "call":
                if (result := self._call(node)) is None:
                    return self._fail(node, f"{node.text} gives no value to compute with")
                return result if may_be_unset else self._apply(node, values.readable, result)
            case "string":
                return self._apply(node, _text, node.text)
            case "column":
                return self._apply(node, operators.concatenate, "#", *map(self._value, node.parts))
            case "unary":
                return self._operate(node, operators.unary, self._value(node.parts[0]))
            case "transpose":
                return self._apply(node, operators.transpose, self._value(node.parts[0]))
            case "member" | "nth_member":
                record = self._value(node.parts[0])
                return self._apply(node, values.member, record, self._member_name(node, record))
            case _:
                return self._value(node.parts[0])

    def _name_argument(self, node: Node) -> Value:
        """A bare variable stands for its own name, unless it holds a text."""
        if node.kind != "name":
            return self._value(node)
        value = self.runtime.scope.variables.get(node.text)
        if value is not None and (value is UNKNOWN or values.is_one_text(value)):
            return self._value(node)
        return from_python(node.text)

    def _call(self, node: Node, *, is_bare: bool = False) -> Value | None:
        function = self._apply(node, find, self.runtime, node)
        is_ours = isinstance(function, Builtin) and node.text not in self.runtime.supplied
        evaluate = self._name_argument if is_ours and node.text in TAKE_A_NAME else self._value
        arguments = [evaluate(part) for part in node.parts]
        if function is UNKNOWN:
            return UNKNOWN
        if isinstance(function, Procedure):
            return self._call_procedure(node, function, arguments)
        result = self._call_builtin(node, function, arguments)
        is_in_place = is_ours and node.text in IN_PLACE
        if is_in_place and result is not None and root_of(node.parts[0]).kind == "name":
            self._assign(node, node.parts[0], result)
        elif is_in_place and is_bare:
            self._warn(node, f"{node.text} has no effect, since its first argument is no variable")
        return None if is_bare and (is_in_place or isinstance(result, Display)) else result

    def _call_builtin(self, node: Node, builtin: Builtin, arguments: list[Value]) -> Value | None:
        self.runtime.call = node
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                result = builtin.function(*[self.runtime] * builtin.takes_runtime, *arguments)
        except XplError as error:  # in a script that func loads
            return self._fail(node, error)
        except (InputError, OSError, np.linalg.LinAlgError, MemoryError) as error:
            named = InputError(f"{node.text}: {str(error) or 'out of memory'}")
            named.__cause__ = error.__cause__
            return self._fail(node, named)
        finally:
            for warning in caught:
                self._warn(node, str(warning.message), warning.category)
        if isinstance(result, tuple) and builtin.outputs:
            return Record(zip(builtin.outputs, map(from_python, result), strict=True))
        return result

    def _call_procedure(self, at: Node, called: Procedure, arguments: list[Value]) -> Value | None:
        runtime, (_, inputs, body) = self.runtime, called.node.parts
        if self.calls == limits.CALL_DEPTH:
            return self._fail(at, f"procedure calls are nested more than {limits.CALL_DEPTH} deep")
        scope = Scope({name.text: v for name, v in zip(inputs.parts, arguments, strict=False)})
        outer = runtime.scope, self.source, self.calls
        runtime.scope, self.source, self.calls = scope, called.source, self.calls + 1
        try:
            self.run(body.parts)
        finally:
            runtime.scope, self.source, self.calls = outer
        names = called.headings
        results = [scope.variables.get(name, Unset(called.node.text, name)) for name in names]
        if len(results) > 1:
            return self._apply(at, values.make_record, zip(names, results, strict=True))
        return results[0] if results else None
