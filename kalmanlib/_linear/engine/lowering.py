"""Machine code for the `primitives`; the only linear code that touches LLVM."""

from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic, overload, register_jitable

from kalmanlib._input.checks import Array
from kalmanlib._runtime.numba_internals import Compiler, cgutils, new_library, usable

Function = TypeVar("Function", bound=Callable[..., Any])


class _OptimisedByCaller(Compiler):
    """Leaves a helper alone until it is part of a kernel, and makes no machine code of its own.

    Otherwise LLVM first vectorises its loops for unknown lengths, which is slower to compile and
    keeps it from unrolling them later. Only speed depends on this override, and the next two.
    """

    def define_pipelines(self) -> Any:
        library = _own_library(self, "kalmanlib helper")

        def set_aside() -> None:
            library._shared_module = library._final_module.clone()
            for function in _defined(library._shared_module):
                if function.linkage == binding.Linkage.external:
                    function.linkage = "linkonce_odr"
            for function in _defined(library._final_module):
                function.linkage = "available_externally"

        library._optimize_final_module = set_aside
        return super().define_pipelines()


class Flat(Compiler):
    """Makes one function of a kernel, so that constant dimensions reach every loop."""

    def marks(self, is_inline: bool) -> list[str]:
        """LLVM's attributes for a function of the kernel."""
        return ["alwaysinline"]

    def define_pipelines(self) -> Any:
        library = _own_library(self, "kalmanlib kernel")
        optimise = library._optimize_final_module

        def mark_and_optimise() -> None:
            for function in _defined(library._final_module):
                marked = b" ".join(function.attributes)
                for mark in [] if b"noinline" in marked else self.marks(b"alwaysinline" in marked):
                    function.add_function_attribute(mark)
            optimise()

        if _can_mark():
            library._optimize_final_module = mark_and_optimise
        return super().define_pipelines()


class Compact(Flat):
    """Keeps `outlined` helpers apart, and neither unrolls nor vectorises.

    A large kernel then compiles several times as fast. It suits short loops of unknown length.
    """

    def marks(self, is_inline: bool) -> list[str]:
        return ["optsize"] if is_inline else ["optsize", "noinline"]


def _defined(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


def _can_mark() -> bool:
    """Older llvmlite marks the return value in place of the function, which LLVM refuses."""
    module = binding.parse_assembly("define i32 @probe() { ret i32 0 }")
    module.get_function("probe").add_function_attribute("optsize")
    try:
        module.verify()
    except RuntimeError:
        return False
    return True


def _own_library(compiler: Compiler, name: str) -> Any:
    library = compiler.state.library = new_library(name)
    library.enable_object_caching()
    return library


# No fused multiply-add and no reordering: machine code must round exactly as Python does.
KERNEL_OPTIONS = usable(_nrt=False, error_model="numpy")
_INLINE_OPTIONS = KERNEL_OPTIONS | usable(
    forceinline=True,
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    pipeline_class=_OptimisedByCaller,
)


def compiled_by_type(choose: Callable[..., Any]) -> Callable[[Function], Function]:
    """In machine code, the function is the one that `choose` picks for the arguments' types."""

    def register(function: Function) -> Function:
        overload(function, jit_options=_INLINE_OPTIONS, strict=False)(choose)
        return function

    return register


def compiled_as(twin: Callable[..., Any]) -> Callable[[Function], Function]:
    """In machine code, the function is `twin`."""
    return compiled_by_type(lambda *arguments: twin)


def inline(function: Function) -> Function:
    """A plain function that kernels can call too, and compile into themselves."""
    return compiled_as(function)(function)


def outlined(function: Function) -> Function:
    """Like `inline`, for a long function: a `Compact` kernel calls it, a `Flat` one inlines it."""
    options = _INLINE_OPTIONS | usable(forceinline=False)
    overload(function, jit_options=options, strict=False)(lambda *arguments: function)
    return function


def allocating(function: Function) -> Function:
    """Like `inline`, for a function that needs Numba's runtime, as calls of BLAS do.

    It is compiled once and `Compact`, so its long loops should be primitives.
    """
    options = usable(_nrt=True, error_model="numpy", no_cfunc_wrapper=True, pipeline_class=Compact)
    return register_jitable(**options | usable(forceinline=False))(function)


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
        strides = [item]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(size, strides[0]))
        array = target.make_array(window)(target, builder)
        target.populate_array(
            array, data=arguments[0], shape=sizes, strides=strides, itemsize=item, meminfo=None
        )
        return array._getvalue()

    return window(address, types.UniTuple(types.intp, len(shape))), emit


def vector(buffer: Array, at: int, size: int) -> tuple[Array, int]:
    return _window(_address(buffer, at), (size,)), at + size


def matrix(buffer: Array, at: int, rows: int, columns: int) -> tuple[Array, int]:
    return _window(_address(buffer, at), (rows, columns)), at + rows * columns


def squares(buffer: Array, at: int, count: int, size: int) -> tuple[Array, int]:
    return _window(_address(buffer, at), (count, size, size)), at + count * size * size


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


