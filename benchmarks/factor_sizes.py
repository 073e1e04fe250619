"""What rgeo's analysis makes of a sparse Jacobian."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numba import njit

from rgeo import euclidean
from rgeo._blocks.cells import new_cells
from rgeo._blocks.compressed import new_compressed
from rgeo._bundle.arena import new_arena, release
from rgeo._cholesky.supernodes import analyse, height_of, width_of
from rgeo._native.owned import record


class Size(NamedTuple):
    nonzeros: int  # of the factor, with the zeros that it stores among them
    multiplications: int
    leaves: int


@njit
def _measure(manifold, columns, starts):
    arena = new_arena()
    pattern = new_compressed(arena, new_cells(arena, record(manifold)), columns, starts).pattern
    factor, nonzeros, multiplications = analyse(arena, pattern, np.inf, np.inf), 0, 0
    for node in range(factor.nodes):
        for column in range(width_of(factor, node)):
            below = height_of(factor, node) - column
            nonzeros, multiplications = nonzeros + below, multiplications + below * below // 2
    answer = nonzeros, multiplications, factor.leaves
    release(arena)
    return answer


def factor_size(jacobian):
    rows = jacobian.tocsr()
    indices = rows.indices.astype(np.intp), rows.indptr.astype(np.intp)
    return Size(*_measure(euclidean.manifold(rows.shape[1]), *indices))


def grid(shape):
    """The differences between neighbours in a grid."""

    def along(axis):
        factors = [scipy.sparse.eye_array(n) for n in shape]
        n = shape[axis]
        factors[axis] = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))
        return functools.reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), factors)

    return scipy.sparse.vstack(list(map(along, range(len(shape))))).tocsr()
