"""Factors of a narrow band, where choosing an order would take longer than all the arithmetic."""

import numpy as np

from rgeo._native.jit import helper, public
from rgeo._native.memory import empty
from rgeo._numerics.annotations import Array
from rgeo._numerics.sparse import Csr


@helper(lean=True)
def _first_column(indices: Array, indptr: Array, i: int) -> int:
    first = i
    for k in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
        first = min(first, indices[k])
    return first


@public(lean=True)
def squared_widths(indices: Array, indptr: Array) -> float:
    """The sum over the rows of the squared distance from the first entry to the diagonal."""
    total = 0.0
    for i in range(len(indptr) - 1):
        total += float(i - _first_column(indices, indptr, i)) ** 2
    return total


@public
def factor_band(a: Csr) -> tuple[Csr, bool]:
    """The columns of U in A = U' inv(diag(U)) U, and whether A is positive definite. Each column
    is full from its first entry to the diagonal, so its entry j is at `ends[i] - 1 - (i - j)`."""
    n = a.shape[0]
    starts = empty((n + 1,), np.intp)
    starts[0], ends = 0, starts[1:]
    for i in range(n):
        ends[i] = starts[i] + i + 1 - _first_column(a.indices, a.indptr, i)
    u, places = empty((starts[n],), a.data), empty((starts[n],), np.intp)
    inverses, is_definite = empty((n,), np.float64), True
    for i in range(n):
        here = ends[i] - 1 - i
        first = starts[i] - here
        for j in range(first, i + 1):
            u[here + j], places[here + j] = 0.0, j
        for k in range(a.indptr[i], a.indptr[i + 1]):
            if a.indices[k] <= i:
                u[here + a.indices[k]] += a.data[k].conjugate()
        for j in range(first, i + 1):
            there = ends[j] - 1 - j
            for m in range(max(first, starts[j] - there), j):
                u[here + j] -= u[there + m].conjugate() * inverses[m] * u[here + m]
        is_definite = u[here + i].real > 0.0
        if not is_definite:
            break
        inverses[i] = 1.0 / u[here + i].real
    return Csr(u, places, starts, a.shape), is_definite
