"""The unit of a study's work: some filters on a range of one scenario's paths."""

import pickle
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError, RejectionWarning, held_back, silenced
from kalmanlib._input.checks import Array, as_floats, as_number, read_only
from kalmanlib._linear.engine.diagnostics import REJECTION_RUN
from kalmanlib._linear.engine.runner import general_kernels
from kalmanlib._linear.results import FilterResult, SmoothResult
from kalmanlib._statespace.outliers import Contaminations
from kalmanlib._statespace.simulation import Simulation
from kalmanlib._studies import losses
from kalmanlib._studies.losses import Loss, Trial
from kalmanlib._studies.methods import Method, estimates_in, one_series

# Paths are drawn in blocks, each from its own seed, so a path does not depend on how many there
# are, nor on who draws it. These four numbers are part of what a published seed means.
_BLOCK_PATHS = 25
_BLOCK_STEPS = 2**18  # Long paths come in smaller blocks, to bound the memory.
_PATH_STREAM = 0
_FILTER_STREAM = 1

_RECORD = np.dtype(
    [
        ("loss", float),
        ("mean_squared_error", float),
        ("rejected_clean_run", bool),
        ("seconds", float),
    ]
)


class Source(NamedTuple):
    """The paths of one scenario."""

    scenario: Any
    model: Any
    contamination: Contaminations
    steps: int
    seed: int

    @property
    def block(self) -> int:
        """How many paths share a seed."""
        return min(max(_BLOCK_STEPS // self.steps, 1), _BLOCK_PATHS)

    def draw(self, paths: range) -> Simulation:
        """These paths, read-only because several filters see them."""
        numbers = range(paths.start // self.block, (paths.stop - 1) // self.block + 1)
        seeds = (np.random.SeedSequence(self.seed, spawn_key=(_PATH_STREAM, k)) for k in numbers)
        blocks = [
            self.model.simulate(self.steps, seed, self.contamination, paths=self.block)
            for seed in seeds
        ]
        skipped = paths.start % self.block
        wanted = slice(skipped, skipped + len(paths))
        parts = (np.concatenate(part)[wanted] for part in zip(*blocks, strict=True))
        return Simulation._make(map(read_only, parts))

    def filter_rng(self, path: int) -> np.random.Generator:
        """The generator that every random filter gets on this path."""
        key = (_FILTER_STREAM, path)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))


class Entrant(NamedTuple):
    """A named filter, with the model that it is given."""

    name: Any
    method: Method
    model: Any


@dataclass
class Scores:
    """How one filter did on a task's paths. NaN marks a path on which it failed."""

    losses: Array
    mean_squared_errors: Array  # also NaN if the filter's states are not those of the true model
    rejected_clean_run: NDArray[np.bool_]
    failures: dict[int, str] = field(default_factory=dict)  # by the number of the path
    first_warning: str | None = None
    seconds: float = 0.0

    def to_records(self) -> Array:
        """The numbers, as a structured array with a record for each path."""
        records = np.empty(len(self.losses), _RECORD)
        records["loss"] = self.losses
        records["mean_squared_error"] = self.mean_squared_errors
        records["rejected_clean_run"] = self.rejected_clean_run
        records["seconds"] = self.seconds / len(records)
        return records

    @classmethod
    def from_records(cls, records: Array) -> "Scores":
        """The inverse of `to_records`."""
        return cls(
            losses=records["loss"],
            mean_squared_errors=records["mean_squared_error"],
            rejected_clean_run=records["rejected_clean_run"],
            seconds=records["seconds"].sum(),
        )


class _Filtered(NamedTuple):
    """A filter's output for some of a task's paths, with a leading axis for those."""

    rows: slice
    mean: Array
    weight: Array | None
    result: Any


@dataclass(frozen=True)
class Task:
    """Draws its paths, runs each filter on them, and keeps a few numbers for each path."""

    source: Source
    entrants: tuple[Entrant, ...]
    paths: range
    loss: Loss
    threads: int | None

    def compute(self) -> list[Scores]:
        simulation = self.source.draw(self.paths)
        # Compiling each rule again for this model's dimensions would take longer than the study.
        with general_kernels():
            return [self._score(entrant, simulation) for entrant in self.entrants]

    def _score(self, entrant: Entrant, simulation: Simulation) -> Scores:
        count = len(self.paths)
        scores = Scores(np.full(count, np.nan), np.full(count, np.nan), np.zeros(count, bool))
        size = count if entrant.method.is_batched else 1
        # A run of rejections is noted in the scores instead. An overflow raises, and is a failure.
        with silenced(RejectionWarning), np.errstate(all="ignore"), held_back() as cautions:
            for start in range(0, count, size):
                rows = slice(start, start + size)
                for filtered in self._surviving(entrant, simulation, rows, scores):
                    self._record(entrant, simulation, filtered, scores)
        scores.first_warning = cautions[0] if cautions else None
        return scores

    def _surviving(
        self, entrant: Entrant, simulation: Simulation, rows: slice, scores: Scores
    ) -> Iterator[_Filtered]:
        """Filter these paths. If that fails, halve them until the paths at fault stand alone."""
        started, failure = time.perf_counter(), None
        try:
            filtered = self._filter(entrant, simulation.observations, rows)
        except Exception as error:  # A user's filter can raise anything.
            failure = f"{type(error).__name__}: {error}"
        scores.seconds += time.perf_counter() - started
        if failure is None:
            yield filtered
        elif rows.stop - rows.start == 1:
            scores.failures[self.paths[rows.start]] = failure
        else:
            middle = (rows.start + rows.stop) // 2
            yield from self._surviving(entrant, simulation, slice(rows.start, middle), scores)
            yield from self._surviving(entrant, simulation, slice(middle, rows.stop), scores)

    def _filter(self, entrant: Entrant, observations: Array, rows: slice) -> _Filtered:
        method, ys = entrant.method, observations[rows].copy()
        if method.is_batched:
            means_only = isinstance(self.loss, str)
            result = method.owner.filter_many(
                entrant.model, ys, means_only=means_only, threads=self.threads
            )
            return _Filtered(rows, result.mean, result.weight, result)

        options = {}
        if method.is_random:
            options["rng"] = self.source.filter_rng(self.paths[rows.start])
        result = getattr(method.owner, method.verb)(entrant.model, ys[0], **options)
        mean, steps = as_floats("the estimates", estimates_in(result)), self.source.steps
        if mean.ndim not in (1, 2) or len(mean) != steps:
            raise InputError(f"the estimates must have shape ({steps}, n), got {mean.shape}")
        if not np.isfinite(mean).all():
            raise InputError("the estimates are not all finite")
        weights = result.weight[None] if isinstance(result, FilterResult | SmoothResult) else None
        return _Filtered(rows, mean.reshape(1, steps, -1), weights, result)

    def _record(
        self, entrant: Entrant, simulation: Simulation, filtered: _Filtered, scores: Scores
    ) -> None:
        rows = filtered.rows
        states = simulation.states[rows]
        if filtered.weight is not None:
            rejected_clean = (filtered.weight == 0) & ~simulation.outliers[rows]
            scores.rejected_clean_run[rows] = _longest_run(rejected_clean) >= REJECTION_RUN
        if isinstance(self.loss, str):
            losses.require_same_states(filtered.mean, states)
        if filtered.mean.shape == states.shape:
            squares = losses.squared_distances(filtered.mean, states)
            scores.mean_squared_errors[rows] = losses.mean_squared_error(squares)
        if isinstance(self.loss, str):
            scores.losses[rows] = losses.LOSSES[self.loss](squares)
            return

        is_batched = entrant.method.is_batched
        for series, row in enumerate(range(rows.start, rows.stop)):
            trial = Trial(
                mean=filtered.mean[series],
                result=one_series(filtered.result, series) if is_batched else filtered.result,
                states=simulation.states[row],
                observations=simulation.observations[row],
                outliers=simulation.outliers[row],
                model=self.source.model,
                scenario=self.source.scenario,
                contamination=self.source.contamination,
            )
            try:
                scores.losses[row] = _checked_loss(self.loss(trial))
            except Exception as error:  # A fault of the loss is no verdict on the filter.
                raise InputError(
                    f"loss(trial) failed for the filter {entrant.name!r} on path {self.paths[row]} "
                    f"of the scenario {trial.scenario!r}: {type(error).__name__}: {error}"
                ) from error
            if np.isnan(scores.losses[row]):
                scores.failures[self.paths[row]] = "the loss is NaN"


def _checked_loss(value: Any) -> float:
    """One number, which may be NaN or infinite."""
    number = as_floats("its result", value)
    if number.size == 1 and np.isnan(number).all():
        return np.nan
    return as_number("its result", number, infinite=True)


def _longest_run(flags: NDArray[np.bool_]) -> Array:
    """The length of the longest run of True in each row."""
    time = np.arange(1, flags.shape[1] + 1)
    latest_false = np.maximum.accumulate(np.where(flags, 0, time), axis=1)
    return (time - latest_false).max(axis=1)


class PackedTask(NamedTuple):
    """A task for another process, which may be unable to import the user's classes and lambdas."""

    # A `Task`, pickled by `cloudpickle`. Many ranges share it, and each puts in its own `paths`.
    template: bytes
    paths: range

    def compute(self) -> list[Scores]:
        return replace(pickle.loads(self.template), paths=self.paths).compute()
