"""The interchangeable parts of the recursion. Those that a variant has no use for do nothing.

Each variant is compiled on its own, so a model pays only for the parts that it needs.
"""

from typing import Any, Literal, NamedTuple, TypeAlias

from kalmanlib._input.checks import Array
from kalmanlib._linear.engine import diffuse, large, record, square_root, steps
from kalmanlib._linear.engine.primitives import vector
from kalmanlib._linear.engine.record import Record
from kalmanlib._linear.engine.state import States
from kalmanlib._linear.engine.tuning import note_absorbed
from kalmanlib._linear.engine.workspace import Step, blocks_size
from kalmanlib._runtime.inlining import inline

Arithmetic: TypeAlias = Literal["plain", "blas", "sparse", "square_root"]


class KalmanStep(NamedTuple):
    """The three functions that make up the classical step."""

    predict_mean: Any
    predict_cov: Any
    classical: Any


KALMAN_STEPS: dict[Arithmetic, KalmanStep] = {
    "plain": KalmanStep(steps.predict_mean, steps.predict_cov, steps.classical),
    "blas": KalmanStep(steps.predict_mean, large.predict_cov_blas, steps.classical_blas),
    "sparse": KalmanStep(
        large.predict_mean_sparse, large.predict_cov_sparse, steps.classical_sparse
    ),
    "square_root": KalmanStep(steps.predict_mean, square_root.predict_cov, square_root.classical),
}


def workspace_splitter(arithmetic: Arithmetic) -> Any:
    """The function that divides the workspace into the buffer of a step and its `blocks`."""
    return _with_blocks if arithmetic == "blas" else _without_blocks


def extras(arithmetic: Arithmetic, keeps_cov: bool, records_gains: bool) -> tuple[Any, Any, Any]:
    """What is done after loading the transition, after the classical step, and after the rule."""
    may_blur_known_states = arithmetic == "square_root" and not keeps_cov
    return (
        _find_pattern if arithmetic == "sparse" else _nothing,
        record.write_gain if records_gains else _nothing,
        square_root.restore_known_states if may_blur_known_states else _nothing,
    )


def diffuse_start(is_diffuse: bool) -> tuple[Any, Any, Any]:
    """The prediction and the correction of a diffuse start, and the rule's notice of it."""
    if is_diffuse:
        return _predict_diffuse, _correct_diffuse, note_absorbed
    return _no_diffuse_phase, _nothing, _nothing


@inline
def _with_blocks(workspace: Array, n: int, m: int) -> tuple[Array, Array]:
    blocks, at = vector(workspace, 0, blocks_size(n, m))
    buffer, _ = vector(workspace, at, len(workspace) - at)
    return buffer, blocks


@inline
def _without_blocks(workspace: Array, n: int, m: int) -> tuple[Array, None]:
    return workspace, None


@inline
def _find_pattern(step: Step, transition_is_new: bool) -> None:
    if transition_is_new:
        large.find_pattern(step)


@inline
def _predict_diffuse(
    step: Step, states: States, series: int, time: int, in_phase: bool
) -> tuple[bool, bool]:
    """Returns whether the diffuse phase goes on, and whether the rule may take this step."""
    if not in_phase:
        return False, True
    in_phase = diffuse.predict(step, states.diffuse[series], time)
    return in_phase, diffuse.try_ordinary_step(step, states.diffuse[series])


@inline
def _correct_diffuse(
    step: Step, states: States, series: int, in_phase: bool, ordinary: bool, out: Record, row: int
) -> None:
    if in_phase:
        diffuse.correct(step, states.diffuse[series], ordinary, out.diffuse, row)


@inline
def _no_diffuse_phase(*_: Any) -> tuple[bool, bool]:
    return False, True


@inline
def _nothing(*_: Any) -> None:
    pass
