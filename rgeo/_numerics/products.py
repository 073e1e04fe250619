"""Matrix products on clean arrays, tuned for the thin and small shapes that manifolds have.

Nothing here checks a shape. `out` may be the term that is added, but never a factor.
"""

from typing import Any

import numpy as np

from rgeo._native.blas import check_blas, gemm, gemv
from rgeo._native.jit import belonging_to, helper, linked
from rgeo._native.memory import address_of, array_at, pointer
from rgeo._native.pool import threaded
from rgeo._native.scratch import scratch
from rgeo._native.short_loops import short_loops
from rgeo._native.simd import (
    HAS_MASKS,
    LANES,
    REGISTERS,
    fma,
    load,
    load_start,
    registers,
    store,
    total,
    zero,
)
from rgeo._numerics.annotations import Array, Pointer
from rgeo._numerics.vectors import copy

_ROWS = 24  # a whole number of tiles of each kind
# Beyond both so many columns and so many multiplications, BLAS wins.
_WIDEST, _SMALL = (4 * LANES, 64**3) if HAS_MASKS else (LANES, 16**3)
_DEPTH = 4096  # numbers of the right factor that stay in the first-level cache
_THREADED_SIZE = 400_000
_PLAIN, _TRANSPOSED, _ADJOINT = b"ntc"
# It does for one column too, beyond so many entries in the matrix or in a transposed one.
_LONG_COLUMN, _SHORT_COLUMN = 64**2, 64


def _tiling(name: str, rows: int, vectors: int) -> Any:
    """A product in tiles of so many rows by so many registers, which stay in the registers."""

    @helper(lean=True, spliced=True)
    @belonging_to(__name__, f"{name}_row")
    def add_row(sums: Pointer, starts: Any, across: int, b: Pointer, at: int, width: int) -> None:
        a, first, last, row_step = starts
        for r in range(rows):
            entry = a[min(first + r, last) * row_step + across]
            for v in range(vectors):
                row, place = load(b, at + v * LANES, width - v * LANES), (r * vectors + v) * LANES
                store(sums, place, LANES, fma(entry, row, load(sums, place, LANES)))

    @helper(lean=True, spliced=True)
    @belonging_to(__name__, f"{name}_column")
    def put_column(
        sums: Pointer, v: int, out: Pointer, at: int, n: int, m: int, width: int
    ) -> None:
        for r in range(rows):
            if r < m:
                store(out, at + r * n, width, load(sums, (r * vectors + v) * LANES, LANES))

    @linked(lean=True)
    @belonging_to(__name__, name)
    def tiles(
        alpha: float,
        a: Pointer,
        row_step: int,
        depth_step: int,
        b: Pointer,
        beta: float,
        c: Pointer,
        out: Pointer,
        m: int,
        depth: int,
        n: int,
        first: int,
        last: int,
    ) -> None:
        # Rows past the end repeat the last one. A tile reads all of c before it writes, because a
        # load that overlaps a recent masked store has to wait for it.
        for i in range(0, m, rows):
            for j in range(first, last, vectors * LANES):
                sums, starts = registers(), (a, i, m - 1, row_step)
                # Whole loads may run on into the next row of b, for those lanes are never stored.
                whole = depth
                while whole > 0 and (depth - whole + 1) * n < j + vectors * LANES:
                    whole -= 1
                for k in range(whole):
                    add_row(sums, starts, k * depth_step, b, k * n + j, vectors * LANES)
                for k in range(whole, depth):
                    add_row(sums, starts, k * depth_step, b, k * n + j, n - j)
                for r in range(rows):
                    for v in range(vectors):
                        at, place, added = j + v * LANES, (r * vectors + v) * LANES, zero()
                        if beta != 0.0:
                            start = min(i + r, m - 1) * n + at
                            added = fma(beta, load_start(c, start, n - at, m * n), added)
                        store(sums, place, LANES, fma(alpha, load(sums, place, LANES), added))
                edge = j + (vectors - 1) * LANES
                if vectors > 1:
                    put_column(sums, 0, out, i * n + j, n, m - i, LANES)
                if n - edge >= LANES:  # AMD's masked stores are slow
                    put_column(sums, vectors - 1, out, i * n + edge, n, m - i, LANES)
                else:
                    put_column(sums, vectors - 1, out, i * n + edge, n, m - i, n - edge)

    return tiles


# Eight sums hide the latency of a multiply-add, and twelve also the loads.
_narrow_tiles = _tiling("_narrow_tiles", 8 if REGISTERS > 8 else 4, 1)
_wide_tiles = _tiling("_wide_tiles", 6 if REGISTERS > 8 else 3, 2)


@helper(lean=True)
def _tiles(factors: Any, beta: float, c: Pointer, out: Pointer, m: int, depth: int, n: int) -> None:
    """out = alpha a b + beta c. `factors` holds alpha, a, its steps down and across, and b."""
    paired = (n + LANES - 1) // (2 * LANES) * (2 * LANES)
    if paired:
        _wide_tiles(*factors, beta, c, out, m, depth, n, 0, paired)
    if paired < n:
        _narrow_tiles(*factors, beta, c, out, m, depth, n, paired, n)


