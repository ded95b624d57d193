"""Robust Kalman and particle filtering."""

import importlib.util
from typing import Any

from kalmanlib._errors import *
from kalmanlib._files.datasets import load_dataset
from kalmanlib._linear.model import LinearModel
from kalmanlib._outliers import *
from kalmanlib._version import __version__


def __getattr__(name: str) -> Any:
    if not name.startswith("_"):
        for module in ("_api", "_nonlinear"):
            if importlib.util.find_spec(f"kalmanlib.{module}"):
                found = importlib.import_module(f"kalmanlib.{module}")
                if hasattr(found, name):
                    return getattr(found, name)
    raise AttributeError(name)
