"""Real or complex (m, n) matrices of rank k, held as factors. ' is the adjoint.

A point is `Factors(u, s, v)` and stands for u s v', where u is (m, k) and v is (n, k), both with
orthonormal columns, and s is (k, k) and invertible. A tangent is three arrays (a, c, b) of the same
shapes, with u'a = 0 and v'b = 0, and stands for a v' + u c v' + u b'. The metric is that
of those matrices. Euclidean derivatives are (m, n) matrices, sparse or dense. A residual's
`jac` and `vjp`, however, give tangents.

Formulas follow Vandereycken, "Low-rank matrix completion by Riemannian optimization" (2013).
"""

import functools
import math
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.manifold_methods import deliver
from rgeo._bundle.options import field, size
from rgeo._bundle.traits import factored
from rgeo._geometry import frames, low_rank
from rgeo._geometry.nearest_points import require_finite
from rgeo._native.jit import generic, helper, public
from rgeo._native.layouts import WRONG_SHAPE, Factors
from rgeo._native.memory import empty
from rgeo._numerics.annotations import Array, Point
from rgeo._numerics.arguments import (
    SINGULAR_VALUES,
    WHOLE_MATRIX,
    PartOf,
    coordinates,
    fail,
    like,
    point_check,
    shaped,
)
from rgeo._numerics.factorizations import svd
from rgeo._numerics.products import add_product
from rgeo._numerics.vectors import fill_gaussian, normalize, tree_dot

__all__ = [
    "Factors",
    "from_coordinates",
    "inner",
    "manifold",
    "nearest",
    "norm",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "riemannian_gradient",
    "riemannian_hessian",
    "tangent_factors",
    "to_coordinates",
    "transport",
]

_BAD_RANK = "the rank k = {} must be from 1 to the smaller of m = {} and n = {}"
_matrix = point_check(2)


def _require_three_matrices(kind: Any, name: str) -> None:
    if isinstance(kind, types.Array):
        raise TypingError(WHOLE_MATRIX.format(name))
    if not (isinstance(kind, types.BaseTuple) and len(kind) == 3):
        raise TypingError(f"{name} must be a tuple of three arrays, not {kind}")
    if getattr(kind[1], "ndim", 0) == 1:
        raise TypingError(SINGULAR_VALUES.format("s"))


@generic
def _point(x: Any) -> Any:
    _require_three_matrices(x, "x")

    is_complex = any(isinstance(getattr(part, "dtype", None), types.Complex) for part in x)
    dtype = np.complex128 if is_complex else np.float64

    def check(x: Point) -> Factors:
        m, n, k = len(x[0]), len(x[2]), len(x[1])
        if not 1 <= k <= min(m, n):
            fail("x has factors of shapes {}, {} and {}", (x[0].shape, x[1].shape, x[2].shape))
        u, s = shaped(x[0], (m, k), dtype, "x[0]"), shaped(x[1], (k, k), dtype, "x[1]")
        return Factors(u, s, shaped(x[2], (n, k), dtype, "x[2]"))

    return check


@generic
def _like(x: Any, u: Any, name: Any) -> Any:
    _require_three_matrices(u, "a tangent or point")
    return lambda x, u, name: Factors(
        like(x.u, u[0], PartOf(name, 0)),
        like(x.s, u[1], PartOf(name, 1)),
        like(x.v, u[2], PartOf(name, 2)),
    )


@helper
def _check_matrix(x: Factors, z: Any, name: str) -> None:
    if z.shape != (len(x.u), len(x.v)):
        fail(WRONG_SHAPE, (name, z.shape, (len(x.u), len(x.v))))


@public
def inner(x: Point, u: Point, v: Point) -> float:
    """The Euclidean inner product of the matrices that the tangents stand for."""
    x = _point(x)
    return tree_dot(_like(x, u, "u"), _like(x, v, "v"))


@public
def norm(x: Point, u: Point) -> float:
    """The Frobenius norm of the matrix that the tangent stands for."""
    return math.sqrt(inner(x, u, u))


@public
def project(x: Point, u: Point, out: Point = None) -> Point:
    """Three arrays made a tangent: ((I - u u') a, c, (I - v v') b). To project a whole matrix, use
    `riemannian_gradient`."""
    x = _point(x)
    tangent = low_rank.new_factors(x)
    low_rank.project(x, _like(x, u, "u"), tangent)
    return deliver(tangent, out)


@public
def retract(x: Point, u: Point, out: Point = None) -> Point:
    """The matrix of rank k nearest to x + u, in the bases nearest to those of x."""
    x = _point(x)
    y = low_rank.new_factors(x)
    low_rank.retract(x, _like(x, u, "u"), y)
    return deliver(y, out)


@public
def transport(x: Point, y: Point, u: Point, out: Point = None) -> Point:
    """The matrix that u stands for at x, projected to the tangent space at y."""
    x = _point(x)
    moved = low_rank.new_factors(x)
    low_rank.transport(x, _like(x, y, "y"), _like(x, u, "u"), moved)
    return deliver(moved, out)


@public
def riemannian_gradient(x: Point, egrad: Any, out: Point = None) -> Point:
    """The projection of an (m, n) array or `linalg.Csr` to the tangent space."""
    x = _point(x)
    _check_matrix(x, egrad, "egrad")
    grad = low_rank.new_factors(x)
    low_rank.project_matrix(x, egrad, grad)
    return deliver(grad, out)


