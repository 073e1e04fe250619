"""Rules for indexing, with indices that are read as the program runs where that is best."""

import math
from typing import Any

import numpy as np

from rgeo._tape import operations as op
from rgeo._tape.graph import Node, reshaped
from rgeo._tape.pairs import Pair
from rgeo._tracing.buffers import Sources
from rgeo._tracing.recorder import current
from rgeo._tracing.registry import MOVES, rule
from rgeo._tracing.shape_rules import moving
from rgeo._tracing.stand_ins import (
    Traced,
    array_of,
    concrete,
    is_constant,
    is_moving,
    node_of,
    pair_of,
    pinned,
    widened,
)


def _is_whole(key: Any) -> bool:
    value = concrete(key)
    is_numbers = isinstance(value, list | int | np.integer | np.ndarray)
    return is_numbers and np.asarray(value).dtype.kind in "iu"


def _is_dynamic(key: Any) -> bool:
    """Whether an index is best read as the program runs. One number in the data is not, for in a
    loop each would have the gradient visit the whole array."""
    if type(key) is not Traced or is_constant(key):
        return np.ndim(concrete(key)) > 0
    return key.ndim > 0 or is_moving(key) or current().varies


def _checked_index(index: Node, count: int) -> Node:
    """From 0 up. Out of range it fails a guard, so that Python raises the error."""
    index = op.where(op.entrywise("less", index, 0.0), op.add(index, count), index)
    is_inside = op.mul(op.entrywise("less", index, count), op.entrywise("less", op.neg(index), 1.0))
    index.graph.guard(is_inside, index.graph.constant(1.0, index.shape))
    return index


def _rows(a: Any, keys: tuple[Any, ...]) -> Pair:
    index = current().graph.constant(0.0)
    for key, n in zip(map(widened, keys), a.shape):
        own = node_of(key % n) if is_constant(key) else _checked_index(node_of(key), n)
        index = op.add(op.mul(index, n), own)
    count, flat = math.prod(a.shape[: len(keys)]), reshaped(index, (index.size,))
    return pair_of(a).each(lambda p: op.gathered(reshaped(p, (count, p.size // count)), flat))


@rule("_operator.getitem")
def _get_item(a: Any, key: Any) -> Any:
    keys = key if type(key) is tuple else (key,)
    lead = next((k for k, item in enumerate(keys) if not _is_whole(item)), len(keys))
    is_basic = all(item is None or item is ... or type(item) is slice for item in keys[lead:])
    if is_basic and any(map(_is_dynamic, keys[:lead])) and a.size:
        return _rows(array_of(a)[(slice(None),) * lead + keys[lead:]], keys[:lead])
    sources = Sources()
    return sources.collect(sources.add(pair_of(a))[pinned(key)])


MOVES.update(("_operator.getitem", "numpy.take"))


@rule("numpy.take")
def _take(a: Any, indices: Any, axis: int | None = None, **options: Any) -> Any:
    if options:
        return moving("numpy.take", (0,))(a, indices, axis, **options)
    indices, a = array_of(indices, int), array_of(a)
    if axis is None or not a.ndim:
        return a.ravel()[indices]
    start = axis % a.ndim
    found = np.moveaxis(a, axis, 0)[indices]
    return np.moveaxis(found, range(indices.ndim), range(start, start + indices.ndim))
