"""The interchangeable parts of the recursion. Those that a variant has no use for do nothing."""

from typing import Any, Literal, TypeAlias

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import diffuse, exact, large, record, sparse, steps
from kalmanlib._linear.engine.lowering import inline
from kalmanlib._linear.engine.primitives import vector
from kalmanlib._linear.engine.record import Record
from kalmanlib._linear.engine.state import States
from kalmanlib._linear.engine.tuning import note_absorbed
from kalmanlib._linear.engine.workspace import Step, block_room

Products: TypeAlias = Literal["plain", "blas", "sparse", "exact"]


def arithmetic(products: Products) -> tuple[Any, Any, Any]:
    """The prediction of the mean and of the covariance, and the classical correction."""
    return {
        "plain": (steps.predict_mean, steps.predict_cov, steps.classical),
        "blas": (steps.predict_mean, large.predict_cov, steps.classical),
        "sparse": (sparse.predict_mean, sparse.predict_cov, sparse.classical),
        "exact": (steps.predict_mean, exact.predict_cov, exact.classical),
    }[products]


def memory(products: Products) -> Any:
    """What divides the workspace into that of the step and its `blocks`."""
    return _with_blocks if products == "blas" else _without_blocks


def extras(products: Products, keeps_cov: bool, gains: bool) -> tuple[Any, Any, Any]:
    """What follows a new transition, the classical correction, and the rule."""
    return (
        _find_pattern if products == "sparse" else _nothing,
        record.write_gain if gains else _nothing,
        exact.drop_residue if products == "exact" and not keeps_cov else _nothing,
    )


def start(is_diffuse: bool) -> tuple[Any, Any, Any]:
    """The prediction and the correction of a diffuse start, and what the rule is told of it."""
    if is_diffuse:
        return _predict_start, _correct_start, note_absorbed
    return _no_start, _nothing, _nothing


@inline
def _with_blocks(workspace: Array, n: int, m: int) -> tuple[Array, Array]:
    blocks, at = vector(workspace, 0, block_room(n, m))
    return vector(workspace, at, len(workspace) - at)[0], blocks


@inline
def _without_blocks(workspace: Array, n: int, m: int) -> tuple[Array, None]:
    return workspace, None


@inline
def _find_pattern(step: Step, is_new: bool) -> None:
    if is_new:
        sparse.find_pattern(step)


@inline
def _predict_start(
    step: Step, states: States, series: int, time: int, pending: bool
) -> tuple[bool, bool]:
    """Returns whether the start is still pending, and whether the rule may take this step."""
    if not pending:
        return False, True
    pending = diffuse.predict(step, states.start[series], time)
    return pending, diffuse.hand_over(step, states.start[series])


@inline
def _correct_start(
    step: Step, states: States, series: int, pending: bool, ordinary: bool, kept: Record, row: int
) -> None:
    if pending:
        diffuse.correct(step, states.start[series], ordinary, kept.start, row)


@inline
def _no_start(*_: Any) -> tuple[bool, bool]:
    return False, True


@inline
def _nothing(*_: Any) -> None:
    pass
