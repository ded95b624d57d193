"""The table of a fit's interventions. Importing this loads pandas."""

from typing import Any

import numpy as np
import pandas as pd

from kalmanlib._estimation.interventions import CAVEAT, Interventions


class _WithCaveat(pd.DataFrame):
    """A DataFrame that is shown with the caveat. What is derived from it is a plain one."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n{CAVEAT}" if len(self) else super().__repr__()

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return f"{table}<p>{CAVEAT}</p>" if table and len(self) else table

    def __reduce_ex__(self, protocol: Any) -> Any:
        return pd.DataFrame, (pd.DataFrame(self),)  # a pickle names no private class


def intervention_table(interventions: Interventions, index: Any) -> pd.DataFrame:
    """See `Fit.interventions`. Without an `index`, the date is the position."""
    positions = np.array(interventions.positions, dtype=int)
    return _WithCaveat(
        {
            "kind": pd.Series(interventions.kinds, dtype=str),
            "position": positions,
            "date": positions if index is None else index.to_flat_index()[positions],
            "size": np.array(interventions.sizes),
            "standard_error": np.array(interventions.standard_errors),
        }
    )
