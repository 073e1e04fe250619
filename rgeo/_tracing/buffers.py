"""The memory behind stand-ins, which views share and assignments change.

Entries are moved by moving their numbers. All entries of some sources are numbered in turn, NumPy
does to the numbers what the user's code does to the entries, and `Sources.collect` reads that.
"""

import bisect
import itertools
import math
from typing import Any

import numpy as np

from rgeo._native.loops import data_address
from rgeo._tape import operations as op
from rgeo._tape.graph import (
    Node,
    Piece,
    Shape,
    assembled,
    broadcast,
    c_strides,
    dense_order,
    permuted,
    reshaped,
    strided,
)
from rgeo._tape.pairs import Pair, as_complex
from rgeo._tracing.recorder import current


def _even_strides(places: np.ndarray) -> Shape | None:
    """Those with which these positions follow from the first, if there are any."""
    first, strides = int(places.flat[0]), []
    for axis, (n, step) in enumerate(zip(places.shape, c_strides(places.shape))):
        strides.append(int(places.flat[step]) - first)
        if n > 2 or (n == 2 and places.size > 2):
            along = places.swapaxes(0, axis)
            if (along[1:] - along[:-1] != strides[-1]).any():
                return None
    return tuple(strides)


def selected(node: Node, places: np.ndarray) -> Node:
    """The entries at these positions in C order."""
    strides = _even_strides(places)
    if strides is not None or node.op == "constant":
        return strided(node, int(places.flat[0]), places.shape, strides or ())
    rows = op.gathered(reshaped(node, (node.size, 1)), node.graph.array(places.ravel()))
    return reshaped(rows, places.shape)


def _piece(node: Node, places: np.ndarray, targets: np.ndarray, shape: Shape) -> Piece:
    """What puts a node's entries at rising positions in an array of this shape."""
    first = int(targets[0])
    if len(targets) == 1:
        return first, (), strided(node, int(places[0]), (), ())
    corners = np.unravel_index(targets[[0, -1]], shape)
    box = tuple(int(high - low + 1) for low, high in corners)
    for form in (box, targets.shape) if min(box) > 0 else (targets.shape,):
        if math.prod(form) == len(targets) and (strides := _even_strides(targets.reshape(form))):
            return first, strides, selected(node, places.reshape(form))
    rows = selected(node, places[:, None])
    whole = op.scattered(rows, node.graph.array(targets), math.prod(shape))
    return 0, c_strides(whole.shape), whole


class Sources:
    """The number 0 stands for a zero."""

    def __init__(self) -> None:
        self.pairs, self.starts = [current().constant(0.0)], [0, 1]

    def add(self, pair: Pair) -> Any:
        """Returns the numbers of its entries, in its shape."""
        start, end = self.starts[-1], self.starts[-1] + math.prod(pair.shape)
        self.pairs.append(pair)
        self.starts.append(end)
        return np.arange(start, end).reshape(pair.shape) if pair.shape else np.intp(start)

    def entry(self, number: int) -> Pair:
        k = bisect.bisect(self.starts, number) - 1
        return self.pairs[k].each(lambda part: strided(part, number - self.starts[k], (), ()))

    def collect(self, numbers: Any) -> Pair:
        graph, shape = current().graph, np.shape(numbers)
        if not shape:
            return self.entry(int(numbers))
        if 0 in shape:
            return Pair(graph.constant(0.0, shape))
        low, high = (bisect.bisect(self.starts, n) - 1 for n in (numbers.min(), numbers.max()))
        if low == high:
            return self.pairs[low].each(lambda part: selected(part, numbers - self.starts[low]))
        flat = numbers.ravel()
        owners = np.searchsorted(self.starts[low : high + 1], flat, "right") + (low - 1)
        order = np.argsort(owners, kind="stable")
        ends = [0, *(np.flatnonzero(np.diff(owners[order])) + 1).tolist(), len(flat)]
        parts: tuple[list[Piece], ...] = [], []
        for start, end in itertools.pairwise(ends):
            targets = order[start:end]
            k = int(owners[targets[0]])
            for pieces, node in zip(parts, self.pairs[k].parts if k else ()):
                pieces.append(_piece(node, flat[targets] - self.starts[k], targets, shape))
        return Pair(*(assembled(graph, shape, pieces) for pieces in parts[: 1 + bool(parts[1])]))


