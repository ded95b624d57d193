"""The data files that ship with kalmanlib."""

from pathlib import Path
from typing import TYPE_CHECKING

from kalmanlib._checks import as_choice

if TYPE_CHECKING:
    import pandas as pd

_PACKAGE = Path(__file__).parent.parent


def dataset_folder() -> Path:
    """Where the files are: beside the package in a checkout, inside it once installed."""
    installed = _PACKAGE / "_data"
    return installed if installed.is_dir() else _PACKAGE.parent / "datasets"


def load_dataset(name: str) -> "pd.DataFrame":
    """Load a bundled data set, indexed by its first column.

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

    files = {p.stem: p for p in sorted(dataset_folder().iterdir()) if p.suffix in (".csv", ".dat")}
    path = files[as_choice("name", name, files)]
    if path.suffix == ".dat":
        table = pd.read_csv(path, sep=r"\s+", names=["t", "y"], index_col=0)
        notes = path.with_suffix(".txt").read_text(encoding="utf-8").splitlines()
    else:
        table = pd.read_csv(path, comment="#", index_col=0)
        lines = path.read_text(encoding="utf-8").splitlines()
        notes = [line[1:].strip() for line in lines if line.startswith("#")]
    table.attrs["origin"] = " ".join(notes)
    return table
