"""One pass that shows the usual sparse matrix to be finite and Hermitian, entry by entry."""

import math
from typing import Any

import numpy as np

from rgeo._native.jit import public
from rgeo._native.memory import pointer
from rgeo._numerics.annotations import Array, Indices, Vector

_ROUNDING = 1e-14  # of an entry, beside itself


def is_mirrored(matrix: Any, lengths: Vector, diagonal: Vector) -> bool:
    """Whether each entry of a matrix by rows is the conjugate of its mirror image. If so, this has
    written the rows' lengths and the diagonal. False proves nothing: it is also the answer for rows
    that are unsorted, empty, huge or tiny."""
    parts, unmet = matrix.data.itemsize // 8, matrix.indptr.astype(np.intp)
    arrays = matrix.data.view(float), matrix.indices, matrix.indptr
    return _compare(*arrays, parts, unmet, lengths, diagonal)


@public(lean=True)
def _compare(
    data: Vector,
    indices: Array,
    indptr: Array,
    parts: int,
    cursors: Indices,
    lengths: Vector,
    diagonal: Vector,
) -> bool:
    """The data come as real numbers, so that real and complex matrices share one compilation."""
    n, unmet, squares = len(lengths), pointer(cursors, np.intp), pointer(lengths, np.float64)
    entries, columns = pointer(data, data), pointer(indices, indices)
    starts, holds = pointer(indptr, indptr), True
    for i in range(n):
        squares[i], diagonal[i] = 0.0, 0.0
    for i in range(n):
        # The rows above have met all entries before the diagonal, in order.
        total, previous = squares[i], i - 1
        for k in range(unmet[i], np.intp(starts[i + 1])):
            j = int(columns[k])
            mirror = unmet[j]
            if j <= previous or mirror >= starts[j + 1] or columns[mirror] != i:
                return False
            real = entries[parts * k]
            square, gap = real**2, (real - entries[parts * mirror]) ** 2
            if parts == 2:
                square += entries[2 * k + 1] ** 2
                gap += (entries[2 * k + 1] + entries[2 * mirror + 1]) ** 2
            holds &= gap <= _ROUNDING**2 * square
            if j == i:
                diagonal[i] = real
            unmet[j], previous, total = mirror + 1, j, total + square
            squares[j] += square
        if not (holds and 1e-280 < total < 1e280):
            return False
        squares[i] = math.sqrt(total)
    return True
