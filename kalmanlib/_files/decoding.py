"""Get a file's bytes, and turn them into text or hand them to an optional library."""

import codecs
import importlib
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from kalmanlib._errors import InputError, warn

# UTF-32 first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def read_bytes(source: str | os.PathLike[str], at_most: int = -1) -> bytes:
    """Read a file, or standard input for "-"."""
    if source == "-":
        return sys.stdin.buffer.read(at_most)
    try:
        with open(source, "rb") as file:
            return file.read(at_most)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {source}: {reason}") from None


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise InputError(f"{purpose} needs {package}: pip install 'kalmanlib[{extra}]'") from None


@contextmanager
def damage_reported(source: str, kind: str) -> Iterator[None]:
    """A damaged file makes a library fail in many ways; one in Rust panics."""
    try:
        yield
    except (InputError, Warning, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        reason = str(error)[:200] or "it is damaged or cut short"
        raise InputError(f"{source} is not a readable {kind}: {reason}") from None


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[start::2].count(0) > len(head) / 4 > 10 * head[1 - start :: 2].count(0):
            return encoding
    return None


def decode(data: bytes, name: str, encoding: str | None = None, *, quiet: bool = False) -> str:
    """Decode by the given encoding, a byte-order mark, UTF-8 or else Windows-1252."""
    stated = encoding or _evident_encoding(data)
    doubt = None
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise InputError(f"--encoding {encoding!r} is not a known text encoding") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        if stated:
            raise InputError(
                f"{name}, row {line}: the text is not valid {stated}; "
                "give the file's encoding with --encoding"
            ) from None
        # Digits are the same in every code page, so only names can come out wrong.
        text = data.decode("cp1252", errors="replace")
        doubt = f"{name}, row {line}: the text is not UTF-8 and was read as Windows-1252"
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or needs --encoding: it holds zero bytes")
    if doubt and not quiet:
        warn(f"{doubt}; if names look wrong, give --encoding")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text
