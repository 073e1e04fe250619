"""Matrix products on clean arrays, tuned for the thin and small shapes that manifolds have.

Nothing here checks a shape. `out` may be the term that is added, but never a factor.
"""

from typing import Any

import numpy as np
from numba import get_num_threads, prange, types

from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, array_at, pointer, scratch
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._native.threads import may_start_threads
from rgeo._types import Array
from rgeo._vectors import copy

_ROWS = 8  # accumulators: enough to hide the latency of a multiply-add
_WIDEST = 4 * LANES  # beyond this many columns BLAS wins
_DEPTH = 4096  # numbers of the right factor that stay in the first-level cache
_THREADED_SIZE = 400_000

_gemm = types.ExternalFunction("numba_xxgemm", types.intc(*[types.char] * 3, *[types.intp] * 11))


@helper(lean=True)
def _finish_row(alpha: float, row: Any, beta: float, c: Any, out: Any, at: int, width: int) -> None:
    added = zero() if beta == 0.0 else fma(beta, load(c, at, width), zero())
    store(out, at, width, fma(alpha, row, added))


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
    registers. Rows past the end repeat the last one and are not stored."""
    for i in range(0, m, _ROWS):
        rows, last = m - i, (m - 1) * row_step
        a0 = i * row_step
        a1, a2, a3 = min(a0 + row_step, last), min(a0 + 2 * row_step, last), a0 + 3 * row_step
        a3, a4, a5 = min(a3, last), min(a3 + row_step, last), min(a3 + 2 * row_step, last)
        a6, a7 = min(a5 + row_step, last), min(a5 + 2 * row_step, last)
        for j in range(0, n, LANES):
            width = n - j
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zero()
            for k in range(depth):
                row, at = load(b, k * n + j, width), k * depth_step
                s0, s1 = fma(a[a0 + at], row, s0), fma(a[a1 + at], row, s1)
                s2, s3 = fma(a[a2 + at], row, s2), fma(a[a3 + at], row, s3)
                s4, s5 = fma(a[a4 + at], row, s4), fma(a[a5 + at], row, s5)
                s6, s7 = fma(a[a6 + at], row, s6), fma(a[a7 + at], row, s7)
            for r in range(min(rows, _ROWS)):
                _finish_row(alpha, s0, beta, c, out, (i + r) * n + j, width)
                s0, s1, s2, s3, s4, s5, s6 = s1, s2, s3, s4, s5, s6, s7


@linked
def _blas(alpha: float, a: Array, left: int, b: Array, right: int, beta: float, out: Array) -> None:
    """out = alpha op(a) op(b) + beta out, where op is the adjoint if `left` or `right` is 1."""
    factors = scratch((2,), out)
    factors[0], factors[1] = alpha, beta
    kind, first = np.int8(122 if out.itemsize == 16 else 100), address_of(factors)
    (m, n), depth = out.shape, a.shape[1 - left]
    # BLAS sees every matrix transposed, so the factors change places. 110 is 'n' and 99 is 'c'.
    if out.size and _gemm(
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


@linked(parallel=True)
def _product_in_threads(a: Array, b: Array, out: Array) -> None:
    parts, tiles = get_num_threads(), -(-len(a) // _ROWS)
    for part in prange(parts):
        first = np.intp(part) * tiles // parts * _ROWS
        count = max(min((np.intp(part) + 1) * tiles // parts * _ROWS, len(a)) - first, 0)
        product(row_block(a, first, count), b, row_block(out, first, count))


@helper
def threaded_product(a: Array, b: Array, out: Array) -> None:
    """out = a b, on several threads if `a` is large. BLAS has threads of its own."""
    if a.size > _THREADED_SIZE and _is_thin(out, len(b)) and may_start_threads():
        _product_in_threads(a, b, out)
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
