"""`kalmanlib track`."""

from pathlib import Path
from typing import Any

import click

from kalmanlib._cli import inputs
from kalmanlib._tracks.cleaning import clean
from kalmanlib._tracks.result import check_track_path
from kalmanlib._tracks.sources import READING, read_fixes


@click.command("track")
@click.argument("data")
@click.option(
    "-o",
    "--output",
    metavar="FILE",
    help="Write .gpx, .geojson, .csv, .tsv, .xlsx or .parquet; - for the screen.",
)
@click.option("--plot", metavar="FILE", help="Draw the track from above: .png, .pdf or .svg.")
@click.option(
    "--noise",
    type=float,
    metavar="METRES",
    help="Standard deviation of a good fix along each axis.  [default: fitted]",
)
@click.option(
    "--columns",
    multiple=True,
    metavar="A,B",
    help="Latitude and longitude, or x and y, and optionally an accuracy.  [default: by name]",
)
def command(
    data: str, output: str | None, plot: str | None, noise: float | None, **reading: Any
) -> None:
    """Find the bad fixes of the track in DATA, and smooth the rest.

    DATA is a GPX file, or a table with a time and latitude and longitude, or x and y in metres.
    """
    inputs.check_result_paths(None, plot, data)
    inputs.check_outputs([output, plot], data)
    fixes = read_fixes(data, **reading)
    check_track_path(output or "-", fixes.axes)
    inputs.announce_compiling()
    track = clean(fixes, noise)
    if output:
        track.write(output)
    if plot:
        track.plot(plot, title=Path(fixes.source).name)
    written = [f"Wrote {path}" for path in (output, plot) if path and path != "-"]
    click.echo("\n".join([str(track), *written]), err=output == "-")


def _add_reading_options(command: click.Command) -> None:
    """Add those options for tables that apply to a track. Its --columns has another meaning."""
    shared = click.command("table")(inputs.reading_options(lambda: None)).params
    command.params += [p for p in shared if p.name in READING and p.name != "columns"]


_add_reading_options(command)
