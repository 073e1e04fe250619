"""Calls a Python function as an adapter calls a jitted one.

The function may keep what it is given, and through an exception the frames here too. So it gets
copies, and no variable here may view the flat vectors.

No compiled code depends on this module.
"""

import ctypes
import functools
import inspect
import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from rgeo._native.adapter import Entry, Span
from rgeo._native.bridge import enter_from_worker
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


def _viewer(span: Span, placement: Placement) -> Callable[[int, int], Any]:
    if span is Span.POINT:
        return placement.layout.view
    return placement.coordinates_at if span is Span.COORDINATES else lambda address, item: None


def guarded(entry: Entry, function: Any, extra: int, placement: Placement) -> Any:
    """The function, or if it cannot take its arguments one that says so. It may never be called."""
    count = len(entry.inputs)
    if inspect.isfunction(function) and function.__code__.co_argcount == count + extra:
        return function
    try:
        require_parameters(entry.name, function, count, extra, type(placement.layout.form) is tuple)
    except TypeError as error:
        message = str(error)

        def refuse(*args: Any, **keywords: Any) -> None:
            raise TypeError(message)

        return refuse
    return function


def settler(entry: Entry, placement: Placement) -> Callable[[Any, int, int, int], float]:
    """Stores an answer for an item, given the last two of an adapter's addresses."""
    output, form = entry.output, placement.layout.form
    target, shortcut = _viewer(output.span, placement), output.shortcut

    def settle(answer: Any, item: int, before: int, last: int) -> float:
        address = before if output.shift else last
        number = shortcut(answer, target(last, item), address)
        if number is None:
            answer = output.from_python(answer, form, entry.name)
            number = shortcut(answer, target(last, item), address)  # `convert` may have to compile
        if number is None:
            return output.convert(answer, target(last, item), address, entry.returned)
        return number

    return settle


def server(entry: Entry, function: Any, args: tuple[Any, ...], placement: Placement) -> Any:
    """What `invoke` calls with three words of its own, the address for the number and an adapter's
    addresses."""
    settle, target = settler(entry, placement), _viewer(entry.output.span, placement)
    readers = [(slot, _viewer(kind.span, placement), kind) for slot, kind in entry.inputs]

    def serve(key: int, bundle: int, role: int, result: int, *slots: int) -> int:
        if sys._getframe().f_back is None:
            enter_from_worker()
        total = 0.0
        for item in range(placement.items):
            inputs = []
            for slot, view, (_, convert, shift) in readers:
                given = copied(view(slots[slot], item))
                inputs.append(convert(given, slots[slot + shift]) if convert else given)
            if entry.takes_out:
                out = copied(target(slots[-1], item))
                answer = function(*inputs, *args, out=out)
                answer = out if answer is None else answer
            else:
                answer = function(*inputs, *args)
            total += settle(answer, item, slots[-2], slots[-1])
        ctypes.c_double.from_address(result).value = total
        return 0

    return serve
