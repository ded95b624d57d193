"""Displays as Matplotlib figures."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from kalmanlib._errors import warn
from quantlets.xpl import _limits as limits
from quantlets.xpl._graphics import TEXT_OPTIONS
from quantlets.xpl._masks import COLOURS, DASHES, SYMBOLS
from quantlets.xpl._values import Display, Masked, Panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}


def _styles(codes: Sequence[Any], rows: int) -> Iterator[tuple[list[int], np.ndarray]]:
    """Each combination of the codes, with the rows that have it."""
    styles = np.column_stack([np.broadcast_to(code, rows) for code in codes])
    for style in np.unique(styles, axis=0):
        yield style.tolist(), (styles == style).all(axis=1)


def _draw_line(axes: "Axes", points: np.ndarray, colour: int, type: int, thickness: int) -> None:
    width = max(thickness, 0.5)
    axes.plot(*points.T, color=COLOURS[colour], linestyle=DASHES[type], linewidth=width)


def _draw_points(axes: "Axes", shown: Masked) -> None:
    look = shown.look
    codes = (look.get("point_colour", look["colour"]), look["symbol"], look["size"])
    for (colour, symbol, size), chosen in _styles(codes, len(shown.data)):
        marker, filled = list(SYMBOLS.values())[symbol]
        axes.plot(
            *shown.data[chosen].T,
            linestyle="none",
            color=COLOURS[colour],
            marker=marker,
            markersize=0.75 * size,
            fillstyle="full" if filled else "none",
        )


def _draw_labels(axes: "Axes", data: np.ndarray, words: list[str], codes: Sequence[Any]) -> None:
    for (colour, hour, size), chosen in _styles(codes, len(data)):
        angle, reach = hour * math.pi / 6, 1 if hour else 0
        right, up = reach * math.sin(angle), reach * math.cos(angle)
        for row in np.flatnonzero(chosen) if hour >= 0 and size else ():
            axes.annotate(
                words[row],
                tuple(data[row]),
                (5 * right, 5 * up),
                textcoords="offset points",
                ha=("right", "center", "left")[round(right) + 1],
                va=("top", "center", "bottom")[round(up) + 1],
                color=COLOURS[colour],
                fontsize=size,
                in_layout=False,
                **_AS_TYPED,
            )


def _draw_object(axes: "Axes", shown: Masked) -> None:
    look = shown.look
    if look["line"]:
        _draw_line(axes, shown.data, look["colour"], look["type"], look["thickness"])
    if "lines" in look:
        paths, codes = look["lines"]
        points = np.vstack([[np.nan, np.nan], shown.data])  # point 0 lifts the pen
        for style, chosen in _styles(codes, len(paths)):
            _draw_line(axes, points[np.pad(paths[chosen], ((0, 0), (0, 1))).ravel()], *style)
    if not look["line"] or "point_colour" in look:
        _draw_points(axes, shown)
    if "labels" in look:
        _draw_labels(axes, shown.data, *look["labels"])


def _draw_panel(axes: "Axes", panel: Panel) -> None:
    from matplotlib.ticker import MultipleLocator

    for shown in panel.objects:
        _draw_object(axes, shown)
    if panel.texts:
        place: dict[str, Any] = {"transform": axes.transAxes, "va": "top", "in_layout": False}
        axes.text(
            0.02, 0.98, "\n".join(panel.texts), family="monospace", size=7, **place, **_AS_TYPED
        )
    for option, value in panel.options.items():
        if not option.endswith("major"):
            getattr(axes, f"set_{option}")(value, **(_AS_TYPED if option in TEXT_OPTIONS else {}))
    for option, axis in (("xmajor", axes.xaxis), ("ymajor", axes.yaxis)):
        if spacing := panel.options.get(option):
            if np.ptp(axis.get_view_interval()) <= limits.TICKS * spacing:
                axis.set_major_locator(MultipleLocator(spacing))
            else:
                warn(f"ignoring {option} = {spacing:g}, which gives over {limits.TICKS} ticks")
    if not panel.objects and (panel.texts or not panel.options):
        axes.set_axis_off()


def _draw(display: Display, label: str) -> "Figure":
    from matplotlib.figure import Figure

    height, width = len(display.panels), len(display.panels[0])
    size = (min(2 + 5 * width, 24), min(1.5 + 3.3 * height, 24))
    figure = Figure(figsize=size, layout="constrained")
    figure.set_label(label)
    grid = figure.subplots(height, width, squeeze=False)
    for axes, panel in zip(grid.flat, (p for row in display.panels for p in row), strict=True):
        _draw_panel(axes, panel)
    return figure


def draw_all(displays: list[Display]) -> dict[Display, "Figure"]:
    """The displays as they stand, each with a label that can serve as a file name."""
    figures, taken = {}, set()
    for number, display in enumerate(displays, 1):
        label = display.name[:80] or "display"
        if label.lower() in taken:  # some file systems ignore case
            label = f"{label}-{number}"
        taken.add(label.lower())
        figures[display] = _draw(display, label)
    return figures
