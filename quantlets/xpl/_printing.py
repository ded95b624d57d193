"""Values in XploRe's output format."""

from collections.abc import Iterator

import numpy as np

from quantlets.xpl._values import Display, Record, Value, array, trimmed


def printed_size(value: Value) -> int:
    """The number of elements that printing a value takes."""
    if isinstance(value, Record):
        return sum(map(printed_size, value.values()))
    if isinstance(value, Display):
        return 1
    data = array(value)
    return data.size + (sum(map(len, data.flat)) // 8 if data.dtype.kind == "O" else 0)


def _rows(layer: np.ndarray) -> Iterator[str]:
    cell = '"%s"' if layer.dtype.kind == "O" else "% 8.5g"
    for number, row in enumerate(layer.tolist(), 1):
        line = " ".join(cell % (0.0 if entry == 0 else entry) for entry in row)
        if layer.dtype.kind != "O":
            line = line.replace("nan", "NaN").replace("inf", "Inf")
        yield f"[{number},] {line}\n"


def format_value(name: str, value: Value) -> str:
    """What a bare expression prints."""
    if isinstance(value, Record):
        return "".join(format_value(f"{name}.{key}", member) for key, member in value.items())
    lines = [f"Contents of {name}\n\n"]
    if isinstance(value, Display):
        return lines[0] + f"display of {len(value.panels)} x {len(value.panels[0])} panels\n"
    data = trimmed(array(value))
    for backwards in np.ndindex(data.shape[:1:-1] if data.size else ()):
        layer = backwards[::-1]
        if layer:
            lines.append(f"[,,{','.join(str(i + 1) for i in layer)}]\n")
        lines += _rows(data[:, :, *layer]) if data.size else []
    return "".join(lines)
