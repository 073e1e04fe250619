"""A graph for one term as a graph for many, which lie along a new last axis."""

import functools

from rgeo._tape import operations as op
from rgeo._tape.graph import (
    FIXED,
    Node,
    ancestry,
    assembled,
    broadcast,
    moved,
    reshaped,
    strided,
    summed,
)

_SMALL_PRODUCT = 4096  # multiplications, up to which lanes beat a kernel for each term


def _faults(guard: Node) -> Node:
    """How many of its entries differ, or for a guard that they do, whether none does."""
    a, b = guard.args
    differ = op.where(op.entrywise("equal", a, b), 0.0, 1.0)
    differ = op.where(op.add(op.entrywise("equal", a, a), op.entrywise("equal", b, b)), differ, 0.0)
    count = reshaped(summed(differ, range(len(a.shape))), (1,))
    return count if guard.param else op.entrywise("equal", count, 0.0)


def fault_count(guards: list[Node], zero: Node) -> Node:
    """A number that is 0 where all guards hold, since each lane has its own verdict."""
    return functools.reduce(op.add, map(_faults, guards), zero)


def in_lanes(roots: list[Node], lanes: int) -> list[Node]:
    wide: dict[Node, Node] = {}

    def of(node: Node) -> Node:
        return wide.get(node) or broadcast(reshaped(node, (*node.shape, 1)), (*node.shape, lanes))

    def widened(node: Node) -> Node:
        shape, kind, args = (*node.shape, lanes), node.op, node.args
        if kind == "input":
            flat = node.graph.input(node.param[0], node.size * lanes, node.level, "lanes")
            return reshaped(flat, shape)
        if kind == "custom":
            return of(args[0])
        if kind == "view":
            offset, strides = node.param
            return strided(of(args[0]), offset * lanes, shape, (*(s * lanes for s in strides), 1))
        if kind == "assemble":
            places = ((at * lanes, (*(s * lanes for s in steps), 1)) for at, steps in node.param)
            return assembled(node.graph, shape, ((*p, of(arg)) for p, arg in zip(places, args)))
        if op.is_entrywise(node):
            return op.entrywise(kind, *map(of, args))
        core = node.param
        if kind == "matmul" and args[0].shape[-1] * node.size <= _SMALL_PRODUCT:
            a, b = map(of, args)
            left = reshaped(a, (*a.shape[:-1], 1, lanes))
            right = reshaped(b, (*b.shape[:-3], 1, *b.shape[-3:]))
            return reshaped(summed(op.mul(left, right), [-3]), shape)
        given = [moved(wide[arg], -1, 0) if arg in wide else arg for arg in args]
        return moved(op.stacked(kind, given, core.ranks, core.shape, core.detail), 0, -1)

    for node in ancestry(roots):
        if node.level != FIXED:
            wide[node] = widened(node)
    return list(map(of, roots))
