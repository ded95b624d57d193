"""The built-in functions that make displays and fill their panels."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from kalmanlib._errors import InputError, warn
from quantlets.xpl import _limits as limits
from quantlets.xpl import _series as series
from quantlets.xpl._masks import PLAIN, masked
from quantlets.xpl._runtime import Runtime
from quantlets.xpl._source import unknown
from quantlets.xpl._values import (
    Display,
    Masked,
    Panel,
    Value,
    array,
    count,
    describe,
    from_python,
    is_one_text,
    is_text,
    matrix,
)

TEXT_OPTIONS = ("title", "xlabel", "ylabel")
_OPTIONS = (*TEXT_OPTIONS, "xlim", "ylim", "xmajor", "ymajor")
# Matplotlib overflows when it scales axes much longer than this.
_LARGEST_COORDINATE = 1e150
_TEXT_LINES = 60


def _createdisplay(runtime: Runtime, rows: Value, columns: Value) -> Display:
    height, width = (count(size, "a size", limits.PANELS) for size in (rows, columns))
    if height * width > limits.PANELS:
        raise InputError(f"a display may have {limits.PANELS} panels, not {height} x {width}")
    return runtime.add(Display([[Panel() for _ in range(width)] for _ in range(height)]))


def panel_of(display: Value, row: Value, column: Value) -> Panel:
    if not isinstance(display, Display):
        raise InputError(f"expected a display from createdisplay, got {describe(display)}")
    panels = display.panels[count(row, "the panel's row", len(display.panels)) - 1]
    return panels[count(column, "the panel's column", len(panels)) - 1]


def _drawable(number: int, shown: Masked) -> Masked:
    data = shown.data
    if data.shape[1] > 2:
        warn(f"object {number} has {data.shape[1]} columns; drawing the first two")
        data = data[:, :2]
    elif data.shape[1] < 2:
        data = np.column_stack([np.arange(1.0, len(data) + 1), data.sum(axis=1)])
    if (too_large := np.abs(data) > _LARGEST_COORDINATE).any():
        warn(f"object {number} holds a number too large to draw; leaving it out")
        data = np.where(too_large, np.nan, data)
    return Masked(data, shown.look)


def _fill(panel: Panel, *values: Value) -> Panel:
    objects = {n: masked(value) for n, value in enumerate(values, 1) if not is_text(value)}
    if sum(len(shown.data) for shown in objects.values()) > limits.POINTS:
        raise InputError(f"a panel may have {limits.POINTS:,} points")
    panel.objects = [_drawable(number, shown) for number, shown in objects.items()]
    panel.texts = [" ".join(row) for v in filter(is_text, values) for row in _text_rows(v)]
    if len(panel.texts) > _TEXT_LINES:
        warn(f"a panel shows only the first {_TEXT_LINES} lines of text")
        del panel.texts[_TEXT_LINES:]
    return panel


def _text_rows(value: Value) -> list[list[str]]:
    return [row.ravel()[:20].tolist() for row in array(value)[: _TEXT_LINES + 1]]


def _show(display: Value, row: Value, column: Value, first: Value, *more: Value) -> None:
    _fill(panel_of(display, row, column), first, *more)


def _setting(option: str, value: Value) -> Any:
    """An option's value as Matplotlib takes it."""
    if option in TEXT_OPTIONS:
        if not is_text(value):
            raise InputError(f"expected a text, got {describe(value)}")
        return "\n".join(map(" ".join, _text_rows(value)))
    given = matrix(value).ravel()
    is_finite = (np.abs(given) < _LARGEST_COORDINATE).all()
    if option.endswith("major"):
        if given.size != 1 or not is_finite or given[0] <= 0:
            raise InputError("expected one positive number")
        return given.item()
    if given.size != 2 or not is_finite or given[0] == given[1]:
        raise InputError("expected two different finite numbers")
    return tuple(given.tolist())


def is_option(key: Value) -> bool:
    """Whether we have this option of `setgopt`; warns if not."""
    if not is_one_text(key):
        warn(f"ignoring an option that is not a word, but {describe(key)}")
    elif array(key).item() not in _OPTIONS:
        warn(f"ignoring the {unknown('option', array(key).item(), _OPTIONS)}")
    else:
        return True
    return False


