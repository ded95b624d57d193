"""How a correction rule plugs into the engine.

A *tuning* is a NamedTuple of a rule's constants, decorated with `tuning`, with the method

``correct(self, step, index, fresh) -> (weight, flagged)``
    It finds the classical correction in `step.update` and changes it in place. `index` counts
    steps, for constants that vary with time. `fresh` is false if the observation equation and
    the gaps are those of its last call. It is not called when all of y is missing.

and, if it keeps something in `step.memory` that moves with the state,

``predict(self, step)``
    It is called after every prediction, at gaps too.

An observation that a diffuse start absorbs is not given to `correct`. It clears the memory, unless
there is

``absorbed(self, step)``
    It finds the gains of that observation in `step.update`.

If the usual `step.spare` is too small, a method ``scratch_size(self, n, m)`` asks for more.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from kalmanlib._linear.engine.primitives import scale
from kalmanlib._linear.engine.workspace import Step
from kalmanlib._runtime.cache import Folder, folder_of
from kalmanlib._runtime.inlining import compiled_by_type

Constants = TypeVar("Constants", bound=type)


class Traits(NamedTuple):
    """What the engine knows of a rule before it runs: the arguments of `tuning`, and its cache."""

    keeps_cov: bool
    own_density: bool
    folder: Folder
    effort: float


def tuning(
    *, keeps_cov: bool = False, own_density: bool = False, effort: float = 1
) -> Callable[[Constants], Constants]:
    """Declare a tuning.

    Parameters
    ----------
    keeps_cov : bool
        It never touches the covariance, so that settled gains can be reused.
    own_density : bool
        It puts its own term of the log-likelihood in `step.log_density`.
    effort : float
        Roughly how many classical steps one of its steps costs.
    """

    def declare(constants: Any) -> Any:
        constants.traits = Traits(keeps_cov, own_density, folder_of(constants.__module__), effort)
        if not hasattr(constants, "predict"):
            constants.predict = lambda self, step: None
        if not hasattr(constants, "absorbed"):
            constants.absorbed = lambda self, step: scale(step.memory, 0.0)
        if not hasattr(constants, "scratch_size"):
            constants.scratch_size = lambda self, n, m: 0
        return constants

    return declare


def needs_python(constants: tuple[object, ...]) -> bool:
    """Does a tuning hold a user's function, which cannot be compiled?"""
    return any(
        needs_python(part) if isinstance(part, tuple) else callable(part) for part in constants
    )


# Numba cannot call the methods of a NamedTuple, so these look them up by its type.


@compiled_by_type(lambda constants, *rest: constants.instance_class.predict)
def predict_memory(constants: Any, step: Step) -> None:
    """The rule's own `predict`."""
    constants.predict(step)


@compiled_by_type(lambda constants, *rest: constants.instance_class.absorbed)
def note_absorbed(constants: Any, step: Step) -> None:
    """The rule's own `absorbed`."""
    constants.absorbed(step)


@compiled_by_type(lambda constants, *rest: constants.instance_class.correct)
def apply_rule(constants: Any, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
    """The rule's own `correct`."""
    return constants.correct(step, index, fresh)


@tuning(keeps_cov=True)
class Classical(NamedTuple):
    """The tuning of the rule that changes nothing."""

    def correct(self, step: Step, index: int, fresh: bool) -> tuple[float, bool]:
        """Keep the classical correction."""
        return 1.0, False
