"""A graph of operations on arrays of real numbers, and the views through which they read.

Each node is an array in C order, but for a constant, which is one number in any shape, and a view.
Equal operations are made once.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from operator import attrgetter
from typing import Any

import numpy as np

Shape = tuple[int, ...]
Piece = tuple[int, Shape, "Node"]  # an offset and strides at which a node's entries are added

# What a node depends on: the data alone, the point too, or a direction as well.
FIXED, AT_POINT, ALONG = range(3)


class Node:
    __slots__ = "args", "graph", "index", "level", "op", "param", "place", "shape", "stage", "uses"
    args: tuple["Node", ...]
    graph: "Graph"
    index: int
    level: int
    op: Any  # a name, or a ufunc
    param: Any
    shape: Shape
    # For the scheduler: where it lies, which list computes it, and how many nodes read it.
    place: tuple[int, Shape]
    stage: int
    uses: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[Any, Node] = {}
        self.data: list[np.ndarray] = []
        self.guards: dict[Node, None] = {}
        self.symmetric: set[Node] = set()
        # Tangents with an array that is NaN where they fail, and else 0. A doubtful one does not
        # exist there, and a kinked one serves for a gradient but not for a Hessian.
        self.doubtful: dict[Node, Node] = {}
        self.kinked: dict[Node, Node] = {}

    def node(self, op: Any, shape: Shape, args: tuple[Node, ...], param: Any = None) -> Node:
        key = op, shape, args, param
        node = self.nodes.get(key)
        if node is None:
            node, level = Node(), FIXED
            for arg in args:
                if arg.level > level:
                    level = arg.level
            node.graph, node.op, node.shape, node.args, node.param = self, op, shape, args, param
            node.level, node.index, node.uses = level, len(self.nodes), 0
            self.nodes[key] = node
        return node

    def input(self, base: int, size: int, level: int, name: Any = None) -> Node:
        node = self.node("input", (size,), (), (base, name))
        node.level = level
        return node

    def constant(self, value: float, shape: Shape = ()) -> Node:
        # As text the key tells 0 from -0, and NaN equals itself.
        return self.node("constant", shape, (), float(value).hex())

    def datum(self, array: np.ndarray) -> tuple[Node, ...]:
        """The real and any imaginary part of an array, which is read where it lies at each run."""
        self.data.append(array)
        slot, flags = len(self.data) - 1, array.flags
        if array.dtype == np.float64 and flags.aligned and flags.c_contiguous:
            return (self.node("datum", array.shape, (), slot),)
        if array.dtype == np.float64 and flags.aligned and flags.f_contiguous:
            stored = self.node("datum", array.shape[::-1], (), slot)
            return (permuted(stored, range(array.ndim)[::-1]),)
        part = array.real.dtype
        starts = range(0, array.itemsize, part.itemsize)
        details = ((slot, start, part.name, array.strides) for start in starts)
        return tuple(self.node("load", array.shape, (), detail) for detail in details)

    def array(self, values: np.ndarray) -> Node:
        """Real numbers that never change."""
        if values.size == 0 or (values == values.flat[0]).all():
            return self.constant(values.flat[0] if values.size else 0.0, values.shape)
        return self.datum(np.array(values, float, order="C"))[0]

    def clear(self) -> None:
        """Nodes and their graph refer to each other, and would keep the user's data until the next
        collection of garbage."""
        self.nodes, self.data, self.guards, self.symmetric = {}, [], {}, set()
        self.doubtful, self.kinked = {}, {}

    def guard(self, a: Node, b: Node, are_equal: bool = True) -> None:
        """The graph holds only where a equals b in all entries, or else where it does not."""
        self.guards[self.node("guard", (), (a, b), are_equal)] = None


def number_of(node: Node) -> float | None:
    return float.fromhex(node.param) if node.op == "constant" else None


def ancestry(roots: Iterable[Node]) -> list[Node]:
    """The nodes that these need, each after its arguments."""
    found = set(roots)
    waiting = list(found)
    while waiting:
        for arg in waiting.pop().args:
            if arg not in found:
                found.add(arg)
                waiting.append(arg)
    return sorted(found, key=attrgetter("index"))


@functools.lru_cache(4096)
def c_strides(shape: Shape) -> Shape:
    """In entries. That of an axis of length 1 is always 0."""
    return tuple(math.prod(shape[k + 1 :]) * (n != 1) for k, n in enumerate(shape))


@functools.lru_cache(1024)
def dense_order(shape: Shape, strides: Shape, unit: int = 1) -> Shape | None:
    """The order of axes in which entries a `unit` apart are in C order, if they have no gaps."""
    axes = tuple(sorted(range(len(shape)), key=lambda k: -strides[k]))
    dense = c_strides(tuple(shape[k] for k in axes))
    is_dense = all(shape[k] == 1 or strides[k] == s * unit for k, s in zip(axes, dense))
    return axes if is_dense else None


def geometry(node: Node) -> tuple[Node, int, Shape]:
    """The node that holds the entries, with their offset and strides in it."""
    if node.op == "view":
        return node.args[0], node.param[0], node.param[1]
    return node, 0, (0,) * len(node.shape) if node.op == "constant" else c_strides(node.shape)


def view(base: Node, offset: int, shape: Shape, strides: Shape) -> Node:
    if base.op == "constant":
        return base.graph.node("constant", shape, (), base.param)
    if 1 in shape:
        strides = tuple([s * (n != 1) for n, s in zip(shape, strides)])
    is_mirror = base in base.graph.symmetric and strides == (1, base.shape[0])
    if shape == base.shape and offset == 0 and (is_mirror or strides == c_strides(shape)):
        return base
    return base.graph.node("view", shape, (base,), (offset, strides))


def assembled(graph: Graph, shape: Shape, pieces: Iterable[Piece]) -> Node:
    """The sum of pieces in an array of zeros. A stride of 0 sums along that axis."""
    places, args = [], []
    for offset, strides, node in pieces:
        if 0 not in node.shape and not (node.op == "constant" and number_of(node) == 0.0):
            if 1 in node.shape:
                strides = tuple([s * (n != 1) for n, s in zip(node.shape, strides)])
            places.append((offset, strides))
            args.append(node)
    if not args:
        return graph.constant(0.0, shape)
    return graph.node("assemble", shape, tuple(args), tuple(places))


def stored(node: Node) -> Node:
    """The same entries, in C order in memory of their own."""
    if node.op != "view" and node.op != "constant":
        return node
    return node.graph.node("assemble", node.shape, (node,), ((0, c_strides(node.shape)),))


def _unravelled(position: int, shape: Shape) -> list[int]:
    return [position // s % n if s else 0 for n, s in zip(shape, c_strides(shape))]


def strided(node: Node, offset: int, shape: Shape, strides: Shape) -> Node:
    """Entries by their positions in C order. It is a view unless they cut across the node's."""
    if 0 in shape:
        return node.graph.constant(0.0, shape)
    if node.op != "view":
        return view(node, offset, shape, strides)
    base, start, steps = geometry(node)
    if steps == c_strides(node.shape):
        return view(base, start + offset, shape, strides)
    first = _unravelled(offset, node.shape)
    low, high, composed = first, first, []
    for n, stride in zip(shape, strides):
        move = [j - i for i, j in zip(first, _unravelled(offset + stride * (n > 1), node.shape))]
        low = [i + min(d, 0) * (n - 1) for i, d in zip(low, move)]
        high = [i + max(d, 0) * (n - 1) for i, d in zip(high, move)]
        composed.append(sum(d * s for d, s in zip(move, steps)))
    if any(i < 0 or j >= n for i, j, n in zip(low, high, node.shape)):
        return view(stored(node), offset, shape, strides)
    return view(base, start + sum(i * s for i, s in zip(first, steps)), shape, tuple(composed))


