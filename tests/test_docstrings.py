"""Every public callable says what its parameters are and what it returns."""

import inspect
import re
from pathlib import Path

import pytest
from numpydoc.docscrape import get_doc_object
from numpydoc.validate import validate

import kalmanlib
import kalmanlib.robkalman
import quantlets
import quantlets.xpl
import reproductions

MODULES = (kalmanlib, kalmanlib.robkalman, quantlets, quantlets.xpl, reproductions)
OPTIONAL = {
    *("ES01", "EX01", "SA01"),  # an extended summary, examples, "See Also"
    *("GL01", "GL02"),  # the summary starts on the line of the quotes
    "SS05",  # it may be a noun phrase
    *("PR03", "RT02"),  # parameters or results that belong together share an entry
}
# Users get these from a call and never build them. The manual lists their attributes.
RESULTS = {
    *("Disturbances", "Summary"),
    *("Analysis", "BayesStream", "ComponentSelection", "Estimate"),
    *("FilterResult", "FiniteStateResult", "Fit", "FittedSeries", "Forecast", "LikelihoodFit"),
    *("ParticleResult", "Result", "RICCalibration", "RLSCalibration", "RobustAR"),
    *("RobustnessCheck", "Simulation", "SmoothResult", "SteadyState", "Stream", "Track", "Verdict"),
    *("Failure", "StudyResult", "Trial"),
}


def public_callables():
    found = {}
    for module in MODULES:
        for value in filter(callable, (getattr(module, name) for name in module.__all__)):
            found[value] = None
            if inspect.isclass(value):
                found |= {
                    method: None
                    for name, method in inspect.getmembers(value, inspect.isfunction)
                    if (name == "__call__" or not name.startswith("_"))
                    and method.__module__.startswith(("kalmanlib.", "quantlets."))
                }
    return list(found)


def faults(value):
    excused = OPTIONAL | ({"PR01"} if value.__name__ in RESULTS else set())
    errors = validate(get_doc_object(value))["errors"]
    return [f"{code}: {message}" for code, message in errors if code not in excused]


@pytest.mark.parametrize("value", public_callables(), ids=lambda value: value.__qualname__)
def test_the_docstring_is_complete(value):
    assert not faults(value)


def test_an_undescribed_parameter_and_result_are_found():
    def double(x):
        """Double a number."""
        return 2 * x

    assert [fault[:4] for fault in faults(double)] == ["PR01", "RT01"]


def test_the_manual_lists_every_public_name():
    pages = (Path(__file__).parents[1] / "docs" / "api").glob("*.rst")
    listed = {word for page in pages for word in re.findall(r"\w+", page.read_text("utf-8"))}
    public = {name for module in MODULES for name in module.__all__}
    assert public - listed == {"__version__"}
