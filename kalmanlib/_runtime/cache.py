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
import secrets
import shutil
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

from kalmanlib._output.atomic import atomic_path
from kalmanlib._runtime import numba_internals

_PACKAGE = Path(__file__).parents[1]
_SHARED_SOURCES = ("_runtime", "_statespace/matrices.py", "_linear/engine", "_linear/psi_shapes.py")
_NAME_DIGITS = 16
_FOLDER_NAME = re.compile(rf"(?P<subpackage>[a-z]+)-[0-9a-f]{{{_NAME_DIGITS}}}")
# Enough for a few environments that share one cache.
_VERSIONS_KEPT, _DAYS_KEPT = 4, 30
# Whatever the umask, other users may at most read: a container often runs as another user than
# the one who filled its cache.
_FOLDER_MODE, _FILE_MODE = 0o755, 0o644
_ROOT_USER = 0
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
        return f"{self._subpackage.strip('_')}-{digest.hexdigest()[:_NAME_DIGITS]}"

    def is_current(self) -> bool:
        """False once kalmanlib has been upgraded under this process."""
        return self._name == self._name_now()

    @functools.cached_property
    def path(self) -> Path | None:
        """The folder that new code is saved to; None if none can be written."""
        folder = writable_folder(self._name) if numba_internals.has("disk cache") else None
        if folder:
            _prune(folder.parent)
        return folder

    @functools.cached_property
    def search_paths(self) -> list[Path]:
        """The folders that code is loaded from: read-only ones that precede `path`, and `path`.

        Later roots are not searched, so that `kalmanlib compile` fills the folder that it is given.
        """
        found: list[Path] = []
        for root in roots() if numba_internals.has("disk cache") else ():
            folder = root / self._name
            if folder == self.path:
                return [*found, folder]
            with contextlib.suppress(OSError):
                if _is_trusted(root.stat()) and _is_trusted(folder.stat()):
                    found.append(folder)
        return found

    def read_note(self, name: str) -> float:
        """The largest number that an earlier process left under this name, or 0."""
        numbers = [0.0]
        for folder in self.search_paths:
            with contextlib.suppress(OSError, ValueError):
                numbers.append(float((folder / name).read_text()))
        return max(numbers)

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

    def _file_name(self, signature: Any) -> str:
        """Machine code uses the instructions of one model of processor, so that is in the key."""
        function, processor = self._function, numba_internals.find("codegen:magic_tuple")()
        name = (function.__module__, function.__qualname__, function.__code__.co_firstlineno)
        key = repr((name, signature, processor, sys.version)).encode()
        key += _dumps([cell.cell_contents for cell in function.__closure__ or ()])
        return f"{function.__name__}-{hashlib.sha256(key).hexdigest()[:32]}.nbc"

    def load_overload(self, signature: Any, context: Any) -> Any:
        for folder in self._folder.search_paths:
            with contextlib.suppress(Exception):
                body = _verified_body(folder / self._file_name(signature))
                if body is None:
                    continue
                context.refresh()
                stored, parts = pickle.loads(body)
                # Different types may print alike.
                if stored == signature:
                    rebuild = numba_internals.find("numba.core.compiler:CompileResult._rebuild")
                    return rebuild(context, *parts)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(Exception):
            folder = self._folder.path
            # Dynamic globals are addresses, which hold in this process only.
            if folder and self._folder.is_current() and not compiled.library.has_dynamic_globals:
                path = folder / self._file_name(signature)
                body = _dumps((signature, compiled._reduce()))
                with atomic_path(path) as scratch:
                    scratch.touch(_FILE_MODE)
                    scratch.write_bytes(_checksum(path, body) + body)


def _is_trusted(status: os.stat_result) -> bool:
    """Whether this user or root owns a file or folder. The cache holds code that will run."""
    return not hasattr(os, "getuid") or status.st_uid in (_ROOT_USER, os.getuid())


def _verified_body(path: Path) -> bytes | None:
    """An entry less its checksum; None if it is damaged, or belongs to another user."""
    with path.open("rb") as file:
        # The open file is asked, since the name could be given to another one meanwhile.
        if not _is_trusted(os.fstat(file.fileno())):
            return None
        checksum = file.read(_CHECKSUM_BYTES)
        body = file.read()
    return body if checksum == _checksum(path, body) else None


def _dumps(value: Any) -> bytes:
    return numba_internals.find("numba.core.serialize:dumps")(value)


def _checksum(path: Path, body: bytes) -> bytes:
    """SHA-256 of an entry and of its name, so that one entry cannot pass for another."""
    return hashlib.sha256(path.name.encode() + body).digest()


def writable_folder(name: str) -> Path | None:
    """A subfolder of the first of the `roots` that we can write to."""
    for root in roots():
        with contextlib.suppress(OSError):
            root.mkdir(_FOLDER_MODE, parents=True, exist_ok=True)
            if not _is_trusted(root.stat()):
                continue
            folder = root / name
            folder.mkdir(_FOLDER_MODE, exist_ok=True)
            if not _is_trusted(folder.stat()):
                continue
            _try_writing(folder)
            os.utime(folder)
            return folder
    return None


def _try_writing(folder: Path) -> None:
    """Raise an OSError if no file can be made in the folder.

    On Windows before Python 3.14, `tempfile` would answer a refusal by trying two billion names.
    """
    probe = folder / f".{secrets.token_hex(6)}.probe"
    probe.touch(exist_ok=False)
    probe.unlink()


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
    seen: Counter[str] = Counter()
    with contextlib.suppress(OSError):
        for used, folder in sorted(((p.stat().st_mtime, p) for p in root.iterdir()), reverse=True):
            name = _FOLDER_NAME.fullmatch(folder.name)
            # The root may be a folder that the user shares with other things.
            if name and (_PACKAGE / f"_{name['subpackage']}").is_dir():
                seen[name["subpackage"]] += 1
                days_unused = (time.time() - used) / 86_400
                if seen[name["subpackage"]] > _VERSIONS_KEPT or days_unused > _DAYS_KEPT:
                    shutil.rmtree(folder, ignore_errors=True)
