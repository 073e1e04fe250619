"""Calls a Python function as an adapter calls a jitted one.

The function may keep what it is given, and through an exception the frames here too. So it gets
copies, and no variable here may view the flat vectors.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rgeo._native.adapter import Entry, Span
from rgeo._native.layouts import Placement, copied, doubles_at
from rgeo._native.mistakes import require_parameters


@functools.lru_cache(64)
def _array_at(address: int, *shape: int) -> np.ndarray:
    return doubles_at(address, math.prod(shape)).reshape(shape) if address else np.empty(shape)


def field_view(words: Any) -> np.ndarray:
    """The float64 array in a field of a struct, from the words of its ctypes twin."""
    return _array_at(*words[4 : (len(words) + 5) // 2])


def stored(answer: Any, target: Any, address: int = 0) -> float | None:
    """The shortcut for arrays that are already just like their target."""
    if type(answer) is np.ndarray is type(target):
        if answer.shape != target.shape or answer.dtype != target.dtype:
            return None
        target[...] = answer
        return 0.0
    if not (type(answer) is tuple is type(target) and len(answer) == len(target)):
        return None
    return None if None in map(stored, answer, target) else 0.0


def server(
    entry: Entry, function: Callable[..., Any], args: tuple[Any, ...], placement: Placement
) -> Callable[[Sequence[int]], float]:
    """A function of an adapter's addresses. Each microsecond in it shows in a small solve."""
    output, name, returned, takes_out = entry.output, entry.name, entry.returned, entry.takes_out
    shortcut, last, form = output.shortcut, output.shift - 1, placement.layout.form
    args = args if entry.takes_args else ()
    viewers = {
        Span.POINT: placement.layout.view,
        Span.COORDINATES: placement.coordinates_at,
        Span.NONE: lambda address, item: None,
    }
    target, items = viewers[output.span], range(placement.items)
    readers = [(slot, viewers[kind.span], kind.convert, kind.shift) for slot, kind in entry.inputs]

    def serve(slots: Sequence[int]) -> float:
        total = 0.0
        for item in items:
            inputs = []
            for slot, view, convert, shift in readers:
                given = copied(view(slots[slot], item))
                inputs.append(convert(given, slots[slot + shift]) if convert else given)
            try:
                if takes_out:
                    out = copied(target(slots[-1], item))
                    answer = function(*inputs, *args, out=out)
                    answer = out if answer is None else answer
                else:
                    answer = function(*inputs, *args)
            except TypeError as error:
                if error.__traceback__.tb_next is None:  # type: ignore[union-attr]
                    parts = isinstance(form, tuple)
                    require_parameters(name, function, len(inputs), len(args), parts)
                raise
            number = shortcut(answer, target(slots[-1], item), slots[last])
            if number is None:
                answer = output.from_python(answer, form, name)
                number = output.convert(answer, target(slots[-1], item), slots[last], returned)
            total += number
        return total

    return serve
