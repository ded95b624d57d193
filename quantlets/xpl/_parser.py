"""Turn a script into a tree, going on after a mistake so that all of them can be listed."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedToken
from lark.lark import PostLex

from kalmanlib._errors import InputError
from kalmanlib._files.decoding import decode, read_bytes
from quantlets.xpl import _limits as limits
from quantlets.xpl._source import Node, Source, XplError

_OPENING, _CLOSING = ("LPAR", "LSQB", "LBRACE"), ("_RPAR", "_RSQB", "_RBRACE")
_END_OF = {"if": "endif", "while": "endo", "do": "until", "proc": "endp"}
_START_OF = {end: start for start, end in _END_OF.items()} | {"else": "if"}
_UNSUPPORTED = ("switch", "case", "default", "endsw", "for", "elseif", "break", "continue", "goto")
_TOO_DEEP = f"this is nested more than {limits.NESTING} deep"
_UNCLOSED = {"/*": "this comment is never closed", '"': "this text has no closing quote"}


class _Mistake(Exception):
    def __init__(self, at: Node, message: str) -> None:
        self.at, self.message = at, message


def _node(kind: str, token: Any, parts: tuple[Node, ...] = ()) -> Node:
    # A chain such as 1|2|3|... is evaluated in a loop, so its length is not nesting.
    depths = [part.depth + (kind != "binary" or i > 0) for i, part in enumerate(parts)]
    node = Node(kind, str(token), token.line, token.column, parts, max(depths, default=0))
    if node.depth > limits.NESTING:
        raise _Mistake(node, _TOO_DEEP)
    return node


def _never_closed(bracket: Token) -> _Mistake:
    return _Mistake(_node("", bracket), f"this {bracket.value!r} is never closed")


class _Builder(Transformer):
    def __default__(self, data: str, children: list[Any], meta: Any) -> Any:
        kind = str(data)
        if kind.startswith("_"):  # Lark's own rules for repetition
            return super().__default__(data, children, meta)
        tokens = [child for child in children if isinstance(child, Token)]
        parts = tuple(child for child in children if isinstance(child, Node))
        names = [token for token in tokens if token.type == "NAME"]
        if kind == "subscript":
            return parts[0] if parts else Node("all", "", 0, 0)
        if kind == "names":
            return Node(kind, "", 0, 0, tuple(_node("name", name) for name in names))
        if kind == "print":
            return Node(kind, "", parts[0].line, parts[0].column, parts)
        return _node(str(tokens[0]) if kind == "keyword" else kind, (names or tokens)[0], parts)


class _KeepAll(PostLex):
    """Keeps Lark from dropping the tokens that no rule takes."""

    always_accept = ("NEWLINE", "OPEN_COMMENT", "STRAY")

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        return stream


@cache
def _lark() -> Lark:
    grammar = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", lexer="basic", transformer=_Builder(), postlex=_KeepAll())


def root_of(target: Node) -> Node:
    """The variable in a target such as ``res.b[1]``."""
    while target.kind in ("index", "member", "nth_member"):
        target = target.parts[0]
    return target


@dataclass
class Script:
    """A parsed script. `loose_calls` are the calls seen in lines that could not be parsed."""

    source: Source
    body: list[Node] = field(default_factory=list)
    procedures: dict[str, Node] = field(default_factory=dict)
    mistakes: list[XplError] = field(default_factory=list)
    loose_calls: list[Node] = field(default_factory=list)


class _Reader:
    """Feeds the grammar one statement at a time."""

    def __init__(self, script: Script) -> None:
        self.script = script
        self.tokens = list(_lark().lex(script.source.text + "\n"))
        self.position = 0

    def _unexpected(self, token: Token, brackets: list[Token]) -> _Mistake:
        starts_statement = token.type == "EQUALS" or self.tokens[self.position - 1] == "\n"
        if starts_statement and brackets and brackets[-1].line != token.line:
            opener = brackets[-1]
            while self.tokens[self.position] != "\n" and self.tokens[self.position] is not opener:
                self.position -= 1
            return _never_closed(brackets[-1])
        message = _UNCLOSED.get(token[:2] if token.type != "STRING" else "")
        return _Mistake(_node("", token), message or f"unexpected {token[:40]!r}")

    def _parse_statement(self) -> Node:
        first = self.tokens[self.position]
        if first in _UNSUPPORTED and self.tokens[self.position + 1] not in ("=", "[", ".", "{"):
            raise _Mistake(_node("", first), f"{first.value!r} is not supported")
        parser = _lark().parse_interactive()
        brackets: list[Token] = []
        last = first
        while self.position < len(self.tokens):
            token = self.tokens[self.position]
            if token.type == "NEWLINE" and not brackets:
                break
            if token.type != "NEWLINE":
                try:
                    parser.feed_token(token)
                except UnexpectedToken:
                    raise self._unexpected(token, brackets) from None
                last = token
            if token.type in _OPENING:
                brackets.append(token)
                if len(brackets) > limits.NESTING:
                    raise _Mistake(_node("", token), _TOO_DEEP)
            elif token.type in _CLOSING:
                brackets.pop()
            self.position += 1
        if brackets:
            raise _never_closed(brackets[-1])
        try:
            statement = parser.feed_eof(last)
        except UnexpectedToken:
            raise _Mistake(_node("", last), f"something must follow {last[:40]!r}") from None
        if statement.kind == "assign" and root_of(statement.parts[0]).kind != "name":
            raise _Mistake(statement, "only a variable, or a part of one, can be assigned to")
        return statement

    def _skip_statement(self, start: int) -> None:
        tokens = self.tokens
        while self.position < len(tokens) and (
            tokens[self.position].type != "NEWLINE" or tokens[self.position - 1].type == "COMMA"
        ):
            self.position += 1
        if tokens[start].type != "PROC":
            self.script.loose_calls += [
                _node("call", name)
                for name, after in pairwise(tokens[start : self.position])
                if name.type == "NAME" and after.type == "LPAR" and name not in _UNSUPPORTED
            ]

    def statements(self) -> list[Node]:
        found = []
        while self.position < len(self.tokens):
            start, first = self.position, self.tokens[self.position]
            if first.type == "NEWLINE":
                self.position += 1
                continue
            try:
                found.append(self._parse_statement())
            except _Mistake as mistake:
                self.script.mistakes.append(self.script.source.error(mistake.at, mistake.message))
                self._skip_statement(start)
                # A stand-in keeps one mistake from unbalancing blocks or hiding a variable.
                if first in _END_OF or first in _START_OF:
                    found.append(_node(str(first), first))
                elif first.type == "NAME" and self.tokens[start + 1].type == "EQUALS":
                    found.append(_node("assign", first, (_node("name", first),)))
        return found


def _close_block(opener: Node, branches: list[list[Node]], closer: Node) -> Node:
    """Conditions and names come first among a block's parts, then its branches."""
    blocks = tuple(Node("block", "", opener.line, opener.column, tuple(b)) for b in branches)
    parts = opener.parts + closer.parts + blocks
    return Node(opener.kind, opener.text, opener.line, opener.column, parts)