def memory_order(array: np.ndarray) -> Shape | None:
    """The order of axes in which the array is in C order, if it has no gaps."""
    return dense_order(array.shape, array.strides, array.itemsize)


class Buffer:
    """The memory of an array without gaps. While it holds constants alone, `pair` is None."""

    def __init__(self, array: np.ndarray, pair: Pair | None) -> None:
        self.array, self.start, self.version = array, data_address(array), 0
        self.pair: Pair | None = None
        self.has_lost_view = False  # one that would not see a change, or pass it on
        self._sources: Sources | None = None  # after assignments, with a number for each entry
        if pair is not None:
            self.replace(array, pair)

    def contains(self, view: np.ndarray) -> bool:
        return view.size > 0 and 0 <= data_address(view) - self.start < self.array.nbytes

    def can_follow(self, view: np.ndarray) -> bool:
        """Whether the view has whole entries, or the same part of each."""
        is_even = all(
            n == 1 or s % self.array.itemsize == 0 for n, s in zip(view.shape, view.strides)
        )
        return is_even and view.dtype in (self.array.dtype, self.array.real.dtype)

    def is_whole(self, view: np.ndarray) -> bool:
        is_alike = view.size == self.array.size and view.dtype == self.array.dtype
        return is_alike and memory_order(view) is not None

    def _is_imaginary(self, view: np.ndarray) -> bool:
        return (data_address(view) - self.start) % self.array.itemsize > 0

    def _as_seen(self, view: np.ndarray, pair: Pair) -> Pair:
        if view.dtype == self.array.dtype:
            return pair
        return Pair(as_complex(pair).parts[self._is_imaginary(view)])

    def replace(self, whole: np.ndarray, pair: Pair) -> None:
        axes: Any = memory_order(whole)
        self.pair, self._sources = pair.each(lambda part: permuted(part, axes)), None
        self.version += 1

    def _geometry(self, view: np.ndarray) -> tuple[int, Shape, Shape]:
        unit = self.array.itemsize
        strides = tuple([stride // unit for stride in view.strides])
        return (data_address(view) - self.start) // unit, view.shape, strides

    def _numbers_of(self, view: np.ndarray) -> np.ndarray:
        offset, shape, strides = self._geometry(view)
        unit = self._numbers.itemsize
        return np.ndarray(shape, np.intp, self._numbers, offset * unit, [s * unit for s in strides])

    def read(self, view: np.ndarray) -> Pair:
        pair: Any = self.pair
        if self._sources is None or view.size == 0:
            geometry = self._geometry(view)
            return self._as_seen(view, pair.each(lambda part: strided(part, *geometry)))
        pair = self._sources.collect(self._numbers_of(view))
        if self.is_whole(view):
            self.replace(view, pair)
        return self._as_seen(view, pair)

    def entry(self, view: np.ndarray, index: Shape) -> Pair:
        pair: Any = self.pair
        place = data_address(view) - self.start
        for i, n, stride in zip(index, view.shape, view.strides):
            place += i % n * stride
        place //= self.array.itemsize
        if self._sources is None:
            return self._as_seen(view, pair.each(lambda part: strided(part, place, (), ())))
        return self._as_seen(view, self._sources.entry(int(self._numbers[place])))

    def write(self, view: np.ndarray, key: Any, pair: Pair) -> None:
        """Note `view[key] = pair`, before the array itself changes."""
        if self.pair is None:
            self.replace(self.array, current().constant(self.array))
        if self._sources is None:
            self._sources = Sources()
            self._numbers = np.ravel(self._sources.add(self.pair))  # type: ignore[arg-type]
        numbers = self._numbers_of(view)
        if view.dtype != self.array.dtype:
            old = as_complex(self._sources.collect(numbers[key]))
            spare = max(len(pair.shape) - len(old.shape), 0)  # leading axes of length 1
            new = broadcast(reshaped(pair.real, pair.shape[spare:]), old.shape)
            pair = Pair(old.real, new) if self._is_imaginary(view) else Pair(new, old.imag)
        numbers[key] = self._sources.add(pair)
        self.version += 1
