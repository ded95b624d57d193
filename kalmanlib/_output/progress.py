"""The one progress bar."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# Seconds before the bar appears on a terminal, so that quick work shows none.
_DELAY = 2.0
# In a log each update is a new line, so they come later and more seldom.
_LOGGED_PACE = {"delay": 5, "mininterval": 10}
_SHARE_ONLY = "{l_bar}{bar}| {elapsed}"


@contextmanager
def progress_bar(
    total: int | None, unit: str | None, wanted: bool = True, *, logged: bool = False, **style: Any
) -> Iterator[Callable[..., None]]:
    """Yield ``advance(count=1, stage=None)``, which counts finished work and may name the next.

    The bar appears on a terminal, after two seconds. If `logged`, a file or a notebook gets it
    too, but seldom. Without a `unit` it shows only the share that is done. `style` goes to
    tqdm: `desc`, `initial`, `delay`.
    """
    live = sys.stderr is not None and sys.stderr.isatty()
    if not (wanted and (live or (logged and sys.stderr is not None))):
        yield lambda count=1, stage=None: None
        return
    from tqdm import tqdm

    look: dict[str, Any] = {"unit": unit} if unit else {"bar_format": _SHARE_ONLY}
    pace = {"delay": _DELAY} | style if live else style | _LOGGED_PACE
    with tqdm(total=total, leave=not live, **look, **pace) as bar:

        def advance(count: int = 1, stage: str | None = None) -> None:
            if stage is not None:
                bar.set_description_str(stage, refresh=False)
            bar.update(count)

        yield advance
