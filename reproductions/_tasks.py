"""A replicate as a task, with its seed; and the checkpoints of replicates and studies."""

import contextlib
import hashlib
import json
import os
import pickle
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._input.checks import Array
from kalmanlib._output.atomic import atomic_path
from kalmanlib._runtime.workers import code_version

CHECKPOINT_FORMAT = 1


def generator(seed: int, stream: str, index: int = 0) -> np.random.Generator:
    """The generator of one replicate of a named stream, independent of every other."""
    name = int.from_bytes(hashlib.sha256(stream.encode()).digest()[:16])
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(name, index)))


@dataclass(frozen=True)
class Task:
    """One call of ``function(rng, **settings)``. Its draws depend on nothing but these fields."""

    function: Callable[..., ArrayLike]
    settings: Mapping[str, Any]
    seed: int
    index: int

    @property
    def stream(self) -> str:
        return f"{self.function.__module__}.{self.function.__qualname__}"

    @property
    def key(self) -> "Key":
        return Key([self.stream, self.settings, self.seed], str(self.index))

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers cannot import the functions of a copied script."""
        import cloudpickle

        return _unpacked, (cloudpickle.dumps(vars(self)),)

    def compute(self) -> Array:
        rng = generator(self.seed, self.stream, self.index)
        # Replicates always end up compiling their filters, so interpreting them first is a waste.
        with compiling("always"):
            return np.asarray(self.function(rng, **self.settings), dtype=float)


def _unpacked(fields: bytes) -> Task:
    return Task(**pickle.loads(fields))


class Key(NamedTuple):
    """Where a result is stored: all that decides a batch of tasks, and one's name among them."""

    batch: list[Any]
    name: str


@contextlib.contextmanager
def compiling(mode: str) -> Iterator[None]:
    """Set KALMANLIB_COMPILE for a while, unless the user has."""
    unset = "KALMANLIB_COMPILE" not in os.environ
    os.environ.setdefault("KALMANLIB_COMPILE", mode)
    try:
        yield
    finally:
        if unset:
            os.environ.pop("KALMANLIB_COMPILE", None)


class Checkpoints:
    """An item's finished tasks, one ``.npy`` file each."""

    def __init__(self, root: Path, item_id: str, source: str) -> None:
        self._folder = root / item_id
        # The library's own hash does not cover a copy of the script.
        self._source = source

    def load(self, key: Key) -> Array | None:
        """The stored result, or None if it is absent or damaged."""
        try:
            with self._path(key).open("rb") as file:
                return np.lib.format.read_array(file, allow_pickle=False)
        except Exception:  # a damaged header raises errors of many types
            return None

    def save(self, key: Key, result: Array) -> None:
        path = self._path(key)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as scratch:
            np.save(scratch, result, allow_pickle=False)

    def _path(self, key: Key) -> Path:
        identity = [CHECKPOINT_FORMAT, code_version(), self._source, *key.batch]
        text = json.dumps(identity, sort_keys=True, default=_plain)
        return self._folder / hashlib.sha256(text.encode()).hexdigest()[:20] / f"{key.name}.npy"


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a replicate's settings must be numbers, text, lists or arrays: {value!r}")
