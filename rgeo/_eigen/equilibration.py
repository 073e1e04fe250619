"""Ruiz's iteration on the entries of a sparse matrix, without temporaries of SciPy's."""

import math

import numpy as np

from rgeo._native.jit import linked, public
from rgeo._native.memory import empty, pointer
from rgeo._numerics.annotations import Array, Vector

GOAL, ROUNDS = 2.0, 40  # the spread of the rows' sums at which to stop, and a limit


@public(lean=True)
def positive_range(sizes: Vector) -> tuple[float, float]:
    """The least and the largest of those that are positive. Both are 1 if there are none."""
    least, most = np.inf, 0.0
    for i in range(len(sizes)):
        if sizes[i] > 0.0:
            least, most = min(least, sizes[i]), max(most, sizes[i])
    return (least, most) if most > 0.0 else (1.0, 1.0)


@linked(lean=True)
def _weigh(sizes: Vector, weights: Vector) -> None:
    for i in range(len(sizes)):
        weights[i] = 1.0 / math.sqrt(sizes[i]) if sizes[i] > 0.0 else 0.0


@linked(lean=True)
def _row_sums(entries: Vector, indices: Array, indptr: Array, x: Vector, out: Vector) -> None:
    """out = a matrix times x, in two sums, so that neither waits for the other."""
    data, columns = pointer(entries, np.float64), pointer(indices, indices)
    given, k = pointer(x, np.float64), 0
    for i in range(len(out)):
        end, even, odd = int(indptr[i + 1]), 0.0, 0.0
        while k + 1 < end:
            even += data[k] * given[columns[k]]
            odd += data[k + 1] * given[columns[k + 1]]
            k += 2
        if k < end:
            even += data[k] * given[columns[k]]
        out[i], k = even + odd, end


@public
def balance_sparse(moduli: Vector, indices: Array, indptr: Array, sizes: Vector) -> None:
    """Turn a guess at the balanced sizes of a nonnegative matrix by rows into those sizes."""
    n = len(sizes)
    weights, sums = empty((n,), sizes), empty((n,), sizes)
    for _ in range(ROUNDS):  # on sums, which cannot overflow
        _weigh(sizes, weights)
        _row_sums(moduli, indices, indptr, weights, sums)
        for i in range(n):
            sums[i] *= weights[i]
            sizes[i] *= sums[i]
        least, most = positive_range(sums)
        if most <= GOAL * least:
            break
    _weigh(sizes, weights)
    for i in range(n):
        total = 0.0
        for k in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            entry = moduli[k] * weights[np.uintp(indices[k])] * weights[i]
            total += entry * entry
        sizes[i] *= math.sqrt(total)
