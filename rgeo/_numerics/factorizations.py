"""Factorisations and functions of small or thin clean matrices, real or complex.

Nothing here checks a shape. A matrix that is not finite gives NaN, never an exception, so that a
solver can reject the step that made it. ' is the adjoint.
"""

import math

import numpy as np

from rgeo._native.blas import check_blas
from rgeo._native.interrupts import heed_interrupts_at
from rgeo._native.jit import helper, linked
from rgeo._native.memory import viewed
from rgeo._native.scratch import STACK_BYTES, scratch, square_scratch
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.products import add_product, gram, product, row_block
from rgeo._numerics.vectors import copy, fill, largest, length, scale


@helper(lean=True)
def symmetrize(a: Array) -> None:
    """a = (a + a') / 2."""
    for i in range(len(a)):
        a[i, i] = a[i, i].real
        for j in range(i):
            mean = 0.5 * (a[i, j] + a[j, i].conjugate())
            a[i, j], a[j, i] = mean, mean.conjugate()


@linked(lean=True)
def antisymmetrize(a: Array) -> None:
    """a = (a - a') / 2."""
    for i in range(len(a)):
        for j in range(i + 1):
            half = 0.5 * (a[i, j] - a[j, i].conjugate())
            a[j, i], a[i, j] = -half.conjugate(), half


@linked(lean=True)
def add_identity(a: Array, weight: complex) -> None:
    for i in range(min(a.shape[0], a.shape[1])):
        a[i, i] += weight


@helper(lean=True)
def set_identity(a: Array) -> None:
    fill(a, 0.0)
    add_identity(a, 1.0)


@linked(lean=True, sums=True)
def inverse_cholesky(a: Array, out: Array) -> float:
    """The upper triangular `out` with out' a out = I, from the lower triangle of `a`, which is
    destroyed. Returns the mean of a[j, j] inv(a)[j, j]: 1 for a diagonal matrix, about the
    condition number after scaling otherwise, and infinity unless `a` is positive definite."""
    n, condition = len(a), 0.0
    for i in range(n):
        heed_interrupts_at(i, n * n)
        # Row i of L, where a = L L'. The diagonal of `a` is kept; that of `out` holds 1 / L.
        pivot = a[i, i].real
        for j in range(i):
            entry = a[i, j]
            for k in range(np.uintp(j)):  # unsigned, so that the loop vectorises
                entry -= a[i, k] * a[j, k].conjugate()
            entry *= out[j, j].real
            a[i, j] = entry
            pivot -= (entry * entry.conjugate()).real
        if not 1e-290 < pivot < 1e290:
            return np.inf
        out[i, i] = 1.0 / math.sqrt(pivot)
    for j in range(n):
        squares = out[j, j].real * out[j, j].real
        for i in range(j + 1, n):
            entry = a[i, j].conjugate() * out[j, j]
            for k in range(np.uintp(j + 1), np.uintp(i)):
                entry += a[i, k].conjugate() * out[j, k]
            out[j, i], out[i, j] = -entry * out[i, i].real, 0.0
            squares += (out[j, i] * out[j, i].conjugate()).real
        condition += squares * a[j, j].real
    return condition / max(n, 1)


@linked
def _householder_frame(a: Array) -> None:
    top = largest(a)
    if not top < np.inf:
        fill(a, np.nan)
        return
    check_blas()
    q, r = np.linalg.qr(a / top if top > 0.0 else a)
    for j in range(a.shape[1]):
        phase = r[j, j] / abs(r[j, j]) if r[j, j] != 0.0 else 1.0
        for i in range(len(a)):
            a[i, j] = q[i, j] * phase


@linked
def multiply_in_place(a: Array, square: Array) -> None:
    """a = a square, through a slice of rows at a time."""
    n, p = a.shape
    rows = STACK_BYTES // (a.itemsize * p) & -8  # whole tiles of a product
    rows = rows if rows > 8 else 64
    draft = scratch((min(rows, n), p), a)
    for start in range(0, n, rows):
        part = row_block(a, start, min(rows, n - start))
        before = viewed(draft, part.shape, draft)
        copy(part, before)
        product(before, square, part)


@linked
def orthonormalize(a: Array) -> None:
    """Replace a by the Q of a = Q R, where R has a positive diagonal.

    One Cholesky pass loses orthogonality in proportion to the condition number of a'a, a second
    restores it, and Householder's method takes the blocks that are too ill-conditioned for that.
    """
    p = a.shape[1]
    square, inverse = square_scratch(a), square_scratch(a)
    for _ in range(2):
        gram(a, a, square)
        condition = inverse_cholesky(square, inverse)
        if not condition * p < 1e10:
            _householder_frame(a)
            return
        multiply_in_place(a, inverse)
        if (condition - 1.0) * p <= 4.0:
            return


