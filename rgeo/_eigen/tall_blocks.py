"""Passes over tall blocks that do several products' work at once, since memory is what is slow.

Nothing here checks a shape, and tall blocks must come from `tall_block`. ' is the transpose.
"""

from typing import Any

import numpy as np

from rgeo._bundle.arena import Arena, matrix
from rgeo._eigen.whole_tiles import (
    SPARE_ROWS,
    add_pair,
    add_triple,
    gram_in_tiles,
    overlaps_in_tiles,
    recombine_in_tiles,
    recombine_in_triples,
)
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, array_at, empty, pointer
from rgeo._native.prefetch import prefetch
from rgeo._native.scratch import scratch
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._numerics.annotations import Matrix
from rgeo._numerics.products import gram, product, row_block
from rgeo._numerics.vectors import fill

Pair = tuple[Matrix, Matrix]

CHUNK = 72  # rows that pass through the first-level cache together, in whole tiles of any kind
_WIDEST_TILED = 128  # beyond this many columns BLAS wins


@helper
def tall_block(arena: Arena, rows: int, columns: int) -> Matrix:
    return row_block(matrix(arena, rows + SPARE_ROWS, columns), 0, rows)


@helper
def with_width(block: Matrix, width: int) -> Matrix:
    """The block's memory as a block of another width."""
    return array_at(address_of(block), (len(block), width), block)


@linked(lean=True)
def copy_columns(source: Matrix, start: int, target: Matrix, to: int, count: int) -> None:
    given, written = pointer(source, np.float64), pointer(target, np.float64)
    for i in range(len(source)):
        here, there = i * source.shape[1] + start, i * target.shape[1] + to
        if count < LANES:
            store(written, there, count, load(given, here, count))
            continue
        for first in range(0, count, LANES):
            j = min(first, count - LANES)  # to overlap is quicker than to mask
            store(written, there + j, LANES, load(given, here + j, LANES))


@helper(lean=True)
def _add_rows(block: Matrix, i: int, depth: int, change: Matrix, first: int, sums: Any) -> Any:
    """Add rows i to i + 7 of the block's first columns, times rows of `change`, to eight pairs."""
    source, c = pointer(block, np.float64), pointer(change, np.float64)
    step, wide = block.shape[1], change.shape[1]
    s0, s1, s2, s3, s4, s5, s6, s7 = sums
    for k in range(depth):
        at, top, middle = (first + k) * wide, i * step + k, (i + 4) * step + k
        prefetch(source, (i + CHUNK) * step + 8 * k)
        row = load(c, at, wide), load(c, at + LANES, wide - LANES)
        s0, s4 = add_pair(source[top], row, s0), add_pair(source[middle], row, s4)
        s1 = add_pair(source[top + step], row, s1)
        s5 = add_pair(source[middle + step], row, s5)
        s2 = add_pair(source[top + 2 * step], row, s2)
        s6 = add_pair(source[middle + 2 * step], row, s6)
        s3 = add_pair(source[top + 3 * step], row, s3)
        s7 = add_pair(source[middle + 3 * step], row, s7)
    return s0, s1, s2, s3, s4, s5, s6, s7


@helper(lean=True)
def _put_row(block: Matrix, i: int, row: Any) -> None:
    target, wide = pointer(block, np.float64), block.shape[1]
    store(target, i * wide, wide, row[0])
    store(target, i * wide + LANES, wide - LANES, row[1])


@linked(lean=True)
def _recombine_narrow(basis: Matrix, used: int, w: Matrix, change: Matrix) -> None:
    """`recombine` for a multiple of eight rows that fit two registers each. It needs no draft."""
    # Upwards, because a load waits for any masked store that reaches over it.
    for i in range(len(basis) - 8, -1, -8):
        z = zero(), zero()
        sums = _add_rows(basis, i, used, change, 0, (z, z, z, z, z, z, z, z))
        s0, s1, s2, s3, s4, s5, s6, s7 = _add_rows(w, i, w.shape[1], change, used, sums)
        for row in range(i, i + 8):
            _put_row(basis, row, s0)
            s0, s1, s2, s3, s4, s5, s6 = s1, s2, s3, s4, s5, s6, s7


