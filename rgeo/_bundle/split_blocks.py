"""Complex blocks held as real ones, and their products with complex matrices.

Each row of a split block is its real parts, then its imaginary parts. Seen as (2 n, m), it is m
real vectors with the lengths of the complex ones. Seen as (n, 2 m), it is the real and the
imaginary block side by side, which a real operator multiplies as it would any other.
"""

from typing import Any

import numpy as np

from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import empty, pointer, viewed
from rgeo._native.pool import threaded
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._numerics.annotations import Array, Matrix
from rgeo._numerics.products import threaded_product
from rgeo._numerics.sparse import Csr

_THREADED_NONZEROS = 50_000


def split(x: Array) -> Array:
    """An (n, m) block as a new split one, of shape (2 n, m)."""
    parts = np.empty((2 * len(x), x.shape[1]))
    parts[::2], parts[1::2] = x.real, x.imag
    return parts


def joined(parts: Array) -> Array:
    """The inverse of `split`."""
    x = np.empty((len(parts) // 2, parts.shape[1]), complex)
    x.real, x.imag = parts[::2], parts[1::2]
    return x


@linked(lean=True)
def split_into(x: Array, side_by_side: Matrix) -> None:
    n, m = x.shape
    for i in range(n):
        for j in range(m):
            side_by_side[i, j], side_by_side[i, m + j] = x[i, j].real, x[i, j].imag


@linked(lean=True)
def join_into(side_by_side: Matrix, x: Array) -> None:
    n, m = x.shape
    for i in range(n):
        for j in range(m):
            x[i, j] = complex(side_by_side[i, j], side_by_side[i, m + j])


@linked(lean=True)
def beside_quarter_turn(x: Matrix, m: int, out: Matrix) -> None:
    """out = [y, i y], where y is the first m columns of x. Both have two rows for each of y's."""
    for i in range(0, len(out), 2):
        for j in range(m):
            real, imaginary = x[i, j], x[i + 1, j]
            out[i, j], out[i, m + j] = real, -imaginary
            out[i + 1, j], out[i + 1, m + j] = imaginary, real


@public
def times_dense(x: Matrix, product: Matrix, a: Array) -> None:
    """The rows of `a` alternate real and imaginary parts, which meet the rows of x and of i x."""
    n, m = len(x), x.shape[1] // 2
    turned = empty((2 * n, 2 * m), x)
    for i in range(n):
        for j in range(m):
            turned[2 * i, j], turned[2 * i, m + j] = x[i, j], x[i, m + j]
            turned[2 * i + 1, j], turned[2 * i + 1, m + j] = -x[i, m + j], x[i, j]
    threaded_product(viewed(a, (n, 2 * n), np.float64), turned, product)


@helper(lean=True, spliced=True)
def _add_terms(entry: Any, source: Any, at: int, m: int, width: int, sums: Any) -> Any:
    """Each of the four real products has its own sum, so that none waits for another."""
    left, right = load(source, at, width), load(source, at + m, width)
    (real, imaginary), (s0, s1, s2, s3) = entry, sums
    return (
        fma(real, left, s0),
        fma(real, right, s1),
        fma(imaginary, left, s2),
        fma(imaginary, right, s3),
    )


@helper(lean=True, spliced=True)
def row_product(a: Csr, i: int, x: Matrix, j: int) -> Any:
    """Row i of `a` times two registers of columns, from j on: for each, the real and the imaginary
    lanes."""
    m, source = x.shape[1] >> 1, pointer(x, np.float64)
    data, columns = pointer(a.data, np.float64), pointer(a.indices, a.indices)
    starts = pointer(a.indptr, a.indptr)
    near = far = zero(), zero(), zero(), zero()
    for k in range(np.intp(starts[i]), np.intp(starts[i + 1])):
        at, entry = 2 * m * columns[k] + j, (data[2 * k], data[2 * k + 1])
        near = _add_terms(entry, source, at, m, m - j, near)
        if m - j > LANES:
            far = _add_terms(entry, source, at + LANES, m, m - j - LANES, far)
    return (
        (fma(-1.0, near[3], near[0]), fma(1.0, near[2], near[1])),
        (fma(-1.0, far[3], far[0]), fma(1.0, far[2], far[1])),
    )


@helper(lean=True, spliced=True)
def put_lanes(block: Matrix, i: int, j: int, lanes: Any) -> None:
    """Write the real and the imaginary lanes to row i from column j on, as far as there is room."""
    m, target = block.shape[1] >> 1, pointer(block, np.float64)
    if m - j >= LANES:  # a masked store is slow on many processors
        store(target, 2 * m * i + j, LANES, lanes[0])
        store(target, 2 * m * i + m + j, LANES, lanes[1])
    elif m > j:
        store(target, 2 * m * i + j, m - j, lanes[0])
        store(target, 2 * m * i + m + j, m - j, lanes[1])


@linked(lean=True)
def _part_of_rows(job: Any, part: int, parts: int) -> None:
    a, x, product = job[0]
    for i in range(part * len(x) // parts, (part + 1) * len(x) // parts):
        for j in range(0, x.shape[1] >> 1, 2 * LANES):
            near, far = row_product(a, i, x, j)
            put_lanes(product, i, j, near)
            put_lanes(product, i, j + LANES, far)


_rows_in_threads = threaded(_part_of_rows)


@public
def times_sparse(x: Matrix, product: Matrix, a: Csr) -> None:
    _rows_in_threads(len(a.data) > _THREADED_NONZEROS, (a, x, product))
