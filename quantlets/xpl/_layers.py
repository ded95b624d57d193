"""Apply a function of matrices to each layer of an array with more axes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from kalmanlib._errors import InputError
from quantlets.xpl._operators import expanded
from quantlets.xpl._values import (
    Value,
    check_size,
    from_python,
    numbers,
    size_text,
    trimmed,
    with_axes,
)


def by_layer(function: Callable[..., Any], *positions: int) -> Callable[..., Any]:
    """`function` for arrays. The arguments at `positions`, by default the first, may have layers.

    One without layers serves them all, as in `*`. Each member of a list gets the layers too.
    """
    positions = positions or (0,)

    @functools.wraps(function)
    def apply(*arguments: Value) -> Any:
        arrays = {i: trimmed(numbers(arguments[i])) for i in positions}
        axes = max(data.ndim for data in arrays.values())
        if axes == 2:
            return function(*arguments)
        arrays = {i: with_axes(data, axes) for i, data in arrays.items()}
        layers = _common_layers(*arrays.values())
        arrays = {i: np.broadcast_to(data, data.shape[:2] + layers) for i, data in arrays.items()}
        stacks: list[np.ndarray] = []
        for layer in np.ndindex(layers):
            sliced = (
                arrays[i][:, :, *layer] if i in arrays else v for i, v in enumerate(arguments)
            )
            try:
                result = function(*sliced)
            except InputError as error:
                raise InputError(f"layer {','.join(str(i + 1) for i in layer)}: {error}") from None
            members = list(map(from_python, result if isinstance(result, tuple) else [result]))
            stacks = stacks or [_room(member.shape + layers) for member in members]
            for stack, member in zip(stacks, members, strict=True):
                stack[:, :, *layer] = member
        return type(result)(*stacks) if isinstance(result, tuple) else stacks[0]

    return apply


def _common_layers(*arrays: np.ndarray) -> tuple[int, ...]:
    layers = expanded(arrays[0].shape[2:], arrays[-1].shape[2:])
    if layers is None or 0 in layers:
        sizes = " and ".join(size_text(data.shape) for data in arrays)
        raise InputError(f"the layers do not fit, or there are none: got {sizes}")
    return layers


def _room(shape: tuple[int, ...]) -> np.ndarray:
    check_size(shape)
    return np.empty(shape)
