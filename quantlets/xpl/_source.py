"""A script's text, its syntax tree, and errors that point into it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice

from kalmanlib._errors import InputError

_LOOK_ALIKE = str.maketrans("01", "ol")
_MOST_CANDIDATES = 500


class XplError(InputError):
    """A script cannot be read or run.

    Attributes
    ----------
    file : str
    line, column : int
        Counted from 1.
    text : str
        The offending line.
    """

    file: str
    line: int
    column: int
    text: str


@dataclass(eq=False, slots=True)
class Node:
    """A piece of syntax: `kind` is its rule in the grammar, `text` its name or operator."""

    kind: str
    text: str
    line: int
    column: int
    parts: tuple["Node", ...] = ()
    depth: int = 0

    def walk(self) -> Iterator["Node"]:
        """This node and all below it."""
        pending = [self]
        while pending:
            node = pending.pop()
            yield node
            pending.extend(reversed(node.parts))


def walk_all(nodes: Iterable[Node], *kinds: str) -> Iterator[Node]:
    """The nodes of the given kinds, in or below `nodes`."""
    return (inner for node in nodes for inner in node.walk() if inner.kind in kinds)


class Source:
    """The text of a script, with plain line ends."""

    def __init__(self, text: str, name: str) -> None:
        self.text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
        self.name = name
        self._lines = self.text.split("\n")

    def locate(self, at: Node, message: str) -> str:
        """A message with its place before it and the offending text after it."""
        line = self._lines[at.line - 1]
        start = max(at.column - 60, 0)
        excerpt = "..." * bool(start) + line[start : start + 100].strip()
        excerpt += "..." * (len(line) > start + 100)
        excerpt = "".join(c if c.isprintable() else " " for c in excerpt)
        return f"{self.name}, line {at.line}, column {at.column}: {message} [{excerpt}]"

    def error(self, at: Node, message: str) -> XplError:
        error = XplError(self.locate(at, message))
        error.file, error.line, error.column = self.name, at.line, at.column
        error.text = self._lines[at.line - 1]
        return error


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that a name is unknown, and suggest a near miss."""
    others = (other for other in islice(known, _MOST_CANDIDATES) if other != name)
    by_look = {other.lower().translate(_LOOK_ALIKE): other for other in others}
    near = get_close_matches(name[:80].lower().translate(_LOOK_ALIKE), by_look, n=1, cutoff=0.7)
    hint = f"; did you mean {by_look[near[0]]!r}?" if near else ""
    return f"unknown {kind} {name[:80]!r}{hint}"
