"""The errors and warnings that kalmanlib raises."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_ROOT = os.path.dirname(os.path.dirname(__file__))
_OUR_FOLDERS = tuple(os.path.join(_ROOT, name, "") for name in ("kalmanlib", "quantlets"))


class InputError(ValueError):
    """An argument or a file is not what was expected. The message names it."""


class CalibrationError(InputError):
    """A calibration target is out of reach, or its iteration failed."""


class KalmanlibWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


class RejectionWarning(KalmanlibWarning):
    """A filter ignored many observations, consecutive or periodic, and may have lost the state."""


class DegeneracyWarning(KalmanlibWarning):
    """The particles of a filter no longer represent the distribution of the state."""


class SpacingWarning(KalmanlibWarning):
    """The times of an index are not one step apart."""


class ConvergenceWarning(KalmanlibWarning):
    """An iteration stopped short of its target."""


class ContradictionWarning(KalmanlibWarning):
    """Observations that the model rules out were ignored, also by the log-likelihood."""


_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())
_REFUSED: ContextVar[tuple[type[Warning], ...]] = ContextVar("refused", default=())
_HELD: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextmanager
def silenced(category: type[Warning]) -> Iterator[None]:
    """Drop our own warnings in this thread; `warnings.catch_warnings` would affect the others."""
    token = _SILENCED.set((*_SILENCED.get(), category))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def is_silenced(category: type[Warning]) -> bool:
    """Would `warn` drop this warning? A search for its cause can then be spared."""
    return issubclass(category, _SILENCED.get()) and not issubclass(category, _REFUSED.get())


@contextmanager
def refused(*categories: type[Warning]) -> Iterator[None]:
    """Raise our own warnings in this thread as an `InputError`, even if they are silenced."""
    token = _REFUSED.set((*_REFUSED.get(), *categories))
    try:
        yield
    finally:
        _REFUSED.reset(token)


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Collect our own warnings of this thread in a list, for a caller who reports them itself."""
    messages: list[str] = []
    token = _HELD.set(messages)
    try:
        yield messages
    finally:
        _HELD.reset(token)


def warn(message: str, category: type[Warning] = KalmanlibWarning) -> None:
    """Warn, pointing at the first line that is the user's own."""
    if issubclass(category, _REFUSED.get()):
        raise InputError(message)
    if issubclass(category, _SILENCED.get()):
        return
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OUR_FOLDERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
