"""The machine code of those `primitives` that Numba cannot compile well from their NumPy form.

This is the only linear code that speaks LLVM's language. `primitives` says what each function does.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from kalmanlib._input.checks import Array
from kalmanlib._runtime.numba_internals import cgutils

_FLOAT_BYTES = 8


@intrinsic
def _address(context: Any, array: Any, offset: Any) -> Any:
    """A pointer to the number at a flat position of a contiguous array."""

    def emit(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array_value, offset_value = arguments
        data = target.make_array(array)(target, builder, array_value).data
        return builder.gep(data, [offset_value], inbounds=True)

    return types.CPointer(array.dtype)(array, types.intp), emit


@intrinsic
def _view(context: Any, address: Any, shape: Any) -> Any:
    """`numba.carray`, which is not available without reference counting."""
    view_type = types.Array(types.float64, len(shape), "C")

    def emit(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, shape_value = arguments
        sizes = cgutils.unpack_tuple(builder, shape_value)
        itemsize = target.get_constant(types.intp, _FLOAT_BYTES)
        strides = [itemsize]
        for size in reversed(sizes[1:]):
            strides.insert(0, builder.mul(size, strides[0]))
        view = target.make_array(view_type)(target, builder)
        target.populate_array(
            view, data=data, shape=sizes, strides=strides, itemsize=itemsize, meminfo=None
        )
        return view._getvalue()

    return view_type(address, types.UniTuple(types.intp, len(shape))), emit


def vector(buffer: Array, at: int, size: int) -> tuple[Array, int]:
    return _view(_address(buffer, at), (size,)), at + size


def matrix(buffer: Array, at: int, rows: int, columns: int) -> tuple[Array, int]:
    return _view(_address(buffer, at), (rows, columns)), at + rows * columns


def squares(buffer: Array, at: int, count: int, size: int) -> tuple[Array, int]:
    return _view(_address(buffer, at), (count, size, size)), at + count * size * size


def copy(source: Array, start: int, target: Array, at: int, count: int) -> None:
    origin, destination = _address(source, start), _address(target, at)
    for i in range(count):
        destination[i] = origin[i]


def assign(target: Array, source: Array) -> None:
    origin, destination = _address(source, 0), _address(target, 0)
    for i in range(target.size):
        destination[i] = origin[i]


def blend(target: Array, kept: float, other: Array, added: float) -> None:
    for i in range(len(target)):
        target[i] = kept * target[i] + added * other[i]


def _lanes(builder: Any, array: Any, offset: Any, width: int) -> Any:
    """A pointer to `width` neighbouring numbers of an array, as one vector register."""
    register = ir.VectorType(ir.DoubleType(), width)
    return builder.bitcast(builder.gep(array.data, [offset]), register.as_pointer())


def _broadcast(builder: Any, number: Any, width: int) -> Any:
    """A vector register with `number` in every lane."""
    first_lane = ir.IntType(32)(0)
    empty = ir.Constant(ir.VectorType(ir.DoubleType(), width), None)
    register = builder.insert_element(empty, number, first_lane)
    all_from_first = ir.Constant(ir.VectorType(first_lane.type, width), None)
    return builder.shuffle_vector(register, register, all_from_first)


def _combine_columns(width: int) -> Any:
    """`combine` for the `width` columns from position `at` on, summed in vector registers."""
    names = ("out", "base", "sign", "factors", "rows", "picks", "at")

    @intrinsic
    def columns(
        context: Any, out: Any, base: Any, sign: Any, factors: Any, rows: Any, picks: Any, at: Any
    ) -> Any:
        def emit(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            given = dict(zip(names, arguments, strict=True))
            arrays = {
                name: target.make_array(kind)(target, builder, given[name])
                for name, kind in zip(names, signature.args, strict=True)
                if isinstance(kind, types.Array)
            }

            def lanes(name: str, offset: Any) -> Any:
                return _lanes(builder, arrays[name], offset, width)

            def entry(name: str, position: Any) -> Any:
                return builder.load(builder.gep(arrays[name].data, [position]))

            if "base" in arrays:
                start = builder.load(lanes("base", given["at"]), align=_FLOAT_BYTES)
            else:
                start = ir.Constant(ir.VectorType(ir.DoubleType(), width), [-0.0] * width)
            total = cgutils.alloca_once_value(builder, start)
            terms = arrays.get("picks", arrays["factors"]).nitems
            with cgutils.for_range(builder, terms) as loop:
                k = loop.index
                if "picks" in arrays:
                    k = builder.fptosi(entry("picks", k), k.type)
                factor = builder.fmul(entry("factors", k), given["sign"])
                offset = builder.add(builder.mul(k, arrays["out"].nitems), given["at"])
                row = builder.load(lanes("rows", offset), align=_FLOAT_BYTES)
                term = builder.fmul(_broadcast(builder, factor, width), row)
                builder.store(builder.fadd(builder.load(total), term), total)
            builder.store(builder.load(total), lanes("out", given["at"]), align=_FLOAT_BYTES)
            return target.get_dummy_value()

        return types.none(out, base, types.float64, factors, rows, picks, types.intp), emit

    return columns


_combine_4, _combine_2, _combine_1 = map(_combine_columns, (4, 2, 1))


def combine(
    out: Array,
    base: Array | None,
    sign: float,
    factors: Array,
    rows: Array,
    picks: Array | None = None,
) -> None:
    """In blocks of four columns, and then the last two or one.

    This is the one piece whose vector instructions are written by hand. Numba does not vectorise
    rows as short as these, and with plain loops the rules that recompute their covariance at every
    step take 1.4 to 1.65 times as long at 6 states. The results are the same to the last bit.
    """
    size = len(out)
    for block in range(size >> 2):
        _combine_4(out, base, sign, factors, rows, picks, 4 * block)
    if size & 2:
        _combine_2(out, base, sign, factors, rows, picks, size & ~3)
    if size & 1:
        _combine_1(out, base, sign, factors, rows, picks, size - 1)


def transpose(square: Array, out: Array) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = square[j, i]


def mirror(cov: Array) -> None:
    for i in range(len(cov)):
        for j in range(i):
            cov[j, i] = cov[i, j]
