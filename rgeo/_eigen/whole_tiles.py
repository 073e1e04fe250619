"""The passes of `tall_blocks` for rows of more than two registers, in tiles of twelve.

Masks would take registers, and a masked store is slow on many processors. So a tile reads past
the edge of a tall block, and what it makes of that is dropped. The block needs `SPARE_ROWS`.
"""

from typing import Any

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, empty, keep, pointer
from rgeo._native.scratch import scratch
from rgeo._native.short_loops import short_loops
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._numerics.annotations import Matrix
from rgeo._numerics.vectors import fill

_HEIGHT, _WIDTH = 6, 2 * LANES
_LOW, _BROAD = 4, 3 * LANES  # the other shape of tile
_DEPTH = 48  # rows that stay in the first-level cache while every tile meets them
SPARE_ROWS = 2 * _WIDTH  # that must follow a tall block in memory


@helper(lean=True)
def add_pair(factor: float, row: Any, sums: Any) -> Any:
    return fma(factor, row[0], sums[0]), fma(factor, row[1], sums[1])


@helper(lean=True, spliced=True)
def add_triple(factor: float, row: Any, sums: Any) -> Any:
    return fma(factor, row[0], sums[0]), fma(factor, row[1], sums[1]), fma(factor, row[2], sums[2])


@helper(lean=True)
def _triple_at(data: Any, at: int) -> Any:
    return load(data, at, LANES), load(data, at + LANES, LANES), load(data, at + 2 * LANES, LANES)


@helper(lean=True)
def _put_triple(data: Any, at: int, row: Any) -> None:
    store(data, at, LANES, row[0])
    store(data, at + LANES, LANES, row[1])
    store(data, at + 2 * LANES, LANES, row[2])


@helper(lean=True, spliced=True)
def _put_overlapping(data: Any, at: int, wide: int, row: Any) -> None:
    store(data, at, LANES, row[0])
    store(data, at + LANES, LANES, row[1])
    store(data, at + wide - LANES, LANES, row[2])


@helper(lean=True)
def _pair_at(data: Any, at: int) -> Any:
    return load(data, at, LANES), load(data, at + LANES, LANES)


@helper(lean=True, spliced=True)
def _accumulate(a: Any, steps: Any, b: Any, b_steps: Any, depth: int, sums: Any) -> Any:
    """Add a product to six pairs. `steps` are where a starts and its strides by row and by depth,
    and `b_steps` where b starts and its stride by depth."""
    (first, down, along), (at, wide) = steps, b_steps
    s0, s1, s2, s3, s4, s5 = sums
    for _ in range(depth):
        row = _pair_at(b, at)
        s0, s1 = add_pair(a[first], row, s0), add_pair(a[first + down], row, s1)
        s2, s3 = add_pair(a[first + 2 * down], row, s2), add_pair(a[first + 3 * down], row, s3)
        s4, s5 = add_pair(a[first + 4 * down], row, s4), add_pair(a[first + 5 * down], row, s5)
        first, at = first + along, at + wide
    return s0, s1, s2, s3, s4, s5


@helper(lean=True, spliced=True)
def _put_tile(sums: Any, target: Any, at: int, wide: int) -> None:
    s0, s1, s2, s3, s4, s5 = sums
    for row in range(_HEIGHT):
        store(target, at + row * wide, LANES, s0[0])
        store(target, at + row * wide + LANES, LANES, s0[1])
        s0, s1, s2, s3, s4 = s1, s2, s3, s4, s5


@helper(lean=True, spliced=True)
def _add_to_triples(block: Matrix, i: int, depth: int, c: Any, wide: int, sums: Any) -> Any:
    """Add four rows of the block's first columns, times the rows at c, to four triples."""
    a, step, (s0, s1, s2, s3) = pointer(block, np.float64), block.shape[1], sums
    for k in range(depth):
        at, first = k * wide, i * step + k
        row = load(c, at, LANES), load(c, at + LANES, LANES), load(c, at + wide - LANES, LANES)
        s0, s1 = add_triple(a[first], row, s0), add_triple(a[first + step], row, s1)
        s2, s3 = add_triple(a[first + 2 * step], row, s2), add_triple(a[first + 3 * step], row, s3)
    return s0, s1, s2, s3


@linked(lean=True)
def recombine_in_triples(basis: Matrix, used: int, w: Matrix, change: Matrix) -> None:
    """For rows that fit three registers, the last of which may overlap. It needs no draft."""
    (n, wide), old, z = basis.shape, pointer(basis, np.float64), (zero(), zero(), zero())
    upper = pointer(change, np.float64)
    lower = pointer(address_of(change) + 8 * used * wide, np.float64)
    short_loops()
    for i in range(0, n, _LOW):
        sums = _add_to_triples(basis, i, used, upper, wide, (z, z, z, z))
        s0, s1, s2, s3 = _add_to_triples(w, i, w.shape[1], lower, wide, sums)
        _put_overlapping(old, i * wide, wide, s0)
        if i + 1 < n:
            _put_overlapping(old, (i + 1) * wide, wide, s1)
        if i + 2 < n:
            _put_overlapping(old, (i + 2) * wide, wide, s2)
        if i + 3 < n:
            _put_overlapping(old, (i + 3) * wide, wide, s3)


