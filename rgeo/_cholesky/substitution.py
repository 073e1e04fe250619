"""Solves with the factor."""

from typing import Any

import numpy as np

from rgeo._blocks.pattern import is_worth_sharing
from rgeo._cholesky.panels import add_to
from rgeo._cholesky.supernodes import Factor
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, empty, keep
from rgeo._native.pool import threaded
from rgeo._native.simd import LANES, fma, load, store, total, zero
from rgeo._numerics.annotations import Vector
from rgeo._numerics.counting import boundary, ints, reals


@helper(lean=True)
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


@helper(lean=True)
def _panel(factor: Factor, node: int) -> tuple[Any, int, int, int]:
    """A node's numbers and stride, and its first coordinate and width."""
    first, places = ints(factor.first), ints(factor.first_place)
    values = reals(address_of(factor.values) + 8 * ints(factor.panels)[node])
    start = first[places[node]]
    return values, ints(factor.strides)[node], start, first[places[node + 1]] - start


@helper(lean=True)
def _down_triangle(factor: Factor, node: int) -> None:
    (values, stride, start, width), y = _panel(factor, node), reals(factor.permuted)
    for c in range(width):
        y[start + c] = known = y[start + c] * values[c * stride + c]
        for i in range(c + 1, width):
            y[start + i] -= known * values[c * stride + i]


@linked(lean=True)
def _down_leaves(job: Any, part: int, parts: int) -> None:
    factor, given = job[0]
    first, last = factor.leaves * part // parts, factor.leaves * (part + 1) // parts
    _move(factor, first, last, True, given, factor.permuted)
    for leaf in range(first, last):
        _down_triangle(factor, leaf)


@linked(lean=True)
def _from_leaves(job: Any, part: int, parts: int) -> None:
    factor, given = job[0]
    leaves, y, sources = factor.leaves, reals(factor.permuted), ints(factor.sources)
    uses = factor.first_source[leaves:]
    first, last = leaves + boundary(uses, part, parts), leaves + boundary(uses, part + 1, parts)
    _move(factor, first, last, True, given, factor.permuted)
    for place in range(first, last):
        for top in range(factor.first[place], factor.first[place + 1], LANES):
            count, shift = factor.first[place + 1] - top, top - factor.first[place]
            sums = load(y, top, count)
            for k in range(factor.first_source[place], factor.first_source[place + 1]):
                if sources[k] >= leaves:
                    break
                values, stride, start, width = _panel(factor, sources[k])
                at, share = ints(factor.offsets)[ints(factor.source_members)[k]] + shift, zero()
                for c in range(width):
                    share = fma(y[start + c], load(values, at + c * stride, count), share)
                sums = fma(-1.0, share, sums)
            store(y, top, count, sums)


@linked(lean=True)
def _down(factor: Factor, node: int, below: Any) -> None:
    _down_triangle(factor, node)
    (values, stride, start, width), y = _panel(factor, node), reals(factor.permuted)
    members, offsets, first = ints(factor.members), ints(factor.offsets), ints(factor.first)
    last, own = factor.first_member[node + 1] - 1, factor.first_place[node + 1] - factor.first_place[node]
    for i in range(width, offsets[last], LANES):
        store(below, i, LANES, zero())
    for c in range(width):
        for i in range(width, offsets[last], LANES):
            add_to(below, i, y[start + c], load(values, c * stride + i, LANES))
    for k in range(factor.first_member[node] + own, last):
        shift = first[members[k]] - offsets[k]
        for i in range(offsets[k], offsets[k + 1]):
            y[i + shift] -= below[i]


@linked(lean=True)
def _up(factor: Factor, node: int, known: Any) -> None:
    (values, stride, start, width), y = _panel(factor, node), reals(factor.permuted)
    members, offsets, first = ints(factor.members), ints(factor.offsets), ints(factor.first)
    last, places = ints(factor.first_member)[node + 1] - 1, ints(factor.first_place)
    for k in range(ints(factor.first_member)[node] + places[node + 1] - places[node], last):
        shift = first[members[k]] - offsets[k]
        for i in range(offsets[k], offsets[k + 1], LANES):
            store(known, i, LANES, load(y, i + shift, offsets[k + 1] - i))
    for c in range(width):
        sums = zero()
        for i in range(width, offsets[last], LANES):
            count = offsets[last] - i
            sums = fma(load(values, c * stride + i, count), load(known, i, count), sums)
        y[start + c] -= total(sums)
    for c in range(width - 1, -1, -1):
        rest = y[start + c]
        for i in range(width - 1, c, -1):
            rest -= values[c * stride + i] * y[start + i]
        y[start + c] = rest * values[c * stride + c]


@linked
def _up_leaves(job: Any, part: int, parts: int) -> None:
    factor, out = job[0]
    sizes, spare = factor.panels[: factor.leaves + 1], empty((factor.tallest + LANES,), np.float64)
    first, last = boundary(sizes, part, parts), boundary(sizes, part + 1, parts)
    for leaf in range(first, last):
        _up(factor, leaf, reals(spare))
    _move(factor, first, last, False, factor.permuted, out)
    keep(spare)


_share_down, _share_from, _share_up = map(threaded, (_down_leaves, _from_leaves, _up_leaves))


@linked
def solve(factor: Factor, given: Vector, out: Vector) -> None:
    """L L' out = given."""
    is_large = is_worth_sharing(factor.pattern) and factor.leaves > 1000
    spare = empty((factor.tallest + LANES,), np.float64)
    _share_down(is_large, (factor, given))
    _share_from(is_large, (factor, given))
    for node in range(factor.leaves, factor.nodes):
        _down(factor, node, reals(spare))
    for node in range(factor.nodes - 1, factor.leaves - 1, -1):
        _up(factor, node, reals(spare))
    _move(factor, factor.leaves, len(factor.order), False, factor.permuted, out)
    _share_up(is_large, (factor, out))
    keep(spare)
