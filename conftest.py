"""Keep the examples in the public classes' docstrings running."""

import pytest

import kalmanlib


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    """doctest skips a class whose `__module__` is not the module that it is searching."""
    with pytest.MonkeyPatch.context() as patch:
        if type(collector).__name__ == "DoctestModule":
            for public, module in kalmanlib._DEFINED_IN.items():
                patch.setattr(public, "__module__", module)
        return (yield)
