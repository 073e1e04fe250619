"""The numbers of the factor: L L' = J'J + diag(damping).

Each column gathers what it is owed, from J and from earlier nodes. So threads share out columns,
and the result does not depend on how many there are.
"""

from typing import Any

import numpy as np

from rgeo._blocks.pattern import fetch_use, is_worth_sharing
from rgeo._bundle.arena import Arena, indices, new, numbers
from rgeo._cholesky.long_panels import PROBES, add_product, factor_long_panel
from rgeo._cholesky.panels import factor_panel
from rgeo._cholesky.supernodes import Factor, height_of, width_of
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, array_at, empty, keep
from rgeo._native.pool import threaded
from rgeo._native.prefetch import prefetch
from rgeo._native.short_loops import short_loops, spliced
from rgeo._numerics.annotations import Indices, Vector
from rgeo._numerics.counting import boundary, ints, reals
from rgeo._numerics.vectors import fill

_WORTH_SHARING = 300_000  # multiplications
ROUND = 100_000_000  # multiplications, after which the caller may look at the clock
LONG_COST = 10  # of a multiplication in double length


class Normal(metaclass=Struct):
    """The matrix to factorise. The diagonals are in the order of elimination."""

    factor: Factor
    jacobian: Vector
    damping: Vector
    pins: Vector  # the size that each diagonal entry has, roughly
    pivots: Vector  # each node's least, over its pin
    rows: Indices  # where each member starts in the panel in hand
    probes: Vector  # for a factor in double length: some random errors of each column of J


@helper
def new_normal(arena: Arena, factor: Factor) -> Normal:
    """The caller fills in the diagonals."""
    normal, dim = new(arena, Normal), factor.pattern.dim
    normal.factor, normal.damping, normal.pins = factor, numbers(arena, dim), numbers(arena, dim)
    normal.pivots, normal.rows = numbers(arena, factor.nodes), indices(arena, len(factor.order))
    return normal


@linked(lean=True)
def least_pivot(normal: Normal) -> float:
    least = np.inf
    for pivot in normal.pivots:
        least = min(least, pivot)
    return least


@spliced
def _map_rows(factor: Factor, node: int, rows: Any) -> None:
    for k in range(ints(factor.first_member)[node], ints(factor.first_member)[node + 1] - 1):
        rows[ints(factor.members)[k]] = ints(factor.offsets)[k]


@spliced
def _columns_of(factor: Factor, place: int) -> int:
    """The address of a place's first column."""
    node, first = ints(factor.node_of)[place], ints(factor.first)
    before = first[place] - first[ints(factor.first_place)[node]]
    at = ints(factor.panels)[node] + before * ints(factor.strides)[node]
    return address_of(factor.values) + 8 * at


@linked(lean=True)
def _assemble(normal: Normal, place: int, rows: Any) -> None:
    """Set a place's columns to those of J'J + diag(damping)."""
    short_loops()
    factor, pattern = normal.factor, normal.factor.pattern
    block, starts, places = ints(factor.order)[place], ints(pattern.starts), ints(factor.places)
    out, stride = _columns_of(factor, place), ints(factor.strides)[ints(factor.node_of)[place]]
    own, target = starts[block + 1] - starts[block], reals(out)
    fill(array_at(out, (own * stride,), np.float64), 0.0)
    for c in range(own):
        target[c * stride + rows[place] + c] = reals(normal.damping)[ints(factor.first)[place] + c]
    last = len(factor.order) if factor.is_whole or place < factor.leaves else place
    first_entry, first_row = ints(pattern.first_entry), ints(pattern.first_row)
    for use in range(ints(pattern.first_use)[block], ints(pattern.first_use)[block + 1]):
        fetch_use(pattern, reals(normal.jacobian), use)
        term, b = (
            ints(pattern.users)[use],
            address_of(normal.jacobian) + 8 * ints(pattern.use_values)[use],
        )
        matrix, step = b - 8 * ints(pattern.use_columns)[use], ints(pattern.widths)[term]
        depth = first_row[term + 1] - first_row[term]
        for entry in range(first_entry[term], first_entry[term + 1]):
            other = ints(pattern.blocks)[entry]
            if place <= places[other] <= last:
                a, count = (
                    matrix + 8 * ints(pattern.columns)[entry],
                    starts[other + 1] - starts[other],
                )
                top = out + 8 * rows[places[other]]
                add_product((0, factor.gap), 1.0, a, b, step, depth, count, own, top, stride)


@spliced
def _subtract(
    factor: Factor, source: int, at: int, columns: int, out: int, stride: int, rows: Any
) -> None:
    """Update so many columns from those of the source's member `at` on. Members that are
    neighbours in the target as well go in one piece."""
    members, offsets, first = ints(factor.members), ints(factor.offsets), ints(factor.first)
    panel, places = (
        address_of(factor.values) + 8 * ints(factor.panels)[source],
        ints(factor.first_place),
    )
    step, depth = ints(factor.strides)[source], first[places[source + 1]] - first[places[source]]
    k, end = at, ints(factor.first_member)[source + 1] - 1 if factor.is_whole else at + 1
    while k < end:
        top, row = offsets[k], rows[members[k]]
        k += 1
        while k < end and rows[members[k]] - row == offsets[k] - top:
            k += 1
        a, b = panel + 8 * top, panel + 8 * offsets[at]
        gaps, count = (factor.gap, factor.gap), offsets[k] - top
        add_product(gaps, -1.0, a, b, step, depth, count, columns, out + 8 * row, stride)


