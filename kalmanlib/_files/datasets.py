"""The data sets that can be loaded by name."""

from pathlib import Path
from typing import TYPE_CHECKING

from kalmanlib._files.downloads import SOURCES, fetched_table
from kalmanlib._input.checks import as_choice

if TYPE_CHECKING:
    import pandas as pd

_PACKAGE = Path(__file__).parent.parent


def dataset_folder() -> Path:
    """Where the files are: beside the package in a checkout, inside it once installed."""
    installed = _PACKAGE / "_data"
    return installed if installed.is_dir() else _PACKAGE.parent / "datasets"


def dataset_path(name: str) -> Path:
    """The file of a data set, which is fetched first if it is not bundled."""
    files = {p.stem: p for p in dataset_folder().iterdir() if p.suffix in (".csv", ".dat")}
    as_choice("name", name, sorted({*files, *SOURCES}))
    return fetched_table(name) if name in SOURCES else files[name]


def load_dataset(name: str) -> "pd.DataFrame":
    """Load a data set, indexed by its first column.

    All are bundled except ``"well_log"``, which is downloaded on first use, checked against its
    hash, and cached. Offline, the error says what to download and where to put it.

    Parameters
    ----------
    name : str
        For example ``"nile"``. An unknown name gets an error that lists them all.

    Returns
    -------
    pandas.DataFrame
        ``attrs["origin"]`` says where the numbers come from.

    Examples
    --------
    >>> int(load_dataset("nile").loc[1913, "flow"])
    456
    """
    import pandas as pd

    path = dataset_path(name)
    if path.suffix == ".dat":
        table = pd.read_csv(path, sep=r"\s+", names=["t", "y"], index_col=0)
        notes = path.with_suffix(".txt").read_text(encoding="utf-8").splitlines()
    else:
        table = pd.read_csv(path, comment="#", index_col=0)
        lines = path.read_text(encoding="utf-8").splitlines()
        notes = [line[1:].strip() for line in lines if line.startswith("#")]
    table.attrs["origin"] = " ".join(notes)
    return table
