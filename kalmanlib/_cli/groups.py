"""`--by`: run one job on every series of a long table, and report on them together."""

import re
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import click
import pandas as pd

from kalmanlib._cli.messages import print_message
from kalmanlib._cli.summary import NOTE, SHOWN
from kalmanlib._errors import InputError
from kalmanlib._files.series import Series
from kalmanlib._output.progress import progress_bar
from kalmanlib._runtime.threads import as_threads

# Starting processes takes about this long, so less work than that is done without them.
_START_SECONDS = 3
# The time for a group is estimated once this much has been spent; less would be mostly noise.
_MIN_TIMED_SECONDS = 0.2
# Enough that the processes finish at about the same time, and few enough to be cheap to send.
_BATCHES_PER_CORE = 16
_MAX_JOBS = 1024
# Warnings are caught for the whole process, and a Dask worker has several threads.
_CATCHING = threading.Lock()


class Report(NamedTuple):
    """A job's results: the lines to print, the table for -o, and whether it succeeded."""

    lines: list[str]
    table: pd.DataFrame | None = None
    succeeded: bool = True
    records: tuple[dict[str, Any], ...] = ()
    """The findings for --json, one for each series."""
    components: pd.DataFrame | None = None
    """The table for --components."""


Job: TypeAlias = Callable[[Series], Report]


class _GroupOutcome(NamedTuple):
    report: Report | None
    warnings: list[str]
    error: str = ""


class _Batch(NamedTuple):
    job: Job
    groups: Sequence[Series]

    def compute(self) -> list[_GroupOutcome]:
        return [_attempt(self.job, series) for series in self.groups]


def _attempt(job: Job, series: Series) -> _GroupOutcome:
    """Run the job on one group, and collect its warnings and error under the group's name."""

    def named(message: object) -> str:
        return str(message) if series.title in str(message) else f"{series.title}: {message}"

    report, problem = None, ""
    with _CATCHING, warnings.catch_warnings(record=True) as caught:
        try:
            report = job(series)
        except Exception as error:  # whatever it is, the other groups go on
            problem = named(error if isinstance(error, InputError) else repr(error))
    messages = [str(warning.message) for warning in caught]
    if report:  # only the first groups' lines are shown, and no note may get lost
        messages += [line.removeprefix(NOTE) for line in report.lines if line.startswith(NOTE)]
        report = report._replace(lines=[x for x in report.lines if not x.startswith(NOTE)])
    return _GroupOutcome(report, list(map(named, messages)), problem)


def _outcomes(
    job: Job, groups: list[Series], jobs: int | None, scheduler: str | None
) -> Iterator[tuple[int, _GroupOutcome]]:
    """Each group's position and outcome, in any order."""
    from kalmanlib._runtime.workers import start_workers

    cores = as_threads(jobs)
    done = 0
    start = 0.0
    while done < len(groups) and scheduler is None:
        left = len(groups) - done
        # The first group is not timed, since it pays for imports and compiling.
        spent = time.perf_counter() - start if done > 1 else 0
        is_long = spent > _MIN_TIMED_SECONDS and spent / (done - 1) * left > 2 * _START_SECONDS
        if done and min(cores, left) > 1 and (jobs or is_long):
            break
        yield done, _attempt(job, groups[done])
        done += 1
        start = start or time.perf_counter()
    if left := len(groups) - done:
        with closing(start_workers(min(cores, left), scheduler)) as workers:
            size = 1 + left // (_BATCHES_PER_CORE * workers.cores)
            starts = range(done, len(groups), size)
            for at, outcomes in workers.run([_Batch(job, groups[i : i + size]) for i in starts]):
                yield from enumerate(outcomes, starts[at])


def run_groups(
    job: Job, groups: list[Series], jobs: int | None, scheduler: str | None = None
) -> Report:
    """One report on all the groups. Those that fail are named, and fail the whole.

    `job` must be picklable, since it may run in other processes or on a Dask cluster.
    """
    work: Any = _outcomes(job, groups, jobs, scheduler)
    finished = {}
    with closing(work), progress_bar(len(groups), "group") as advance:
        for position, outcome in work:
            finished[position] = outcome
            advance()
    outcomes = [(series, finished[i]) for i, series in enumerate(groups)]
    warned = [(series, outcome) for series, outcome in outcomes if outcome.warnings]
    for message in (message for _, outcome in warned[:SHOWN] for message in outcome.warnings):
        print_message("warning", message)
    if rest := [series.title for series, _ in warned[SHOWN:]]:
        print_message("warning", f"{len(rest):,} more groups have warnings: {'; '.join(rest)}")
    for _, outcome in outcomes:
        if outcome.error:
            print_message("error", outcome.error)
    reports = [(series, outcome.report) for series, outcome in outcomes if outcome.report]
    lines = [line for s, r in reports[:SHOWN] for line in (f"== {s.title}", *r.lines)]
    lines.append(
        f"Handled {len(reports):,} of {len(groups):,} groups"
        + (f"; the first {SHOWN} are shown" if len(reports) > SHOWN else "")
    )

    def joined(name: str) -> pd.DataFrame | None:
        tables = {tuple(s.group.values()): getattr(r, name) for s, r in reports}
        tables = {group: table for group, table in tables.items() if table is not None}
        return pd.concat(tables, names=list(groups[0].group)) if tables else None

    records: list[dict[str, Any]] = []
    for series, outcome in outcomes:
        if outcome.report:
            records += outcome.report.records
        else:
            records.append({"group": series.group, "error": outcome.error})
    return Report(
        lines,
        table=joined("table"),
        succeeded=len(reports) == len(groups) and all(report.succeeded for _, report in reports),
        records=tuple(records),
        components=joined("components"),
    )


def jobs_option(command: Any) -> Any:
    """Add the option --jobs."""
    text = "Processes for the groups of --by.  [default: all cores, if the work is long]"
    return click.option("--jobs", type=click.IntRange(1, _MAX_JOBS), metavar="N", help=text)(
        command
    )


def group_path(path: str, series: Series) -> str:
    """A group's own plot or model file: plot.png becomes plot-north.png."""
    if not series.group:
        return path
    label = "-".join(series.group.values())
    safe = re.sub(r"[^\w.-]", lambda match: f"%{ord(match[0]):02X}", label.replace(" ", "_"))
    return str(Path(path).with_stem(f"{Path(path).stem}-{safe}"))
