"""Run a parsed script by walking its tree."""

import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from kalmanlib._errors import InputError, warn
from quantlets.xpl import _limits as limits
from quantlets.xpl import _operators as operators
from quantlets.xpl._builtins import CONSTANTS, Builtin, Runtime, builtins, wrong_count
from quantlets.xpl._parser import Script, root_of
from quantlets.xpl._printing import format_value, printed_size
from quantlets.xpl._source import Node, XplError, unknown
from quantlets.xpl._values import (
    Display,
    Masked,
    Record,
    Value,
    array,
    describe,
    from_python,
    make_record,
    scalar,
)


@dataclass
class Scope:
    """Variables. No other name shares an array in `unshared`, so it may be changed in place."""

    variables: dict[str, Value] = field(default_factory=dict)
    unshared: set[str] = field(default_factory=set)


def _label(node: Node) -> str:
    """The name under which an expression prints."""
    if node.kind == "member":
        return f"{_label(node.parts[0])}.{node.text}"
    if node.kind == "group":
        return _label(node.parts[0])
    return node.text if node.kind in ("name", "call") else "_tmp"


def _member(value: Value, name: str) -> Value:
    if not isinstance(value, Record):
        raise InputError(f"only a list has members, but this is {describe(value)}")
    if name not in value:
        raise InputError(f"{unknown('member', name, value)} (the list has {', '.join(value)})")
    return value[name]


