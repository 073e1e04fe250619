"""The entries of Z = inv(L L') that lie where L has numbers, from the last node to the first.

Let a node's panel be the triangle D over the rows S, and X = [I; -S] inv(D). Then its columns of Z
are Z[S, S] X[S] below, and X'X[D] + X[S]' Z[S, D] on the diagonal. Z[S, S] is known by then.
These are Takahashi's equations.

A node needs only its ancestors in the elimination tree. So the tree is walked depth first, Z is a
stack of panels, and the entries that are wanted are taken from each before it is overwritten.
"""

from typing import Any, NamedTuple

import numpy as np

from rgeo._cholesky.elimination import LONG_COST, ROUND
from rgeo._cholesky.long_panels import add_product, scale_column
from rgeo._cholesky.supernodes import WIDEST, Factor, height_of, width_of
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, array_at
from rgeo._native.short_loops import short_loops, spliced
from rgeo._native.simd import LANES, load, store
from rgeo._numerics.annotations import Array, Indices, Vector
from rgeo._numerics.counting import filled, reals
from rgeo._numerics.vectors import fill

_TABLES = 6  # of work, each with room for the largest panel


class Wanted(NamedTuple):
    """The diagonal, and the blocks of items whose coordinates share a term. A coordinate is known
    by its turn in the elimination."""

    places: Indices  # of each
    listed: Indices  # the items' coordinates, with -1 for one that is held
    items: (
        Array  # for each: its item's start in that list and size, its own rank, its block's start
    )
    variances: Vector
    blocks: Vector


@helper(lean=True)
def _table_size(factor: Factor) -> int:
    return WIDEST * (max(factor.tallest, WIDEST) + 2 * LANES)


@helper(lean=True)
def _first_below(factor: Factor, node: int) -> int:
    """Of a node's members, after its own places."""
    return factor.first_member[node] + factor.first_place[node + 1] - factor.first_place[node]


@linked
def plan_inverse(factor: Factor, sequence: Indices, starts: Indices) -> int:
    """Fill in the order of the nodes, and where each one's panel starts in Z. Returns the size of
    Z: room for work, the panels, and then as much for any low parts."""
    nodes, end, done = factor.nodes, 0, 0
    leaf, sibling = filled(nodes + 1, -1), filled(factor.leaves, -1)
    for node in range(nodes - 1, -1, -1):
        below = factor.members[_first_below(factor, node)]
        parent = factor.node_of[below] if below < len(factor.order) else nodes
        starts[node] = _TABLES * _table_size(factor)
        if parent < nodes:
            starts[node] = starts[parent] + factor.panels[parent + 1] - factor.panels[parent]
        end = max(end, starts[node] + factor.panels[node + 1] - factor.panels[node])
        if node < factor.leaves:  # those come first in the factor, apart from their parents
            sibling[node], leaf[parent] = leaf[parent], node
    for node in range(nodes, factor.leaves - 1, -1):
        following = leaf[node]
        if node < nodes:
            sequence[done], done = node, done + 1
        while following >= 0:
            sequence[done], following, done = following, sibling[following], done + 1
    return end * (2 if factor.gap else 1)


@spliced
def _member_of(factor: Factor, node: int, place: int, first: int) -> int:
    """Where a node lists a place, from `first` on."""
    members, last = factor.members, factor.first_member[node + 1] - 1
    while members[first] != place:
        middle = (first + last + 1) // 2
        first, last = (middle, last) if members[middle] <= place else (first + 1, middle - 1)
    return first


@spliced
def _copy(source: Any, step: int, rows: int, columns: int, target: Any, stride: int) -> None:
    for c in range(columns):
        for i in range(0, rows, LANES):
            store(target, c * stride + i, LANES, load(source, c * step + i, rows - i))


@linked(lean=True)
def _transpose(
    gaps: tuple[int, int], source: int, step: int, rows: int, columns: int, out: int, stride: int
) -> None:
    short_loops()
    for plane in range(2 if gaps[1] else 1):
        given, target = reals(source + plane * gaps[0]), reals(out + plane * gaps[1])
        for i in range(rows):
            for c in range(columns):
                target[i * stride + c] = given[c * step + i]


@linked(lean=True)
def _solve_panel(factor: Factor, node: int, gap: int, x: int, spare: int) -> None:
    """X, laid out as the panel."""
    short_loops()
    width, height, stride = width_of(factor, node), height_of(factor, node), factor.strides[node]
    panel = address_of(factor.values) + 8 * factor.panels[node]
    for plane in range(2 if gap else 1):
        given, target = reals(panel + plane * factor.gap), reals(x + plane * gap)
        for c in range(width):
            for i in range(height):
                target[c * stride + i] = -given[c * stride + i] if i >= width else 0.0
            target[c * stride + c] = 1.0 - plane
    _transpose((factor.gap, gap), panel, stride, width, width, spare, stride)
    for c in range(width - 1, -1, -1):
        column, later, at = x + 8 * c * stride, 8 * (c + 1) * stride, c * stride + c
        weights, count = spare + later + 8 * c, width - 1 - c
        add_product((gap, gap), -1.0, x + later, weights, stride, count, height, 1, column, 0)
        scale_column(gap, column, height, reals(panel)[at], reals(panel + factor.gap)[at])


