"""Tell whether a user's subclass has replaced a public method, which no fast path may then skip."""


def overrides(instance: object, base: type, *names: str) -> bool:
    """Whether the class of `instance` has its own version of any of `base`'s attributes `names`."""
    kind = type(instance)
    return any(getattr(kind, name) is not getattr(base, name) for name in names)
