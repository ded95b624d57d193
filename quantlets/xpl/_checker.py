"""Find what would stop a script, without running it."""

from collections.abc import Iterator, Sequence

from quantlets.xpl._builtins import CONSTANTS, builtins, wrong_count
from quantlets.xpl._graphics import MASK_WORDS, PANEL_OPTIONS
from quantlets.xpl._parser import Script
from quantlets.xpl._source import Node, XplError, unknown

# Suggestions take time, and nobody reads this many.
_MOST_SUGGESTIONS = 200


def _nodes(statements: Sequence[Node]) -> list[Node]:
    return [node for statement in statements for node in statement.walk()]


def _assigned(nodes: list[Node]) -> set[str]:
    targets = [node.parts[0] for node in nodes if node.kind == "assign"]
    targets += [name for node in nodes if node.kind == "names" for name in node.parts]
    return {target.text for target in targets if target.kind == "name"}


def _unknown_names(script: Script) -> Iterator[tuple[Node, str, set[str]]]:
    """Each use of a name that nothing defines, with its kind and the names that would do."""
    main = _nodes(script.body)
    scopes = [main, *(_nodes([procedure]) for procedure in script.procedures.values())]
    calls = [node for nodes in scopes for node in nodes if node.kind == "call"]
    exported = {p.text.strip('"') for c in calls if c.text == "putglobal" for p in c.parts}
    for nodes in scopes:
        variables = {*_assigned(nodes), *CONSTANTS, *(exported if nodes is main else ())}
        for node in nodes:
            if node.kind == "name" and node.text not in variables:
                yield node, "variable", variables
    functions = {*builtins(), *script.procedures}
    for call in (*calls, *script.loose_calls):
        if call.text not in functions:
            yield call, "function", functions
        for name, words, kind, known in (
            ("setmask", call.parts[1:], "style", set(MASK_WORDS)),
            ("setgopt", call.parts[3::2], "option", set(PANEL_OPTIONS)),
        ):
            for word in words if call.text == name and name not in script.procedures else ():
                if word.kind == "string" and word.text[1:-1] not in known:
                    yield word, kind, known


def find_problems(script: Script) -> list[XplError]:
    """Syntax errors, unknown names and wrong argument counts, in the order of the text."""
    problems = list(script.mistakes)
    for number, (node, kind, known) in enumerate(_unknown_names(script)):
        hints = sorted(known) if number < _MOST_SUGGESTIONS else ()
        problems.append(script.source.error(node, unknown(kind, node.text.strip('"'), hints)))
    for node in _nodes([*script.body, *script.procedures.values()]):
        is_known = node.text in script.procedures or node.text in builtins()
        if node.kind == "call" and is_known and (problem := wrong_count(node, script.procedures)):
            problems.append(script.source.error(node, problem))
    return sorted(problems, key=lambda error: (error.line, error.column))