def _setgopt(display: Value, row: Value, column: Value, *pairs: Value) -> None:
    panel = panel_of(display, row, column)
    if len(pairs) % 2:
        warn("ignoring the last option, which has no value")
    for key, value in zip(pairs[::2], pairs[1::2], strict=False):
        if is_option(key):
            option = array(key).item()
            try:
                panel.options[option] = _setting(option, value)
            except InputError as error:
                warn(f"ignoring {option}: {error}")


def _open(runtime: Runtime, *objects: Value, **options: str) -> Display:
    """A display of one panel, named after the function that opens it."""
    return runtime.add(Display([[_fill(Panel(options=options), *objects)]], runtime.call.text))


def _plot(runtime: Runtime, first: Value, *more: Value) -> Display:
    return _open(runtime, first, *more)


def _line(runtime: Runtime, first: Value, *more: Value) -> Display:
    objects = map(masked, (first, *more))
    return _open(runtime, *(Masked(shown.data, shown.look | {"line": True}) for shown in objects))


def _curve(x: ArrayLike, y: ArrayLike, **look: Any) -> Masked:
    return Masked(np.column_stack([x, y]).astype(float), PLAIN | {"line": True} | look)


def _ignore(options: tuple[Value, ...]) -> None:
    if options:
        warn(f"ignoring {len(options)} further argument(s) of this plot")


def _timeplot(runtime: Runtime, y: Value, *options: Value) -> Display:
    _ignore(options)
    data = matrix(y).T if len(matrix(y)) == 1 else matrix(y)
    if data.size > limits.POINTS or data.shape[1] > limits.LABELS:
        raise InputError(f"a panel may have {limits.POINTS:,} points of {limits.LABELS:,} series")
    time = np.arange(1, len(data) + 1)
    curves = (_curve(time, column, colour=i % 6) for i, column in enumerate(data.T))
    return _open(runtime, *curves, xlabel="time")


def _correlogram(function: Callable[..., Any], first_lag: int, title: str) -> Callable[..., Any]:
    def plot(runtime: Runtime, y: Value, lags: Value | None = None, *options: Value) -> Display:
        _ignore(options)
        # XploRe counts the bars, and so lag 0 where there is one.
        shown = series.USUAL_LAGS if lags is None else count(lags, "lags")
        heights = function(y, from_python(shown))[:shown, 0]
        at = first_lag + np.arange(len(heights))
        bars = _curve(at.repeat(3), np.outer(heights, [0, 1, np.nan]).ravel(), thickness=2)
        ends, band = [0, at[-1] + 1], 1.96 / math.sqrt(array(y).size)
        bands = (_curve(ends, [level, level], colour=1, type=2) for level in (-band, band))
        return _open(runtime, bars, _curve(ends, [0, 0]), *bands, xlabel="lag", ylabel=title)

    return plot


def _grqqn(x: Value) -> np.ndarray:
    """The sorted values against the normal quantiles of (i - 1/2) / n."""
    data = series.vector(x, "x")
    if np.isnan(data).any():
        warn("grqqn meets NaN, and leaves it out")
    ordered = np.sort(data[~np.isnan(data)])
    quantiles = special.ndtri((np.arange(len(ordered)) + 0.5) / len(ordered))
    return np.column_stack([quantiles, ordered])


def _spec(runtime: Runtime, y: Value, *options: Value) -> Display:
    from scipy.ndimage import uniform_filter1d  # slow to load

    _ignore(options)
    frequency, power = series.pgram(y).T
    width = 2 * round(math.sqrt(len(power)) / 2) + 1
    smooth = uniform_filter1d(uniform_filter1d(power, width), width)
    points = _curve(frequency, power, line=False, size=4)
    curve = _curve(frequency, smooth, colour=4, thickness=2)
    return _open(runtime, points, curve, xlabel="cycles per step", ylabel="spectrum")


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "createdisplay": _createdisplay,
    "show": _show,
    "setgopt": _setgopt,
    "plot": _plot,
    "line": _line,
    "timeplot": _timeplot,
    "acfplot": _correlogram(series.acf, 0, "autocorrelation"),
    "pacfplot": _correlogram(series.pacf, 1, "partial autocorrelation"),
    "spec": _spec,
    "grqqn": _grqqn,
}
