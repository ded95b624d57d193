"""The command ``kalmanlib reproduce``."""

from collections import Counter
from contextlib import closing
from pathlib import Path

import click

from kalmanlib._threads import as_threads
from reproductions._catalogue import SCALES, Item, select

_MAX_JOBS = 1024


@click.command()
@click.argument("names", nargs=-1, metavar="[ID or PAPER]...")
@click.option(
    "--scale",
    type=click.Choice(SCALES),
    default="quick",
    show_default=True,
    help="quick: minutes. standard: the papers' sizes where they fit in half an hour. "
    "paper: the papers' sizes throughout.",
)
@click.option(
    "--out",
    type=click.Path(file_okay=False, path_type=Path),
    default="report",
    show_default=True,
    help="Folder for the report and its checkpoints.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1, _MAX_JOBS),
    metavar="N",
    help="Local processes for the replicates.  [default: every core]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run the replicates on this Dask cluster.")
@click.option(
    "--seed",
    type=click.IntRange(0, 2**53),
    default=0,
    metavar="S",
    help="Of every draw.  [default: 0]",
)
@click.option("--list", "list_only", is_flag=True, help="List the items and stop.")
@click.option("--estimate", is_flag=True, help="Print the cost of the paper scale and stop.")
def reproduce(
    names: tuple[str, ...],
    scale: str,
    out: Path,
    jobs: int | None,
    scheduler: str | None,
    seed: int,
    list_only: bool,
    estimate: bool,
) -> None:
    """Regenerate the papers' figures and tables, with a verdict on each.

    Name items (spangl2025/table2) or papers (cipra1991); the default is all of them. An interrupted
    run resumes from its checkpoints. The exit status is 1 if an item failed.
    """
    items = select(names)
    if jobs is not None and scheduler is not None:
        raise click.UsageError("--jobs counts local processes, so it cannot go with --scheduler")
    if list_only:
        for item in items:
            click.echo(f"{item.id:<26}{item.title}")
    elif estimate:
        _print_cost(items, as_threads(jobs))
    elif "failed" in _run(items, scale, seed, out, as_threads(jobs), scheduler):
        raise click.exceptions.Exit(1)


def _run(
    items: list[Item], scale: str, seed: int, out: Path, jobs: int, scheduler: str | None
) -> Counter[str]:
    # Imported here, so that --help and --list don't wait for matplotlib and pandas.
    from reproductions._report import prepare, write_item, write_report
    from reproductions._run import Run
    from reproductions._workers import start_workers

    entries = []
    with closing(start_workers(jobs, scheduler)) as workers:
        prepare(out)
        if scale == "paper":
            _print_cost(items, workers.cores)
        click.echo(f"Scale {scale}, seed {seed}. A first run also compiles the filters.", err=True)
        for item in items:
            run = Run(item, scale, seed, workers, out / "checkpoints").execute()
            entries.append(write_item(run, out))
            click.echo(f"{item.id:<26}{run.verdict:<13}{item.title}")
            for check in run.checks:
                if not check.passed:
                    click.echo(f"  {check.name}: {check.detail}", err=True)
            if run.error:
                click.echo(f"  {run.error}", err=True)
    write_report(entries, out, scale, seed)
    verdicts = Counter(entry["verdict"] for entry in entries)
    summary = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
    click.echo(f"{summary}. Open {click.format_filename(out / 'index.html')}")
    return verdicts


def _print_cost(items: list[Item], cores: int) -> None:
    costs = {item.id: item.paper_core_seconds() for item in items}
    total = sum(costs.values())
    click.echo(
        f"Estimated cost at paper scale: {total / 3600:.3g} core-hours, "
        f"or about {_duration(total / cores)} on {cores} core{'s' * (cores > 1)}."
    )
    for name, seconds in costs.items():
        if seconds >= 60:
            click.echo(f"  {name:<26}{_duration(seconds)} of one core")


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 2):.0f} seconds"