@linked
def recombine_in_tiles(basis: Matrix, used: int, w: Matrix, change: Matrix) -> None:
    (n, wide), width = basis.shape, w.shape[1]
    room = scratch((_HEIGHT, wide), basis)
    old, added = pointer(basis, np.float64), pointer(w, np.float64)
    c, draft, z = pointer(change, np.float64), pointer(room, np.float64), (zero(), zero())
    for i in range(0, n, _HEIGHT):
        for start in range(0, wide, _WIDTH):
            j = min(start, wide - _WIDTH)  # the last tile overlaps the one before
            sums = _accumulate(old, (i * wide, wide, 1), c, (j, wide), used, (z, z, z, z, z, z))
            sums = _accumulate(
                added, (i * width, width, 1), c, (used * wide + j, wide), width, sums
            )
            _put_tile(sums, draft, j, wide)
        size = min(_HEIGHT, n - i) * wide
        for start in range(0, size, LANES):
            at = min(start, size - LANES)
            store(old, i * wide + at, LANES, load(draft, at, LANES))
    keep(room)


@linked(lean=True)
def _add_by_pairs(w: Matrix, block: Matrix, start: int, count: int, out: Any, wide: int) -> None:
    left, right = pointer(w, np.float64), pointer(block, np.float64)
    width, columns = w.shape[1], block.shape[1]
    for j in range(0, columns, _WIDTH):
        for i in range(0, width, _HEIGHT):
            at = i * wide + j
            sums = (
                _pair_at(out, at),
                _pair_at(out, at + wide),
                _pair_at(out, at + 2 * wide),
                _pair_at(out, at + 3 * wide),
                _pair_at(out, at + 4 * wide),
                _pair_at(out, at + 5 * wide),
            )
            steps, block_steps = (start * width + i, 1, width), (start * columns + j, columns)
            _put_tile(_accumulate(left, steps, right, block_steps, count, sums), out, at, wide)


@linked(lean=True)
def _add_by_triples(w: Matrix, block: Matrix, start: int, count: int, out: Any, wide: int) -> None:
    left, right = pointer(w, np.float64), pointer(block, np.float64)
    width, columns = w.shape[1], block.shape[1]
    for j in range(0, columns, _BROAD):
        for i in range(0, width, _LOW):
            at, first, along = i * wide + j, start * width + i, start * columns + j
            s0, s1 = _triple_at(out, at), _triple_at(out, at + wide)
            s2, s3 = _triple_at(out, at + 2 * wide), _triple_at(out, at + 3 * wide)
            for _ in range(count):
                row = _triple_at(right, along)
                s0, s1 = add_triple(left[first], row, s0), add_triple(left[first + 1], row, s1)
                s2, s3 = add_triple(left[first + 2], row, s2), add_triple(left[first + 3], row, s3)
                first, along = first + width, along + columns
            _put_triple(out, at, s0)
            _put_triple(out, at + wide, s1)
            _put_triple(out, at + 2 * wide, s2)
            _put_triple(out, at + 3 * wide, s3)


@helper(lean=True)
def _add_overlaps(w: Matrix, block: Matrix, start: int, count: int, out: Any, wide: int) -> None:
    """Add the share of some rows in w' block to `out`, whose rows are `wide` apart. Both shapes of
    tile take as long, so the one that needs fewer serves."""
    rows, columns = -w.shape[1], -block.shape[1]  # negated, so that the divisions round up
    if (rows // _LOW) * (columns // _BROAD) < (rows // _HEIGHT) * (columns // _WIDTH):
        _add_by_triples(w, block, start, count, out, wide)
    else:
        _add_by_pairs(w, block, start, count, out, wide)


@linked
def overlaps_in_tiles(w: Matrix, blocks: Any, a_out: Matrix, b_out: Matrix) -> None:
    """`blocks` are the two for `a_out`, then the two for `b_out`."""
    (n, width), first = w.shape, blocks[0].shape[1]
    sums = empty((4, width + _HEIGHT, first + _BROAD), w)
    fill(sums, 0.0)
    for start in range(0, n, _DEPTH):
        for part in range(4):
            target, count = pointer(sums[part], np.float64), min(_DEPTH, n - start)
            _add_overlaps(w, blocks[part], start, count, target, sums.shape[2])
    for i in range(width):
        for j in range(first + width):
            part, column = (0, j) if j < first else (1, j - first)
            a_out[i, j], b_out[i, j] = sums[part, i, column], sums[2 + part, i, column]


@linked
def gram_in_tiles(a: Matrix, b: Matrix, out: Matrix) -> None:
    """out = a' b."""
    sums = empty((a.shape[1] + _HEIGHT, b.shape[1] + _BROAD), a)
    fill(sums, 0.0)
    for start in range(0, len(a), _DEPTH):
        count = min(_DEPTH, len(a) - start)
        _add_overlaps(a, b, start, count, pointer(sums, np.float64), sums.shape[1])
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = sums[i, j]
