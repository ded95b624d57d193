"""Values in XploRe's output format."""

from collections.abc import Iterator, Sequence

import numpy as np

from quantlets.xpl._source import Node
from quantlets.xpl._values import Display, Record, Unset, Value, array, is_text, trimmed


def label(node: Node) -> str:
    """The name under which an expression prints."""
    if node.kind == "member":
        return f"{label(node.parts[0])}.{node.text}"
    if node.kind == "group":
        return label(node.parts[0])
    if (node.kind, node.text) == ("call", "prod"):
        return "mul"
    return node.text if node.kind in ("name", "call") else "_tmp"


def spelled(numbers: str) -> str:
    """Formatted numbers, with NaN and Inf as a script spells them."""
    return numbers.replace("nan", "NaN").replace("inf", "Inf")


def printed_size(value: Value) -> int:
    """The number of elements that printing a value takes."""
    if isinstance(value, Record):
        return sum(map(printed_size, value.values()))
    if isinstance(value, Display | Unset):
        return 1
    data = array(value)
    return data.size + (sum(map(len, data.flat)) // 8 if is_text(data) else 0)


def _rows(layer: np.ndarray) -> Iterator[str]:
    cell = '"%s"' if is_text(layer) else "% 8.5g"
    for number, row in enumerate(layer.tolist(), 1):
        line = " ".join(cell % (0.0 if entry == 0 else entry) for entry in row)
        line = line if is_text(layer) else spelled(line).replace(" NaN", "+NAN")
        yield f"[{number},] {line}\n"


def format_outputs(names: Sequence[str], value: Value) -> str:
    """What the bare call of a quantlet or procedure prints: each output under its own name."""
    outputs = value.values() if isinstance(value, Record) and len(names) > 1 else [value]
    return "".join(map(format_value, names, outputs))


def format_value(name: str, value: Value) -> str:
    """What a bare expression prints."""
    if isinstance(value, Record):
        return "".join(format_value(f"{name}.{key}", member) for key, member in value.items())
    if isinstance(value, Unset):
        return ""
    lines = [f"Contents of {name}\n\n"]
    if isinstance(value, Display):
        return lines[0] + f"display of {len(value.panels)} x {len(value.panels[0])} panels\n"
    data = trimmed(array(value))
    for backwards in np.ndindex(data.shape[:1:-1] if data.size else ()):
        layer = backwards[::-1]
        if layer:
            lines.append(f"[,,{','.join(str(i + 1) for i in layer)}]\n")
        lines += _rows(data[:, :, *layer])
    return "".join(lines)
