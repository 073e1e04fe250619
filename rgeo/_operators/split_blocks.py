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
    parts = np.zeros((2 * len(x), x.shape[1]))
    if x.dtype.kind == "c":
        _convert(np.require(x, complex, ("C", "W")), parts.reshape(len(x), -1), True)
    else:
        parts[::2] = x
    return parts


def joined(parts: Array) -> Array:
    """The inverse of `split`."""
    x = np.empty((len(parts) // 2, parts.shape[1]), complex)
    _convert(x, parts.reshape(len(x), -1), False)
    return x


@public(lean=True)
def _convert(x: Array, side_by_side: Matrix, splits: bool) -> None:
    if splits:
        split_into(x, side_by_side)
    else:
        join_into(side_by_side, x)


@linked(lean=True)
def split_into(x: Array, side_by_side: Matrix) -> None:
    (n, m), target = x.shape, pointer(side_by_side, np.float64)
    for i in range(n):
        for j in range(m):
            target[2 * m * i + j], target[2 * m * i + m + j] = x[i, j].real, x[i, j].imag


@linked(lean=True)
def join_into(side_by_side: Matrix, x: Array) -> None:
    (n, m), source = x.shape, pointer(side_by_side, np.float64)
    for i in range(n):
        for j in range(m):
            x[i, j] = complex(source[2 * m * i + j], source[2 * m * i + m + j])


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
def _parts(sums: Any) -> Any:
    """The real and the imaginary lanes, from the four sums."""
    return fma(-1.0, sums[3], sums[0]), fma(1.0, sums[2], sums[1])


@helper(lean=True, spliced=True)
def _put_whole(target: Any, at: int, m: int, lanes: Any) -> None:
    store(target, at, LANES, lanes[0])
    store(target, at + m, LANES, lanes[1])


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
    return _parts(near), _parts(far)


@helper(lean=True, spliced=True)
def put_lanes(block: Matrix, i: int, j: int, lanes: Any) -> None:
    """Write the real and the imaginary lanes to row i from column j on, as far as there is room."""
    m, target = block.shape[1] >> 1, pointer(block, np.float64)
    if m - j >= LANES:  # a masked store is slow on many processors
        _put_whole(target, 2 * m * i + j, m, lanes)
    elif m > j:
        store(target, 2 * m * i + j, m - j, lanes[0])
        store(target, 2 * m * i + m + j, m - j, lanes[1])


@helper(lean=True, spliced=True)
def _two_sums(a: Csr, i: int, x: Matrix, j: int, width: int) -> Any:
    """Row i of `a` times one register of columns. Alternate entries go to separate sums."""
    m, source = x.shape[1] >> 1, pointer(x, np.float64)
    data, columns = pointer(a.data, np.float64), pointer(a.indices, a.indices)
    starts = pointer(a.indptr, a.indptr)
    k, end = np.intp(starts[i]), np.intp(starts[i + 1])
    even = odd = zero(), zero(), zero(), zero()
    while k + 1 < end:
        first, second = (data[2 * k], data[2 * k + 1]), (data[2 * k + 2], data[2 * k + 3])
        even = _add_terms(first, source, 2 * m * columns[k] + j, m, width, even)
        odd = _add_terms(second, source, 2 * m * columns[k + 1] + j, m, width, odd)
        k += 2
    if k < end:
        last = data[2 * k], data[2 * k + 1]
        even = _add_terms(last, source, 2 * m * columns[k] + j, m, width, even)
    left, right = _parts(even), _parts(odd)
    return fma(1.0, left[0], right[0]), fma(1.0, left[1], right[1])


@linked(lean=True)
def _narrow_rows(a: Csr, x: Matrix, product: Matrix, first: int, last: int) -> None:
    """For at most one register of columns."""
    m, target = x.shape[1] >> 1, pointer(product, np.float64)
    for i in range(first, last):
        lanes = _two_sums(a, i, x, 0, m)
        if i < last - LANES:  # what spills over is written again
            _put_whole(target, 2 * m * i, m, lanes)
        else:
            put_lanes(product, i, 0, lanes)


@linked(lean=True)
def _wide_rows(a: Csr, x: Matrix, product: Matrix, first: int, last: int) -> None:
    """For more. The last register overlaps the one before, and so needs no mask."""
    m, source, target = x.shape[1] >> 1, pointer(x, np.float64), pointer(product, np.float64)
    data, columns = pointer(a.data, np.float64), pointer(a.indices, a.indices)
    starts = pointer(a.indptr, a.indptr)
    for i in range(first, last):
        for start in range(0, m, 2 * LANES):
            left, right = min(start, m - LANES), min(start + LANES, m - LANES)
            near = far = zero(), zero(), zero(), zero()
            for k in range(np.intp(starts[i]), np.intp(starts[i + 1])):
                at, entry = 2 * m * columns[k], (data[2 * k], data[2 * k + 1])
                near = _add_terms(entry, source, at + left, m, LANES, near)
                far = _add_terms(entry, source, at + right, m, LANES, far)
            _put_whole(target, 2 * m * i + left, m, _parts(near))
            _put_whole(target, 2 * m * i + right, m, _parts(far))


@linked(lean=True)
def _part_of_rows(job: Any, part: int, parts: int) -> None:
    a, x, product = job[0]
    first, last = part * len(x) // parts, (part + 1) * len(x) // parts
    if x.shape[1] <= 2 * LANES:
        _narrow_rows(a, x, product, first, last)
    else:
        _wide_rows(a, x, product, first, last)


_rows_in_threads = threaded(_part_of_rows)


@public
def times_sparse(x: Matrix, product: Matrix, data: Array, indices: Array, indptr: Array) -> None:
    a = Csr(data, indices, indptr, (len(x), len(x)))
    _rows_in_threads(len(data) > _THREADED_NONZEROS, (a, x, product))
