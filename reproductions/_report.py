"""Write an item's files, and report.json, from which every page is made."""

import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np

from kalmanlib._citing.provenance import commit, source_hash
from kalmanlib._errors import InputError
from kalmanlib._input.checks import Array
from kalmanlib._output.atomic import atomic_path, write_text
from kalmanlib._version import __version__
from reproductions._html import SIGNATURE, render
from reproductions._run import Drawing, Run
from reproductions._style import STYLE
from reproductions._tables import Table
from reproductions._verdicts import Check, tally

FORMAT = 1
_LISTED_VALUES = 500  # a check of more values than this is reported by its summary alone
_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "matplotlib")


def prepare(out: Path) -> None:
    """Make the folder, and refuse before any work if it can't be written or isn't ours."""
    for name in ("index.html", "report.json"):
        path = out / name
        if path.exists() and not (path.is_file() and _is_ours(path)):
            raise InputError(f"{path} is not from an earlier report; choose another --out")
    try:
        (out / "checkpoints").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {out}: {error.strerror}") from None
    write_text(out / "checkpoints" / ".gitignore", "*\n")


def write_item(run: Run, out: Path) -> dict[str, Any]:
    """Write the item's figures and tables, and return its entry in report.json."""
    item = run.item
    (out / item.paper).mkdir(exist_ok=True)

    def stem(name: str) -> str:
        return f"{item.id}-{name}" if name else item.id

    for name, frame in run.datasets.items():
        labelled = frame.index.name is not None
        write_text(out / f"{stem(name)}.csv", frame.to_csv(index=labelled, lineterminator="\n"))
    figures = []
    for drawing in run.drawings:
        try:
            figures.append(_write_figure(drawing, out, stem(drawing.name)))
        except InputError:
            raise
        except Exception as error:  # matplotlib finds most faults only when it draws
            run.fail(error)
    return {
        "id": item.id,
        "verdict": run.verdict,
        "paper": item.paper,
        "citation": item.citation,
        "title": item.title,
        "description": _modification(run) if run.is_modified else item.description,
        "path": item.shown_path,
        "source": run.source,
        "settings": run.settings,
        "changes": [change._asdict() for change in run.changes],
        "scale": run.scale,
        "findings": run.findings,
        "assumptions": run.assumptions,
        "sizes": [size._asdict() for size in run.sizes],
        "checks": [_check_entry(check) for check in run.checks],
        "figures": figures,
        "tables": [_write_table(table, out, stem(table.name)) for table in run.tables],
        "data": [f"{stem(name)}.csv" for name in run.datasets],
        "error": run.error,
        "traceback": run.traceback,
        "seconds": round(run.seconds, 2),
        "tasks": {"computed": run.computed, "resumed": run.resumed},
    }


def _modification(run: Run) -> str:
    """Takes the place of the script's description, which holds for the original settings."""
    parts = [
        f"{name} is deleted" if used is None else f"{name} = {used} in place of {original}"
        for name, used, original in run.changes
    ]
    return f"Modified: {'; '.join(parts)}. These results are no test of the paper."


def provenance() -> dict[str, str | None]:
    """When a run starts, and with which code."""
    date = datetime.now(UTC).isoformat(timespec="seconds")
    return {"date": date, "source_hash": source_hash(), "commit": commit()}


def write_report(
    entries: list[dict[str, Any]], out: Path, scale: str, seed: int, origin: dict[str, str | None]
) -> dict[str, Any]:
    """Write report.json and index.html, and return the former's contents."""
    versions = {"kalmanlib": __version__, "python": platform.python_version()}
    report = {
        "format": FORMAT,
        "generator": SIGNATURE,
        **origin,
        "versions": versions | {name: version(name) for name in _LIBRARIES},
        "seed": seed,
        "scale": scale,
        "counts": tally(entries),
        "items": entries,
    }
    write_text(out / "report.json", json.dumps(report, indent=1, allow_nan=False) + "\n")
    write_text(out / "index.html", render(report, out))
    return report


def _is_ours(path: Path) -> bool:
    with path.open("rb") as file:
        return SIGNATURE.encode() in file.read(300)


def _write_figure(drawing: Drawing, out: Path, stem: str) -> dict[str, str]:
    files = {"png": f"{stem}.png", "pdf": f"{stem}.pdf"}
    with matplotlib.style.context(["default", STYLE]):
        figure = drawing.figure
        if engine := figure.get_layout_engine():
            # While a figure has an engine, even "none", savefig draws it twice.
            engine.execute(figure)
            figure.set_layout_engine(None)
        with atomic_path(out / files["png"]) as scratch:
            figure.savefig(scratch)
        with atomic_path(out / files["pdf"]) as scratch:
            figure.savefig(scratch, metadata={"CreationDate": None})
    return {"caption": drawing.caption, **files}


def _write_table(table: Table, out: Path, stem: str) -> dict[str, Any]:
    write_text(out / f"{stem}.csv", table.csv())
    write_text(out / f"{stem}.tex", table.latex())
    return {"caption": table.caption, "csv": f"{stem}.csv", "tex": f"{stem}.tex", **table.cells()}


def _check_entry(check: Check) -> dict[str, Any]:
    lists = ("ours", "expected", "z", "detectable")
    return vars(check) | {key: _listed(getattr(check, key)) for key in lists}


def _listed(values: Array | None) -> list[float | None] | None:
    if values is None or values.size > _LISTED_VALUES:
        return None
    return [float(value) if np.isfinite(value) else None for value in values.flat]
