"""`Run` is all that an item's script sees: sizes, draws, figures, tables and checks.

Importing it loads neither matplotlib nor pandas, which `reproductions.study` must not wait for.
"""

from __future__ import annotations

import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from kalmanlib._errors import warn
from kalmanlib._input.checks import Array
from kalmanlib._output.progress import progress_bar
from kalmanlib._runtime.workers import WorkerError, Workers
from kalmanlib._studies.results import StudyResult
from kalmanlib._studies.running import Store
from kalmanlib._studies.study import Study
from reproductions._catalogue import Item
from reproductions._comparisons import Checks
from reproductions._settings import Change, changes, settings_in
from reproductions._style import STYLE, WIDTH
from reproductions._tasks import Checkpoints, Key, Task, compiling, generator
from reproductions._verdicts import verdict

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from reproductions._tables import Table

Number = TypeVar("Number", int, float)


class Size(NamedTuple):
    name: str
    used: float
    paper: float


class Drawing(NamedTuple):
    name: str
    caption: str
    figure: Figure


class Run(Checks):
    """One run of one item. The checks are the methods of `Checks`.

    Captions, names and assumptions are plain text. A `name` is a word that ends up in a file
    name; an item's main figure or table needs none.
    """

    def __init__(
        self,
        item: Item,
        scale: str = "quick",
        seed: int = 0,
        workers: Workers | None = None,
        checkpoints: Path | None = None,
        progress: bool = True,
    ) -> None:
        super().__init__()
        self.item, self.scale, self.seed = item, scale, seed
        self.source = item.source
        self.settings: dict[str, str] = {}
        self.changes: list[Change] = []
        self.assumptions: list[str] = []
        self.findings: list[str] = []
        self.sizes: list[Size] = []
        self.drawings: list[Drawing] = []
        self.tables: list[Table] = []
        self.datasets: dict[str, pd.DataFrame] = {}
        self.error: str | None = None
        self.traceback: str | None = None
        self.seconds = 0.0
        self.computed = self.resumed = 0
        self._workers, self._progress = workers or Workers(), progress
        self._checkpoints = None
        if checkpoints and not item.imports_own_code:
            self._checkpoints = Checkpoints(checkpoints, item.id, self.source)
        self._studies_run = 0

    @property
    def is_modified(self) -> bool:
        """Has a setting been changed? Then skip the checks that rest on the paper's settings."""
        return bool(self.changes)

    @property
    def verdict(self) -> str:
        if self.error:
            return "failed"
        return "modified" if self.is_modified else verdict(self.checks)

    def execute(self) -> Run:
        """Run the item's script. An exception in it fails the item, and not the whole command."""
        import matplotlib.style

        start = time.perf_counter()
        try:
            self.settings = settings_in(self.source)
            self.changes = changes(self.item.id, self.settings)
            with matplotlib.style.context(["default", STYLE]):
                self.item.load().reproduce(self)
        except WorkerError:
            raise
        except Exception as error:
            self.fail(error)
        if self.is_modified:  # It says nothing about the paper.
            self.findings = []
            self.checks = [replace(each, basis=None, counts={}, slip=None) for each in self.checks]
        self.seconds = time.perf_counter() - start
        return self

    def fail(self, error: Exception) -> None:
        """Record the first exception."""
        if self.error is None:
            self.error = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
            self.traceback = "".join(traceback.format_exception(error))

    def size(self, name: str, *, quick: Number, standard: Number, paper: Number) -> Number:
        """The size for this scale. The report shows it beside the paper's."""
        used = {"quick": quick, "standard": standard, "paper": paper}[self.scale]
        self.sizes.append(Size(name, used, paper))
        return used

    def assume(self, text: str) -> None:
        """State something that the paper leaves open and we had to decide."""
        if text not in self.assumptions:
            self.assumptions.append(text)

    def finding(self, text: str) -> None:
        """One sentence, with its numbers, for the report's first screen. A check must back it."""
        self.findings.append(text)

    def rng(self, stream: str = "") -> np.random.Generator:
        """A new generator for this item and seed. Items that name the same stream share draws."""
        return generator(self.seed, stream or self.item.id)

    def replicate_rng(self, function: Callable[..., Any]) -> np.random.Generator:
        """The generator of `function`'s first replicate, to redo that one by other means."""
        return generator(self.seed, Task(function, {}, self.seed, 0).stream)

    def replicates(
        self,
        function: Callable[..., ArrayLike],
        count: int,
        /,
        cases: Sequence[Mapping[str, Any]] | None = None,
        **settings: Any,
    ) -> Array:
        """Stack `count` results of ``function(rng, **settings)``, run as checkpointed tasks.

        `function` stands at the top level of a module and returns an array of a fixed shape.
        Settings are numbers, text, lists or arrays. Each of the `cases` adds settings of its own,
        and the result then has shape (cases, count, ...).

        Replicate i's generator depends on the seed, the function's name and i alone: cases, and
        items with the same function, share their draws. A task should be worth 10 ms or more.
        """
        tasks = [
            Task(function, {**settings, **case}, self.seed, index)
            for case in ([{}] if cases is None else cases)
            for index in range(count)
        ]
        stacked = np.stack(self._finish(tasks))
        return stacked if cases is None else stacked.reshape(len(cases), count, *stacked.shape[1:])

    def study(self, study: Study) -> StudyResult:
        """``study.run(rng=self.seed)``, on this run's workers and with its checkpoints."""
        # For one script and seed, the sizes so far decide what its next study is.
        self._studies_run += 1
        batch = ["study", self._studies_run, self.sizes.copy(), self.seed]
        store = Store(
            load=lambda name: self._load(Key(batch, name)),
            save=lambda name, scores: self._save(Key(batch, name), scores),
        )
        with compiling("always"):  # as for replicates
            result = study._run_on(self._workers, self.seed, self._progress, store)
        if result.failures:
            raise RuntimeError(f"a filter failed: {result.failures[0]}")
        for name, caution in result.cautions.items():
            warn(f"{name}: {caution}")
        return result

    def figure(
        self,
        caption: str,
        rows: int = 1,
        columns: int = 1,
        *,
        name: str = "",
        height: float = 3.0,
        width: float = WIDTH,
        **options: Any,
    ) -> tuple[Figure, Any]:
        """A figure in the shared style and its axes; `options` go to `Figure.subplots`."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(width, height), layout="constrained")
        self.drawings.append(Drawing(name, caption, figure))
        return figure, figure.subplots(rows, columns, **options)

    def table(
        self,
        caption: str,
        ours: pd.DataFrame,
        printed: pd.DataFrame | None = None,
        *,
        name: str = "",
        formats: str | Mapping[str, str] = ".2f",
        still_applies: bool = False,
    ) -> None:
        """A table. `printed` holds any of its rows and columns, as the paper has them.

        `formats` is a format specification for the numbers, or one for each column. A modified
        item shows no printed values, unless it has chosen those of which each `still_applies`.
        """
        from reproductions._tables import Table

        if self.is_modified and not still_applies:
            printed = None
        self.tables.append(Table(name, caption, ours, printed, formats))

    def data(self, columns: pd.DataFrame | Mapping[str, ArrayLike], name: str = "data") -> None:
        """The numbers behind a figure: written as CSV, and part of the regression snapshot."""
        import pandas as pd

        self.datasets[name] = pd.DataFrame(columns)

    def _finish(self, tasks: list[Task]) -> list[Array]:
        stored = [self._load(task.key) for task in tasks]
        results = {i: result for i, result in enumerate(stored) if result is not None}
        missing = [i for i in range(len(tasks)) if i not in results]
        if missing:
            style: Any = {"desc": self.item.id, "initial": len(results), "delay": 0}
            bar = progress_bar(len(tasks), "task", self._progress, logged=True, **style)
            finished: Any = self._workers.run([tasks[i] for i in missing])
            with bar as advance, closing(finished):
                for position, result in finished:
                    results[missing[position]] = result
                    self._save(tasks[missing[position]].key, result)
                    advance()
        return [results[i] for i in range(len(tasks))]

    def _load(self, key: Key) -> Array | None:
        stored = self._checkpoints.load(key) if self._checkpoints else None
        if stored is not None:
            self.resumed += 1
        return stored

    def _save(self, key: Key, result: Array) -> None:
        self.computed += 1
        try:
            if self._checkpoints:
                self._checkpoints.save(key, result)
        except (OSError, ValueError) as error:
            raise WorkerError(f"cannot store a checkpoint: {error}") from None
