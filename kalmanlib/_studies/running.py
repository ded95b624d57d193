"""Divide a study into tasks, hand them to the workers, and gather the scores."""

import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from kalmanlib._errors import InputError, held_back
from kalmanlib._input.checks import Array
from kalmanlib._output.progress import progress_bar
from kalmanlib._runtime.workers import Workers
from kalmanlib._studies.losses import Loss
from kalmanlib._studies.results import Failure
from kalmanlib._studies.tasks import Entrant, PackedTask, Scores, Source, Task

# Linear rules filter up to this many paths at once. More would gain nothing, and idle workers.
_BATCH_PATHS = 500
# A batch's means or covariances hold at most about this many numbers, which is 16 MB.
_BATCH_NUMBERS = 2**21
# A path is lost if its mean squared error is this many times the filter's median one. On
# Spangl's clean paths of 35 steps, the Kalman filter's largest is about twice its median.
LOST_RATIO = 10


class Outcome(NamedTuple):
    """What the tasks found; see `StudyResult`."""

    errors: Array
    lost: NDArray[np.bool_]
    seconds: Array
    failures: tuple[Failure, ...]
    cautions: dict[Any, str]


class Store(NamedTuple):
    """Keeps the scores of one study's finished tasks, by names that suit a file."""

    load: Callable[[str], Array | None]
    save: Callable[[str, Array], None]


class _Group(NamedTuple):
    """Filters that run together in one scenario, and the places of their scores."""

    task: Task
    scenario: int
    filters: list[int]
    batch: int


def run_study(
    scenarios: Sequence[tuple[Source, Sequence[Entrant]]],
    paths: int,
    loss: Loss,
    workers: Workers,
    progress: bool,
    store: Store | None = None,
) -> Outcome:
    """Run each scenario's filters, which have the same names in all, on its first `paths` paths."""
    is_local = type(workers) is Workers
    threads = None if is_local else 1
    names = [entrant.name for entrant in scenarios[0][1]]
    shape = (len(scenarios), len(names), paths)
    errors, mean_squared_errors = np.full((2, *shape), np.nan)
    lost, seconds = np.zeros(shape, bool), np.zeros(shape[:2])
    # Both by (scenario, filter, path), so that their order does not depend on the workers.
    failures: dict[tuple[int, int, int], str] = {}
    cautions: dict[tuple[int, int, int], str] = {}

    groups: list[_Group] = []
    prepared: dict[tuple[int, int], Entrant] = {}
    for scenario, (source, entrants) in enumerate(scenarios):
        for place, entrant in enumerate(entrants):
            if (place, id(entrant.model)) not in prepared:
                started = time.perf_counter()
                with held_back() as messages:
                    prepared[place, id(entrant.model)] = _prepared(entrant, source, threads)
                seconds[scenario, place] += time.perf_counter() - started
                if messages:
                    cautions[scenario, place, -1] = messages[0]
        ready = [prepared[place, id(entrant.model)] for place, entrant in enumerate(entrants)]
        groups += _groups(scenario, Task(source, tuple(ready), range(paths), loss, threads))

    work = [
        (number, range(start, min(start + group.batch, paths)))
        for number, group in enumerate(groups)
        for start in range(0, paths, group.batch)
    ]
    templates = [group.task for group in groups]
    compute = partial(_here, templates) if is_local else partial(_away, templates, workers)
    finished: Any = compute(work) if store is None else _resumed(compute, work, store)
    with progress_bar(errors.size, "run", progress, logged=True) as advance, closing(finished):
        for position, all_scores in finished:
            number, done = work[position]
            scenario = groups[number].scenario
            for place, scores in zip(groups[number].filters, all_scores, strict=True):
                cells = scenario, place, slice(done.start, done.stop)
                errors[cells] = scores.losses
                mean_squared_errors[cells] = scores.mean_squared_errors
                lost[cells] = scores.rejected_clean_run
                seconds[scenario, place] += scores.seconds
                failures |= {(scenario, place, k): text for k, text in scores.failures.items()}
                if scores.first_warning is not None:
                    cautions[scenario, place, done.start] = scores.first_warning
                advance(len(done))

    lost |= np.isnan(errors) | _far_above_median(mean_squared_errors)
    listed = tuple(
        Failure(scenarios[scenario][0].scenario, names[place], path, message)
        for (scenario, place, path), message in sorted(failures.items())
    )
    return Outcome(errors, lost, seconds, listed, _first_of_each(cautions, names))


