"""Hand a NamedTuple of many arrays from helper to helper as one address.

Numba would pass each shape and stride of each array on its own. That makes a call too dear for
any helper to stay `outlined`, and is slow to compile. Only time depends on this module.
"""

from typing import Any, TypeVar

from llvmlite import ir
from numba import extending, types

from kalmanlib._linear.engine.lowering import inline
from kalmanlib._runtime import numba_internals

Parts = TypeVar("Parts")


def by_address(parts: Parts) -> Parts:
    """The same fields, to be read by name. In machine code they last until the caller returns."""
    return parts


class _Address(types.Type):
    def __init__(self, parts: Any) -> None:
        self.parts = parts
        super().__init__(f"address of {parts}")

    def field(self, name: str) -> Any:
        kind = self.parts[self.parts.fields.index(name)]
        return _Address(kind) if isinstance(kind, types.BaseNamedTuple) else kind


def _store(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    place = numba_internals.cgutils.alloca_once_value(builder, arguments[0])
    return builder.bitcast(place, target.get_value_type(signature.return_type))


def _load(target: Any, builder: Any, address: _Address, value: Any, name: str) -> Any:
    whole = builder.bitcast(value, target.get_value_type(address.parts).as_pointer())
    place = builder.gep(whole, [ir.IntType(32)(i) for i in (0, address.parts.fields.index(name))])
    is_nested = isinstance(address.field(name), _Address)
    return builder.bitcast(place, value.type) if is_nested else builder.load(place)


if numba_internals.has("attributes"):

    @extending.infer_getattr
    class _Fields(numba_internals.find(*numba_internals.PRIVATE_NAMES["attributes"])):  # type: ignore[misc]
        key = _Address

        def generic_resolve(self, address: _Address, name: str) -> Any:
            return address.field(name) if name in address.parts.fields else None

    extending.register_model(_Address)(extending.models.OpaqueModel)
    extending.lower_getattr_generic(_Address)(_load)
    extending.type_callable(by_address)(lambda context: lambda parts: _Address(parts))
    extending.lower_builtin(by_address, types.BaseNamedTuple)(_store)
else:
    inline(by_address)
