"""Solves with the factor."""

from typing import Any

import numpy as np

from rgeo._cholesky.panels import add_to
from rgeo._cholesky.supernodes import Factor
from rgeo._native.jit import linked
from rgeo._native.memory import address_of, empty, keep
from rgeo._native.pool import threaded
from rgeo._native.short_loops import short_loops, spliced
from rgeo._native.simd import LANES, fma, load, store, total, zero
from rgeo._numerics.annotations import Vector
from rgeo._numerics.counting import boundary, ints, reals
from rgeo._numerics.vectors import combine, fill


@spliced
def _move(factor: Factor, first: int, last: int, inward: bool, given: Vector, out: Vector) -> None:
    source, target, starts = reals(given), reals(out), ints(factor.pattern.starts)
    for place in range(first, last):
        shift = starts[ints(factor.order)[place]] - ints(factor.first)[place]
        for k in range(ints(factor.first)[place], ints(factor.first)[place + 1]):
            target[k if inward else k + shift] = source[k + shift if inward else k]


@linked(lean=True)
def permute(factor: Factor, given: Vector, out: Vector) -> None:
    """Put coordinates in the order of elimination."""
    _move(factor, 0, len(factor.order), True, given, out)


@spliced
def _panel(factor: Factor, node: int) -> tuple[Any, int, int, int]:
    """A node's numbers and stride, and its first coordinate and width."""
    first, places = ints(factor.first), ints(factor.first_place)
    values = reals(address_of(factor.values) + 8 * ints(factor.panels)[node])
    start = first[places[node]]
    return values, ints(factor.strides)[node], start, first[places[node + 1]] - start


@spliced
def _down_triangle(factor: Factor, node: int) -> None:
    (values, stride, start, width), y = _panel(factor, node), reals(factor.permuted)
    for c in range(width):
        y[start + c] = known = y[start + c] * values[c * stride + c]
        for i in range(c + 1, width):
            y[start + i] -= known * values[c * stride + i]


@spliced
def _down_leaf(factor: Factor, leaf: int, target: Any) -> None:
    """Solve for its coordinates, and subtract from the target what they take from later ones."""
    _down_triangle(factor, leaf)
    (values, stride, start, width), y = _panel(factor, leaf), reals(factor.permuted)
    members, offsets, first = ints(factor.members), ints(factor.offsets), ints(factor.first)
    for k in range(ints(factor.first_member)[leaf] + 1, ints(factor.first_member)[leaf + 1] - 1):
        shift = first[members[k]] - offsets[k]
        for i in range(offsets[k], offsets[k + 1], LANES):
            sums = zero()
            for c in range(width):
                sums = fma(y[start + c], load(values, c * stride + i, offsets[k + 1] - i), sums)
            add_to(target, i + shift, -1.0, sums)


@linked(lean=True)
def _down(factor: Factor, node: int, below: Any) -> None:
    """The same for another node, whose columns are best read from end to end."""
    short_loops()
    _down_triangle(factor, node)
    (values, stride, start, width), y = _panel(factor, node), reals(factor.permuted)
    members, offsets, first = ints(factor.members), ints(factor.offsets), ints(factor.first)
    last, places = ints(factor.first_member)[node + 1] - 1, ints(factor.first_place)
    height = offsets[last]
    for i in range(width, height, LANES):
        store(below, i, LANES, zero())
    for c in range(width):
        known = y[start + c]
        for i in range(width, height, LANES):
            add_to(below, i, known, load(values, c * stride + i, LANES))
    for k in range(ints(factor.first_member)[node] + places[node + 1] - places[node], last):
        shift = first[members[k]] - offsets[k]
        for i in range(offsets[k], offsets[k + 1]):
            y[i + shift] -= below[i]


@linked(lean=True)
def _down_leaves(job: Any, part: int, parts: int) -> None:
    """Each share of the leaves has sums of its own, so that their order is always the same."""
    short_loops()
    factor, given = job[0]
    sizes, shares = factor.panels[: factor.leaves + 1], len(factor.sums)
    for share in range(shares * part // parts, shares * (part + 1) // parts):
        first, last = boundary(sizes, share, shares), boundary(sizes, share + 1, shares)
        _move(factor, first, last, True, given, factor.permuted)
        fill(factor.sums[share], 0.0)
        target = reals(address_of(factor.sums[share]) - 8 * factor.first[factor.leaves])
        for leaf in range(first, last):
            _down_leaf(factor, leaf, target)


@linked(lean=True)
def _up(factor: Factor, node: int, known: Any) -> None:
    short_loops()
    (values, stride, start, width), y = _panel(factor, node), reals(factor.permuted)
    members, offsets, first = ints(factor.members), ints(factor.offsets), ints(factor.first)
    last, places = ints(factor.first_member)[node + 1] - 1, ints(factor.first_place)
    for k in range(ints(factor.first_member)[node] + places[node + 1] - places[node], last):
        shift = first[members[k]] - offsets[k]
        for i in range(offsets[k], offsets[k + 1], LANES):
            store(known, i, LANES, load(y, i + shift, offsets[k + 1] - i))
    height = offsets[last]
    for c in range(0, width, 3):
        second, third = min(c + 1, width - 1) * stride, min(c + 2, width - 1) * stride
        sum0 = sum1 = sum2 = zero()
        for i in range(width, height, LANES):
            count = height - i
            lanes = load(known, i, count)
            sum0 = fma(load(values, c * stride + i, count), lanes, sum0)
            sum1 = fma(load(values, second + i, count), lanes, sum1)
            sum2 = fma(load(values, third + i, count), lanes, sum2)
        y[start + c] -= total(sum0)
        if c + 1 < width:
            y[start + c + 1] -= total(sum1)
        if c + 2 < width:
            y[start + c + 2] -= total(sum2)
    for c in range(width - 1, -1, -1):
        rest = y[start + c]
        for i in range(width - 1, c, -1):
            rest -= values[c * stride + i] * y[start + i]
        y[start + c] = rest * values[c * stride + c]


@linked
def _up_leaves(job: Any, part: int, parts: int) -> None:
    short_loops()
    factor, out = job[0]
    sizes, spare = factor.panels[: factor.leaves + 1], empty((factor.tallest + LANES,), np.float64)
    first, last = boundary(sizes, part, parts), boundary(sizes, part + 1, parts)
    for leaf in range(first, last):
        _up(factor, leaf, reals(spare))
    _move(factor, first, last, False, factor.permuted, out)
    keep(spare)


_share_down, _share_up = threaded(_down_leaves), threaded(_up_leaves)


@linked
def solve(factor: Factor, given: Vector, out: Vector) -> None:
    """L L' out = given."""
    is_large = len(factor.sums) > 1
    spare = empty((factor.tallest + LANES,), np.float64)
    _share_down(is_large, (factor, given))
    _move(factor, factor.leaves, len(factor.order), True, given, factor.permuted)
    rest = factor.permuted[factor.first[factor.leaves] :]
    for share in range(len(factor.sums)):
        combine(1.0, rest, 1.0, factor.sums[share], rest)
    for node in range(factor.leaves, factor.nodes):
        _down(factor, node, reals(spare))
    for node in range(factor.nodes - 1, factor.leaves - 1, -1):
        _up(factor, node, reals(spare))
    _move(factor, factor.leaves, len(factor.order), False, factor.permuted, out)
    _share_up(is_large, (factor, out))
    keep(spare)
