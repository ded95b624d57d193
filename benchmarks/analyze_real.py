"""`analyze` on real series, which are not part of the project. Pass their files.

A CSV file has a column of dates and a column of values. Its events are counted, and compared with
those of the same series in another unit. A JSON file maps names to `values` and to `marked`, which
has one list of change points for each annotator. Its shifts get the F1 score of van den Burg and
Williams (2020).
"""

import json
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import timing  # noqa: F401  (it asks for machine code)

import kalmanlib as kl

MARGIN = 5  # the rows by which a change point may be off
OTHER_UNIT = 1000.0


def matches(marked: set[int], found: set[int]) -> int:
    """How many marked rows have a found one nearby. Each found row counts once."""
    unused = set(found)
    for row in sorted(marked):
        if near := sorted((abs(row - each), each) for each in unused if abs(row - each) <= MARGIN):
            unused.remove(near[0][1])
    return len(found) - len(unused)


def f1_score(shifts: list[int], marked: list[list[int]]) -> float:
    """The first row counts as a change point, for the method and for every annotator."""
    found, annotators = {0, *shifts}, [{0, *rows} for rows in marked]
    precision = matches(set().union(*annotators), found) / len(found)
    recall = float(np.mean([matches(rows, found) / len(rows) for rows in annotators]))
    return 2 * precision * recall / (precision + recall)


def annotated(path: Path) -> None:
    scores = []
    for each in json.loads(path.read_text()).values():
        shifts = kl.analyze(np.array(each["values"], float)).shifts.tolist()
        scores.append([f1_score(shifts, each["marked"]), f1_score([], each["marked"])])
    own, baseline = np.mean(scores, axis=0)
    print(f"{path.name}: mean F1 {own:.3f} on {len(scores)} series; {baseline:.3f} for no shift")


def dated(path: Path) -> None:
    y = pd.read_csv(path, index_col=0, parse_dates=True).iloc[:, 0]
    start = time.process_time()
    found = kl.analyze(y)
    seconds = time.process_time() - start
    events, scaled = found.events(), kl.analyze(y * OTHER_UNIT).events()
    is_same = events[["kind", "position"]].equals(scaled[["kind", "position"]])
    print(
        f"{path.name}: {seconds:.1f} s, {events['kind'].value_counts().to_dict()}, "
        f"{len(found.cautions)} cautions, {'the same' if is_same else 'OTHERS'} in another unit",
        flush=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", kl.KalmanlibWarning)
    for file in map(Path, sys.argv[1:]):
        (annotated if file.suffix == ".json" else dated)(file)
