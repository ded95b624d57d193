"""Compile kernels with Numba and cache them on disk, outside the installation.

Numba only notices a change to the file of the function that it cached, not to the kernels
which that function calls. The cache folder is therefore named after the contents of every
file in the subpackage.
"""

import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

_PACKAGE = Path(__file__).parent
_SETTING = threading.Lock()


def kernel(function: Callable[..., Any] | None = None, /, **options: Any) -> Any:
    """`numba.njit` with a disk cache, the GIL released, and IEEE division."""
    if function is None:
        return functools.partial(kernel, **options)
    options = {"nogil": True, "error_model": "numpy", "cache": True} | options
    folder = _cache_folder(function.__module__.split(".")[1]) if options["cache"] else None
    if folder is None:
        return numba.njit(**options | {"cache": False})(function)
    # Numba reads this setting once, while decorating; other libraries keep their own.
    with _SETTING:
        theirs, numba.config.CACHE_DIR = numba.config.CACHE_DIR, folder
        try:
            return numba.njit(**options)(function)
        finally:
            numba.config.CACHE_DIR = theirs


@functools.cache
def _cache_folder(subpackage: str) -> str | None:
    digest = hashlib.sha256(numba.__version__.encode())
    shared = [_PACKAGE / name for name in ("_jit.py", "_matrices.py")]
    for path in shared + sorted((_PACKAGE / subpackage).rglob("*.py")):
        digest.update(path.read_bytes())
    for root in _cache_roots():
        folder = root / f"{subpackage.strip('_')}-{digest.hexdigest()[:16]}"
        try:
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code that will run, so nobody else may own it.
            if hasattr(os, "getuid") and root.stat().st_uid not in (0, os.getuid()):
                continue
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return str(folder)
    return None


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("KALMANLIB_CACHE_DIR"):
        yield Path(chosen)
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "kalmanlib")
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    home = os.environ.get(variable) or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield Path(home, "kalmanlib")
    yield Path(tempfile.gettempdir(), f"kalmanlib-{os.getuid() if hasattr(os, 'getuid') else ''}")