def _lanes(builder: Any, values: Any, offset: Any, width: int) -> Any:
    """A pointer to `width` neighbouring numbers of an array."""
    lanes = ir.VectorType(ir.DoubleType(), width)
    return builder.bitcast(builder.gep(values.data, [offset]), lanes.as_pointer())


def _block_of(width: int) -> Any:
    """`combine` for `width` columns, held in vector registers."""

    @intrinsic
    def block(
        context: Any, out: Any, base: Any, sign: Any, factors: Any, rows: Any, picks: Any, at: Any
    ) -> Any:
        def emit(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            column = arguments[6]

            def array(position: int) -> Any:
                kind = signature.args[position]
                return target.make_array(kind)(target, builder, arguments[position])

            start = ir.Constant(ir.VectorType(ir.DoubleType(), width), [-0.0] * width)
            if base is not types.none:
                start = builder.load(_lanes(builder, array(1), column, width), align=8)
            total = cgutils.alloca_once_value(builder, start)
            with cgutils.for_range(builder, array(3 if picks is types.none else 5).nitems) as loop:
                k = loop.index
                if picks is not types.none:
                    k = builder.fptosi(builder.load(builder.gep(array(5).data, [k])), k.type)
                factor = builder.load(builder.gep(array(3).data, [k]))
                zero = ir.Constant(ir.IntType(32), 0)
                spread = builder.insert_element(start, builder.fmul(factor, arguments[2]), zero)
                mask = ir.Constant(ir.VectorType(zero.type, width), None)
                spread = builder.shuffle_vector(spread, spread, mask)
                offset = builder.add(builder.mul(k, array(0).nitems), column)
                row = builder.load(_lanes(builder, array(4), offset, width), align=8)
                term = builder.fmul(spread, row)
                builder.store(builder.fadd(builder.load(total), term), total)
            builder.store(builder.load(total), _lanes(builder, array(0), column, width), align=8)
            return target.get_dummy_value()

        return types.none(out, base, types.float64, factors, rows, picks, types.intp), emit

    return block


_block16, _block4, _block2, _block1 = map(_block_of, (16, 4, 2, 1))


def combine(
    out: Array,
    base: Array | None,
    sign: float,
    factors: Array,
    rows: Array,
    picks: Array | None = None,
) -> None:
    """With SIMD, which Numba leaves unused on short rows."""
    size = len(out)
    for block in range(size >> 4):
        _block16(out, base, sign, factors, rows, picks, 16 * block)
    for block in range((size & 15) >> 2):
        _block4(out, base, sign, factors, rows, picks, (size & ~15) + 4 * block)
    if size & 2:
        _block2(out, base, sign, factors, rows, picks, size & ~3)
    if size & 1:
        _block1(out, base, sign, factors, rows, picks, size - 1)


@intrinsic
def _turn_tile(context: Any, square: Any, out: Any, size: Any, source: Any, goal: Any) -> Any:
    """Transpose the 4 x 4 tile that begins at the flat position `source` into that at `goal`."""

    def emit(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def row(position: int, k: int) -> Any:
            array = target.make_array(signature.args[position])
            down = builder.mul(arguments[2], arguments[2].type(k))
            offset = builder.add(arguments[3 + position], down)
            return _lanes(builder, array(target, builder, arguments[position]), offset, 4)

        def shuffle(first: Any, second: Any, *lanes: int) -> Any:
            mask = ir.Constant(ir.VectorType(ir.IntType(32), 4), list(lanes))
            return builder.shuffle_vector(first, second, mask)

        a, b, c, d = (builder.load(row(0, k), align=8) for k in range(4))
        for k, half in ((0, (0, 1, 4, 5)), (2, (2, 3, 6, 7))):
            even, odd = shuffle(a, c, *half), shuffle(b, d, *half)
            builder.store(shuffle(even, odd, 0, 4, 2, 6), row(1, k), align=8)
            builder.store(shuffle(even, odd, 1, 5, 3, 7), row(1, k + 1), align=8)
        return target.get_dummy_value()

    return types.none(square, out, types.intp, types.intp, types.intp), emit


def transpose(square: Array, out: Array) -> None:
    n = len(out)
    tiled = n & ~3
    for i in range(n >> 2):
        for j in range(n >> 2):
            _turn_tile(square, out, n, 4 * (j * n + i), 4 * (i * n + j))
    for i in range(tiled, n):
        for j in range(n):
            out[j, i], out[i, j] = square[i, j], square[j, i]


def mirror(cov: Array) -> None:
    n = len(cov)
    if n <= 8:  # a loop this simple is unrolled for fixed dimensions
        for i in range(n):
            for j in range(i):
                cov[j, i] = cov[i, j]
        return
    for i in range(n):
        for j in range(i & ~3 if i < n & ~3 else 0, i):
            cov[j, i] = cov[i, j]
    for i in range(n >> 2):
        for j in range(i):
            _turn_tile(cov, cov, n, 4 * (i * n + j), 4 * (j * n + i))
