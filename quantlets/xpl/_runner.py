"""Load, check and run a script."""

import os
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from kalmanlib._errors import InputError, warn
from kalmanlib._input.checks import as_count
from kalmanlib._output.atomic import atomic_path
from quantlets.xpl import _limits as limits
from quantlets.xpl._builtins import supplied
from quantlets.xpl._checker import Checker
from quantlets.xpl._drawing import draw_all
from quantlets.xpl._evaluator import Evaluator
from quantlets.xpl._folders import Folders
from quantlets.xpl._parser import load
from quantlets.xpl._precedence import precedence_warnings
from quantlets.xpl._python import to_python
from quantlets.xpl._runtime import Runtime
from quantlets.xpl._source import XplError
from quantlets.xpl._values import Display, Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Folder: TypeAlias = str | os.PathLike[str]
ScriptSource: TypeAlias = str | bytes | os.PathLike[str]
Functions: TypeAlias = Mapping[str, Callable[..., Any]]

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


@contextmanager
def _prepared(
    source: ScriptSource, out: Folder | None, data: Folder | None, functions: Functions | None
) -> Iterator[Runtime]:
    if data is not None and not os.path.isdir(data):
        raise InputError(f"the data folder {data} does not exist")
    if out is not None and os.path.exists(out) and not os.path.isdir(out):
        raise InputError(f"the output folder {out} is a file")
    script = load(source)
    file = Path(source) if isinstance(source, os.PathLike) else None
    inputs = [file.parent if file else Path(), *([] if data is None else [Path(data)])]
    folders = Folders(inputs, None if out is None else Path(out), {file} if file else set())
    runtime, frames = Runtime(script, folders, supplied(functions)), sys.getrecursionlimit()
    for message in precedence_warnings(script):
        warn(message)
    sys.setrecursionlimit(max(frames, _PYTHON_FRAMES))
    try:
        with folders.cleanup, np.errstate(all="ignore"):
            yield runtime
    finally:
        sys.setrecursionlimit(frames)


def check(
    source: ScriptSource,
    *,
    out: Folder | None = None,
    data: Folder | None = None,
    functions: Functions | None = None,
) -> list[XplError]:
    """List what would stop `run` with the same arguments, as far as it can be known beforehand.

    Nothing is written, drawn, simulated or filtered, and `functions` are not called. What would
    not stop a run is a warning.

    Parameters
    ----------
    source, out, data, functions : str, paths and dict
        As for `run`.

    Returns
    -------
    list of XplError
        In the order of the text.

    Examples
    --------
    >>> print(*check("x = 1:3 \\n x[4]"))
    <script>, line 2, column 3: row index 4 is not a whole number from 1 to 3 [x[4]]
    """
    with _prepared(source, out, data, functions) as runtime:
        return Checker(runtime).problems()


def run(
    source: ScriptSource,
    *,
    out: Folder | None = None,
    data: Folder | None = None,
    functions: Functions | None = None,
    max_steps: int = limits.STEPS,
    echo: Callable[[str], object] | None = None,
) -> Result:
    """Run an XploRe script.

    Parameters
    ----------
    source : str, bytes or pathlib.Path
        The script's text, or its file. A `str` is always text.
    out : path, optional
        The folder for ``write`` and for the displays' PNG files. Without it nothing is kept.
    data : path, optional
        Where ``read`` and ``func`` look after the script's folder, which for a text is the current
        one.
    functions : dict, optional
        Python functions for the script to call, by name. They replace built-ins, but not the
        script's own procedures. An argument is a float, a `str`, a copy of an array with two axes
        or more, or a dict. So is the result; a vector becomes a column, and a tuple a list.
    max_steps : int
        The number of statements and tests of conditions after which the script is stopped.
    echo : callable, optional
        Gets each piece of output as soon as it is printed.

    Returns
    -------
    Result
        The variables, the output, the figures and the files.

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
    pieces: list[str] = []

    def emit(piece: str) -> None:
        pieces.append(piece)
        if echo is not None:
            echo(piece)

    with _prepared(source, out, data, functions) as runtime:
        if runtime.script.mistakes:
            raise runtime.script.mistakes[0]
        Evaluator(runtime, emit, max_steps).run(runtime.script.body)

    folders, figures = runtime.folders, draw_all(runtime.displays)
    files = [] if out is None else list(dict.fromkeys(folders.written.values()))
    prefix = f"{Path(source).stem}-" if isinstance(source, os.PathLike) else ""
    for figure in () if out is None else figures.values():
        files.append(folders.output_path(PurePosixPath(f"{prefix}{figure.get_label()}.png")))
        with atomic_path(files[-1]) as scratch:
            figure.savefig(scratch, dpi=130)
    variables = to_python(
        Record(runtime.globals.variables), lambda v: figures[v] if isinstance(v, Display) else v
    )
    return Result(dict(variables), "".join(pieces), list(figures.values()), files)
