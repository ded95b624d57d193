"""The disk cache of machine code. It may be missing, full or damaged: that only costs time.

Numba notices a change to the file of the function that it cached, but not to the kernels which
that function calls. A folder is therefore named after all the sources that can enter its code.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

from kalmanlib._output.atomic import atomic_path
from kalmanlib._runtime import numba_internals

_PACKAGE = Path(__file__).parents[1]
_SHARED_SOURCES = ("_runtime", "_statespace/matrices.py", "_linear/engine")
_FOLDER_NAME = re.compile(r"([a-z]+)-[0-9a-f]{16}")
_VERSIONS_KEPT, _DAYS_KEPT = 4, 30
_CHECKSUM_BYTES = hashlib.sha256().digest_size


class Folder:
    """The cache of one subpackage, named when that is imported and found when it is first used."""

    def __init__(self, subpackage: str) -> None:
        self._subpackage = subpackage
        self._name = self._name_now()

    def _name_now(self) -> str:
        digest = hashlib.sha256(numba.__version__.encode())
        for source in (_PACKAGE / name for name in (*_SHARED_SOURCES, self._subpackage)):
            for path in sorted(source.rglob("*.py")) if source.is_dir() else [source]:
                digest.update(path.read_bytes())
        return f"{self._subpackage.strip('_')}-{digest.hexdigest()[:16]}"

    def is_current(self) -> bool:
        """False once kalmanlib has been upgraded under this process."""
        return self._name == self._name_now()

    @functools.cached_property
    def path(self) -> Path | None:
        """None if nothing can be cached."""
        folder = writable_folder(self._name) if numba_internals.has("disk cache") else None
        if folder:
            _prune(folder.parent)
        return folder

    def read_note(self, name: str) -> float:
        """A number that an earlier process left, or 0."""
        try:
            return float((self.path / name).read_text()) if self.path else 0.0
        except (OSError, ValueError):
            return 0.0

    def write_note(self, name: str, number: float) -> None:
        """Leave a number for later processes, if possible."""
        if self.path:
            with contextlib.suppress(OSError):
                (self.path / name).write_text(repr(number))


@functools.cache
def _folder(subpackage: str) -> Folder:
    return Folder(subpackage)


def folder_of(module: str) -> Folder:
    """Where the kernels of one of our modules are kept. Call it while the module is imported."""
    return _folder(module.split(".")[1])


class CheckedCache:
    """Takes the place of Numba's cache for one function, which would run damaged machine code.

    Each signature has one file, which begins with a checksum, and there is no index for processes
    to race for. A bad entry is a miss, and a save may fail.
    """

    def __init__(self, function: Callable[..., Any], folder: Folder, replaced: Any) -> None:
        self._function, self._folder, self._replaced = function, folder, replaced

    def __getattr__(self, name: str) -> Any:
        return getattr(self._replaced, name)

    def _path(self, signature: Any) -> Path:
        function, processor = self._function, numba_internals.find("codegen:magic_tuple")()
        name = (function.__module__, function.__qualname__, function.__code__.co_firstlineno)
        key = repr((name, signature, processor, sys.version)).encode()
        key += _dumps([cell.cell_contents for cell in function.__closure__ or ()])
        assert self._folder.path
        return self._folder.path / f"{function.__name__}-{hashlib.sha256(key).hexdigest()[:32]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            path = self._path(signature)
            content = path.read_bytes()
            checksum, body = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if checksum == _checksum(path, body):
                context.refresh()
                stored, parts = pickle.loads(body)
                # Different types may print alike.
                if stored == signature:
                    return numba_internals.find("numba.core.compiler:CompileResult._rebuild")(
                        context, *parts
                    )
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            # Dynamic globals are addresses, which hold in this process only.
            if self._folder.is_current() and not compiled.library.has_dynamic_globals:
                path, body = self._path(signature), _dumps((signature, compiled._reduce()))
                with atomic_path(path) as scratch:
                    scratch.write_bytes(_checksum(path, body) + body)


def _dumps(value: Any) -> bytes:
    return numba_internals.find("numba.core.serialize:dumps")(value)


def _checksum(path: Path, body: bytes) -> bytes:
    """It covers the name too, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + body).digest()


def writable_folder(name: str) -> Path | None:
    """A subfolder of the first of the `roots` that we can write to."""
    for root in roots():
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code that will run, so nobody else may own it.
            if hasattr(os, "getuid") and root.stat().st_uid not in (0, os.getuid()):
                continue
            folder = root / name
            folder.mkdir(exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            os.utime(folder)
            return folder
    return None


def roots() -> Iterator[Path]:
    """Where the cache may be, best first."""
    if chosen := os.environ.get("KALMANLIB_CACHE_DIR"):
        yield Path(chosen)
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen, "kalmanlib")
    variable = "LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME"
    home = os.environ.get(variable) or os.path.expanduser("~/.cache")
    if os.path.isabs(home):
        yield Path(home, "kalmanlib")
    yield Path(tempfile.gettempdir(), f"kalmanlib-{os.getuid() if hasattr(os, 'getuid') else ''}")


def _prune(root: Path) -> None:
    """Remove the folders of other versions, but for the few that were used lately."""
    seen: dict[str, int] = {}
    with contextlib.suppress(OSError):
        for used, folder in sorted(((p.stat().st_mtime, p) for p in root.iterdir()), reverse=True):
            name = _FOLDER_NAME.fullmatch(folder.name)
            # The root may be a folder that the user shares with other things.
            if name and (_PACKAGE / f"_{name[1]}").is_dir():
                seen[name[1]] = seen.get(name[1], 0) + 1
                if seen[name[1]] > _VERSIONS_KEPT or time.time() - used > _DAYS_KEPT * 86_400:
                    shutil.rmtree(folder, ignore_errors=True)
