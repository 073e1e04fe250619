"""Inverses of Hermitian positive definite matrices, exact or approximate, as operators."""

import functools
import math
from typing import Any

import numpy as np
from numba import types

from rgeo._native.jit import generic, helper, public
from rgeo._native.memory import empty, pointer
from rgeo._native.scratch import scratch
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._numerics.annotations import Array, Indices, Matrix, Vector
from rgeo._numerics.long_calls import interruptibly
from rgeo._numerics.sparse import Csr, csr
from rgeo._operators.block_operator import Operator, as_operator
from rgeo._operators.split_blocks import put_lanes, row_product

_BAND = 12  # the widest that keeps its given order
_LARGEST_ENVELOPE = 4e8
_FREE_WORK = 2e8  # operations of a factorisation that nobody would notice
_PRODUCTS_WORTH = 3e3  # with the matrix, that its factorisation may cost


def compiled_inverse(name: str, matrix: Any) -> Operator | None:
    """An inverse of a real matrix that runs without Python. It is approximate if the matrix is
    sparse and its factors are not. None if the matrix is not positive definite."""
    n = matrix.shape[0]
    if isinstance(matrix, np.ndarray):
        inverse = interruptibly(_dense_inverse, matrix)
        return None if inverse is None else as_operator(inverse, name, n)
    if matrix.nnz == n:
        return as_operator(matrix.power(-1), name, n)
    if factorisation_work(matrix) > _PRODUCTS_WORTH * matrix.nnz:
        return incomplete_cholesky(name, matrix)
    return sparse_inverse(name, matrix)


def exact_inverse(name: str, matrix: Any) -> Operator | None:
    """Of a matrix by rows, or of a dense one, which is destroyed. None if it is not positive
    definite."""
    if not isinstance(matrix, np.ndarray):
        return sparse_inverse(name, matrix)
    import scipy.linalg

    factorise = functools.partial(scipy.linalg.cho_factor, overwrite_a=True, check_finite=False)
    try:
        factor = interruptibly(factorise, matrix)
    except np.linalg.LinAlgError:
        return None
    solve = functools.partial(scipy.linalg.cho_solve, factor, check_finite=False)
    return Operator(name, len(matrix), solve, is_complex=matrix.dtype.kind == "c")


def sparse_inverse(name: str, matrix: Any) -> Operator | None:
    """The inverse of a matrix by rows, which solves for all columns at once, without Python. None
    if the matrix is not positive definite."""
    n, is_complex = matrix.shape[0], matrix.dtype.kind == "c"
    if (width := _widths(matrix.indices, matrix.indptr)[0]) <= _BAND:
        if (columns := _band_factor(matrix, width)) is None:
            return None
        solve, args = _solve_triangles, _cholesky_rows(columns)
    elif factors := interruptibly(_superlu, matrix):
        u = factors.U
        triangles = _cholesky_rows(Csr(u.data, u.indices, u.indptr, (n, n)))
        solve, args = _solve_reordered, (*triangles, factors.perm_r.astype(np.intp))
    else:
        return None
    return Operator(name, n, solve, args, True, is_complex=is_complex)


@public(lean=True)
def _widths(indices: Array, indptr: Array) -> tuple[int, float]:
    """The greatest distance from a row's first entry to the diagonal, and their sum of squares."""
    widest, squares = 0, 0.0
    for i in range(len(indptr) - 1):
        width = 0
        for k in range(np.uintp(indptr[i]), np.uintp(indptr[i + 1])):
            width = max(width, i - indices[k])
        widest, squares = max(widest, width), squares + float(width) ** 2
    return widest, squares


