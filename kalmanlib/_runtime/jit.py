"""Compile kernels with Numba, at once or when they have earned it."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from kalmanlib._errors import warn
from kalmanlib._input.checks import as_choice
from kalmanlib._runtime import numba_internals
from kalmanlib._runtime.cache import CheckedCache, Folder, folder_of

# Each process that would lose this many seconds to the interpreter tells the later ones.
_WORTH_NOTING = 0.3
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(
    function: Callable[..., Any] | None = None, /, folder: Folder | None = None, **options: Any
) -> Any:
    """`numba.njit` with a disk cache, the GIL released, and IEEE division."""
    if function is None:
        return functools.partial(kernel, folder=folder, **options)
    compiled = numba.njit(**numba_internals.usable(**_OPTIONS | options))(function)
    if compiled is not function and numba_internals.has("disk cache"):
        folder = folder or folder_of(function.__module__)
        compiled._cache = CheckedCache(function, folder, compiled._cache)
    return compiled


class Tiered:
    """A kernel that runs as plain Python until that has taken as long as compiling it would.

    Nobody then waits more than twice as long as they had to. Times are estimates, in seconds
    on a machine where this kernel compiles in `compile_time`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        compile_time: float,
        folder: Folder | None = None,
        **options: Any,
    ) -> None:
        self._function, self._compile_time = function, compile_time
        self._folder = folder or folder_of(function.__module__)
        self._note = f"{function.__module__}.{function.__qualname__}.seconds"
        self.compiled = kernel(function, folder=self._folder, **options)
        self._noted: float | None = None
        self._unnoted = 0.0
        self._entries: dict[Any, Callable[..., Any]] = {}

    def interpreted(self, *arguments: Any) -> Any:
        """Run as plain Python. Like machine code, it overflows in silence."""
        with np.errstate(all="ignore"):
            return self._function(*arguments)

    def should_compile(self, seconds: float) -> bool:
        """Decide for a job that the interpreter would take this long over, and count it."""
        mode = os.environ.get("KALMANLIB_COMPILE") or "auto"
        as_choice("KALMANLIB_COMPILE", mode, ("auto", "always", "never"))
        if mode == "never" or self.compiled is self._function:
            return False
        if not numba_internals.has("primitives"):
            if seconds > self._compile_time:
                warn(f"this will be slow: kalmanlib cannot compile it on Numba {numba.__version__}")
            return False
        if self._noted == math.inf:
            return True
        if self._noted is None:
            self._noted = self._folder.read_note(self._note)
        self._unnoted += seconds
        due = mode == "always" or not self._noted + self._unnoted < self._compile_time
        if due or self._unnoted >= _WORTH_NOTING:
            self._noted, self._unnoted = math.inf if due else self._noted + self._unnoted, 0.0
            self._folder.write_note(self._note, self._noted)
        return due

    def entry_for(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        """The machine code for arguments of these types, which does not check them."""
        key = _type_key(arguments)
        if key not in self._entries:
            self._entries[key] = self.compiled.compile(tuple(map(numba.typeof, arguments)))
        return self._entries[key]

    def choose(self, seconds: float) -> Callable[..., Any]:
        """The better way to run a job that the interpreter would take this long over."""
        return self.compiled if self.should_compile(seconds) else self.interpreted


def _type_key(value: Any) -> Any:
    """What decides Numba's type of a value. For arrays, `numba.typeof` takes far longer."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_type_key, value)
    return numba.typeof(value)


def tiered(compile_time: float, **options: Any) -> Callable[[Callable[..., Any]], Tiered]:
    """Make a function a `Tiered` kernel."""
    return lambda function: Tiered(function, compile_time, **options)


class Repeated:
    """A `Tiered` kernel with its arguments, for calling `run()` very often."""

    run: Callable[[], Any]

    def __init__(
        self, kernel: Tiered, arguments: tuple[Any, ...], seconds: float, calls: int = 1
    ) -> None:
        """Each call would take the interpreter `seconds`, and at least `calls` are to come."""
        self._kernel, self._arguments, self._seconds = kernel, arguments, seconds
        self._paid_for = calls
        self._decide(calls)

    def _decide(self, calls: int) -> bool:
        self.run = self._interpret
        if due := self._kernel.should_compile(calls * self._seconds):
            # Finding the machine code for the arguments anew would cost more than a filter step.
            entry = self._kernel.entry_for(self._arguments)
            self.run = functools.partial(entry, *self._arguments)
        return due

    def _interpret(self) -> Any:
        self._paid_for -= 1
        if self._paid_for < 0 and self._decide(1):
            return self.run()
        return self._kernel.interpreted(*self._arguments)