@spliced
def _fetch_source(factor: Factor, soon: int, later: int) -> None:
    """A place's leaves lie scattered, so ask early for their numbers, and earlier for where."""
    source, at = ints(factor.sources)[later], ints(factor.source_members)[later]
    prefetch(ints(factor.members), at)
    prefetch(ints(factor.offsets), at)
    source, at = ints(factor.sources)[soon], ints(factor.source_members)[soon]
    values, stride = reals(factor.values), ints(factor.strides)[source]
    start = ints(factor.panels)[source] + ints(factor.offsets)[at]
    for column in range(start, start + 3 * stride, stride):
        for line in range(0, 24, 8):
            prefetch(values, column + line)


@linked(lean=True)
def _finish_long(normal: Normal, node: int) -> None:
    """The probes first get what earlier nodes take from them."""
    factor, probes, first = normal.factor, reals(normal.probes), normal.factor.first
    for place in range(factor.first_place[node], factor.first_place[node + 1]):
        for k in range(factor.first_source[place], factor.first_source[place + 1]):
            source, row = factor.sources[k], factor.offsets[factor.source_members[k]]
            known = first[factor.first_place[source]]
            for c in range(width_of(factor, source)):
                column = factor.panels[source] + c * factor.strides[source] + row - first[place]
                for i in range(first[place], first[place + 1]):
                    for p in range(PROBES):
                        taken = factor.values[column + i] * probes[(known + c) * PROBES + p]
                        probes[i * PROBES + p] -= taken
    factor_long_panel(
        factor.gap,
        address_of(factor.values) + 8 * factor.panels[node],
        factor.strides[node],
        width_of(factor, node),
        height_of(factor, node),
        reals(normal.probes[PROBES * first[factor.first_place[node]] :]),
    )


@spliced
def _finish(normal: Normal, node: int) -> None:
    factor = normal.factor
    if factor.gap:
        _finish_long(normal, node)
        return
    start, panel = factor.first[factor.first_place[node]], factor.panels[node]
    normal.pivots[node] = factor_panel(
        address_of(factor.values) + 8 * panel,
        factor.strides[node],
        width_of(factor, node),
        height_of(factor, node),
        reals(address_of(normal.damping) + 8 * start),
        reals(address_of(normal.pins) + 8 * start),
    )


@linked
def _leaves(job: Any, part: int, parts: int) -> None:
    short_loops()
    (normal,) = job[0]
    factor = normal.factor
    rows, work = empty((len(factor.order),), np.intp), factor.work[: factor.leaves + 1]
    for leaf in range(boundary(work, part, parts), boundary(work, part + 1, parts)):
        _map_rows(factor, leaf, ints(rows))
        _assemble(normal, leaf, ints(rows))
        _finish(normal, leaf)
    keep(rows)


@linked
def _complement(job: Any, part: int, parts: int) -> None:
    """The other places' columns, less what the leaves take from them: the Schur complement."""
    short_loops()
    (normal,) = job[0]
    factor, leaves, node = normal.factor, normal.factor.leaves, -1
    count = len(factor.sources) - 1
    rows, work, sources = empty((len(factor.order),), np.intp), factor.work[leaves:], factor.sources
    first, last = leaves + boundary(work, part, parts), leaves + boundary(work, part + 1, parts)
    for place in range(first, last):
        if factor.node_of[place] != node:
            node = factor.node_of[place]
            _map_rows(factor, node, ints(rows))
        _assemble(normal, place, ints(rows))
        out, own = _columns_of(factor, place), factor.first[place + 1] - factor.first[place]
        for k in range(factor.first_source[place], factor.first_source[place + 1]):
            if ints(sources)[k] >= leaves:
                break
            _fetch_source(factor, min(k + 4, count), min(k + 8, count))
            at = ints(factor.source_members)[k]
            _subtract(factor, ints(sources)[k], at, own, out, factor.strides[node], ints(rows))
    keep(rows)


@linked(lean=True)
def _updates(job: Any, part: int, parts: int) -> None:
    """What earlier nodes, other than leaves, take from one node."""
    short_loops()
    normal, node = job[0]
    factor, rows = normal.factor, ints(normal.rows)
    members, offsets, sources = ints(factor.members), ints(factor.offsets), ints(factor.sources)
    start, count = factor.first_place[node], factor.first_place[node + 1] - factor.first_place[node]
    first, last = start + count * part // parts, start + count * (part + 1) // parts
    for place in range(first, last):
        out, stride = _columns_of(factor, place), factor.strides[node]
        for k in range(factor.first_source[place + 1] - 1, factor.first_source[place] - 1, -1):
            at = end = ints(factor.source_members)[k]
            if sources[k] < factor.leaves:
                break
            if place > first and members[at - 1] == place - 1:  # done together with that
                continue
            while members[end] == place + end - at and members[end] < last:
                end += 1
            _subtract(factor, sources[k], at, offsets[end] - offsets[at], out, stride, rows)


_share_leaves, _share_complement = threaded(_leaves), threaded(_complement)
_share_updates = threaded(_updates)


@linked(lean=True)
def eliminate_leaves(normal: Normal) -> None:
    is_large = is_worth_sharing(normal.factor.pattern)
    _share_leaves(is_large and normal.factor.leaves > 100, (normal,))
    _share_complement(is_large, (normal,))


@linked(lean=True)
def eliminate_from(normal: Normal, first: int) -> int:
    """Go on from a node for a while. Returns the next."""
    factor, spent = normal.factor, 0
    for node in range(first, factor.nodes):
        if spent > ROUND:
            return node
        _map_rows(factor, node, ints(normal.rows))
        _share_updates(factor.loads[node] > _WORTH_SHARING, (normal, node))
        _finish(normal, node)
        spent += factor.loads[node] * (LONG_COST if factor.gap else 1)
    return factor.nodes