@linked(lean=True)
def times_column(
    alpha: float, a: Pointer, b: Pointer, beta: float, c: Pointer, out: Pointer, m: int, depth: int
) -> None:
    """out = alpha a b + beta c for a single column b. The lanes run along the rows of a."""
    whole = depth - depth % LANES
    short_loops()
    for i in range(0, m, 4):
        second, third, fourth = min(i + 1, m - 1), min(i + 2, m - 1), min(i + 3, m - 1)
        s0 = s1 = s2 = s3 = zero()
        for k in range(0, whole, LANES):
            part = load(b, k, LANES)
            s0 = fma(load(a, i * depth + k, LANES), part, s0)
            s1 = fma(load(a, second * depth + k, LANES), part, s1)
            s2 = fma(load(a, third * depth + k, LANES), part, s2)
            s3 = fma(load(a, fourth * depth + k, LANES), part, s3)
        if whole < depth:
            part, rest = load(b, whole, depth - whole), depth - whole
            s0 = fma(load(a, i * depth + whole, rest), part, s0)
            s1 = fma(load(a, second * depth + whole, rest), part, s1)
            s2 = fma(load(a, third * depth + whole, rest), part, s2)
            s3 = fma(load(a, fourth * depth + whole, rest), part, s3)
        t0, t1, t2, t3 = alpha * total(s0), alpha * total(s1), alpha * total(s2), alpha * total(s3)
        if beta != 0.0:
            t0, t1 = t0 + beta * c[i], t1 + beta * c[second]
            t2, t3 = t2 + beta * c[third], t3 + beta * c[fourth]
        out[i], out[second], out[third], out[fourth] = t0, t1, t2, t3


@linked
def _blas(alpha: float, a: Array, left: int, b: Array, right: int, beta: float, out: Array) -> None:
    """out = alpha op(a) op(b) + beta out, where op is the adjoint if `left` or `right` is 1."""
    factors = scratch((2,), out)
    factors[0], factors[1] = alpha, beta
    kind, first = np.int8(122 if out.itemsize == 16 else 100), address_of(factors)
    (m, n), depth = out.shape, a.shape[1 - left]
    if max(m, n, depth) > check_blas():
        raise ValueError("a matrix has more rows or columns than this BLAS can count")
    # BLAS sees every matrix transposed, so the factors change places.
    second, width, failed = first + out.itemsize, max(a.shape[1], 1), 0
    if n == 1 and a.size and (out.itemsize == 8 or left + right == 0):
        matrix = width, len(a), first, address_of(a), width
        way = np.int8(_PLAIN if left else _TRANSPOSED)
        failed = gemv(kind, way, *matrix, address_of(b), second, address_of(out))
    elif out.size:
        ways = np.int8(_ADJOINT if right else _PLAIN), np.int8(_ADJOINT if left else _PLAIN)
        matrices = address_of(b), max(b.shape[1], 1), address_of(a), width
        failed = gemm(kind, *ways, n, m, depth, first, *matrices, second, address_of(out), n)
    if failed:
        raise RuntimeError("BLAS could not be loaded from SciPy")


@helper
def row_block(a: Array, start: int, count: int) -> Array:
    """Rows of a clean matrix. The view borrows: `a` must outlive it."""
    return array_at(address_of(a) + start * a.strides[0], (count, a.shape[1]), a)


@helper(lean=True)
def _is_thin(out: Array, depth: int) -> bool:
    n, work = out.shape[1], out.size * depth
    is_quick = work <= _LONG_COLUMN if n == 1 else n <= _WIDEST or work <= _SMALL
    return out.itemsize == 8 and is_quick


@helper(lean=True)
def add_product(beta: float, c: Array, alpha: float, a: Array, b: Array, out: Array) -> None:
    """out = beta c + alpha a b. With beta = 0, c is not read."""
    (m, n), depth = out.shape, a.shape[1]
    if _is_thin(out, depth):
        left, right = pointer(a, np.float64), pointer(b, np.float64)
        added, target = pointer(c, np.float64), pointer(out, np.float64)
        if n == 1:
            times_column(alpha, left, right, beta, added, target, m, depth)
        else:
            _tiles((alpha, left, depth, 1, right), beta, added, target, m, depth, n)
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
    if not _is_thin(out, depth) or (n == 1 and a.size > _SHORT_COLUMN):
        _blas(1.0, a, 1, b, 0, 0.0, out)
        return
    # In slices of rows, so that tall factors come from memory once however many tiles there are.
    target, rows, start = pointer(out, np.float64), max(_DEPTH // (m + n + 1), 16), 0
    while start == 0 or start < depth:
        left = pointer(address_of(a) + 8 * start * m, np.float64)
        right = pointer(address_of(b) + 8 * start * n, np.float64)
        beta = 1.0 if start else 0.0
        _tiles((1.0, left, 1, m, right), beta, target, target, m, min(rows, depth - start), n)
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