class Evaluator:
    """One run of a script."""

    def __init__(
        self, script: Script, runtime: Runtime, emit: Callable[[str], None], max_steps: int
    ) -> None:
        self.script, self.runtime, self.emit, self.max_steps = script, runtime, emit, max_steps
        self.scope = self.globals = Scope()
        self.steps = self.calls = self.printed = 0
        self.warned: set[tuple[int, str]] = set()

    def run(self, statements: Sequence[Node]) -> None:
        for node in statements:
            try:
                self._count_step()
                self._execute(node)
            except XplError:
                raise
            except InputError as error:
                raise self.script.source.error(node, str(error)) from None

    def _count_step(self) -> None:
        self.steps += 1
        if self.steps > self.max_steps:
            raise InputError(f"stopped after {self.max_steps:,} steps; --max-steps allows more")

    def _holds(self, condition: Node) -> bool:
        self._count_step()
        try:
            return scalar(self._value(condition), "a condition") != 0
        except XplError:
            raise
        except InputError as error:
            raise self.script.source.error(condition, str(error)) from None

    def _execute(self, node: Node) -> None:
        match node.kind, node.parts:
            case "assign", (target, expression):
                self._assign(target, self._value(expression))
            case "unpack", (names, expression):
                value = self._value(expression)
                members = list(value.values()) if isinstance(value, Record) else [value]
                if len(names.parts) > len(members):
                    raise InputError(f"{len(names.parts)} names for {len(members)} value(s)")
                for name, member in zip(names.parts, members, strict=False):
                    self._assign(name, member)
            case "print", (expression,):
                self._print(expression)
            case "if", (condition, then, *otherwise):
                if self._holds(condition):
                    self.run(then.parts)
                elif otherwise:
                    self.run(otherwise[0].parts)
            case "while", (condition, body):
                while self._holds(condition):
                    self.run(body.parts)
            case "do", (condition, body):
                self.run(body.parts)
                while not self._holds(condition):
                    self.run(body.parts)

    def _print(self, node: Node) -> None:
        value = self._call(node) if node.kind == "call" else self._value(node)
        if value is not None:
            self.printed += printed_size(value)
            if self.printed > limits.PRINTED_ELEMENTS:
                raise InputError(f"a script may print {limits.PRINTED_ELEMENTS:,} elements")
            self.emit(format_value(_label(node), value))

    def _assign(self, target: Node, value: Value) -> None:
        scope = self.scope
        if target.kind == "name":
            scope.variables[target.text] = value
            scope.unshared.discard(target.text)
            if isinstance(value, Display) and not value.name:
                value.name = target.text
            return
        base = target.parts[0]
        if target.kind == "member":
            record = self._value(base)
            if not isinstance(record, Record):
                raise InputError(f"only a list has members, but this is {describe(record)}")
            self._assign(base, make_record({**record, target.text: value}.items()))
            return
        subscripts = self._subscripts(target)
        if base.kind == "name" and base.text in scope.unshared:
            operators.store(array(scope.variables[base.text]), subscripts, value)
            return
        old = self._value(base)
        data = array(old).copy()
        operators.store(data, subscripts, value)
        self._assign(base, Masked(data, old.look) if isinstance(old, Masked) else data)
        if base.kind == "name":
            scope.unshared.add(base.text)

    def _subscripts(self, node: Node) -> list[Value | None]:
        return [None if part.kind == "all" else self._value(part) for part in node.parts[1:]]

    def _variable(self, name: str) -> Value:
        variables = self.scope.variables
        if name in variables:
            return variables[name]
        if name in CONSTANTS:
            return from_python(CONSTANTS[name])
        if name in self.globals.variables:
            raise InputError(f'a procedure sees the global {name!r} only by getglobal("{name}")')
        raise InputError(unknown("variable", name, [*variables, *CONSTANTS]))

    def _value(self, node: Node) -> Value:
        at = node
        try:
            match node.kind:
                case "name":
                    self.scope.unshared.discard(node.text)
                    return self._variable(node.text)
                case "number":
                    return np.array(float(node.text), ndmin=2)
                case "binary":
                    chain = [node]
                    while chain[-1].parts[0].kind == "binary":
                        chain.append(chain[-1].parts[0])
                    value = self._value(chain[-1].parts[0])
                    for at in reversed(chain):
                        value = operators.binary(at.text, value, self._value(at.parts[1]))
                    return value
                case "index":
                    base, subscripts = node.parts[0], self._subscripts(node)
                    # Selecting makes a copy, so the variable stays unshared.
                    is_own = base.kind == "name" and base.text in self.scope.unshared
                    value = self._variable(base.text) if is_own else self._value(base)
                    return operators.select(value, subscripts)
                case "call":
                    result = self._call(node)
                    if result is None:
                        raise InputError(f"{node.text} gives no value to compute with")
                    return result
                case "string":
                    if len(node.text) - 2 > limits.TEXT_LENGTH:
                        raise InputError(f"a text may have {limits.TEXT_LENGTH:,} characters")
                    return from_python(re.sub(r" *\n\s*", " ", node.text[1:-1]))
                case "column":
                    return operators.concatenate("#", [self._value(part) for part in node.parts])
                case "unary":
                    return operators.unary(node.text, self._value(node.parts[0]))
                case "transpose":
                    return np.swapaxes(array(self._value(node.parts[0])), 0, 1)
                case "member":
                    return _member(self._value(node.parts[0]), node.text)
                case _:
                    return self._value(node.parts[0])
        except XplError:
            raise
        except InputError as error:
            raise self.script.source.error(at, str(error)) from None
        except (MemoryError, RecursionError):
            raise self.script.source.error(at, "this is too large or too deeply nested") from None

    def _call(self, node: Node) -> Value | None:
        name, procedures = node.text, self.script.procedures
        if name not in procedures and name not in builtins():
            if name in self.scope.variables:
                raise InputError(f"{name!r} is a variable; index it as {name}[...]")
            raise InputError(unknown("function", name, [*procedures, *builtins()]))
        if problem := wrong_count(node, procedures):
            raise InputError(problem)
        arguments = [self._value(part) for part in node.parts]
        if name in procedures:
            return self._call_procedure(procedures[name], arguments)
        result = self._call_builtin(node, builtins()[name], arguments)
        if name != "setmaskp" or result is None:
            return result
        if root_of(node.parts[0]).kind != "name":
            raise InputError("setmaskp changes its first argument, which must be a variable")
        self._assign(node.parts[0], result)
        return None

    def _call_builtin(self, node: Node, builtin: Builtin, arguments: list[Value]) -> Value | None:
        runtime = self.runtime
        runtime.call, runtime.variables = node, self.scope.variables
        runtime.globals = self.globals.variables
        if builtin.takes_runtime:  # it may hand any variable on
            self.scope.unshared.clear()
            self.globals.unshared.clear()
        caught: list[warnings.WarningMessage] = []
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                return builtin.function(*[runtime] * builtin.takes_runtime, *arguments)
        except (InputError, np.linalg.LinAlgError, MemoryError) as error:
            raise InputError(f"{node.text}: {str(error) or 'out of memory'}") from None
        finally:
            for warning in caught:
                if (key := (node.line, str(warning.message))) not in self.warned:
                    self.warned.add(key)
                    warn(self.script.source.locate(node, key[1]), warning.category)

    def _call_procedure(self, procedure: Node, arguments: list[Value]) -> Value | None:
        outputs, inputs, body = procedure.parts
        if self.calls == limits.CALL_DEPTH:
            raise InputError(f"procedure calls are nested more than {limits.CALL_DEPTH} deep")
        local = {name.text: value for name, value in zip(inputs.parts, arguments, strict=True)}
        outer, self.scope = self.scope, Scope(local)
        self.calls += 1
        self.run(body.parts)
        self.calls -= 1
        self.scope = outer
        for name in outputs.parts:
            if name.text not in local:
                raise InputError(f"{procedure.text} ended without setting its output {name.text!r}")
        if len(outputs.parts) > 1:
            return make_record((name.text, local[name.text]) for name in outputs.parts)
        return local[outputs.parts[0].text] if outputs.parts else None
