"""The files that a script may read and write."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from kalmanlib._errors import InputError, warn
from quantlets.read import LOST_FILES, stand_in
from quantlets.xpl import _limits as limits

_DATA_SUFFIXES = (".dat", ".txt", ".asc", ".out")


def _is_inside(path: Path, folder: Path) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder))


def _namesakes(folder: Path, name: str) -> Iterator[Path]:
    """The files of this name in a folder, then those that Windows would take for it."""
    paths = sorted(folder.iterdir(), key=lambda path: (path.name != name, path.name))
    for path in paths:
        if path.name.lower() == name.lower() and path.is_file() and _is_inside(path, folder):
            yield path


@dataclass
class Folders:
    """Where a script reads from, in order, and where it writes."""

    inputs: list[Path]
    out: Path | None
    used: set[Path] = field(default_factory=set)
    written: dict[PurePosixPath, Path] = field(default_factory=dict)
    cleanup: ExitStack = field(default_factory=ExitStack)
    _origins: dict[str, str] = field(default_factory=dict)

    def relative(self, name: str, suffix: str = ".dat") -> tuple[PurePosixPath, bool]:
        """A file name as a path that stays inside, and whether it was cut down to be one."""
        typed = PurePosixPath(name.replace("\\", "/").replace(":", ":/"))
        if typed.name in ("", "..") or ":" in typed.name or not name.isprintable():
            raise InputError(f"{name[:80]!r} is not a file name")
        if any(len(part.encode()) > 200 for part in typed.parts):
            raise InputError(f"the file name {name[:80]!r} is too long")
        path = typed if typed.suffix else typed.with_name(typed.name + suffix)
        if not (path.is_absolute() or ".." in path.parts or ":" in name):
            return path, False
        first = self._origins.setdefault(path.name.lower(), str(path).lower())
        if first != str(path).lower():
            warn(f'"{name}" shares its file name with an earlier path; here they are one file')
        return PurePosixPath(path.name), True

    def _find(self, name: str, suffix: str, folders: list[Path]) -> Path:
        relative, is_foreign = self.relative(name, suffix)
        for folder in () if is_foreign else folders:
            if os.path.isfile(folder / relative):
                return folder / relative
        for path in (path for folder in folders for path in _namesakes(folder, relative.name)):
            warn(f'reading {path} in place of "{name}"')
            return path
        if relative.name in LOST_FILES:
            return stand_in(relative.name)
        places = " or ".join(repr(str(folder)) for folder in dict.fromkeys(folders))
        raise InputError(f"{relative} is not in {places}; --data names a folder to look in")

    def to_read(self, name: str, suffix: str = ".dat", beside: Path | None = None) -> Path:
        """The file that a script means by `name`."""
        if (path := self.written.get(self.relative(name, suffix)[0])) is None:
            path = self._find(name, suffix, [beside, *self.inputs] if beside else self.inputs)
            self.used.add(path)
        if path.stat().st_size > limits.DATA_BYTES:
            raise InputError(f"{path} is larger than {limits.DATA_BYTES:,} bytes")
        return path

    def to_write(self, name: str, *, rehearsal: bool = False) -> Path:
        """Where the data file `name` goes."""
        relative, is_foreign = self.relative(name)
        is_data = relative.suffix.lower() in _DATA_SUFFIXES
        safe = relative if is_data else PurePosixPath(f"{relative}.dat")
        path = self.written[relative] = self.output_path(safe, rehearsal=rehearsal)
        if self.out is None and not rehearsal:
            warn(f"{safe} is not kept, since there is no output folder; pass out= to run")
        elif is_foreign or not is_data:
            warn(f'writing {safe} to the output folder in place of "{name}"')
        return path

    @cached_property
    def _output_folder(self) -> Path:
        # Without one, the script can still read back what it wrote.
        return self.out or Path(self.cleanup.enter_context(TemporaryDirectory()))

    def output_path(self, relative: PurePosixPath, *, rehearsal: bool = False) -> Path:
        """A place inside the output folder, which is made if need be."""
        path = self._output_folder / relative
        if not _is_inside(path, self._output_folder):
            raise InputError(f"{path} is a link that leads outside the output folder")
        if os.path.exists(path) and any(path.samefile(used) for used in self.used):
            raise InputError(f"{path} is an input of this script; choose another folder with --out")
        try:
            if not rehearsal:
                path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path.parent}: {error.strerror}") from None
        return path
