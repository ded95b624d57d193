"""Write a file completely or not at all."""

import os
import secrets
import shutil
import signal
import stat
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kalmanlib._errors import InputError

_TERMINATING_SIGNALS = [
    getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)
]


@contextmanager
def _cleanup_before_termination() -> Iterator[None]:
    """Delay the default effect of SIGTERM and SIGHUP until the block has run its cleanup."""
    is_main = threading.current_thread() is threading.main_thread()
    unhandled = [
        s for s in _TERMINATING_SIGNALS if is_main and signal.getsignal(s) == signal.SIG_DFL
    ]
    received = []

    def unwind(number: int, _: object) -> None:
        received.append(number)
        if len(received) == 1:
            raise SystemExit(128 + number)

    try:
        for number in unhandled:
            signal.signal(number, unwind)
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which replaces `path` once the block succeeds."""
    if Path(path).exists() and not Path(path).is_file():
        raise InputError(f"cannot write {path}: it is not a regular file")
    target = Path(os.path.realpath(path))
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial{Path(path).suffix}")
    with _cleanup_before_termination():
        try:
            if not target.parent.is_dir():
                raise InputError(f"cannot write {path}: its folder does not exist")
            yield scratch
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror or error}") from error
        finally:
            if os.path.lexists(scratch):
                _remove(scratch)


def _remove(scratch: Path) -> None:
    try:
        scratch.unlink()
    except PermissionError:
        # It has taken the mode of a read-only target, and Windows deletes no read-only file.
        scratch.chmod(stat.S_IREAD | stat.S_IWRITE)
        scratch.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="\n")
