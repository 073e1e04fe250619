"""Refines an invariant subspace of a dense symmetric matrix by Newton's method.

Section IV of Hüper and Trumpf, "Newton-like methods for numerical optimization on manifolds".
"""

from typing import NamedTuple

import numpy as np

from rgeo._eigen.tall_blocks import copy_columns
from rgeo._native.interrupts import heed_interrupts_at
from rgeo._native.jit import linked, public
from rgeo._native.memory import empty
from rgeo._numerics.annotations import EPS, Array, Matrix, Vector
from rgeo._numerics.arguments import fail, shaped
from rgeo._numerics.factorizations import eigh, orthonormalize, symmetrize
from rgeo._numerics.products import add_product, adjoint, gram, product
from rgeo._numerics.vectors import combine, copy, fill, largest, length

__all__ = ["Subspace", "refine"]


class Subspace(NamedTuple):
    """Ritz `values` (ascending) and orthonormal `vectors` X, the `residual` |A X - X diag(values)|
    over |A| in Frobenius norms, whether that meets the tolerance, and the steps taken."""

    values: Array
    vectors: Array
    residual: float
    success: bool
    nit: int


@public
def refine(a: Array, x0: Array, tol: float = 1e-14, max_iter: int = 20) -> Subspace:
    """The invariant subspace of the real symmetric (n, n) array `a` near the span of x0, (n, k).

    With Q = [X, Y] orthogonal and N = Q'AQ, a step solves Z N22 - N11 Z = N12 and moves to the span
    of X - Y Z'. It costs O(n^3). Convergence is cubic but local: the subspace may lie anywhere in
    the spectrum, and a far start leads to an arbitrary one. `rgeo.eigenspace` finds the extreme.
    """
    n, k = len(a), x0.shape[-1]
    values, x = empty((k,), np.float64), empty((n, k), np.float64)
    square, start = shaped(a, (n, n), np.float64, "a"), shaped(x0, (n, k), np.float64, "x0")
    if not (tol >= 0.0 and max_iter >= 0):
        fail("tol and max_iter must be zero or more, not {} and {}", (tol, max_iter))
    _check(square, start)
    copy(start, x)
    nit, residual = 0, _rayleigh_ritz(square, x, values)
    while residual > tol and nit < max_iter and k < n:
        _newton_step(square, x, values)
        nit, residual = nit + 1, _rayleigh_ritz(square, x, values)
    return Subspace(values, x, residual, residual <= tol, nit)


@linked
def _check(a: Matrix, x0: Matrix) -> None:
    n, k = x0.shape
    if not 1 <= k <= n:
        fail("x0 has shape {} but must have from 1 to {} columns", (x0.shape, n))
    if not largest(a) < np.inf:
        fail("a holds NaN or infinity", ())
    if not largest(x0) < np.inf:
        fail("x0 holds NaN or infinity", ())
    skew, frame, triangle = empty(a.shape, a), empty(x0.shape, a), empty((k, k), a)
    adjoint(a, skew)
    combine(1.0, skew, -1.0, a, skew)
    if largest(skew) > 1e-10 * largest(a):
        fail("a is not symmetric", ())
    copy(x0, frame)
    orthonormalize(frame)
    gram(x0, frame, triangle)
    for j in range(k):
        if not triangle[j, j] > 1e-13 * largest(triangle[j]):
            fail("column {} of x0 depends on those before it", (j,))


@linked
def _diagonalize(a: Matrix, x: Matrix, values: Vector, a_x: Matrix) -> None:
    """Turn the orthonormal x within its span, so that x'Ax = diag(values)."""
    heed_interrupts_at(0, a.size)
    k = x.shape[1]
    given, image = empty(x.shape, x), empty(x.shape, x)
    form, turn = empty((k, k), x), empty((k, k), x)
    copy(x, given)
    product(a, given, image)
    gram(given, image, form)
    symmetrize(form)
    eigh(form, values, turn)
    product(given, turn, x)
    product(image, turn, a_x)


@linked
def _rayleigh_ritz(a: Matrix, x: Matrix, values: Vector) -> float:
    """Make x the Ritz vectors of its span. Returns the relative residual."""
    residual = empty(x.shape, x)
    orthonormalize(x)
    _diagonalize(a, x, values, residual)
    for i in range(len(x)):
        for j in range(len(values)):
            residual[i, j] -= x[i, j] * values[j]
    return length(residual) / length(a) if length(a) > 0.0 else 0.0


@linked
def _newton_step(a: Matrix, x: Matrix, values: Vector) -> None:
    """With N11 and N22 both diagonal, Sylvester's equation is a division for each entry."""
    n, k = x.shape
    q, y, a_y = empty((n, n), x), empty((n, n - k), x), empty((n, n - k), x)
    others, z = empty((n - k,), x), empty((n - k, k), x)
    fill(q, 0.0)
    copy_columns(x, 0, q, 0, k)
    orthonormalize(q)  # which completes the basis
    copy_columns(q, k, y, 0, n - k)
    _diagonalize(a, y, others, a_y)
    gram(a_y, x, z)
    rounding = 8.0 * EPS * length(a)
    for i in range(n - k):
        for j in range(k):
            gap = others[i] - values[j]
            if abs(gap) > rounding:
                z[i, j] /= gap
            else:  # no step within a multiple eigenvalue, and half a right angle if they couple
                z[i, j] = np.sign(z[i, j]) if abs(z[i, j]) > rounding else 0.0
    add_product(1.0, x, -1.0, y, z, x)