@linked
def recombine(basis: Matrix, used: int, w: Matrix, change: Matrix) -> None:
    """basis = [its used columns, w] change."""
    if basis.shape[1] <= 2 * LANES and len(basis) % 8 == 0:
        _recombine_narrow(basis, used, w, change)
        return
    if 2 * LANES < basis.shape[1] <= 3 * LANES:
        recombine_in_triples(basis, used, w, change)
        return
    if 2 * LANES < basis.shape[1] <= _WIDEST_TILED:
        recombine_in_tiles(basis, used, w, change)
        return
    joined = scratch((len(basis), len(change)), basis)
    copy_columns(basis, 0, joined, 0, used)
    copy_columns(w, 0, joined, used, w.shape[1])
    product(joined, change, basis)


@helper(lean=True)
def _deposit(sums: Any, wide: int, out: Matrix, j: int) -> None:
    target, start = pointer(out, np.float64), j * out.shape[1]
    places = (0, wide), (LANES, wide - LANES), (wide, len(out))
    for part in range(3 if j < len(out) else 0):
        at, count = start + places[part][0], places[part][1]
        store(target, at, count, fma(1.0, sums[part], load(target, at, count)))


@helper(lean=True)
def _joined_row(basis: Matrix, extra: Matrix, i: int, j: int) -> Any:
    old, added = pointer(basis, np.float64), pointer(extra, np.float64)
    wide, width = basis.shape[1], extra.shape[1]
    prefetch(old, (i + CHUNK) * wide + 4 * j)
    prefetch(added, (i + CHUNK) * width)
    left, right = load(old, i * wide, wide), load(old, i * wide + LANES, wide - LANES)
    return left, right, load(added, i * width, width)


@linked(lean=True)
def _overlaps_narrow(w: Matrix, a: Pair, b: Pair, a_out: Matrix, b_out: Matrix) -> None:
    """`overlaps` for rows that fit three registers, two columns of w at a time."""
    (n, width), wide, factors = w.shape, a[0].shape[1], pointer(w, np.float64)
    fill(a_out, 0.0)
    fill(b_out, 0.0)
    for start in range(0, n, CHUNK):
        for j in range(0, width, 2):
            a0 = a1 = b0 = b1 = (zero(), zero(), zero())
            beside = min(j + 1, width - 1)
            for i in range(start, min(start + CHUNK, n)):
                prefetch(factors, (i + CHUNK) * width)
                first, second = factors[i * width + j], factors[i * width + beside]
                a_row, b_row = _joined_row(a[0], a[1], i, j), _joined_row(b[0], b[1], i, j)
                a0, a1 = add_triple(first, a_row, a0), add_triple(second, a_row, a1)
                b0, b1 = add_triple(first, b_row, b0), add_triple(second, b_row, b1)
            _deposit(a0, wide, a_out, j)
            _deposit(a1, wide, a_out, j + 1)
            _deposit(b0, wide, b_out, j)
            _deposit(b1, wide, b_out, j + 1)


@linked
def overlaps(w: Matrix, a: Pair, b: Pair, a_out: Matrix, b_out: Matrix) -> None:
    """a_out = w' [a[0], a[1]], and the same for b. The second of a pair has the shape of w, and
    the first is at least twice as wide."""
    if a[0].shape[1] <= 2 * LANES:
        _overlaps_narrow(w, a, b, a_out, b_out)
        return
    if a[0].shape[1] <= _WIDEST_TILED:
        overlaps_in_tiles(w, a + b, a_out, b_out)
        return
    for pair, out in ((a, a_out), (b, b_out)):
        for block, to in ((pair[0], 0), (pair[1], pair[0].shape[1])):
            part = empty((w.shape[1], block.shape[1]), w)
            gram(w, block, part)
            copy_columns(part, 0, out, to, block.shape[1])


@helper
def tall_gram(a: Matrix, b: Matrix, out: Matrix) -> None:
    """out = a' b."""
    if LANES < b.shape[1] <= _WIDEST_TILED:
        gram_in_tiles(a, b, out)
    else:
        gram(a, b, out)
