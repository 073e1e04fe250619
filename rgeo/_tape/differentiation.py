"""Derivatives as more graph: tangents by the chain rule, and gradients as their transposes."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from rgeo._tape import operations as op
from rgeo._tape.graph import (
    ALONG,
    FIXED,
    Node,
    Piece,
    ancestry,
    assembled,
    c_strides,
    dense_order,
    flipped,
    number_of,
    permuted,
    reshaped,
    strided,
    summed,
    transposed,
)
from rgeo._tape.partials import KINKED, LEVEL, PARTIALS, STEEP, ties

Tangent = Node | None  # None is zero


def _sum(a: Tangent, b: Tangent) -> Tangent:
    return b if a is None else a if b is None else op.accumulated(a, b)


class Tangents:
    """Those of nodes, from those of inputs.

    For a Hessian they are NaN wherever the chain rule would give a wrong one: see `steep` in
    `operations`. At kinks the NaN is added, which leaves their transposes as they are.
    """

    def __init__(self, seeds: dict[Node, Node], is_for_hessian: bool) -> None:
        self.known: dict[Node, Tangent] = dict(seeds)
        self.is_for_hessian = is_for_hessian

    def of(self, roots: Iterable[Node]) -> list[Node]:
        roots, known = list(roots), self.known
        for node in ancestry(roots):
            if node.level != FIXED and node not in known:
                changes = [known.get(arg) for arg in node.args]
                found = self._pushed(node, changes) if any(changes) else None
                known[node] = found if found is not None and found.level == ALONG else None
        return [known.get(root) or root.graph.constant(0.0, root.shape) for root in roots]

    def _through_ufunc(self, node: Node, changes: list[Any]) -> Tangent:
        name, total = node.op.__name__, None
        for change, partial in zip(changes, PARTIALS[name]):
            if change is not None and partial is not LEVEL and partial is not None:
                slope = partial(node, *node.args)
                if self.is_for_hessian and name in STEEP:
                    total = _sum(total, op.entrywise("steep", change, slope))
                else:
                    total = _sum(total, op.scale(change, slope))
        if total is not None and self.is_for_hessian and name in KINKED:
            return op.add(total, op.where(ties(*node.args), math.nan, 0.0))
        return total

    def _pushed(self, node: Node, changes: list[Any]) -> Tangent:
        kind, args, first, last = node.op, node.args, changes[0], changes[-1]
        if kind == "add":
            return _sum(first, last)
        if kind == "mul":
            if args[0] is args[1]:
                return op.scale(first, op.add(args[0], args[0]))
            return _sum(first and op.scale(first, args[1]), last and op.scale(last, args[0]))
        if kind == "view":
            return strided(first, node.param[0], node.shape, node.param[1])
        if kind == "scale":
            return _sum(first and op.scale(first, args[1]), last and op.scale(args[0], last))
        if kind == "sub":
            return op.sub(first, last) if first and last else first or op.neg(last)
        if kind == "div":
            over = op.reciprocal(args[1])
            return _sum(first and op.scale(first, over), last and op.scale(last, _fall(node, over)))
        if kind == "assemble":
            pieces = ((*place, t) for place, t in zip(node.param, changes) if t is not None)
            return assembled(node.graph, node.shape, pieces)
        if kind == "where":
            return op.where(args[0], changes[1] or 0.0, last or 0.0) if changes[1] or last else None
        if isinstance(kind, np.ufunc):
            return self._through_ufunc(node, changes)
        if kind == "matmul":
            left = first and op.matmul(first, args[1], True)
            return _sum(left, last and op.matmul(args[0], last, True))
        if kind == "custom":
            given = (t or a.graph.constant(0.0, a.shape) for a, t in zip(args[1:], changes[1:]))
            found = node.param[0](args[1:], tuple(given))[node.param[1]]
            return (
                op.add(found, node.graph.kinked.get(found, 0.0)) if self.is_for_hessian else found
            )
        if kind in ("gather", "scatter", "sparse", "cumsum", "fft") and first is not None:
            core = node.param
            return op.stacked(kind, (first, *args[1:]), core.ranks, core.shape, core.detail)
        return None  # comparisons, indices, and routines, whose outputs have rules of their own


def _fall(quotient: Node, over: Node) -> Node:
    return op.neg(op.mul(quotient, over))


def _pulled(node: Node, g: Node) -> Iterable[tuple[Node, Node]]:
    """The transpose of a linear operation, as what it adds for each argument."""
    kind, args = node.op, node.args
    a, b = args[0], args[-1]
    if kind == "add":
        return (a, g), (b, g)
    if kind in op.PRODUCTS:
        return ((a, op.scale(g, b)),) if a.level == ALONG else ((b, op.scale(g, a)),)
    if kind == "sub":
        return (a, g), (b, op.neg(g))
    if kind == "div":
        return ((a, op.div(g, b)),)
    if kind == "assemble":
        return [
            (arg, strided(g, at, arg.shape, steps)) for (at, steps), arg in zip(node.param, args)
        ]
    if kind == "where":
        return (args[1], op.where(a, g, 0.0)), (b, op.where(a, 0.0, g))
    if kind == "matmul":
        if a.level == ALONG:
            return ((a, op.matmul(g, transposed(b), True)),)
        return ((b, op.matmul(transposed(a), g, True)),)
    if kind == "gather":
        return ((a, op.scattered(g, b, a.shape[-2])),)
    if kind == "scatter":
        return ((a, op.gathered(g, b)),)
    if kind == "sparse":
        matrix, is_transposed = node.param.detail
        return ((a, op.sparse_product(matrix, not is_transposed, g)),)
    if kind == "cumsum":
        return ((a, flipped(op.along_last("cumsum", flipped(g)))),)
    return ((a, op.fourier(g, not node.param.detail)),)


def pull_back(tangents: list[Node], weights: list[Node], direction: Node) -> Node:
    """The gradient of the weighted sum of the tangents, which are linear in the direction."""
    sums: dict[Node, Any] = {}
    pieces: dict[Node, list[Piece]] = {}
    for tangent, weight in zip(tangents, weights):
        sums[tangent] = _sum(sums.get(tangent), weight)

    def total(node: Node) -> Any:
        whole, parts = sums.pop(node, None), pieces.pop(node, None)
        if (doubt := node.graph.doubtful.get(node)) is not None:
            # A weight of 0 does not excuse these entries: its own change may meet an infinite one.
            whole = whole and op.add(whole, doubt)
            parts = parts and [
                (at, s, op.add(g, strided(doubt, at, g.shape, s))) for at, s, g in parts
            ]
        if parts is None:
            return whole
        parts = parts if whole is None else [(0, c_strides(node.shape), whole), *parts]
        return assembled(node.graph, node.shape, parts)

    for node in reversed(ancestry(tangents)):
        if node.level != ALONG or node is direction:
            continue
        g = total(node)
        if g is None or number_of(g) == 0.0:
            continue
        if node.op != "view":
            for arg, part in _pulled(node, g):
                if arg.level == ALONG:
                    sums[arg] = _sum(sums.get(arg), part)
            continue
        (base,), (offset, strides) = node.args, node.param
        repeats = [k for k, stride in enumerate(strides) if stride == 0]
        least = tuple(1 if k in repeats else n for k, n in enumerate(node.shape))
        is_whole = not offset and math.prod(least) == base.size
        axes = dense_order(least, strides) if is_whole else None
        if axes is None:
            pieces.setdefault(base, []).append((offset, strides, g))
        else:
            sums[base] = _sum(
                sums.get(base), reshaped(permuted(summed(g, repeats), axes), base.shape)
            )
    return total(direction) or direction.graph.constant(0.0, direction.shape)
