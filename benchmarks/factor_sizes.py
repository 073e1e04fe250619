"""What rgeo's analysis makes of a sparse Jacobian."""

import contextlib
import functools
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numba import njit

from rgeo import euclidean
from rgeo._blocks.cells import new_cells
from rgeo._blocks.compressed import new_compressed, to_blocks
from rgeo._blocks.pattern import value_count
from rgeo._bundle.arena import Arena, indices, new, new_arena, numbers, release
from rgeo._cholesky.elimination import Normal, eliminate_from, eliminate_leaves
from rgeo._cholesky.supernodes import analyse, height_of, width_of
from rgeo._native.memory import address_of, at
from rgeo._native.owned import record
from rgeo._numerics.vectors import fill


class Size(NamedTuple):
    nonzeros: int  # of the factor, with the zeros that it stores among them
    multiplications: int
    leaves: int


@njit
def _prepare(manifold, data, columns, starts):
    """The addresses of an arena, and of J'J + I in it."""
    arena = new_arena()
    made = new_compressed(arena, new_cells(arena, record(manifold)), columns, starts)
    normal, n = new(arena, Normal), made.pattern.dim
    normal.factor = analyse(arena, made.pattern, np.inf, np.inf)
    normal.jacobian, normal.pins = numbers(arena, value_count(made.pattern)), numbers(arena, n)
    normal.damping, normal.pivots, normal.rows = normal.pins, numbers(arena, n), indices(arena, n)
    fill(normal.pins, 1.0)
    to_blocks(made, data, data, normal.jacobian)
    return address_of(arena), address_of(normal)


@njit
def _factorize(address):
    normal = at(Normal, address)
    eliminate_leaves(normal)
    node = normal.factor.leaves
    while node < normal.factor.nodes:
        node = eliminate_from(normal, node)


@njit
def _measure(address):
    factor, nonzeros, multiplications = at(Normal, address).factor, 0, 0
    for node in range(factor.nodes):
        for column in range(width_of(factor, node)):
            below = height_of(factor, node) - column
            nonzeros, multiplications = nonzeros + below, multiplications + below * below // 2
    return nonzeros, multiplications, factor.leaves


@njit
def _release(address):
    release(at(Arena, address))


@contextlib.contextmanager
def _analysed(jacobian):
    rows = jacobian.tocsr()
    arrays = rows.data, rows.indices.astype(np.intp), rows.indptr.astype(np.intp)
    arena, normal = _prepare(euclidean.manifold(rows.shape[1]), *arrays)
    yield normal
    _release(arena)


def factor_size(jacobian):
    with _analysed(jacobian) as normal:
        return Size(*_measure(normal))


@contextlib.contextmanager
def refactoring(jacobian):
    """A function that forms and factorises J'J + I."""
    with _analysed(jacobian) as normal:
        yield functools.partial(_factorize, normal)


def grid(shape):
    """The differences between neighbours in a grid."""

    def along(axis):
        factors = [scipy.sparse.eye_array(n) for n in shape]
        n = shape[axis]
        factors[axis] = scipy.sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(n - 1, n))
        return functools.reduce(lambda a, b: scipy.sparse.kron(a, b, "csr"), factors)

    return scipy.sparse.vstack(list(map(along, range(len(shape))))).tocsr()