@public
def riemannian_hessian(x: Point, egrad: Any, ehess: Any, u: Point, out: Point = None) -> Point:
    """The projection of ehess, the Euclidean Hessian applied to u, plus the curvature's term."""
    x = _point(x)
    _check_matrix(x, egrad, "egrad")
    _check_matrix(x, ehess, "ehess")
    result = low_rank.new_factors(x)
    low_rank.project_matrix(x, ehess, result)
    low_rank.add_curvature(x, egrad, _like(x, u, "u"), result)
    return deliver(result, out)


@public
def tangent_factors(x: Point, u: Point) -> tuple[Array, Array]:
    """Arrays `left` (m, 2 k) and `right` (n, 2 k) such that u stands for left right'."""
    x = _point(x)
    u, first = _like(x, u, "u"), empty(x.u.shape, x.u)
    add_product(1.0, u.u, 1.0, x.u, u.s, first)
    return np.hstack((first, x.u)), np.hstack((x.v, u.v))


@public
def to_coordinates(x: Point, u: Point, out: Array | None = None) -> Array:
    """The coordinates of the tangent u in an orthonormal basis."""
    x = _point(x)
    c = empty((low_rank.dim(x),), np.float64)
    low_rank.to_coordinates(x, _like(x, u, "u"), c)
    return deliver(c, out)


@public
def from_coordinates(x: Point, c: Array, out: Point = None) -> Point:
    """The tangent with the coordinates c."""
    x = _point(x)
    u = low_rank.new_factors(x)
    low_rank.from_coordinates(x, coordinates(c, low_rank.dim(x), None), u)
    return deliver(u, out)


@generic
def _factors_of(x: Any, k: Any) -> Any:
    def of_matrix(x: Array, k: int) -> Factors:
        (m, n), least = x.shape, min(x.shape[0], x.shape[1])
        if not 1 <= k <= least:
            fail(_BAD_RANK, (k, m, n))
        a = require_finite(_matrix(x))
        left, values, right = empty((m, least), a), np.empty(least), empty((least, n), a)
        svd(a, left, values, right)
        s = np.diag(values[:k]).astype(a.dtype)
        return Factors(left[:, :k].copy(), s, np.conjugate(right[:k]).T.copy())

    if not isinstance(x, types.Array):
        return lambda x, k: _point(x)
    if x.ndim != 2 or not isinstance(k, types.Integer):
        raise TypingError("x must be three factors, or else a matrix that comes with the rank k")
    return of_matrix


@public
def nearest(x: Any, k: int | None = None, out: Point = None) -> Point:
    """For any three factors, the same matrix in the nearest orthonormal bases. For a whole matrix,
    its SVD cut to the rank k. Singular values of zero are raised to just above that."""
    given = _factors_of(x, k)
    for part in (given.u, given.s, given.v):
        require_finite(part)
    y = low_rank.new_factors(given)
    low_rank.nearest(given, y)
    return deliver(y, out)


@public
def random_point(
    rng: np.random.Generator, m: int, n: int, k: int, out: Point = None, dtype: Any = np.float64
) -> Point:
    """Uniformly distributed bases, and singular values between 1 and 2."""
    if not 1 <= k <= min(m, n):
        fail(_BAD_RANK, (k, m, n))
    u, v = frames.random_point(rng, m, k, dtype), frames.random_point(rng, n, k, dtype)
    return deliver(
        Factors(u, frames.random_point(rng, k, k, dtype) * (1.0 + rng.random(k)), v), out
    )


@public
def random_tangent(rng: np.random.Generator, x: Point, out: Point = None) -> Point:
    """A uniformly distributed tangent of length 1."""
    x = _point(x)
    c = empty((low_rank.dim(x),), np.float64)
    fill_gaussian(rng, c)
    normalize(c)
    return from_coordinates(x, c, out)


@constructor
def manifold(m: int, n: int, k: int, *, dtype: Any = np.float64) -> Manifold:
    """The (m, n) matrices of rank k.

    dtype : `np.float64` or `np.complex128`.
    """
    m, n, k, dtype = size("m", m), size("n", n), size("k", k), field(dtype)
    if k > min(m, n):
        raise ValueError(f"no matrix of shape ({m}, {n}) has rank k = {k}")
    matrices = Manifold(
        Factors((m, k), (k, k), (n, k)),
        (m + n - k) * k * dtype.itemsize // 8,
        project=low_rank.project,
        retract=low_rank.retract,
        transport=low_rank.transport,
        riemannian_gradient=low_rank.gradient,
        riemannian_hessian=low_rank.hessian,
        contains=low_rank.has_full_rank,
        to_coordinates=low_rank.to_coordinates,
        from_coordinates=low_rank.from_coordinates,
        nearest=low_rank.nearest,
        random_point=functools.partial(random_point, m=m, n=n, k=k, dtype=dtype),
        dtype=dtype,
        name=f"fixed_rank({m}, {n}, {k})",
        requirement="be (u, s, v), with orthonormal columns in u and v and an invertible s",
    )
    return factored(matrices, functools.partial(nearest, k=k))
