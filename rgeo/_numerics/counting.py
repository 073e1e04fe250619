"""Lists of whole numbers that lie end to end, each known by where it starts."""

from typing import Any

import numpy as np

from rgeo._native.jit import linked
from rgeo._native.memory import empty, pointer
from rgeo._native.short_loops import spliced
from rgeo._numerics.annotations import Indices


@spliced
def ints(array: Any) -> Any:
    """A pointer, which is indexed with no test for a negative index."""
    return pointer(array, np.intp)


@spliced
def reals(array: Any) -> Any:
    return pointer(array, np.float64)


@linked(lean=True)
def set_all(array: Indices, value: int) -> None:
    for i in range(len(array)):
        array[i] = value


@linked
def filled(count: int, value: int) -> Indices:
    """A temporary list."""
    array = empty((count,), np.intp)
    set_all(array, value)
    return array


@linked(lean=True)
def accumulate(counts: Indices) -> int:
    """Turn counts into starts. The last place, which holds no count, gets the total."""
    total = 0
    for i in range(len(counts) - 1):
        counts[i], total = total, total + counts[i]
    counts[len(counts) - 1] = total
    return total


@linked(lean=True)
def rewind(starts: Indices) -> None:
    """Restore starts that were each advanced to the next while the lists were filled."""
    for i in range(len(starts) - 1, 0, -1):
        starts[i] = starts[i - 1]
    starts[0] = 0


@linked(lean=True)
def boundary(starts: Indices, part: int, parts: int) -> int:
    """The first list of a part, when all are shared out so that parts are equally long."""
    low, high = 0, len(starts) - 1
    if part == parts:
        return high
    goal = starts[0] + (starts[high] - starts[0]) * part // parts
    while low < high:
        middle = (low + high) >> 1
        low, high = (middle + 1, high) if starts[middle] < goal else (low, middle)
    return low


@linked
def longer(array: Indices, needed: int) -> Indices:
    """A temporary list with room for so many, which starts as this one does."""
    copy = empty((max(needed, 2 * len(array)),), np.intp)
    for i in range(len(array)):
        copy[i] = array[i]
    return copy
