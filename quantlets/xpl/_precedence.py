"""Find the places where the meaning rests on our guess at XploRe's operator precedence."""

from collections.abc import Iterator

from quantlets.xpl._parser import Script
from quantlets.xpl._source import Node, walk_all

_FAMILIES = {
    **dict.fromkeys(("+", "-"), "sum"),
    **dict.fromkeys(("*", "/"), "product"),
    **dict.fromkeys(("==", "!=", "<>", "<", "<=", ">", ">="), "comparison"),
}
# (outer, inner) as we group them. Any other pair was either seen in real programs, or is grouped
# alike by C, R and MATLAB.
_GUESSED = {
    *(("|", inner) for inner in (":", "sum", "product")),
    *(("~", inner) for inner in (":", "sum")),
    *(("comparison", inner) for inner in ("|", "~", "comparison")),
    *((outer, inner) for outer in ("&&", "||") for inner in ("|", "~")),
    ("||", "&&"),
    (":", ":"),
    ("^", "^"),
}


def _family(node: Node) -> str:
    operator = node.text.lstrip(".")
    return _FAMILIES.get(operator, operator)


def _mixes_products(outer: Node, inner: Node) -> bool:
    """Whether (A * B) .* C, or the like, may differ from A * (B .* C)."""
    operators = (inner.text, outer.text)
    if "*" not in operators or not {".*", "./"} & set(operators):
        return False
    first = inner.parts[0]
    scales = first.kind == "number" or outer.parts[1].kind == "number"
    return inner.text == "./" or not scales


def _doubt(node: Node) -> str | None:
    left, right = node.parts
    outer = node.text
    if left.kind == "unary" and left.text == "!" and _family(node) not in ("&&", "||"):
        return f"!a {outer} b is read as (!a) {outer} b"
    if left.kind == "binary" and (
        (_family(node), _family(left)) in _GUESSED or _mixes_products(node, left)
    ):
        return f"a {left.text} b {outer} c is read as (a {left.text} b) {outer} c"
    if right.kind == "binary" and (_family(node), _family(right)) in _GUESSED:
        return f"a {outer} b {right.text} c is read as a {outer} (b {right.text} c)"
    return None


def precedence_warnings(script: Script) -> Iterator[str]:
    """One located message for each line that holds a guess."""
    doubts: dict[int, tuple[Node, str]] = {}
    for node in walk_all([*script.body, *script.procedures.values()], "binary"):
        if doubt := _doubt(node):
            doubts.setdefault(node.line, (node, doubt))
    for _, (node, doubt) in sorted(doubts.items()):
        yield script.source.locate(node, f"{doubt}, which is a guess; add parentheses")
