"""Build one compiled kernel out of ordinary Python functions.

A function marked `inline` stays plain Python, and a kernel that calls it compiles it into itself.
That is how one source serves both the interpreter and the compiler. The compiler classes and
`by_address` only shorten the compilation or the run; no result depends on them.
"""

from collections.abc import Callable
from typing import Any, TypeVar

from llvmlite import binding, ir
from numba import extending, types

from kalmanlib._runtime import numba_internals
from kalmanlib._runtime.numba_internals import Compiler, cgutils, new_library, usable

Function = TypeVar("Function", bound=Callable[..., Any])
Fields = TypeVar("Fields")


class _OptimisedByCaller(Compiler):
    """Leaves a helper alone until it is part of a kernel, and makes no machine code of its own.

    Otherwise LLVM first vectorises its loops for unknown lengths, which is slower to compile and
    keeps it from unrolling them later.
    """

    def define_pipelines(self) -> Any:
        library = _own_library(self, "kalmanlib helper")

        def defer_to_caller() -> None:
            library._shared_module = library._final_module.clone()
            for function in _defined_functions(library._shared_module):
                if function.linkage == binding.Linkage.external:
                    function.linkage = "linkonce_odr"
            for function in _defined_functions(library._final_module):
                function.linkage = "available_externally"

        library._optimize_final_module = defer_to_caller
        return super().define_pipelines()


class Flat(Compiler):
    """Makes one function of a kernel, so that constant dimensions reach every loop."""

    def attributes(self, is_inline: bool) -> list[str]:
        """LLVM's attributes for a function of the kernel."""
        return ["alwaysinline"]

    def define_pipelines(self) -> Any:
        library = _own_library(self, "kalmanlib kernel")
        optimise = library._optimize_final_module

        def mark_and_optimise() -> None:
            for function in _defined_functions(library._final_module):
                present = b" ".join(function.attributes)
                if b"noinline" not in present:
                    for attribute in self.attributes(b"alwaysinline" in present):
                        function.add_function_attribute(attribute)
            optimise()

        if _can_add_attributes():
            library._optimize_final_module = mark_and_optimise
        return super().define_pipelines()


class Compact(Flat):
    """Keeps `outlined` helpers apart, and neither unrolls nor vectorises.

    A large kernel then compiles several times as fast. It suits short loops of unknown length.
    """

    def attributes(self, is_inline: bool) -> list[str]:
        return ["optsize"] if is_inline else ["optsize", "noinline"]


def _defined_functions(module: Any) -> list[Any]:
    return [function for function in module.functions if not function.is_declaration]


def _can_add_attributes() -> bool:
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
        extending.overload(function, jit_options=_INLINE_OPTIONS, strict=False)(choose)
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
    extending.overload(function, jit_options=options, strict=False)(lambda *arguments: function)
    return function


def allocating(function: Function) -> Function:
    """Like `inline`, for a function that needs Numba's runtime, as calls of BLAS do.

    It is compiled once and `Compact`, so its long loops should be primitives.
    """
    options = usable(_nrt=True, error_model="numpy", no_cfunc_wrapper=True, pipeline_class=Compact)
    return extending.register_jitable(**options | usable(forceinline=False))(function)


def by_address(fields: Fields) -> Fields:
    """A NamedTuple of arrays, which machine code then hands from helper to helper as one address.

    Numba would pass each shape and stride of each array on its own. That makes a call too dear
    for any helper to stay `outlined`, and is slow to compile. The fields can be read by name only,
    and until the caller returns.
    """
    return fields


class _Address(types.Type):
    """Numba's type for the result of `by_address`."""

    def __init__(self, tuple_type: Any) -> None:
        self.tuple_type = tuple_type
        super().__init__(f"address of {tuple_type}")

    def field_type(self, name: str) -> Any:
        kind = self.tuple_type[self.tuple_type.fields.index(name)]
        return _Address(kind) if isinstance(kind, types.BaseNamedTuple) else kind


def _take_address(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    place = cgutils.alloca_once_value(builder, arguments[0])
    return builder.bitcast(place, target.get_value_type(signature.return_type))


def _load_field(target: Any, builder: Any, address: _Address, value: Any, name: str) -> Any:
    whole = builder.bitcast(value, target.get_value_type(address.tuple_type).as_pointer())
    position = address.tuple_type.fields.index(name)
    place = builder.gep(whole, [ir.IntType(32)(0), ir.IntType(32)(position)])
    is_nested = isinstance(address.field_type(name), _Address)
    return builder.bitcast(place, value.type) if is_nested else builder.load(place)


if numba_internals.has("attributes"):
    _AttributeTemplate: Any = numba_internals.find(*numba_internals.PRIVATE_NAMES["attributes"])

    @extending.infer_getattr
    class _FieldTypes(_AttributeTemplate):
        key = _Address

        def generic_resolve(self, address: _Address, name: str) -> Any:
            return address.field_type(name) if name in address.tuple_type.fields else None

    extending.register_model(_Address)(extending.models.OpaqueModel)
    extending.lower_getattr_generic(_Address)(_load_field)
    extending.type_callable(by_address)(lambda context: lambda fields: _Address(fields))
    extending.lower_builtin(by_address, types.BaseNamedTuple)(_take_address)
else:
    inline(by_address)
