"""The state of one run, and the shapes of what a script can call."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from kalmanlib._errors import InputError
from quantlets.xpl import _limits as limits
from quantlets.xpl._folders import Folders
from quantlets.xpl._parser import Script
from quantlets.xpl._source import Node, Source
from quantlets.xpl._values import Display, Value


class Builtin(NamedTuple):
    """A function in Python."""

    function: Callable[..., Any]
    parameters: list[inspect.Parameter]
    # The members of its result: none if it has no result, and None if the result is no list.
    outputs: tuple[str, ...] | None = None
    takes_runtime: bool = False
    # Whether checking a script may call it: it is cheap, repeatable and leaves nothing behind.
    is_safe: bool = False
    # A quantlet's names for its outputs, as far as they are known.
    headings: tuple[str, ...] = ()


class Procedure(NamedTuple):
    """A function in XploRe, with the text that it stands in."""

    node: Node
    source: Source

    @property
    def headings(self) -> tuple[str, ...]:
        """The names of its outputs."""
        return tuple(name.text for name in self.node.parts[0].parts)


@dataclass
class Scope:
    """Variables. No other name shares an array in `unshared`, so it may be changed in place."""

    variables: dict[str, Value] = field(default_factory=dict)
    unshared: set[str] = field(default_factory=set)


@dataclass
class Runtime:
    """What the few built-ins with side effects may touch."""

    script: Script
    folders: Folders
    supplied: dict[str, Builtin]
    procedures: dict[str, Procedure] = field(default_factory=dict)
    loaded: dict[Path, Script] = field(default_factory=dict)
    displays: list[Display] = field(default_factory=list)
    globals: Scope = field(default_factory=Scope)
    call: Node = field(default_factory=lambda: Node("call", "", 1, 1))

    def __post_init__(self) -> None:
        self.scope = self.globals
        self.define(self.script)

    def define(self, script: Script) -> None:
        """Make a script's procedures callable. Those of the main script are never replaced."""
        for name, node in script.procedures.items():
            if script is self.script or name not in self.script.procedures:
                self.procedures[name] = Procedure(node, script.source)

    def add(self, display: Display) -> Display:
        if len(self.displays) == limits.DISPLAYS:
            raise InputError(f"a script may create {limits.DISPLAYS} displays")
        self.displays.append(display)
        return display
