"""`kalmanlib cite`."""

import re

import click

from kalmanlib._citing.provenance import commit, source_hash
from kalmanlib._citing.references import bibtex, methods, works
from kalmanlib._version import __version__


def _plain(name: str) -> str:
    """A name without case or affixes, so that ParticleFilter and clean_track are accepted too."""
    return re.sub(r"^clean|filter$|[-_]", "", name.lower())


@click.command("cite", epilog=f"Methods: {', '.join(methods())}.")
@click.argument("names", nargs=-1, metavar="[METHOD]...")
def command(names: tuple[str, ...]) -> None:
    """Print BibTeX for kalmanlib, and for the works behind each METHOD or compatibility interface.

    The source_hash identifies the installed code, as it does in a report of `reproduce`.
    """
    known = {_plain(method): keys for method, keys in methods().items()}
    for name in names:
        if _plain(name) not in known:
            raise click.UsageError(f"no method {name!r}; choose from {', '.join(methods())}")
    head = commit()
    software = {
        "kind": "software",
        "author": "{The kalmanlib developers}",
        "title": "kalmanlib: Robust {Kalman} and Particle Filtering",
        "version": __version__,
        "year": "2026",
        "note": f"Source hash {source_hash()}" + (f", commit {head}" if head else ""),
    }
    entries = {"kalmanlib": software} | {k: works()[k] for n in names for k in known[_plain(n)]}
    click.echo(f"% source_hash {source_hash()}")
    click.echo("\n\n".join(bibtex(*entry) for entry in entries.items()))
