"""Passes over tall blocks that do several products' work at once, since memory is what is slow.

Nothing here checks a shape. ' is the transpose.
"""

from typing import Any

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, array_at, empty, pointer, scratch
from rgeo._native.prefetch import prefetch
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._products import gram, product
from rgeo._types import Matrix
from rgeo._vectors import fill

CHUNK = 64  # rows that pass through the first-level cache together


@helper
def with_width(block: Matrix, width: int) -> Matrix:
    """The block's memory as a block of another width."""
    return array_at(address_of(block), (len(block), width), block)


@linked(lean=True)
def copy_columns(source: Matrix, start: int, target: Matrix, to: int, count: int) -> None:
    given, written = pointer(source, np.float64), pointer(target, np.float64)
    for i in range(len(source)):
        for j in range(0, count, LANES):
            lanes = load(given, i * source.shape[1] + start + j, count - j)
            store(written, i * target.shape[1] + to + j, count - j, lanes)


@linked(lean=True)
def _recombine_narrow(basis: Matrix, used: int, w: Matrix, change: Matrix) -> None:
    """`recombine` for rows that fit two registers, so that no draft is needed."""
    (n, wide), width = basis.shape, w.shape[1]
    old, added, c = pointer(basis, np.float64), pointer(w, np.float64), pointer(change, np.float64)
    rest = wide - LANES
    # Upwards, because a load waits for any masked store that reaches over it.
    for i0 in range((n - 1) & -4, -1, -4):  # rows past the end repeat the last one
        i1, i2, i3 = min(i0 + 1, n - 1), min(i0 + 2, n - 1), min(i0 + 3, n - 1)
        for k in range(0, 4 * wide, 8):
            prefetch(old, (i0 + CHUNK) * wide + k)
        for k in range(0, 4 * width, 8):
            prefetch(added, (i0 + CHUNK) * width + k)
        l0 = l1 = l2 = l3 = r0 = r1 = r2 = r3 = zero()
        source, stride, depth, first = old, wide, used, 0
        for _ in range(2):
            for k in range(depth):
                at = (first + k) * wide
                left, right = load(c, at, wide), load(c, at + LANES, rest)
                f0, f1 = source[i0 * stride + k], source[i1 * stride + k]
                f2, f3 = source[i2 * stride + k], source[i3 * stride + k]
                l0, l1, r0, r1 = (
                    fma(f0, left, l0),
                    fma(f1, left, l1),
                    fma(f0, right, r0),
                    fma(f1, right, r1),
                )
                l2, l3, r2, r3 = (
                    fma(f2, left, l2),
                    fma(f3, left, l3),
                    fma(f2, right, r2),
                    fma(f3, right, r3),
                )
            source, stride, depth, first = added, width, width, used
        for i, left, right in ((i0, l0, r0), (i1, l1, r1), (i2, l2, r2), (i3, l3, r3)):
            store(old, i * wide, wide, left)
            store(old, i * wide + LANES, rest, right)


@linked
def recombine(basis: Matrix, used: int, w: Matrix, change: Matrix) -> None:
    """basis = [its used columns, w] change."""
    if basis.shape[1] <= 2 * LANES:
        _recombine_narrow(basis, used, w, change)
        return
    joined = scratch((len(basis), len(change)), basis)
    copy_columns(basis, 0, joined, 0, used)
    copy_columns(w, 0, joined, used, w.shape[1])
    product(joined, change, basis)


@helper(lean=True)
def _add_row(factor: float, row: Any, sums: Any) -> Any:
    return fma(factor, row[0], sums[0]), fma(factor, row[1], sums[1]), fma(factor, row[2], sums[2])


@helper(lean=True)
def _deposit(sums: Any, wide: int, out: Matrix, j: int) -> None:
    target, start = pointer(out, np.float64), j * out.shape[1]
    places = (0, wide), (LANES, wide - LANES), (wide, len(out))
    for part in range(3 if j < len(out) else 0):
        at, count = start + places[part][0], places[part][1]
        store(target, at, count, fma(1.0, sums[part], load(target, at, count)))


@linked(lean=True)
def _overlaps_narrow(
    basis: Matrix, w: Matrix, a: Matrix, b: Matrix, a_out: Matrix, b_out: Matrix
) -> None:
    """`overlaps` for rows of the basis that fit two registers, two columns of a and b at a time."""
    (n, wide), width = basis.shape, w.shape[1]
    old, added = pointer(basis, np.float64), pointer(w, np.float64)
    first, second = pointer(a, np.float64), pointer(b, np.float64)
    fill(a_out, 0.0)
    fill(b_out, 0.0)
    for start in range(0, n, CHUNK):
        for j in range(0, width, 2):
            a0 = a1 = b0 = b1 = (zero(), zero(), zero())
            beside = min(j + 1, width - 1)
            for i in range(start, min(start + CHUNK, n)):
                at, ahead = i * width, i + CHUNK
                prefetch(old, ahead * wide + 4 * j)
                prefetch(added, ahead * width)
                prefetch(first if j else second, ahead * width)
                left, right = load(old, i * wide, wide), load(old, i * wide + LANES, wide - LANES)
                row = left, right, load(added, at, width)
                a0, a1 = _add_row(first[at + j], row, a0), _add_row(first[at + beside], row, a1)
                b0, b1 = _add_row(second[at + j], row, b0), _add_row(second[at + beside], row, b1)
            _deposit(a0, wide, a_out, j)
            _deposit(a1, wide, a_out, j + 1)
            _deposit(b0, wide, b_out, j)
            _deposit(b1, wide, b_out, j + 1)


@linked
def overlaps(basis: Matrix, w: Matrix, a: Matrix, b: Matrix, a_out: Matrix, b_out: Matrix) -> None:
    """a_out = a' [basis, w] and b_out = b' [basis, w], where w is at most half as wide as basis."""
    if basis.shape[1] <= 2 * LANES:
        _overlaps_narrow(basis, w, a, b, a_out, b_out)
        return
    for image, out in ((a, a_out), (b, b_out)):
        for block, to in ((basis, 0), (w, basis.shape[1])):
            part = empty((w.shape[1], block.shape[1]), w)
            gram(image, block, part)
            copy_columns(part, 0, out, to, block.shape[1])