def _parse(source: Source) -> Script:
    """Parse a whole script; its mistakes are collected, not raised."""
    script = Script(source)

    def mistake(at: Node, message: str) -> None:
        script.mistakes.append(source.error(at, message))

    if len(source.text) > limits.SCRIPT_CHARACTERS:
        mistake(Node("", "", 1, 1), f"a script may have {limits.SCRIPT_CHARACTERS:,} characters")
        return script
    blocks: list[tuple[Node, list[list[Node]]]] = []
    for node in _Reader(script).statements():
        if node.kind in _END_OF:
            if len(blocks) == limits.NESTING:
                mistake(node, _TOO_DEEP)
                return script
            if node.kind == "proc" and blocks:
                mistake(node, f"a procedure cannot be defined inside {blocks[-1][0].kind!r}")
            blocks.append((node, [[]]))
            continue
        if node.kind in _START_OF:
            if not blocks or blocks[-1][0].kind != _START_OF[node.kind]:
                due = f"; {_END_OF[blocks[-1][0].kind]!r} is due first" if blocks else ""
                mistake(node, f"{node.kind!r} has no {_START_OF[node.kind]!r}{due}")
                continue
            if node.kind == "else":
                if len(blocks[-1][1]) > 1:
                    mistake(node, "this 'if' already has an 'else'")
                blocks[-1][1].append([])
                continue
            node = _close_block(*blocks.pop(), node)
        if node.kind != "proc":
            (blocks[-1][1][-1] if blocks else script.body).append(node)
        elif len(node.parts) == 3:
            if node.text in script.procedures:
                mistake(node, f"the procedure {node.text!r} is defined twice")
            script.procedures[node.text] = node
    for opener, branches in blocks:
        mistake(opener, f"this {opener.kind!r} has no {_END_OF[opener.kind]!r}")
        script.body += [statement for branch in branches for statement in branch]
    script.mistakes.sort(key=lambda error: (error.line, error.column))
    return script


def load(source: str | bytes | os.PathLike[str]) -> Script:
    """Parse a script's text or file."""
    name = "<script>"
    if isinstance(source, os.PathLike):
        name = os.fspath(source)
        # Enough to tell that it is too long, at four bytes a character.
        source = read_bytes(source, 4 * limits.SCRIPT_CHARACTERS + 8)
    if isinstance(source, bytes):
        source = decode(source, name, quiet=True)
    if not isinstance(source, str):
        raise InputError(f"source must be a script's text or a Path, got {type(source).__name__}")
    return _parse(Source(source, name))