@linked
def svd(a: Array, left: Array, values: Vector, right: Array) -> None:
    """The thin factors of a = left diag(values) right, with the values falling."""
    if not largest(a) < np.inf:
        fill(left, np.nan)
        fill(values, np.nan)
        fill(right, np.nan)
        return
    check_blas()
    u, s, vh = np.linalg.svd(a, full_matrices=False)
    for k in range(len(s)):
        values[k] = s[k]
        for i in range(len(left)):
            left[i, k] = u[i, k]
        for j in range(right.shape[1]):
            right[k, j] = vh[k, j]


@linked
def eigh(a: Array, values: Vector, vectors: Array) -> None:
    """a = vectors diag(values) vectors' for a Hermitian `a`, with the values rising."""
    if not largest(a) < np.inf:
        fill(values, np.nan)
        fill(vectors, np.nan)
        return
    check_blas()
    w, v = np.linalg.eigh(a)
    for i in range(len(w)):
        values[i] = w[i]
        for j in range(len(w)):
            vectors[i, j] = v[i, j]


@linked
def determinant_phase(a: Array) -> complex:
    """The determinant over its modulus, or 0, for a square matrix that is nearly unitary."""
    n, work, phase = len(a), scratch(a.shape, a), 1.0
    copy(a, work)
    exchanges = _eliminate(work, viewed(work, (n, 0), work))
    for k in range(n):
        phase *= work[k, k] / abs(work[k, k]) if work[k, k] != 0.0 else 0.0
    return -phase if exchanges & 1 else phase


@helper
def determinant_sign(a: Array) -> float:
    """The sign of its real part."""
    return np.sign(determinant_phase(a).real)


@linked(lean=True)
def scale_columns(a: Array, weights: Vector, out: Array) -> None:
    for i in range(len(a)):
        for j in range(a.shape[1]):
            out[i, j] = a[i, j] * weights[j]


@linked
def polar(a: Array) -> None:
    """Replace a by the nearest matrix with orthonormal columns."""
    p, given = a.shape[1], scratch(a.shape, a)
    triangle, left, right = square_scratch(a), square_scratch(a), square_scratch(a)
    copy(a, given)
    orthonormalize(a)
    gram(a, given, triangle)
    svd(triangle, left, scratch((p,), np.float64), right)
    product(left, right, triangle)
    multiply_in_place(a, triangle)


@linked(lean=True)
def _eliminate(a: Array, b: Array) -> int:
    """Make `a` upper triangular by row operations that `b` shares. Returns the row exchanges."""
    (n, m), exchanges = b.shape, 0
    for k in range(n):
        heed_interrupts_at(k, n * n)
        best = k
        for i in range(k + 1, n):
            if abs(a[i, k]) > abs(a[best, k]):
                best = i
        exchanges += best != k
        for j in range(n):
            a[k, j], a[best, j] = a[best, j], a[k, j]
        for j in range(m):
            b[k, j], b[best, j] = b[best, j], b[k, j]
        for i in range(k + 1, n if a[k, k] != 0.0 else 0):
            factor = a[i, k] / a[k, k]
            for j in range(k + 1, n):
                a[i, j] -= factor * a[k, j]
            for j in range(m):
                b[i, j] -= factor * b[k, j]
    return exchanges


@linked(lean=True)
def solve_in_place(a: Array, b: Array) -> None:
    """b = inv(a) b, or NaN if `a` is singular. `a` is destroyed."""
    n, m = b.shape
    _eliminate(a, b)
    for k in range(n - 1, -1, -1):
        if a[k, k] == 0.0:
            fill(b, np.nan)
            return
        for i in range(k + 1, n):
            for j in range(m):
                b[k, j] -= a[k, i] * b[i, j]
        for j in range(m):
            b[k, j] /= a[k, k]


@helper
def invert(a: Array, out: Array) -> None:
    """out = inv(a)."""
    work = scratch(a.shape, a)
    copy(a, work)
    set_identity(out)
    solve_in_place(work, out)


@linked
def exp_skew(w: Array, out: Array) -> None:
    """The exponential of a skew matrix, by scaling, Taylor's series and squaring."""
    size = length(w)
    if not size < np.inf:
        fill(out, np.nan)
        return
    squarings = max(math.frexp(size)[1] + 1, 0)
    small, other = scratch(w.shape, w), scratch(w.shape, w)
    scale(math.ldexp(1.0, -squarings), w, small)
    size, terms, last_term = math.ldexp(size, -squarings), 0, 1.0
    while last_term > 1e-17:
        terms += 1
        last_term *= size / terms
    set_identity(out)
    for k in range(terms, 0, -1):
        add_product(0.0, out, 1.0 / k, small, out, other)
        add_identity(other, 1.0)
        copy(other, out)
    for k in range(1, squarings + 1):
        product(out, out, other)
        copy(other, out)
        if k % 16 == 0 or k == squarings:  # each squaring doubles the distance from the group
            orthonormalize(out)
