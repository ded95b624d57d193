"""The memory that one filter step works in.

Every array is a window on one buffer. Kernels therefore allocate nothing and count no
references, and when the dimensions are compile-time constants, so are all shapes and offsets.
"""

from typing import Any, NamedTuple

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from kalmanlib._checks import Array
from kalmanlib._jit import kernel

KERNEL_OPTIONS = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
INLINE_OPTIONS = KERNEL_OPTIONS | {
    "forceinline": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}
inline = kernel(cache=False, **INLINE_OPTIONS)


class Sweep(NamedTuple):
    """Independent scalar observations, and the result of conditioning on them one by one."""

    rows: Array  # (k, n): what each observes
    noise: Array  # (k,): its noise variance; infinite if it is to be left out
    values: Array  # (k,): observed minus predicted
    gains: Array  # (k, n)
    variances: Array  # (k,): of each residual; 0 if the observation told nothing
    residuals: Array  # (k,): each value minus what the earlier ones predict
    shift: Array  # (n,): the correction of the mean
    cov: Array  # (n, n): the corrected covariance
    cross: Array  # (n,): scratch


class Step(NamedTuple):
    """What a rule sees. It changes `update.shift` and `update.cov`, which arrive classical."""

    update: Sweep
    transition: Array
    observation: Array
    state_cov: Array
    obs_cov: Array
    mean: Array  # the filter at the previous time
    predicted_mean: Array
    predicted_cov: Array
    innovation: Array  # NaN where missing
    lower: Array  # unit lower triangle that decorrelates the observation noise
    product: Array  # (n, n) scratch
    lag: Array  # (n,): the classical filter minus this one, for a rule that keeps it
    loglik: Array  # (1,): this step's term
    spare: Array  # for the rule; keeps its contents between steps


@intrinsic
def _address(context: Any, array: Any, offset: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = target.make_array(signature.args[0])(target, builder, arguments[0]).data
        return builder.gep(data, [arguments[1]], inbounds=True)

    return types.CPointer(array.dtype)(array, types.intp), emit


@intrinsic
def _window(context: Any, address: Any, shape: Any) -> Any:
    """`numba.carray`, which is not available without reference counting."""
    window = types.Array(types.float64, len(shape), "C")

    def emit(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sizes = cgutils.unpack_tuple(builder, arguments[1])
        item = target.get_constant(types.intp, 8)
        strides = [builder.mul(size, item) for size in sizes[1:]] + [item]
        array = target.make_array(window)(target, builder)
        populate_array(array, arguments[0], sizes, strides, item, meminfo=None)
        return array._getvalue()

    return window(address, types.UniTuple(types.intp, len(shape))), emit


@inline
def vector(buffer: Array, at: int, size: int) -> tuple[Array, int]:
    """A vector at position `at`, and the position after it."""
    return _window(_address(buffer, at), (size,)), at + size


@inline
def matrix(buffer: Array, at: int, rows: int, columns: int) -> tuple[Array, int]:
    """A matrix at position `at`, and the position after it."""
    return _window(_address(buffer, at), (rows, columns)), at + rows * columns


@inline
def copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    """Copy `count` numbers between contiguous arrays of any shape."""
    origin, destination = _address(source, start), _address(target, at)
    for i in range(count):
        destination[i] = origin[i]


@inline
def lay_out_sweep(buffer: Array, at: int, count: int, n: int) -> tuple[Sweep, int]:
    """Room for `count` scalar observations of n states."""
    rows, at = matrix(buffer, at, count, n)
    noise, at = vector(buffer, at, count)
    values, at = vector(buffer, at, count)
    gains, at = matrix(buffer, at, count, n)
    variances, at = vector(buffer, at, count)
    residuals, at = vector(buffer, at, count)
    shift, at = vector(buffer, at, n)
    cov, at = matrix(buffer, at, n, n)
    cross, at = vector(buffer, at, n)
    return Sweep(rows, noise, values, gains, variances, residuals, shift, cov, cross), at


@inline
def lay_out_step(buffer: Array, n: int, m: int) -> Step:
    """Divide a buffer of `workspace_size` numbers."""
    update, at = lay_out_sweep(buffer, 0, m, n)
    transition, at = matrix(buffer, at, n, n)
    observation, at = matrix(buffer, at, m, n)
    state_cov, at = matrix(buffer, at, n, n)
    obs_cov, at = matrix(buffer, at, m, m)
    mean, at = vector(buffer, at, n)
    predicted_mean, at = vector(buffer, at, n)
    predicted_cov, at = matrix(buffer, at, n, n)
    innovation, at = vector(buffer, at, m)
    lower, at = matrix(buffer, at, m, m)
    product, at = matrix(buffer, at, n, n)
    lag, at = vector(buffer, at, n)
    loglik, at = vector(buffer, at, 1)
    spare, at = vector(buffer, at, len(buffer) - at)
    return Step(
        update,
        transition,
        observation,
        state_cov,
        obs_cov,
        mean,
        predicted_mean,
        predicted_cov,
        innovation,
        lower,
        product,
        lag,
        loglik,
        spare,
    )


def workspace_size(n: int, m: int) -> int:
    """Enough for a step, and at least 5 (n + m + 2)^2 numbers of `spare`."""
    return 10 * (n + m + 2) ** 2
