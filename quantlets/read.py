"""XploRe's data files."""

import math
import os
import pathlib
import re

import numpy as np

from kalmanlib._errors import InputError, warn
from kalmanlib._files.datasets import dataset_folder
from kalmanlib._files.decoding import decode, read_bytes
from kalmanlib._input.checks import Array

LOST_FILES = ("kalmanao.dat", "kalman2.dat")


def read(file: str | os.PathLike[str]) -> Array:
    """Read blank-separated numbers without a header, as a matrix. Text becomes NaN.

    Ours: kalmanao.dat and kalman2.dat are lost, so unless you have them, simulated stand-ins are
    read, with a warning.

    Parameters
    ----------
    file : path
        A name without a suffix gets ``.dat``.

    Returns
    -------
    matrix
        One row for each line.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "geo.dat").write_text("1 2.5\\n2 none\\n")
    ...     read(f"{folder}/geo")
    array([[1. , 2.5],
           [2. , nan]])
    """
    path = pathlib.Path(file)
    if not path.suffix:
        path = path.parent / f"{path.name}.dat"
    if str(path) in LOST_FILES and not path.exists():
        path = stand_in(str(path))
    lines = decode(read_bytes(path), str(path), quiet=True).splitlines()
    table = {number: line.split() for number, line in enumerate(lines, 1) if line.strip()}
    if not table:
        raise InputError(f"{path} is empty")
    width = len(next(iter(table.values())))
    for number, cells in table.items():
        if len(cells) != width:
            raise InputError(f"{path}, line {number}: expected {width} entries, got {len(cells)}")
    return np.array([[_number(path, row, cell) for cell in table[row]] for row in table])


def stand_in(name: str) -> pathlib.Path:
    """The simulated file that replaces a lost one."""
    warn(f"the original {name} is lost: reading a simulated stand-in")
    return dataset_folder() / name


def _number(path: pathlib.Path, line: int, cell: str) -> float:
    if re.fullmatch(r"[-+.\d]*\d[,;][-+.,;\d]*", cell):
        raise InputError(f"{path}, line {line}: {cell!r} needs decimal points and blanks between")
    try:
        return math.nan if "_" in cell else float(cell)
    except ValueError:
        return math.nan
