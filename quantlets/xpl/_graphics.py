"""The built-in functions that describe displays, and the drawing of them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanlib._errors import InputError, warn
from quantlets.xpl import _limits as limits
from quantlets.xpl._source import unknown
from quantlets.xpl._values import (
    Display,
    Masked,
    Panel,
    Value,
    count,
    describe,
    matrix,
    numbers,
    text,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Both in the order of their codes, from 0. A symbol is a marker, and whether it is filled.
_COLOURS = ("black", "blue", "green", "cyan", "red", "magenta", "yellow", "white")
_SYMBOLS = {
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
_PLAIN = {"line": False, "colour": 0, "symbol": 3, "size": 8, "width": 1.0, "dashes": "solid"}
MASK_WORDS: dict[str, dict[str, Any]] = {
    "line": {"line": True},
    "points": {"line": False},
    "thin": {"width": 1.0},
    "medium": {"width": 2.0, "size": 8},
    "thick": {"width": 3.0},
    "small": {"size": 4},
    "large": {"size": 12},
    "size": {},
    **{dashes: {"dashes": dashes} for dashes in ("solid", "dashed", "dotted")},
    **{colour: {"colour": code} for code, colour in enumerate(_COLOURS)},
    **{symbol: {"symbol": code} for code, symbol in enumerate(_SYMBOLS)},
}
PANEL_OPTIONS = ("title", "xlabel", "ylabel", "xlim", "ylim")
_LARGEST_CODE = {"colour": len(_COLOURS) - 1, "symbol": len(_SYMBOLS) - 1, "size": 50}
# Matplotlib overflows when it scales axes much longer than this.
_LARGEST_COORDINATE = 1e150


def _masked(value: Value) -> Masked:
    return value if isinstance(value, Masked) else Masked(matrix(value), _PLAIN)


def _codes(role: str, value: Value, rows: int) -> np.ndarray:
    codes = numbers(value).ravel(order="F")
    if codes.size not in (1, rows):
        raise InputError(f"the {role} must be one number or {rows}, got {codes.size}")
    if not np.isin(codes, range(_LARGEST_CODE[role] + 1)).all():
        raise InputError(f"the {role} must be a whole number from 0 to {_LARGEST_CODE[role]}")
    return codes.astype(int)


def setmask(x: Value, *words: Value) -> Masked:
    """A copy of `x` with the look that the words describe."""
    old = _masked(x)
    look, remaining = dict(old.look), iter(words)
    for value in remaining:
        word = text(value, "a style")
        if word not in MASK_WORDS:
            raise InputError(unknown("style", word, MASK_WORDS))
        look |= MASK_WORDS[word]
        if word == "size":
            if (size := next(remaining, None)) is None:
                raise InputError('a number must follow "size"')
            look["size"] = _codes("size", size, len(old.data))
    return Masked(old.data, look)


def setmaskp(
    x: Value, colour: Value, symbol: Value | None = None, size: Value | None = None
) -> Masked:
    """`x` with its points styled, each on its own if need be."""
    old = _masked(x)
    given = {"colour": colour, "symbol": symbol, "size": size}
    codes = {role: _codes(role, v, len(old.data)) for role, v in given.items() if v is not None}
    points = {"point_colour": codes.pop("colour"), **codes}
    return Masked(old.data, old.look | points)


def new_display(rows: Value, columns: Value) -> Display:
    height, width = (count(size, "a size", limits.PANELS) for size in (rows, columns))
    if height * width > limits.PANELS:
        raise InputError(f"a display may have {limits.PANELS} panels, not {height} x {width}")
    return Display([[Panel() for _ in range(width)] for _ in range(height)])


def _panel(display: Value, row: Value, column: Value) -> Panel:
    if not isinstance(display, Display):
        raise InputError(f"expected a display from createdisplay, got {describe(display)}")
    panels = display.panels[count(row, "the panel's row", len(display.panels)) - 1]
    return panels[count(column, "the panel's column", len(panels)) - 1]


def show(display: Value, row: Value, column: Value, first: Value, *more: Value) -> None:
    """Replace what a panel shows."""
    panel, objects = _panel(display, row, column), list(map(_masked, (first, *more)))
    if sum(len(shown.data) for shown in objects) > limits.POINTS:
        raise InputError(f"a panel may have {limits.POINTS:,} points")
    for number, shown in enumerate(objects, 1):
        if shown.data.shape[1] != 2:
            raise InputError(f"object {number} must have two columns, got {describe(shown)}")
        if (np.abs(shown.data) > _LARGEST_COORDINATE).any():
            raise InputError(f"object {number} holds a number too large to draw")
    panel.objects = objects


def setgopt(display: Value, row: Value, column: Value, *pairs: Value) -> None:
    """Set a panel's options; one that we lack is not worth stopping the script for."""
    panel = _panel(display, row, column)
    if len(pairs) % 2:
        raise InputError("each option needs a value")
    for key, value in zip(pairs[::2], pairs[1::2], strict=True):
        option = text(key, "an option")
        if option not in PANEL_OPTIONS:
            warn(f"setgopt ignores the {unknown('option', option, PANEL_OPTIONS)}")
        elif option.endswith("lim"):
            ends = numbers(value).ravel()
            if ends.size != 2 or ends[0] == ends[1] or not abs(ends).max() < _LARGEST_COORDINATE:
                raise InputError(f"{option} must be two different finite numbers")
            panel.options[option] = tuple(ends.tolist())
        else:
            panel.options[option] = text(value, option)


def _draw_object(axes: "Axes", shown: Masked) -> None:
    look, (x, y) = shown.look, shown.data.T
    if look["line"]:
        colour = _COLOURS[look["colour"]]
        axes.plot(x, y, color=colour, linewidth=look["width"], linestyle=look["dashes"])
        if "point_colour" not in look:
            return
    codes = (look.get("point_colour", look["colour"]), look["symbol"], look["size"])
    styles = np.column_stack([np.broadcast_to(code, x.shape) for code in codes])
    for style in np.unique(styles, axis=0):
        chosen = (styles == style).all(axis=1)
        marker, filled = list(_SYMBOLS.values())[style[1]]
        axes.plot(
            x[chosen],
            y[chosen],
            linestyle="none",
            color=_COLOURS[style[0]],
            marker=marker,
            markersize=0.75 * style[2],
            fillstyle="full" if filled else "none",
        )


def draw(display: Display, label: str) -> "Figure":
    """The display as it stands."""
    from matplotlib.figure import Figure

    height, width = len(display.panels), len(display.panels[0])
    size = (min(2 + 5 * width, 24), min(1.5 + 3.3 * height, 24))
    figure = Figure(figsize=size, layout="constrained")
    figure.set_label(label)
    grid = figure.subplots(height, width, squeeze=False)
    for axes, panel in zip(grid.flat, (p for row in display.panels for p in row), strict=True):
        for shown in panel.objects:
            _draw_object(axes, shown)
        for option, value in panel.options.items():
            as_typed = {} if option.endswith("lim") else {"parse_math": False, "usetex": False}
            getattr(axes, f"set_{option}")(value, **as_typed)
        if not panel.objects and not panel.options:
            axes.set_axis_off()
    return figure