def reshaped(node: Node, shape: Shape) -> Node:
    return node if shape == node.shape else strided(node, 0, shape, c_strides(shape))


def permuted(node: Node, axes: Sequence[int]) -> Node:
    base, offset, strides = geometry(node)
    shape = tuple([node.shape[k] for k in axes])
    return view(base, offset, shape, tuple([strides[k] for k in axes]))


def moved(node: Node, source: int, target: int) -> Node:
    axes = list(range(len(node.shape)))
    axes.insert(target % len(axes), axes.pop(source))
    return permuted(node, axes)


def transposed(node: Node) -> Node:
    (base, offset, strides), shape = geometry(node), node.shape
    return view(base, offset, shape[:-2] + shape[:-3:-1], strides[:-2] + strides[:-3:-1])


def broadcast(node: Node, shape: Shape) -> Node:
    if node.shape == shape:
        return node
    base, offset, strides = geometry(node)
    return view(base, offset, shape, (0,) * (len(shape) - len(strides)) + strides)


def flipped(node: Node) -> Node:
    """Along the last axis."""
    base, offset, strides = geometry(node)
    last = offset + strides[-1] * (node.shape[-1] - 1)
    return view(base, last, node.shape, (*strides[:-1], -strides[-1]))


def summed(node: Node, axes: Iterable[int]) -> Node:
    """The axes stay, with length 1."""
    gone = {k % len(node.shape) for k in axes}
    shape = tuple(1 if k in gone else n for k, n in enumerate(node.shape))
    if shape == node.shape:
        return node
    return assembled(node.graph, shape, [(0, c_strides(shape), node)])


def joined(nodes: Sequence[Node], axis: int) -> Node:
    """As `np.concatenate`, for an axis from 0 up."""
    first = nodes[0].shape
    shape = (*first[:axis], sum(node.shape[axis] for node in nodes), *first[axis + 1 :])
    strides, pieces, start = c_strides(shape), [], 0
    for node in nodes:
        pieces.append((start * strides[axis], strides, node))
        start += node.shape[axis]
    return assembled(nodes[0].graph, shape, pieces)


def interleaved(parts: Sequence[Node]) -> Node:
    """Real and imaginary parts as complex numbers lie in memory, along a new last axis."""
    return joined([reshaped(part, (*part.shape, 1)) for part in parts], len(parts[0].shape))
