"""Matrix products on clean arrays, tuned for the thin and small shapes that manifolds have.

Nothing here checks a shape. `out` may be the term that is added, but never a factor.
"""

from typing import Any

import numpy as np

from rgeo._native.blas import check_blas, gemm
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, array_at, pointer, scratch
from rgeo._native.pool import threaded
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._numerics.annotations import Array
from rgeo._numerics.vectors import copy

_ROWS = 8  # accumulators: enough to hide the latency of a multiply-add
_WIDEST = 4 * LANES  # beyond this many columns BLAS wins
_DEPTH = 4096  # numbers of the right factor that stay in the first-level cache
_THREADED_SIZE = 400_000


@linked(lean=True)
def _tiles(
    alpha: float,
    a: Any,
    row_step: int,
    depth_step: int,
    b: Any,
    beta: float,
    c: Any,
    out: Any,
    m: int,
    depth: int,
    n: int,
) -> None:
    """out = alpha a b + beta c in tiles of eight rows by one register, which never leave the
    registers. Rows past the end repeat the last one. A tile reads all of c before it writes,
    because a load that overlaps a recent masked store has to wait for it."""
    for i in range(0, m, _ROWS):
        r1, r2, r3 = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
        r4, r5, r6, r7 = min(i + 4, m - 1), min(i + 5, m - 1), min(i + 6, m - 1), min(i + 7, m - 1)
        for j in range(0, n, LANES):
            width = n - j
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero()
            if beta != 0.0:
                s0 = fma(beta, load(c, i * n + j, width), s0)
                s1 = fma(beta, load(c, r1 * n + j, width), s1)
                s2 = fma(beta, load(c, r2 * n + j, width), s2)
                s3 = fma(beta, load(c, r3 * n + j, width), s3)
                s4 = fma(beta, load(c, r4 * n + j, width), s4)
                s5 = fma(beta, load(c, r5 * n + j, width), s5)
                s6 = fma(beta, load(c, r6 * n + j, width), s6)
                s7 = fma(beta, load(c, r7 * n + j, width), s7)
            for k in range(depth):
                row, at = fma(alpha, load(b, k * n + j, width), zero()), k * depth_step
                s0, s1 = fma(a[i * row_step + at], row, s0), fma(a[r1 * row_step + at], row, s1)
                s2, s3 = fma(a[r2 * row_step + at], row, s2), fma(a[r3 * row_step + at], row, s3)
                s4, s5 = fma(a[r4 * row_step + at], row, s4), fma(a[r5 * row_step + at], row, s5)
                s6, s7 = fma(a[r6 * row_step + at], row, s6), fma(a[r7 * row_step + at], row, s7)
            store(out, i * n + j, width, s0)
            store(out, r1 * n + j, width, s1)
            if m - i > 2:
                store(out, r2 * n + j, width, s2)
                store(out, r3 * n + j, width, s3)
                store(out, r4 * n + j, width, s4)
            if m - i > 5:
                store(out, r5 * n + j, width, s5)
                store(out, r6 * n + j, width, s6)
                store(out, r7 * n + j, width, s7)


@linked
def _blas(alpha: float, a: Array, left: int, b: Array, right: int, beta: float, out: Array) -> None:
    """out = alpha op(a) op(b) + beta out, where op is the adjoint if `left` or `right` is 1."""
    factors = scratch((2,), out)
    factors[0], factors[1] = alpha, beta
    kind, first = np.int8(122 if out.itemsize == 16 else 100), address_of(factors)
    (m, n), depth = out.shape, a.shape[1 - left]
    if max(m, n, depth) > check_blas():
        raise ValueError("a matrix has more rows or columns than this BLAS can count")
    # BLAS sees every matrix transposed, so the factors change places. 110 is 'n' and 99 is 'c'.
    if out.size and gemm(
        *(kind, np.int8(110 - 11 * right), np.int8(110 - 11 * left), n, m, depth, first),
        *(address_of(b), max(b.shape[1], 1), address_of(a), max(a.shape[1], 1)),
        *(first + out.itemsize, address_of(out), n),
    ):
        raise RuntimeError("BLAS could not be loaded from SciPy")


@helper
def row_block(a: Array, start: int, count: int) -> Array:
    """Rows of a clean matrix. The view borrows: `a` must outlive it."""
    return array_at(address_of(a) + start * a.strides[0], (count, a.shape[1]), a)


@helper(lean=True)
def _is_thin(out: Array, depth: int) -> bool:
    return out.itemsize == 8 and (out.shape[1] <= _WIDEST or out.size * depth <= 64**3)


@helper(lean=True)
def add_product(beta: float, c: Array, alpha: float, a: Array, b: Array, out: Array) -> None:
    """out = beta c + alpha a b. With beta = 0, c is not read."""
    (m, n), depth = out.shape, a.shape[1]
    if _is_thin(out, depth):
        left, right = pointer(a, np.float64), pointer(b, np.float64)
        added, target = pointer(c, np.float64), pointer(out, np.float64)
        _tiles(alpha, left, depth, 1, right, beta, added, target, m, depth, n)
    else:
        if beta != 0.0 and address_of(c) != address_of(out):
            copy(c, out)
        _blas(alpha, a, 0, b, 0, beta, out)


@helper(lean=True)
def product(a: Array, b: Array, out: Array) -> None:
    """out = a b."""
    add_product(0.0, out, 1.0, a, b, out)


@linked(lean=True)
def _part_of_product(job: Any, part: int, parts: int) -> None:
    a, b, out = job[0]
    tiles = -(-len(a) // _ROWS)
    first = part * tiles // parts * _ROWS
    count = max(min((part + 1) * tiles // parts * _ROWS, len(a)) - first, 0)
    product(row_block(a, first, count), b, row_block(out, first, count))


_product_in_threads = threaded(_part_of_product)


@helper
def threaded_product(a: Array, b: Array, out: Array) -> None:
    """out = a b, on several threads if `a` is large. BLAS has threads of its own."""
    if a.size > _THREADED_SIZE and _is_thin(out, len(b)):
        _product_in_threads(True, (a, b, out))
    else:
        product(a, b, out)


@helper(lean=True)
def gram(a: Array, b: Array, out: Array) -> None:
    """out = a' b, where ' is the adjoint."""
    (m, n), depth = out.shape, len(a)
    if not _is_thin(out, depth):
        _blas(1.0, a, 1, b, 0, 0.0, out)
        return
    # In slices of rows, so that tall factors come from memory once however many tiles there are.
    target, rows, start = pointer(out, np.float64), max(_DEPTH // (m + n + 1), 16), 0
    while start == 0 or start < depth:
        left = pointer(address_of(a) + 8 * start * m, np.float64)
        right = pointer(address_of(b) + 8 * start * n, np.float64)
        beta = 1.0 if start else 0.0
        _tiles(1.0, left, 1, m, right, beta, target, target, m, min(rows, depth - start), n)
        start += rows


@linked(lean=True)
def adjoint(a: Array, out: Array) -> None:
    """out = a'."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = a[j, i].conjugate()


@helper
def product_adjoint(a: Array, b: Array, out: Array) -> None:
    """out = a b'."""
    if _is_thin(out, a.shape[1]):
        turned = scratch((b.shape[1], b.shape[0]), b)
        adjoint(b, turned)
        product(a, turned, out)
    else:
        _blas(1.0, a, 0, b, 1, 0.0, out)
