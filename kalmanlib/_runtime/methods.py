"""Compile a user's method f(self, x) of one number, so that a cached kernel can call it.

The kernel gets the method's address, and the object's numbers as a record. It is therefore the same
machine code for every method, and a method is the same for every value of those numbers.
"""

import ctypes
import dis
import functools
import os
import warnings
from collections.abc import Callable
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba import extending, types

from kalmanlib._input.checks import Array
from kalmanlib._runtime.inlining import compiled_as

_NUMBER_TYPES = (bool, int, float, np.bool_, np.integer, np.floating)
_C_FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_void_p, ctypes.c_double)


class CompiledMethod(NamedTuple):
    """A method as a kernel holds it. `call_method` calls it."""

    address: int
    attributes: Array  # the bytes of a record with the numbers that the method reads from `self`


def compile_method(method: Any) -> CompiledMethod | None:
    """A bound method as machine code, or None if it must run in Python.

    Numba would freeze whatever else the method refers to, and later changes would be ignored. So
    it may use only numbers, in `self` or outside, and the functions of `math` and NumPy.
    """
    function = getattr(method, "__func__", None)
    if os.environ.get("KALMANLIB_COMPILE") == "never" or not isinstance(function, FunctionType):
        return None
    outside = _values_from_outside(function)
    if numba.config.DISABLE_JIT or not _is_plain(function):
        return None
    if not all(map(_is_safe_to_freeze, outside)):
        return None
    candidates = {name: getattr(method.__self__, name, None) for name in function.__code__.co_names}
    numbers = {name: v for name, v in candidates.items() if isinstance(v, _NUMBER_TYPES)}
    # Whole numbers become floats, whose powers cannot wrap around. A record needs some field.
    fields = [(name, bool if isinstance(v, bool) else float) for name, v in numbers.items()]
    layout = np.dtype([*fields, ("_unused", float)], align=True)
    compiled = _compiled(function, outside, layout)
    if compiled is None:
        return None
    record = np.array([(*numbers.values(), 0.0)], layout)
    return CompiledMethod(compiled.address, record.view(np.uint8))


def _is_plain(function: FunctionType) -> bool:
    """Does it neither set an attribute, which would be lost, nor define a function of its own?"""
    sets_attribute = any(step.opname == "STORE_ATTR" for step in dis.get_instructions(function))
    has_inner_code = any(isinstance(value, CodeType) for value in function.__code__.co_consts)
    return not (sets_attribute or has_inner_code)


def _values_from_outside(function: FunctionType) -> tuple[Any, ...]:
    """The global variables, variables of enclosing functions and defaults that a function uses."""
    steps = dis.get_instructions(function)
    names = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return (*used, *enclosed, *(function.__defaults__ or ()))


def _is_safe_to_freeze(value: Any) -> bool:
    if isinstance(value, ModuleType):
        return value.__name__ in ("math", "numpy")
    return isinstance(value, (*_NUMBER_TYPES, np.ufunc, BuiltinFunctionType))


@functools.cache
def _compiled(function: FunctionType, outside: tuple[Any, ...], layout: np.dtype[Any]) -> Any:
    """The C function, or None. The values from `outside` count only as part of the cache's key.

    The cache also keeps the machine code alive.
    """
    record_type: Any = numba.from_dtype(layout)
    jitted = numba.njit(error_model="numpy")(function)

    def entry(attributes: Any, x: float) -> float:
        return _as_float(jitted(numba.carray(attributes, 1)[0], x))

    signature = types.float64(types.CPointer(record_type), types.float64)
    try:
        with warnings.catch_warnings(action="ignore"):
            return numba.cfunc(signature, error_model="numpy")(entry)
    except Exception:  # Numba refuses code in many ways
        return None


def _as_float(value: Any) -> float:
    """A number, or the array without axes that `np.where` makes of numbers, as a float."""
    return float(value)


@extending.overload(_as_float, strict=False)
def _as_float_by_type(value: Any) -> Callable[[Any], float]:
    if isinstance(value, types.Array):
        return lambda value: float(value.item())
    return lambda value: float(value)


@extending.intrinsic
def _call_address(context: Any, address: Any, attributes: Any, x: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address_value, attributes_value, x_value = arguments
        data = target.make_array(attributes)(target, builder, attributes_value).data
        function_type = ir.FunctionType(ir.DoubleType(), [data.type, ir.DoubleType()])
        function = builder.inttoptr(address_value, function_type.as_pointer())
        return builder.call(function, [data, x_value])

    return types.float64(types.intp, attributes, types.float64), emit


@compiled_as(lambda method, x: _call_address(method.address, method.attributes, x))
def call_method(method: CompiledMethod, x: float) -> float:
    """The value of a compiled method at x."""
    return np.float64(_C_FUNCTION(method.address)(method.attributes.ctypes.data, x))
