"""The command ``kalmanlib reproduce``."""

from collections import Counter
from contextlib import closing
from pathlib import Path

import click

from kalmanlib._runtime.threads import usable_cores
from reproductions._catalogue import SCALES, Item, select
from reproductions._cost import forecast, paper_cost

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
    "--at",
    "exceptions",
    type=(click.Choice(SCALES), str),
    multiple=True,
    metavar="SCALE ID",
    help="Run this item or paper at another scale. Can be repeated.",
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
    help="The seed of all random numbers.  [default: 0]",
)
@click.option("--list", "list_only", is_flag=True, help="List the items and stop.")
@click.option("--estimate", is_flag=True, help="Print the cost of the paper scale and stop.")
def reproduce(
    names: tuple[str, ...],
    scale: str,
    exceptions: tuple[tuple[str, str], ...],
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
    excepted = {item: other for other, name in exceptions for item in select([name])}
    if list_only:
        for item in items:
            click.echo(f"{item.id:<26}{item.title}")
        return
    usual = "paper" if estimate else scale
    scales = {item: excepted.get(item, usual) for item in items}
    if estimate:
        click.echo(paper_cost(scales, jobs or usable_cores()))
    elif "failed" in _run(scales, scale, seed, out, jobs or usable_cores(), scheduler):
        raise click.exceptions.Exit(1)


def _run(
    scales: dict[Item, str], scale: str, seed: int, out: Path, jobs: int, scheduler: str | None
) -> Counter[str]:
    # Imported here, so that --help and --list don't wait for matplotlib and pandas.
    from kalmanlib._runtime.workers import start_workers
    from reproductions._report import prepare, provenance, write_report
    from reproductions._suite import entries
    from reproductions._summary import count_table, slip_notes

    done, origin = {}, provenance()
    advice = "finished replicates are kept, so the same command resumes"
    with closing(start_workers(jobs, scheduler, advice)) as workers:
        prepare(out)
        if scale == "paper":
            click.echo(paper_cost(scales, workers.cores))
        click.echo(f"Scale {scale}, seed {seed}. {forecast(scales, workers.cores)}", err=True)
        for entry in entries(scales, seed, out, workers):
            done[entry["id"]] = entry
            click.echo(f"{entry['id']:<26}{entry['verdict']:<13}{entry['title']}")
            if entry["changes"]:
                click.echo(f"  {entry['description']}")
            else:
                for check in entry["checks"]:
                    if not check["passed"]:
                        click.echo(f"  {check['name']}: {check['detail']}", err=True)
            if entry["error"]:
                click.echo(f"  {entry['error']}", err=True)
    ordered = [done[item.id] for item in scales]
    report = write_report(ordered, out, scale, seed, origin)
    header, rows = count_table(report, ordered)
    if rows:
        click.echo(f"{header[0]}:")
    for label, *counts in rows:
        parts = (
            f"{n} {word.lower()}" for word, n in zip(header[1:], counts, strict=True) if n != "0"
        )
        click.echo(f"  {label}: {', '.join(parts) or 'none'}.")
    for note in slip_notes(ordered):
        click.echo(f"  {note}")
    verdicts = Counter(entry["verdict"] for entry in ordered)
    summary = ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
    click.echo(f"Items: {summary}. Open {click.format_filename(out / 'index.html')}")
    return verdicts
