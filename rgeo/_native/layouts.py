"""Where the arrays of a point lie in a flat float64 vector."""

import ctypes
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba import from_dtype, types

from rgeo._native.bridge import WORD
from rgeo._native.memory import emit_array
from rgeo._native.sources import pickled_as

WRONG_SHAPE = "{} has shape {} but must have shape {}"


@dataclass(frozen=True)
class Leaf:
    """One array of a point. A *form* is a leaf or a tuple of forms."""

    shape: tuple[int, ...]
    dtype: np.dtype

    @functools.cached_property
    def doubles(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize // 8


# Stored results name it here too, so it must never move.
@pickled_as("rgeo.fixed_rank")
class Factors(NamedTuple):
    """A point that stands for the matrix u s v', as its Euclidean derivatives see it."""

    u: Any
    s: Any
    v: Any


def leaves(tree: Any) -> Iterator[Any]:
    if isinstance(tree, tuple):
        for branch in tree:
            yield from leaves(branch)
    else:
        yield tree


def named_leaves(tree: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Each leaf, after the expression for it."""
    if isinstance(tree, tuple):
        for i, branch in enumerate(tree):
            yield from named_leaves(branch, f"{name}[{i}]")
    else:
        yield name, tree


def has_factors(form: Any) -> bool:
    return isinstance(form, Factors) or (isinstance(form, tuple) and any(map(has_factors, form)))


def rebuilt(model: tuple[Any, ...], branches: Any) -> tuple[Any, ...]:
    """The branches, in the same kind of tuple as the model."""
    return Factors(*branches) if isinstance(model, Factors) else tuple(branches)


def mapped(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, tuple):
        return rebuilt(tree, [mapped(function, branch) for branch in tree])
    return function(tree)


def joined(trees: Sequence[Any], join: Callable[[Any], Any]) -> Any:
    """One tree whose leaves are `join` of the trees' leaves."""
    if isinstance(trees[0], tuple):
        return rebuilt(trees[0], [joined(branches, join) for branches in zip(*trees)])
    return join(trees)


def copied(tree: Any) -> Any:
    if type(tree) is np.ndarray:
        return tree.copy()
    if type(tree) is tuple:
        return tuple(map(copied, tree))
    return None if tree is None else mapped(np.ndarray.copy, tree)


def _fits(value: Any, form: Any) -> bool:
    if isinstance(form, tuple):
        is_tuple = isinstance(value, tuple) and len(value) == len(form)
        return is_tuple and all(map(_fits, value, form))
    is_array = type(value) is np.ndarray and value.ndim == len(form.shape)
    return is_array and value.dtype.kind in ("biuf" if form.dtype.kind == "f" else "biufc")


def flattened(point: Any, form: Any, name: str) -> np.ndarray | None:
    """The point as a new flat vector, or None unless it is made of the right kinds of array."""
    if not _fits(point, form):
        return None
    parts = []
    for (part, a), leaf in zip(named_leaves(point, name), leaves(form), strict=True):
        if a.shape != leaf.shape:
            raise ValueError(WRONG_SHAPE.format(part, a.shape, leaf.shape))
        parts.append(np.asarray(a, leaf.dtype).ravel().view(float))
    return np.concatenate(parts)


def unflattened(flat: np.ndarray, form: Any) -> Any:
    """The point whose arrays are views of the flat vector."""
    end = 0

    def array(leaf: Leaf) -> np.ndarray:
        nonlocal end
        end += leaf.doubles
        return flat[end - leaf.doubles : end].view(leaf.dtype).reshape(leaf.shape)

    return mapped(array, form)


def entry_count(form: Any) -> int:
    return sum(math.prod(leaf.shape) for leaf in leaves(form))


def entries_of(point: Any) -> np.ndarray:
    """All of them in turn, as SciPy has a point. A complex one is one entry."""
    return np.concatenate([array.ravel() for array in leaves(point)])


def on_entries(function: Callable[..., Any], x: Any, *args: Any) -> Any:
    """Call a function of SciPy's kind at a point."""
    return function(entries_of(x), *args)


def split_like(entries: np.ndarray, form: Any) -> Any:
    """The inverse of `entries_of`. A real array takes the real parts."""
    if entries.size != entry_count(form):
        raise ValueError(f"{entries.size} entries were given where a point has {entry_count(form)}")
    entries, end = entries.ravel(), 0

    def array(leaf: Leaf) -> np.ndarray:
        nonlocal end
        start, end = end, end + math.prod(leaf.shape)
        part = entries[start:end].reshape(leaf.shape)
        return part.real if leaf.dtype.kind == "f" else part

    return mapped(array, form)


def doubles_at(address: int, count: int) -> np.ndarray:
    return np.frombuffer(memoryview((ctypes.c_char * (8 * count)).from_address(address)))


def _point_type(form: Any) -> types.Type:
    if isinstance(form, tuple):
        return types.BaseTuple.from_types([_point_type(branch) for branch in form], type(form))
    return types.Array(from_dtype(form.dtype), len(form.shape), "C")


def example_form(point: types.Type) -> Any:
    """Some form of the given point type."""
    if isinstance(point, types.BaseTuple):
        branches = [example_form(branch) for branch in point]
        return Factors(*branches) if isinstance(point, types.BaseNamedTuple) else tuple(branches)
    return Leaf((2,) * point.ndim, np.dtype(point.dtype.name))


def _view(form: Any, offsets: Sequence[int], address: int, item: int = 0) -> Any:
    """A point that borrows the flat vector at `address`."""
    starts = iter(offsets)

    def array(leaf: Leaf) -> np.ndarray:
        data = doubles_at(address + 8 * (next(starts) + item * leaf.doubles), leaf.doubles)
        return data.view(leaf.dtype).reshape(leaf.shape)

    return mapped(array, form)


class Layout:
    """`count` points of one form from `start` on. The items of each leaf lie together, as in a
    stack. At `address` compiled code reads `end`, then each leaf's offset, item size and shape.
    """

    def __init__(self, form: Any, count: int = 1, start: int = 0) -> None:
        self.form, self.point_type, self.end = form, _point_type(form), start
        self.start = start
        self._offsets, words = [], []
        for leaf in leaves(form):
            self._offsets.append(self.end)
            words += [self.end, leaf.doubles, *leaf.shape]
            self.end += count * leaf.doubles
        self._words = (ctypes.c_ssize_t * (1 + len(words)))(self.end, *words)
        self.address = ctypes.addressof(self._words)
        # A solve has few vectors, and making a view takes longer than many a cost does.
        self.view = functools.lru_cache(128)(functools.partial(_view, form, self._offsets))


class Placement(NamedTuple):
    """Where the items that a bundle serves lie in flat vectors."""

    layout: Layout
    items: int = 1
    dim: int = 0
    coordinates: int = 0

    def coordinates_at(self, address: int, item: int = 0) -> np.ndarray:
        return doubles_at(address + 8 * (self.coordinates + item * self.dim), self.dim)


def emit_view(
    context: Any,
    builder: Any,
    point: types.Type,
    layout: Any,
    address: Any,
    item: Any,
    meminfo: Any = None,
) -> Any:
    """The compiled twin of `Layout.view`, for the layout at the address `layout`."""
    words, position = builder.inttoptr(layout, WORD.as_pointer()), 1

    def view(kind: types.Type) -> Any:
        nonlocal position
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, [view(branch) for branch in kind])
        places = range(position, position + 2 + kind.ndim)
        offset, size, *shape = (builder.load(builder.gep(words, [WORD(i)])) for i in places)
        position = places.stop
        start = builder.mul(builder.add(offset, builder.mul(item, size)), WORD(8))
        return emit_array(context, builder, kind, builder.add(address, start), shape, meminfo)

    return view(point)
