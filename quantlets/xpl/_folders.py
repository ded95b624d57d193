"""The files that a script may read and write."""

import os
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from kalmanlib._errors import InputError, warn
from kalmanlib._files.datasets import dataset_folder
from quantlets.read import LOST_FILES
from quantlets.xpl import _limits as limits

_DATA_SUFFIXES = (".dat", ".txt", ".asc", ".out")


def _relative(name: str) -> PurePosixPath:
    """A script's file name, with .dat added if it has no suffix."""
    path = PurePosixPath(name.replace("\\", "/"))
    if path.is_absolute() or ".." in path.parts or ":" in name:
        raise InputError(f"{name!r} leads outside the script's folders; give a plain file name")
    if not path.name or not name.isprintable() or len(name) > 200:
        raise InputError(f"{name[:80]!r} is not a file name")
    return path if path.suffix else path.with_name(f"{path.name}.dat")


@dataclass
class Folders:
    """Where a script reads from, in order, and where it writes."""

    inputs: list[Path]
    out: Path | None
    used: list[Path] = field(default_factory=list)
    written: dict[PurePosixPath, Path] = field(default_factory=dict)

    def to_read(self, name: str) -> Path:
        relative = _relative(name)
        if relative in self.written:
            return self.written[relative]
        for folder in self.inputs:
            if os.path.isfile(path := folder / relative):
                if path.stat().st_size > limits.DATA_BYTES:
                    raise InputError(f"{path} is larger than {limits.DATA_BYTES:,} bytes")
                self.used.append(path)
                return path
        if str(relative) in LOST_FILES:
            warn(f"the original {relative} is lost; reading kalmanlib's simulated stand-in")
            return dataset_folder() / relative
        places = " or ".join(repr(str(folder)) for folder in self.inputs)
        raise InputError(f"{relative} is not in {places}; --data names a folder to look in")

    def to_write(self, name: str) -> Path:
        relative = _relative(name)
        if relative.suffix.lower() not in _DATA_SUFFIXES:
            raise InputError(f"a data file's name must end in {', '.join(_DATA_SUFFIXES)}")
        path = self.written[relative] = self.output_path(relative)
        return path

    def output_path(self, relative: PurePosixPath) -> Path:
        """A place inside the output folder, which is made if need be."""
        if self.out is None:
            raise InputError("there is no output folder; pass out= to run")
        path = self.out / relative
        if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(self.out)):
            raise InputError(f"{path} is a link that leads outside the output folder")
        if os.path.exists(path) and any(path.samefile(used) for used in self.used):
            raise InputError(f"{path} is an input of this script; choose another folder with --out")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make the folder {path.parent}: {error.strerror}") from None
        return path
