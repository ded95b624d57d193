"""Read the index and column names of a caller's table, and put them on tables of results."""

from typing import TYPE_CHECKING, Any, NamedTuple

from kalmanlib._input.checks import Array, is_pandas, with_index

if TYPE_CHECKING:
    import pandas as pd


class Labels(NamedTuple):
    """The index and the column names of a table. Both are None for a plain array."""

    rows: Any = None
    """The index as the caller spelled it, so that results align with the caller's table."""
    names: list[str] | None = None

    @property
    def times(self) -> Any:
        """The index in canonical form, for arithmetic on times."""
        if self.rows is None:
            return None
        from kalmanlib._input.calendar import canonical

        return canonical(self.rows)


def labels_of(y: Any) -> Labels:
    """The index and column names of a caller's table."""
    y = with_index(y)
    return Labels(y.index, column_names(y)) if is_pandas(y) else Labels()


def column_names(labels: Any) -> list[str]:
    """The names of the variables in a Series or DataFrame."""
    given = labels.columns if labels.ndim == 2 else [labels.name]
    return ["y" if name is None else str(name) for name in given]


def numbered_frame(blocks: dict[str, Array], index: Any, **columns: Array) -> "pd.DataFrame":
    """Each (T, k) block as columns ``name_1..k``, then the (T,) `columns`.

    Without an index the rows are t = 1..T. A leading axis of series gives an index (series, t).
    """
    import pandas as pd

    *series, length, _ = next(iter(blocks.values())).shape
    if index is None:
        index = pd.RangeIndex(1, length + 1, name="t")
    if series:
        names = ["series", index.name or "t"]
        index = pd.MultiIndex.from_product([range(series[0]), index.to_flat_index()], names=names)
    numbered = {
        f"{name}_{i + 1}": block[..., i]
        for name, block in blocks.items()
        for i in range(block.shape[-1])
    }
    return pd.DataFrame({name: v.ravel() for name, v in (numbered | columns).items()}, index=index)
