"""Data that others publish: fetched on first use, checked against its hash, and cached."""

import contextlib
import hashlib
import json
from pathlib import Path
from typing import NamedTuple

from kalmanlib._errors import InputError
from kalmanlib._output.atomic import atomic_path, write_text
from kalmanlib._runtime.cache import roots, writable_folder

_FOLDER = "datasets"
_TIMEOUT_SECONDS = 30
# Far more than any source has, so that a wrong answer cannot fill the memory.
_MAX_BYTES = 10**7


class RemoteSeries(NamedTuple):
    """A series in the JSON format of the Turing Change Point Dataset."""

    url: str
    sha256: str
    column: str
    origin: str

    def matches(self, content: bytes) -> bool:
        return hashlib.sha256(content).hexdigest() == self.sha256


SOURCES = {
    "well_log": RemoteSeries(
        "https://raw.githubusercontent.com/alan-turing-institute/TCPD/"
        "83b3039b5c67eaf21a720e3eac4ffdade3fb421c/datasets/well_log/well_log.json",
        "522f44890ebb7a07b0654eb3b50afdfd783cc8883f37d93b127763415005d96e",
        "response",
        "The well-log of O Ruanaidh and Fitzgerald (1996), every sixth value: the magnetic "
        "response of rock along a borehole. From the Turing Change Point Dataset of van den Burg "
        "and Williams (2020). Copyright 2020 The Alan Turing Institute; MIT licence.",
    )
}


def fetched_table(name: str) -> Path:
    """The path of a data set as CSV, which is rewritten if it differs from the checked download."""
    source = SOURCES[name]
    folder = writable_folder(_FOLDER)
    if folder is None:
        raise InputError(f"cannot cache {name}: set KALMANLIB_CACHE_DIR to a writable folder")
    original, table = folder / f"{name}.json", folder / f"{name}.csv"
    content = _cached(source, original.name) or _download(source, original)
    values = json.loads(content)["series"][0]["raw"]
    rows = "".join(f"{t},{float(value)!r}\n" for t, value in enumerate(values))
    text = f"# {source.origin}\nt,{source.column}\n{rows}"
    if _read(table) != text.encode():
        write_text(table, text)
    return table


def _read(path: Path) -> bytes:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(_MAX_BYTES)
    return b""


def _cached(source: RemoteSeries, file: str) -> bytes | None:
    """The download's content from any root of the cache, including a read-only one; or None."""
    return next(filter(source.matches, (_read(root / _FOLDER / file) for root in roots())), None)


def _download(source: RemoteSeries, path: Path) -> bytes:
    import http.client  # slow to load
    import urllib.request

    def failure(reason: object) -> InputError:
        damaged = " The file that is there now has another hash." if path.exists() else ""
        return InputError(
            f"{path.stem} is not bundled, and could not be fetched: {reason}. Download "
            f"{source.url} (SHA-256 {source.sha256}) and save it as {path}.{damaged}"
        )

    try:
        with urllib.request.urlopen(source.url, timeout=_TIMEOUT_SECONDS) as response:
            content = response.read(_MAX_BYTES)
    except (OSError, http.client.HTTPException) as error:
        raise failure(getattr(error, "reason", error)) from error
    if not source.matches(content):
        raise failure("what arrived has another hash")
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)
    return content
