"""Call machine code by its address.

Numba would copy each callee into the loop and optimise it all over again: eight seconds for every
model, in every process. A loop that holds only addresses is quick to compile and serves any model.
"""

from typing import Any

from numba import typeof, types
from numba.extending import intrinsic

from kalmanlib._runtime.inlining import compiled_as
from kalmanlib._runtime.numba_internals import cgutils, find

_SIGNATURES: dict[Any, tuple[Any, ...]] = {}
_fingerprint = find("numba._dispatcher:compute_fingerprint") or typeof


def address(function: Any, arguments: tuple[Any, ...]) -> int:
    """Where a Numba function that returns a bool has its code for arguments of these types."""
    # Working out the types in Python would take as long as a thousand steps.
    if (key := _fingerprint(arguments)) not in _SIGNATURES:
        _SIGNATURES[key] = tuple(map(typeof, arguments))
    signature = _SIGNATURES[key]
    if signature not in function.overloads:
        function.compile(signature)
    code = function.overloads[signature]
    assert isinstance(code.signature.return_type, types.Boolean)
    return code.library.get_pointer_to_function(code.fndesc.llvm_func_name)


@intrinsic
def _call_at(context: Any, where: Any, arguments: Any) -> Any:
    def emit(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention, kinds = target.call_conv, tuple(arguments)
        kind = convention.get_function_type(types.boolean, kinds).as_pointer()
        callee, given = builder.inttoptr(values[0], kind), cgutils.unpack_tuple(builder, values[1])
        status, result = convention.call_function(builder, callee, types.boolean, kinds, given)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return types.boolean(types.intp, arguments), emit


@compiled_as(lambda function, arguments: _call_at(function, arguments))
def call(function: Any, arguments: tuple[Any, ...]) -> bool:
    """``function(*arguments)``. In machine code, `function` is an `address`."""
    return function(*arguments)
