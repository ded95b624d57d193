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
# UTF-16 without a mark shows in the first bytes: every other one is zero for a Latin letter. Over
# a quarter of all must be such zeros, and this many times fewer may stand in the other positions.
_ENCODING_SAMPLE_BYTES, _ZERO_RATIO = 4096, 10
# A library's message is cut to this length, since it may quote the whole file.
_REASON_CHARACTERS = 200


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
    """Turn any failure of a parser into an `InputError`, even the panic of one written in Rust."""
    try:
        yield
    except (InputError, Warning, MemoryError, KeyboardInterrupt, SystemExit, GeneratorExit):
        raise
    except BaseException as error:
        reason = str(error)[:_REASON_CHARACTERS] or "it is damaged or cut short"
        raise InputError(f"{source} is not a readable {kind}: {reason}") from None


def _evident_encoding(data: bytes) -> str | None:
    """The encoding that a byte-order mark or the pattern of zero bytes shows, if any."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:_ENCODING_SAMPLE_BYTES]
    even, odd = head[::2], head[1::2]
    for encoding, high_bytes, low_bytes in (("utf-16-be", even, odd), ("utf-16-le", odd, even)):
        if high_bytes.count(0) > len(head) / 4 > _ZERO_RATIO * low_bytes.count(0):
            return encoding
    return None


def decode(data: bytes, name: str, encoding: str | None = None, *, quiet: bool = False) -> str:
    """Decode by the given encoding, a byte-order mark, UTF-8 or else Windows-1252."""
    stated = encoding or _evident_encoding(data)
    caution = None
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
        caution = f"{name}, row {line}: the text is not UTF-8 and was read as Windows-1252"
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or needs --encoding: it holds zero bytes")
    if caution and not quiet:
        warn(f"{caution}; if names look wrong, give --encoding")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text
