"""A printed table for a `Study`, read without waiting for pandas."""

import csv
from collections.abc import Iterable

from kalmanlib._files.datasets import dataset_path


def printed_values(dataset: str, columns: Iterable[str]) -> dict[str, dict[str, float]]:
    """These columns of a data set, by its rows' labels."""
    lines = dataset_path(dataset).read_text(encoding="utf-8").splitlines()
    (_, *header), *rows = csv.reader(line for line in lines if not line.startswith("#"))
    places = {column: header.index(column) for column in columns}
    return {
        label: {column: float(cells[place]) for column, place in places.items()}
        for label, *cells in rows
    }
