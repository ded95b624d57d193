"""Pickle our objects by the names of their classes, so that a class may move to another module.

A pickle would name the class's private module. It calls ``kalmanlib._new(name)`` instead.
A class that is renamed keeps the name under which it was first stored, through `STORED_NAMES`.
"""

import copyreg
import sys
from collections.abc import Iterable
from typing import Any

from kalmanlib._estimation.autoregression import Cleaned, Weights
from kalmanlib._estimation.covariance import Covariance
from kalmanlib._estimation.data import Data
from kalmanlib._estimation.fitted_series import _InDataUnits
from kalmanlib._estimation.interventions import Interventions
from kalmanlib._linear.engine.diffuse import DiffuseCov
from kalmanlib._linear.engine.state import States
from kalmanlib._nonlinear.filters.streams import BayesEstimate

# What public objects hold or return, without being exported.
INNER = (
    BayesEstimate,
    Cleaned,
    Covariance,
    Data,
    DiffuseCov,
    Interventions,
    States,
    Weights,
    _InDataUnits,
)
STORED_NAMES: dict[type, str] = {DiffuseCov: "Parts"}
# The classes by their stored names.
KINDS: dict[str, type] = {}


def register(values: Iterable[Any], prefix: str = "") -> None:
    """Give the classes among `values` their stored names. A user's subclass keeps its own."""
    for kind in values:
        if isinstance(kind, type):
            name = prefix + STORED_NAMES.get(kind, kind.__name__)
            KINDS[name] = kind
            copyreg.pickle(kind, lambda value, name=name: _reduced(value, name))  # type: ignore[misc]


def register_analysis() -> None:
    """The classes of `analyze`, which need pandas, and those that only old pickles hold."""
    from kalmanlib._formats import old_analyses

    STORED_NAMES.update({kind: name for name, kind in old_analyses.CURRENT.items()})
    register(old_analyses.CURRENT.values(), "analysis.")
    KINDS.update({f"analysis.{name}": kind for name, kind in old_analyses.GONE.items()})


def _reduced(value: Any, name: str) -> tuple[Any, ...]:
    make, arguments, *state = value.__reduce_ex__(2)
    # An exception is made by its class; anything else by a function that takes the class first.
    arguments = arguments if make is type(value) else arguments[1:]
    return sys.modules["kalmanlib"]._new, (name, *arguments), *state