def _prepared(entrant: Entrant, source: Source, threads: int | None) -> Entrant:
    try:
        return entrant._replace(
            method=entrant.method.prepared(entrant.model, source.steps, threads)
        )
    except InputError as error:
        raise type(error)(f"the filter {entrant.name!r}: {error}") from None


def _groups(scenario: int, whole: Task) -> Iterator[_Group]:
    """The linear rules together, in large batches; every other filter alone, a block at a time.

    The division never depends on the workers, so neither can the rounding of a batch.
    """
    places_by_batch: dict[int, list[int]] = {}
    for place, entrant in enumerate(whole.entrants):
        if entrant.method.is_batched:
            places_by_batch.setdefault(_batch_size(entrant, whole), []).append(place)
        else:
            yield _Group(replace(whole, entrants=(entrant,)), scenario, [place], whole.source.block)
    for batch, places in places_by_batch.items():
        entrants = tuple(whole.entrants[place] for place in places)
        yield _Group(replace(whole, entrants=entrants), scenario, places, batch)


def _batch_size(entrant: Entrant, whole: Task) -> int:
    n, m = entrant.model.state_dim, entrant.model.obs_dim
    numbers_per_step = n + m if isinstance(whole.loss, str) else n * n + m
    size = min(max(_BATCH_NUMBERS // (whole.source.steps * numbers_per_step), 1), _BATCH_PATHS)
    block = whole.source.block
    return size - size % block if size > block else size


# For each task, the number of its group and its paths.
_Work = list[tuple[int, range]]
# Tasks' positions in the work, with their filters' scores.
_Finished = Iterator[tuple[int, list[Scores]]]


def _resumed(compute: Callable[[_Work], _Finished], work: _Work, store: Store) -> _Finished:
    """The stored tasks, and then the others, which are stored as they finish."""
    names = [f"{number}-{paths.start}-{paths.stop}" for number, paths in work]
    missing = []
    for position, name in enumerate(names):
        stored = store.load(name)
        if stored is None:
            missing.append(position)
        else:
            yield position, [Scores.from_records(records) for records in stored]
    if not missing:
        return
    finished: Any = compute([work[position] for position in missing])
    with closing(finished):
        for place, all_scores in finished:
            # Messages are not stored, so a task that gave any runs again.
            if not any(scores.failures or scores.first_warning for scores in all_scores):
                records = np.stack([scores.to_records() for scores in all_scores])
                store.save(names[missing[place]], records)
            yield missing[place], all_scores


def _here(templates: list[Task], work: _Work) -> _Finished:
    for position, (number, paths) in enumerate(work):
        yield position, replace(templates[number], paths=paths).compute()


def _away(templates: list[Task], workers: Workers, work: _Work) -> _Finished:
    import cloudpickle

    try:
        packed = [cloudpickle.dumps(task) for task in templates]
    except Exception as error:  # Whatever the user's objects raise when they are pickled.
        raise InputError(
            f"the study's models, filters and loss cannot be sent to workers ({error}); use jobs=1"
        ) from error
    return workers.run([PackedTask(packed[number], paths) for number, paths in work])


def _far_above_median(mean_squared_errors: Array) -> NDArray[np.bool_]:
    """Which paths, on the last axis, exceed `LOST_RATIO` times the median of those with a value?"""
    is_far = np.zeros(mean_squared_errors.shape, bool)
    for cell in np.ndindex(mean_squared_errors.shape[:-1]):
        values = mean_squared_errors[cell]
        known = values[~np.isnan(values)]
        if known.size:
            is_far[cell] = (values / LOST_RATIO > np.median(known)) | np.isinf(values)
    return is_far


def _first_of_each(
    cautions: Mapping[tuple[int, int, int], str], names: list[Any]
) -> dict[Any, str]:
    """Each filter's first warning, by its name."""
    first: dict[Any, str] = {}
    for (_, place, _), message in sorted(cautions.items()):
        first.setdefault(names[place], message)
    return first