def _band_factor(matrix: Any, width: int) -> Csr | None:
    """What `_cholesky_rows` takes, or None if the matrix is not positive definite."""
    from scipy.linalg import cholesky_banded

    n = matrix.shape[0]
    band = np.zeros((width + 1, n), matrix.dtype, "F")
    for k in range(width + 1):
        band[width - k, k:] = matrix.diagonal(-k).conj()
    try:
        factor = cholesky_banded(band, overwrite_ab=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    rows = np.add.outer(np.arange(n), np.arange(-width, 1))
    is_inside, starts = rows >= 0, np.cumsum(np.minimum(np.arange(n + 1), width + 1))
    rows = rows[is_inside]
    return Csr(factor.T[is_inside] * factor[-1].take(rows), rows, starts, matrix.shape)


@public
def _cholesky_rows(columns: Csr) -> tuple[Csr, Csr, Vector]:
    """From the columns of U in A = U' inv(diag(U)) U, the rows of L and of L' in A = L L' without
    their diagonal, and the inverse of that."""
    data, places, starts, shape = columns
    n, count = shape[0], starts[-1] - shape[0]
    pivots, ends = empty((n,), np.float64), empty((n + 1,), starts)
    lower = Csr(empty((count,), data), empty((count,), places), empty((n + 1,), starts), shape)
    upper = Csr(empty((count,), data), empty((count,), places), empty((n + 1,), starts), shape)
    for i in range(n):
        ends[i] = 0
        for k in range(starts[i], starts[i + 1]):
            if places[k] == i:
                pivots[i] = 1.0 / math.sqrt(data[k].real)
            else:
                ends[places[k]] += 1
    lower.indptr[0] = upper.indptr[0] = at = 0
    for i in range(n):
        upper.indptr[i + 1], ends[i] = upper.indptr[i] + ends[i], upper.indptr[i]
    for i in range(n):
        for k in range(starts[i], starts[i + 1]):
            j = places[k]
            if j != i:
                entry = data[k] * pivots[j]
                lower.data[at], lower.indices[at] = entry.conjugate(), j
                upper.data[ends[j]], upper.indices[ends[j]] = entry, i
                at, ends[j] = at + 1, ends[j] + 1
        lower.indptr[i + 1] = at
    return lower, upper, pivots


def _dense_inverse(matrix: Array) -> Array | None:
    from scipy.linalg.lapack import dpotrf, dpotri

    factor, fault = dpotrf(matrix)
    if fault:
        return None
    upper = dpotri(factor, overwrite_c=True)[0]
    return upper + np.triu(upper, 1).T


def _superlu(matrix: Any) -> Any:
    """SuperLU's factors of a matrix by rows, or None if it is not positive definite."""
    from scipy.sparse.linalg import splu

    if not (matrix.diagonal().real > 0.0).all():
        return None
    try:
        factors = splu(matrix.T.conj(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:  # exactly singular
        return None
    # Without row exchanges, the pivots have the signs of the eigenvalues.
    is_symmetric = np.array_equal(factors.perm_r, factors.perm_c)
    return factors if is_symmetric and (factors.U.diagonal().real > 0.0).all() else None


def is_narrow(matrix: Any) -> bool:
    """Whether a matrix by rows, or the sum of two such, is free to factorise even in its given
    order. That is far quicker to learn than `factorisation_work`."""
    return _widths(matrix.indices, matrix.indptr)[1] <= 0.5 * _FREE_WORK


def factorisation_work(matrix: Any) -> float:
    """About how many operations `sparse_inverse` takes, beyond those that nobody would notice.
    Infinite if the factors might not fit in memory."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    n = matrix.shape[0]
    place = np.empty(n, np.int32)
    place[reverse_cuthill_mckee(matrix, True)] = np.arange(n)
    filled = np.diff(matrix.indptr) > 0
    first = np.minimum.reduceat(place[matrix.indices], matrix.indptr[:-1][filled])
    widths = np.maximum(place[filled] - first, 0).astype(float)
    if widths.sum() > _LARGEST_ENVELOPE:
        return math.inf
    # Minimum degree beats the envelope where separators are short, as on a plane mesh.
    banded = float(widths @ widths)
    work = np.clip(40.0 * (banded / n) ** 1.5, banded / 5.0, banded)
    return max(work - _FREE_WORK, 0.0)


def incomplete_cholesky(name: str, matrix: Any) -> Operator:
    """No fill, for a matrix by rows with a positive diagonal. A breakdown is met by a heavier
    diagonal, as Manteuffel (1980) proposed."""
    import scipy.sparse

    below, diagonal = scipy.sparse.tril(matrix, -1, "csr"), matrix.diagonal().real
    below.sum_duplicates()
    lower, pivots, extra = below.copy(), diagonal.copy(), 1e-3
    while not interruptibly(_factor_incompletely, csr(lower), pivots):
        lower, pivots, extra = below.copy(), (1.0 + extra) * diagonal, 4.0 * extra
    args, is_complex = (csr(lower), csr(lower.T.conj(False)), pivots), lower.dtype.kind == "c"
    return Operator(name, len(pivots), _solve_triangles, args, True, is_complex=is_complex)


@public
def _factor_incompletely(lower: Csr, pivots: Vector) -> bool:
    """Turn the sorted rows below a diagonal into those of L, where L L' matches the matrix on its
    pattern, and the diagonal into 1 / diag(L). Returns whether every pivot was safely positive."""
    data, columns, starts = lower.data, lower.indices, lower.indptr
    row = np.zeros(len(pivots), data.dtype)
    for i in range(len(pivots)):
        pivot = pivots[i]
        reach = 64 + 8 * (starts[i + 1] - starts[i])  # or one full row would cost n^2
        for k in range(starts[i], starts[i + 1]):
            j, entry = columns[k], data[k]
            for m in range(max(starts[j], starts[j + 1] - reach), starts[j + 1]):
                entry -= data[m].conjugate() * row[columns[m]]
            data[k] = row[j] = entry * pivots[j]
            pivot -= (data[k] * data[k].conjugate()).real
        if not pivot > 1e-6 * pivots[i]:
            return False
        pivots[i] = 1.0 / math.sqrt(pivot)
        for k in range(starts[i], starts[i + 1]):
            row[columns[k]] = 0.0
    return True


@helper(lean=True, spliced=True)
def _substitute_real(triangle: Csr, pivots: Vector, i: int, x: Matrix, out: Matrix) -> None:
    p, given, solved = x.shape[1], pointer(x, np.float64), pointer(out, np.float64)
    data, columns = pointer(triangle.data, np.float64), pointer(triangle.indices, triangle.indices)
    if LANES <= p <= 2 * LANES:  # two registers, which overlap in place of a mask
        first, end, j = np.intp(triangle.indptr[i]), np.intp(triangle.indptr[i + 1]), p - LANES
        near, far = load(given, i * p, LANES), load(given, i * p + j, LANES)
        more_near = more_far = zero()
        for m in range(first, end):
            at = columns[m] * p
            # The sums take turns, so that each waits only for every other term.
            near, more_near = more_near, fma(-data[m], load(solved, at, LANES), near)
            far, more_far = more_far, fma(-data[m], load(solved, at + j, LANES), far)
        store(solved, i * p, LANES, fma(pivots[i], fma(1.0, near, more_near), zero()))
        store(solved, i * p + j, LANES, fma(pivots[i], fma(1.0, far, more_far), zero()))
        return
    for j in range(0, p, LANES):
        row = load(given, i * p + j, p - j)
        for k in range(triangle.indptr[i], triangle.indptr[i + 1]):
            row = fma(-data[k], load(solved, columns[k] * p + j, p - j), row)
        store(solved, i * p + j, p - j, fma(pivots[i], row, zero()))


@helper(lean=True, spliced=True)
def _solved_lanes(x: Matrix, i: int, j: int, known: Any, pivot: float) -> Any:
    p, given = x.shape[1] >> 1, pointer(x, np.float64)
    real = fma(-1.0, known[0], load(given, 2 * p * i + j, p - j))
    imaginary = fma(-1.0, known[1], load(given, 2 * p * i + p + j, p - j))
    return fma(pivot, real, zero()), fma(pivot, imaginary, zero())


@helper(lean=True)
def _substitute_split(triangle: Csr, pivots: Vector, i: int, x: Matrix, out: Matrix) -> None:
    for j in range(0, x.shape[1] >> 1, 2 * LANES):
        near, far = row_product(triangle, i, out, j)
        near = _solved_lanes(x, i, j, near, pivots[i])
        far = _solved_lanes(x, i, j + LANES, far, pivots[i])
        put_lanes(out, i, j, near)
        put_lanes(out, i, j + LANES, far)


@generic(lean=True)
def _substitute(triangle: Any, pivots: Any, i: Any, x: Any, out: Any) -> Any:
    one_row = _substitute_split if triangle[0].dtype == types.complex128 else _substitute_real
    return lambda triangle, pivots, i, x, out: one_row(triangle, pivots, i, x, out)


@public(lean=True)
def _solve_triangles(x: Matrix, solution: Matrix, lower: Csr, upper: Csr, pivots: Vector) -> None:
    for i in range(len(x)):
        _substitute(lower, pivots, i, x, solution)
    for i in range(len(x) - 1, -1, -1):
        _substitute(upper, pivots, i, solution, solution)


@public
def _solve_reordered(
    x: Matrix, solution: Matrix, lower: Csr, upper: Csr, pivots: Vector, places: Indices
) -> None:
    """`_solve_triangles`, for factors in which row i stands at places[i]."""
    moved = scratch(x.shape, x)
    for i in range(len(x)):
        for j in range(x.shape[1]):
            moved[places[i], j] = x[i, j]
    _solve_triangles(moved, moved, lower, upper, pivots)
    for i in range(len(x)):
        for j in range(x.shape[1]):
            solution[i, j] = moved[places[i], j]
