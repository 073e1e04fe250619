"""The entries of Z = inv(L L') that lie where L has numbers, from the last node to the first.

Let a node's panel be the triangle D over the rows S, and X = [I; -S] inv(D). Then its columns of Z
are Z[S, S] X[S] below, and X'X[D] + X[S]' Z[S, D] on the diagonal. Z[S, S] is known by then. See
Takahashi, Fagan and Chin (1973), and Erisman and Tinney (1975).
"""

from typing import Any

from rgeo._cholesky.elimination import LONG_COST, ROUND
from rgeo._cholesky.long_panels import add_product, scale_column
from rgeo._cholesky.supernodes import WIDEST, Factor, height_of, width_of
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of
from rgeo._native.short_loops import short_loops, spliced
from rgeo._native.simd import LANES, load, store
from rgeo._numerics.annotations import Indices, Matrix, Vector
from rgeo._numerics.counting import reals
from rgeo._numerics.vectors import fill

_TABLES = 6  # of work, each with room for the largest panel


@helper(lean=True)
def _table_size(factor: Factor) -> int:
    return WIDEST * (max(factor.tallest, WIDEST) + 2 * LANES)


@helper(lean=True)
def inverse_size(factor: Factor) -> int:
    """Z is laid out as the factor's values. Room for work follows, and then any low parts."""
    return (len(factor.values) + _TABLES * _table_size(factor)) * (2 if factor.gap else 1)


@spliced
def member_of(factor: Factor, node: int, place: int, first: int) -> int:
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
def _gather(factor: Factor, node: int, first: int, end: int, z: int, out: int) -> None:
    """The columns of Z for some members that lie in one node, from the first one's row down."""
    short_loops()
    members, offsets, stride = factor.members, factor.offsets, factor.strides[node]
    owner, last = factor.node_of[members[first]], factor.first_member[node + 1] - 1
    step, start = factor.strides[owner], factor.first[factor.first_place[owner]]
    k, at = first, factor.first_member[owner]
    while k < last:
        top, at = k, member_of(factor, owner, members[k], at)
        row = offsets[at]
        while k < last and members[k] == members[at]:  # a run of neighbours in both
            k, at = k + 1, at + 1
        for member in range(first, end):
            column = factor.panels[owner] + (factor.first[members[member]] - start) * step
            target = out + 8 * ((offsets[member] - offsets[first]) * stride + offsets[top])
            count, rows = offsets[member + 1] - offsets[member], offsets[k] - offsets[top]
            _copy(reals(z + 8 * (column + row)), step, rows, count, reals(target), stride)


@linked(lean=True)
def _invert_node(factor: Factor, node: int, z: int, gap: int) -> None:
    """Z[S, S] is taken a strip of columns at a time, which also serves for those rows."""
    short_loops()
    width, height, stride = width_of(factor, node), height_of(factor, node), factor.strides[node]
    size, gaps, out = 8 * _table_size(factor), (gap, gap), z + 8 * factor.panels[node]
    x = z + 8 * len(factor.values)
    x_rows, strip, strip_rows, spare, z_rows = (
        x + size,
        x + 2 * size,
        x + 3 * size,
        x + 4 * size,
        x + 5 * size,
    )
    _solve_panel(factor, node, gap, x, spare)
    _transpose(gaps, x, stride, height, width, x_rows, WIDEST)
    first = factor.first_member[node] + factor.first_place[node + 1] - factor.first_place[node]
    members, last = factor.members, factor.first_member[node + 1] - 1
    while first < last:
        end = first + 1
        while end < last and factor.node_of[members[end]] == factor.node_of[members[first]]:
            end += 1
        for plane in range(2 if gap else 1):
            _gather(factor, node, first, end, z + plane * gap, strip + plane * gap)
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
def invert_from(factor: Factor, last: int, z: Vector) -> int:
    """Go on from a node for a while. Returns the next, or -1. z starts as zeros."""
    spent, gap = 0, 4 * len(z) if factor.gap else 0
    for node in range(last, -1, -1):
        if spent > ROUND:
            return node
        _invert_node(factor, node, address_of(z), gap)
        work = width_of(factor, node) * height_of(factor, node) ** 2
        spent += work * (LONG_COST if gap else 1)
    return -1


@linked(lean=True)
def read_block(factor: Factor, z: Vector, places: Indices, chosen: Indices, out: Matrix) -> None:
    """For coordinates that share a term, in the order of elimination. -1 stands for a held one.
    `places` has each coordinate's."""
    fill(out, 0.0)
    for a in range(len(chosen)):
        for b in range(a + 1):
            column, row = min(chosen[a], chosen[b]), max(chosen[a], chosen[b])
            if column >= 0:
                node, place = factor.node_of[places[column]], places[row]
                member = member_of(factor, node, place, factor.first_member[node])
                start = (column - factor.first[factor.first_place[node]]) * factor.strides[node]
                at = (
                    factor.panels[node] + start + factor.offsets[member] + row - factor.first[place]
                )
                out[a, b] = out[b, a] = z[at]
