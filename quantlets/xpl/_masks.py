"""The look of an object in a display. A look that we lack warns, and never stops a script."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanlib._errors import warn
from quantlets.xpl import _limits as limits
from quantlets.xpl._source import unknown
from quantlets.xpl._values import Masked, Value, array, describe, is_one_text, is_text, matrix

# All three in the order of their codes, from 0. A symbol is a marker, and whether it is filled.
COLOURS = (
    *("black", "blue", "green", "cyan", "red", "magenta", "yellow", "white"),
    *("purple", "orange", "brown", "grey", "gray"),
)
DASHES = ("none", "solid", "dashed", "dotted", "dashdot")
SYMBOLS = {
    "invisible": ("", True),
    "point": (".", True),
    "rectangle": ("s", False),
    "circle": ("o", False),
    "triangle": ("^", False),
    "xsymbol": ("x", True),
    "rhomb": ("D", False),
    "fillrectangle": ("s", True),
    "fillcircle": ("o", True),
    "fillrhomb": ("D", True),
    "filltriangle": ("^", True),
    "cross": ("+", True),
    "star": ("*", True),
}
PLAIN = {"line": False, "colour": 0, "symbol": 3, "size": 8, "thickness": 1, "type": 1}
_WORDS: dict[str, dict[str, Any]] = {
    "line": {"line": True},
    "points": {"line": False},
    "thin": {"thickness": 1},
    "medium": {"thickness": 2, "size": 8},
    "thick": {"thickness": 3},
    "small": {"size": 4},
    "large": {"size": 12},
    **{dashes: {"type": DASHES.index(dashes)} for dashes in ("solid", "dashed", "dotted")},
    **{colour: {"colour": code} for code, colour in enumerate(COLOURS)},
    **{symbol: {"symbol": code} for code, symbol in enumerate(SYMBOLS)},
}
_CODES = {
    "colour": range(8),
    "symbol": range(len(SYMBOLS)),
    "size": range(51),
    "type": range(len(DASHES)),
    "thickness": range(16),
    "direction": range(-1, 13),
}


def masked(value: Value) -> Masked:
    return value if isinstance(value, Masked) else Masked(matrix(value), PLAIN)


def _codes(role: str, value: Value | None, rows: int, default: Any = None) -> Any:
    """One code, or one for each row."""
    default, valid = PLAIN[role] if default is None else default, _CODES[role]
    if value is None:
        return default
    if is_one_text(value) and role in (word := _WORDS.get(array(value).item(), {})):
        return word[role]
    if not isinstance(value, np.ndarray) or is_text(value) or value.size not in (1, rows):
        warn(f"ignoring the {role}: expected one number or {rows}, got {describe(value)}")
        return default
    codes = value.ravel(order="F").round()
    is_valid = (codes >= valid[0]) & (codes <= valid[-1])
    if not is_valid.all():
        odd = codes[~is_valid][0]
        warn(f"ignoring the unknown {role} {odd:g}; the codes are {valid[0]} to {valid[-1]}")
    return np.where(is_valid, codes, default).astype(int)


def setmask(x: Value, *words: Value) -> Value:
    """A copy of `x` with the look that the words describe."""
    if is_text(x):
        warn("ignoring the style of a text")
        return x
    old = masked(x)
    look, remaining = dict(old.look), iter(words)
    for value in remaining:
        if not is_one_text(value):
            warn(f"ignoring a style that is not a word, but {describe(value)}")
        elif (word := array(value).item()) == "size":
            if (size := next(remaining, None)) is None:
                warn('ignoring "size" without a number')
            look["size"] = _codes("size", size, len(old.data), look["size"])
        elif word in _WORDS:
            look |= _WORDS[word]
        else:
            warn(f"ignoring the {unknown('style', word, [*_WORDS, 'size'])}")
    return Masked(old.data, look)


def _setmaskp(
    x: Value, colour: Value | None = None, symbol: Value | None = None, size: Value | None = None
) -> Masked:
    """`x` with its points styled, each on its own if need be."""
    old = masked(x)
    given = {"colour": colour, "symbol": symbol, "size": size}
    codes = {role: _codes(role, v, len(old.data), old.look[role]) for role, v in given.items()}
    return Masked(old.data, old.look | {"point_colour": codes.pop("colour"), **codes})


def _setmaskl(
    data: Value,
    lines: Value,
    colour: Value | None = None,
    type: Value | None = None,
    thickness: Value | None = None,
) -> Masked:
    """`data` with lines. Each row of `lines` lists the points that one joins; 0 is a gap."""
    old, paths = masked(data), matrix(lines)
    if paths.size > limits.POINTS:
        warn(f"ignoring lines through more than {limits.POINTS:,} points")
        return old
    paths = paths.T if paths.shape[1] == 1 else paths
    is_point = (paths >= 0) & (paths <= len(old.data)) & (paths == paths.round())
    if not is_point.all():
        warn(f"ignoring the point {paths[~is_point][0]:g} of a line; there are {len(old.data)}")
    given = {"colour": colour, "type": type, "thickness": thickness}
    codes = [_codes(role, value, len(paths)) for role, value in given.items()]
    return Masked(old.data, old.look | {"lines": (np.where(is_point, paths, 0).astype(int), codes)})


def _setmaskt(
    data: Value,
    labels: Value,
    colour: Value | None = None,
    direction: Value | None = None,
    size: Value | None = None,
) -> Masked:
    """`data` with a text at each point. The direction is an hour on a clock face."""
    old, texts = masked(data), array(labels).ravel(order="F")
    rows = len(old.data)
    if texts.size not in (1, rows) or rows > limits.LABELS:
        warn(f"ignoring {texts.size} label(s) for {rows} point(s), of {limits.LABELS:,} at most")
        return old
    words = [entry if is_text(texts) else f"{entry:g}" for entry in np.broadcast_to(texts, rows)]
    codes = [
        _codes("colour", colour, rows),
        _codes("direction", direction, rows, 3),
        _codes("size", size, rows, 10),
    ]
    return Masked(old.data, old.look | {"labels": (words, codes)})


# Each returns what its first argument becomes.
IN_PLACE: dict[str, Callable[..., Any]] = {
    "setmaskp": _setmaskp,
    "setmaskl": _setmaskl,
    "setmaskt": _setmaskt,
}
