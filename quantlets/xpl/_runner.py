"""Load, check and run a script."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from kalmanlib._atomic import atomic_path
from kalmanlib._checks import as_count
from kalmanlib._errors import InputError, warn
from kalmanlib._files.decoding import decode, read_bytes
from quantlets.xpl import _limits as limits
from quantlets.xpl._builtins import Runtime
from quantlets.xpl._checker import find_problems
from quantlets.xpl._evaluator import Evaluator
from quantlets.xpl._folders import Folders
from quantlets.xpl._graphics import draw
from quantlets.xpl._parser import Script, parse
from quantlets.xpl._precedence import precedence_warnings
from quantlets.xpl._source import Source, XplError
from quantlets.xpl._values import Display, Masked, Record, Value

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Folder: TypeAlias = str | os.PathLike[str]

# Room for the deepest procedure calls, each inside several blocks and brackets.
_PYTHON_FRAMES = 10_000


@dataclass(frozen=True)
class Result:
    """What a script left behind.

    Attributes
    ----------
    variables : dict
        The global variables. Arrays have two axes or more, so a number is 1 x 1 and a vector a
        column. A list is a dict whose members are also attributes, and a display is its figure.
    output : str
        All that was printed.
    figures : list of matplotlib.figure.Figure
        One for each display, in the order of creation.
    files : list of pathlib.Path
        The data files and pictures that were written.
    """

    variables: dict[str, Any]
    output: str
    figures: list["Figure"]
    files: list[Path]


def _load(source: str | bytes | os.PathLike[str]) -> Script:
    name = "<script>"
    if isinstance(source, os.PathLike):
        name = os.fspath(source)
        # Enough to tell that it is too long, at four bytes a character.
        source = read_bytes(source, 4 * limits.SCRIPT_CHARACTERS + 8)
    if isinstance(source, bytes):
        source = decode(source, name, quiet=True)
    if not isinstance(source, str):
        raise InputError(f"source must be a script's text or a Path, got {type(source).__name__}")
    return parse(Source(source, name))


@contextmanager
def _deep_stack() -> Iterator[None]:
    before = sys.getrecursionlimit()
    sys.setrecursionlimit(max(before, _PYTHON_FRAMES))
    try:
        yield
    finally:
        sys.setrecursionlimit(before)


def _draw_all(displays: list[Display]) -> dict[Display, "Figure"]:
    figures, taken = {}, set()
    for number, display in enumerate(displays, 1):
        label = display.name[:80] or "display"
        if label.lower() in taken:  # some file systems ignore case
            label = f"{label}-{number}"
        taken.add(label.lower())
        figures[display] = draw(display, label)
    return figures


def _for_python(value: Value, figures: dict[Display, "Figure"]) -> Any:
    if isinstance(value, Record):
        return Record({name: _for_python(member, figures) for name, member in value.items()})
    if isinstance(value, Display):
        return figures[value]
    return value.data if isinstance(value, Masked) else value


def check(source: str | bytes | os.PathLike[str]) -> list[XplError]:
    """List what a script uses that is unsupported, without running it.

    Parameters
    ----------
    source : str, bytes or pathlib.Path
        The script's text, or its file.

    Returns
    -------
    list of XplError
        Syntax errors, unknown names and wrong numbers of arguments.

    Examples
    --------
    >>> print(*check("x = summ(1:3)"))
    <script>, line 1, column 5: unknown function 'summ'; did you mean 'sum'? [x = summ(1:3)]
    """
    script = _load(source)
    for message in precedence_warnings(script):
        warn(message)
    return find_problems(script)


def run(
    source: str | bytes | os.PathLike[str],
    *,
    out: Folder | None = None,
    data: Folder | None = None,
    max_steps: int = limits.STEPS,
    echo: Callable[[str], object] | None = None,
) -> Result:
    """Run an XploRe script.

    Parameters
    ----------
    source : str, bytes or pathlib.Path
        The script's text, or its file. A `str` is always text.
    out : path, optional
        The folder for ``write`` and for the displays' PNG files. Without it nothing is written.
    data : path, optional
        Where ``read`` looks after the script's folder, which for a text is the current one.
    max_steps : int
        The number of statements and tests of conditions after which the script is stopped.
    echo : callable, optional
        Gets each piece of output as soon as it is printed.

    Returns
    -------
    Result

    Raises
    ------
    XplError
        With the file, line, column and text at fault.

    Examples
    --------
    >>> result = run("x = #(1, 3) ~ #(2, 4) \\n sum(x)")
    >>> print(result.output, end="")
    Contents of sum
    <BLANKLINE>
    [1,]        4        6
    >>> result.variables["x"].tolist()
    [[1.0, 2.0], [3.0, 4.0]]
    """
    max_steps = as_count("max_steps", max_steps)
    if data is not None and not os.path.isdir(data):
        raise InputError(f"the data folder {data} does not exist")
    if out is not None and os.path.exists(out) and not os.path.isdir(out):
        raise InputError(f"the output folder {out} is a file")
    script = _load(source)
    if script.mistakes:
        raise script.mistakes[0]
    for message in precedence_warnings(script):
        warn(message)

    file = Path(source) if isinstance(source, os.PathLike) else None
    inputs = [file.parent if file else Path(), *([] if data is None else [Path(data)])]
    folders = Folders(inputs, None if out is None else Path(out), [file] if file else [])
    runtime, pieces = Runtime(folders), []

    def emit(piece: str) -> None:
        pieces.append(piece)
        if echo is not None:
            echo(piece)

    evaluator = Evaluator(script, runtime, emit, max_steps)
    with _deep_stack(), np.errstate(all="ignore"):
        evaluator.run(script.body)

    figures = _draw_all(runtime.displays)
    files = list(folders.written.values())
    for figure in figures.values() if out is not None else ():
        prefix = f"{file.stem}-" if file else ""
        files.append(folders.output_path(PurePosixPath(f"{prefix}{figure.get_label()}.png")))
        with atomic_path(files[-1]) as scratch:
            figure.savefig(scratch, dpi=130)
    variables = {k: _for_python(v, figures) for k, v in evaluator.globals.variables.items()}
    return Result(variables, "".join(pieces), list(figures.values()), files)
