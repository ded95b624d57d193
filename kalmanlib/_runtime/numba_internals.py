"""Every private name of Numba's that we use, by what it is for.

A release of Numba may drop any of them. We then do without the whole feature: that costs time, but
changes no result. Nothing else in kalmanlib may import from Numba's private modules.
"""

import functools
import pkgutil
from typing import Any

import numba

_OPTIONS = "numba.core.cpu:CPUTargetOptions"
_CONVENTION = "dispatcher:targetctx.call_conv"

# Before the colon stands a module, or one of the `_SAMPLES`.
PRIVATE_NAMES = {
    # Without one of these options, Numba's default holds.
    "_nrt": (f"{_OPTIONS}._nrt",),
    "forceinline": (f"{_OPTIONS}.forceinline",),
    "no_cfunc_wrapper": (f"{_OPTIONS}.no_cfunc_wrapper",),
    "no_cpython_wrapper": (f"{_OPTIONS}.no_cpython_wrapper",),
    "pipeline_class": (
        "numba.core.compiler:Compiler.define_pipelines",
        "dispatcher:targetctx.codegen",
        "codegen:create_library",
        "library:enable_object_caching",
        "library:_optimize_final_module",
        "library:_final_module",
        "library:_shared_module.__class__",
    ),
    # Without it, a step's arrays are passed one by one.
    "attributes": ("numba.core.typing.templates:AttributeTemplate",),
    # Without it, each process compiles for itself.
    "disk cache": (
        "dispatcher:_cache.load_overload",
        "dispatcher:_cache.save_overload",
        "dispatcher:targetctx.refresh",
        "codegen:magic_tuple",
        "numba.core.codegen:CodeLibrary.has_dynamic_globals",
        "numba.core.compiler:CompileResult._reduce",
        "numba.core.compiler:CompileResult._rebuild",
        "numba.core.serialize:dumps",
    ),
    # Without them, the types of arguments are worked out at each call.
    "fingerprints": ("numba._dispatcher:compute_fingerprint",),
    # Without them, the loop of the extended and unscented filters runs in Python.
    "addresses": (
        "dispatcher:overloads",
        "library:get_pointer_to_function",
        "numba.core.compiler:CompileResult.library",
        "numba.core.compiler:CompileResult.fndesc",
        "numba.core.funcdesc:FunctionDescriptor.llvm_func_name",
        f"{_CONVENTION}.get_function_type",
        f"{_CONVENTION}.call_function",
        f"{_CONVENTION}.return_status_propagate",
        "numba.core.cgutils:if_unlikely",
    ),
    # Without them, the linear filters are interpreted.
    "primitives": (
        "dispatcher:compile",
        "dispatcher:targetctx.make_array",
        "dispatcher:targetctx.populate_array",
        "dispatcher:targetctx.get_constant",
        "dispatcher:targetctx.get_dummy_value",
        "numba.core.cgutils:alloca_once_value",
        "numba.core.cgutils:for_range",
        "numba.core.cgutils:unpack_tuple",
        "numba.core.cgutils:_StructProxy._getvalue",
    ),
}

_SAMPLES = {
    "dispatcher": lambda: numba.njit(lambda: None),
    "codegen": lambda: find("dispatcher:targetctx.codegen")(),
    "library": lambda: new_library("kalmanlib sample"),
}


@functools.cache
def _owner(name: str) -> Any:
    return _SAMPLES[name]() if name in _SAMPLES else pkgutil.resolve_name(name)


def find(name: str) -> Any:
    """What a private name stands for, or None if it is gone."""
    owner, _, attributes = name.partition(":")
    try:
        return functools.reduce(getattr, filter(None, attributes.split(".")), _owner(owner))
    except Exception:  # a sample may fail in any way once Numba has changed
        return None


@functools.cache
def has(feature: str) -> bool:
    """Whether this Numba has all the names that a feature needs."""
    return all(find(name) is not None for name in PRIVATE_NAMES[feature])


def usable(**options: Any) -> dict[str, Any]:
    """Options for `numba.njit`, less the private ones that this Numba lacks."""
    return {key: value for key, value in options.items() if key not in PRIVATE_NAMES or has(key)}


def new_library(name: str) -> Any:
    """An empty library of machine code."""
    return find("codegen:create_library")(name)


cgutils = find("numba.core.cgutils")
Compiler: Any = find("numba.core.compiler:Compiler") or object