@linked(lean=True)
def _gather(
    factor: Factor, starts: Indices, node: int, first: int, end: int, z: int, out: int
) -> None:
    """The columns of Z for some members that lie in one node, from the first one's row down."""
    short_loops()
    members, offsets, stride = factor.members, factor.offsets, factor.strides[node]
    owner, last = factor.node_of[members[first]], factor.first_member[node + 1] - 1
    step, start = factor.strides[owner], factor.first[factor.first_place[owner]]
    k, at = first, factor.first_member[owner]
    while k < last:
        top, at = k, _member_of(factor, owner, members[k], at)
        row = offsets[at]
        while k < last and members[k] == members[at]:  # a run of neighbours in both
            k, at = k + 1, at + 1
        for member in range(first, end):
            column = starts[owner] + (factor.first[members[member]] - start) * step
            target = out + 8 * ((offsets[member] - offsets[first]) * stride + offsets[top])
            count, rows = offsets[member + 1] - offsets[member], offsets[k] - offsets[top]
            _copy(reals(z + 8 * (column + row)), step, rows, count, reals(target), stride)


@linked(lean=True)
def _invert_node(factor: Factor, starts: Indices, node: int, z: int, gap: int) -> None:
    """Z[S, S] is taken a strip of columns at a time, which also serves for those rows."""
    short_loops()
    width, height, stride = width_of(factor, node), height_of(factor, node), factor.strides[node]
    size, gaps, out = 8 * _table_size(factor), (gap, gap), z + 8 * starts[node]
    x, x_rows, z_rows = z, z + size, z + 2 * size
    strip, strip_rows, spare = z + 3 * size, z + 4 * size, z + 5 * size
    for plane in range(2 if gap else 1):
        fill(array_at(out + plane * gap, (width * stride,), np.float64), 0.0)
    _solve_panel(factor, node, gap, x, spare)
    _transpose(gaps, x, stride, height, width, x_rows, WIDEST)
    members, first, last = (
        factor.members,
        _first_below(factor, node),
        factor.first_member[node + 1] - 1,
    )
    while first < last:
        end = first + 1
        while end < last and factor.node_of[members[end]] == factor.node_of[members[first]]:
            end += 1
        for plane in range(2 if gap else 1):
            _gather(factor, starts, node, first, end, z + plane * gap, strip + plane * gap)
        top, below = factor.offsets[first], factor.offsets[end]
        count, rest, target = below - top, height - below, out + 8 * top
        _transpose(gaps, x + 8 * top, stride, count, width, spare, stride)
        a = strip + 8 * top
        add_product(gaps, 1.0, a, spare, stride, count, height - top, width, target, stride)
        _transpose(gaps, strip + 8 * below, stride, rest, count, strip_rows, WIDEST)
        b = x_rows + 8 * below * WIDEST
        add_product(gaps, 1.0, strip_rows, b, WIDEST, rest, count, width, target, stride)
        first = end
    _transpose(gaps, x, stride, width, width, z_rows, WIDEST)
    _transpose(
        gaps, out + 8 * width, stride, height - width, width, z_rows + 8 * width * WIDEST, WIDEST
    )
    add_product(gaps, 1.0, z_rows, x_rows, WIDEST, height, width, width, out, stride)


@linked(lean=True)
def _read_node(factor: Factor, node: int, panel: Vector, wanted: Wanted) -> None:
    start, first = factor.first[factor.first_place[node]], factor.first
    for turn in range(start, start + width_of(factor, node)):
        column = (turn - start) * factor.strides[node]
        wanted.variances[turn] = panel[column + turn - start]
        listing, size, own, out = wanted.items[turn]
        for k in range(size):
            other = wanted.listed[listing + k]
            if other >= turn:
                place = wanted.places[other]
                member = _member_of(factor, node, place, factor.first_member[node])
                entry = panel[column + factor.offsets[member] + other - first[place]]
                wanted.blocks[out + own * size + k] = wanted.blocks[out + k * size + own] = entry


@linked(lean=True)
def invert_from(
    factor: Factor, done: int, sequence: Indices, starts: Indices, z: Vector, wanted: Wanted
) -> int:
    """Go on for a while after so many nodes. Returns how many are then done."""
    spent, gap = 0, 4 * len(z) if factor.gap else 0
    while done < factor.nodes and spent < ROUND:
        node, done = sequence[done], done + 1
        _invert_node(factor, starts, node, address_of(z), gap)
        _read_node(factor, node, z[starts[node] :], wanted)
        work = width_of(factor, node) * height_of(factor, node) ** 2
        spent += work * (LONG_COST if gap else 1)
    return done
