"""Find what a user's subclass has put in place of a model's fields."""

import inspect
from dataclasses import fields
from typing import Any


def overridden_fields(model: Any, base: type) -> dict[str, Any]:
    """The methods, properties and constants of a subclass that bear the names of `base`'s fields.

    The constructor stores each field in the instance, where it would hide them. The default of a
    field that a subclass declares anew is no override.
    """
    found: dict[str, Any] = {}
    ancestors = type(model).__mro__
    for kind in reversed(ancestors[: ancestors.index(base)]):
        is_dataclass = "__dataclass_fields__" in vars(kind)
        declared = inspect.get_annotations(kind) if is_dataclass else {}
        for name in (field.name for field in fields(base)):
            if name in declared:
                found.pop(name, None)
            elif name in vars(kind):
                member = vars(kind)[name]
                is_descriptor = hasattr(member, "__get__")
                found[name] = member.__get__(model, type(model)) if is_descriptor else member
    return found
