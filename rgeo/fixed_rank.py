"""Real (m, n) matrices of rank k, held as factors and never multiplied out.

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

from rgeo._bundle.ambient_forms import noted_matrix
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.manifold_methods import deliver
from rgeo._bundle.options import size
from rgeo._geometry import frames
from rgeo._geometry.complement import from_complement, to_complement
from rgeo._native.jit import generic, helper, linked, public
from rgeo._native.layouts import WRONG_SHAPE, Factors
from rgeo._native.memory import address_of, array_at, empty
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array, Point
from rgeo._numerics.arguments import (
    SINGULAR_VALUES,
    WHOLE_MATRIX,
    PartOf,
    coordinates,
    fail,
    like,
    shaped,
)
from rgeo._numerics.factorizations import invert, orthonormalize, polar, scale_columns, svd
from rgeo._numerics.matmul import matmul
from rgeo._numerics.products import add_product, adjoint, gram, product, row_block
from rgeo._numerics.vectors import copy, fill, fill_gaussian, largest, normalize, tree_dot

__all__ = [
    "Factors",
    "from_coordinates",
    "inner",
    "manifold",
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

    def check(x: Point) -> Factors:
        m, n, k = len(x[0]), len(x[2]), len(x[1])
        if not 1 <= k <= min(m, n):
            fail("x has factors of shapes {}, {} and {}", (x[0].shape, x[1].shape, x[2].shape))
        u, s = shaped(x[0], (m, k), np.float64, "x[0]"), shaped(x[1], (k, k), np.float64, "x[1]")
        return Factors(u, s, shaped(x[2], (n, k), np.float64, "x[2]"))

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
def _new(x: Factors) -> Factors:
    return Factors(empty(x.u.shape, x.u), empty(x.s.shape, x.s), empty(x.v.shape, x.v))


@helper
def _remove(basis: Array, block: Array, out: Array) -> None:
    """out = (I - basis basis') block."""
    along = square_scratch(basis)
    gram(basis, block, along)
    add_product(1.0, block, -1.0, basis, along, out)


@public
def _project(x: Factors, u: Factors, out: Factors) -> None:
    _remove(x.u, u.u, out.u)
    copy(u.s, out.s)
    _remove(x.v, u.v, out.v)


@helper
def _finish_projection(x: Factors, out: Factors) -> None:
    """Turn z v and z'u, held in out.u and out.v, into the projection of the matrix z."""
    gram(x.u, out.u, out.s)
    add_product(1.0, out.u, -1.0, x.u, out.s, out.u)
    _remove(x.v, out.v, out.v)


@helper
def _project_matrix(x: Factors, z: Any, out: Factors) -> None:
    matmul(z, x.v, out.u)
    matmul(z.T, x.u, out.v)
    _finish_projection(x, out)


@helper
def _add_curvature(x: Factors, z: Any, u: Factors, out: Factors) -> None:
    """Add (I - u u') z b inv(s)' and (I - v v') z'a inv(s), for the tangent (a, c, b)."""
    inverse, turned = square_scratch(x.s), square_scratch(x.s)
    invert(x.s, inverse)
    adjoint(inverse, turned)
    left, right = scratch(x.u.shape, x.u), scratch(x.v.shape, x.v)
    matmul(z, u.v, left)
    matmul(z.T, u.u, right)
    _remove(x.u, left, left)
    _remove(x.v, right, right)
    add_product(1.0, out.u, 1.0, left, turned, out.u)
    add_product(1.0, out.v, 1.0, right, inverse, out.v)


@helper
def _check_matrix(x: Factors, z: Any, name: str) -> None:
    if z.shape != (len(x.u), len(x.v)):
        fail(WRONG_SHAPE, (name, z.shape, (len(x.u), len(x.v))))


@public
def _gradient(x: Factors, egrad: Factors, out: Factors) -> None:
    _project_matrix(x, noted_matrix(egrad), out)


@public
def _hessian(x: Factors, egrad: Factors, ehess: Factors, u: Factors, out: Factors) -> None:
    _project_matrix(x, noted_matrix(ehess), out)
    _add_curvature(x, noted_matrix(egrad), u, out)


@linked
def _new_basis(old: Array, extra: Array, vectors: Array, turn: Array, out: Array) -> None:
    """The basis of the span of [old extra] vectors that lies nearest to `old`, and the turn that
    takes the singular vectors to it."""
    k, weights = len(turn), square_scratch(old)
    adjoint(row_block(vectors, 0, k), turn)
    polar(turn)
    product(row_block(vectors, 0, k), turn, weights)
    product(old, weights, out)
    product(row_block(vectors, k, k), turn, weights)
    add_product(1.0, out, 1.0, extra, weights, out)
    orthonormalize(out)


@public
def _retract(x: Factors, u: Factors, out: Factors) -> None:
    k, extra = len(x.s), _new(x)
    left, right = square_scratch(x.s), square_scratch(x.s)
    for basis, block, triangle in ((extra.u, u.u, left), (extra.v, u.v, right)):
        copy(block, basis)
        orthonormalize(basis)
        gram(basis, block, triangle)
    # x + u = [x.u extra.u] core [x.v extra.v]'
    core, values = np.zeros((2 * k, 2 * k)), np.empty(2 * k)
    for i in range(k):
        for j in range(k):
            core[i, j], core[k + i, j], core[i, k + j] = (
                x.s[i, j] + u.s[i, j],
                left[i, j],
                right[j, i],
            )
    singular_left, singular_right = np.empty_like(core), np.empty_like(core)
    svd(core, singular_left, values, singular_right)
    _new_basis(x.u, extra.u, singular_left[:, :k].copy(), left, out.u)
    _new_basis(x.v, extra.v, singular_right[:k].T.copy(), right, out.v)
    adjoint(left, extra.s)
    scale_columns(extra.s, values, extra.s)
    product(extra.s, right, out.s)


@helper
def _apply_tangent(
    basis: Array, core: Array, own: Array, along: Array, across: Array, out: Array
) -> None:
    """out = (basis core + own) along + basis across."""
    add_product(1.0, across, 1.0, core, along, across)
    product(own, along, out)
    add_product(1.0, out, 1.0, basis, across, out)


@public
def _transport(x: Factors, y: Factors, u: Factors, out: Factors) -> None:
    along, across, turned = square_scratch(x.s), square_scratch(x.s), square_scratch(x.s)
    gram(x.v, y.v, along)
    gram(u.v, y.v, across)
    _apply_tangent(x.u, u.s, u.u, along, across, out.u)
    gram(x.u, y.u, along)
    gram(u.u, y.u, across)
    adjoint(u.s, turned)
    _apply_tangent(x.v, turned, u.v, along, across, out.v)
    _finish_projection(y, out)


@helper
def _dim(x: Factors) -> int:
    return (len(x.u) + len(x.v) - len(x.s)) * len(x.s)


@helper
def _split(x: Factors, c: Array) -> Factors:
    """Views of coordinates as the three blocks that they belong to."""
    (m, k), n, start = x.u.shape, len(x.v), address_of(c)
    left, core = array_at(start, (m - k, k), c), array_at(start + 8 * (m - k) * k, (k, k), c)
    return Factors(left, core, array_at(start + 8 * m * k, (n - k, k), c))


@public
def _to_coordinates(x: Factors, u: Factors, out: Array) -> None:
    blocks, along = _split(x, out), square_scratch(x.s)
    copy(u.s, blocks.s)
    for basis, block, target in ((x.u, u.u, blocks.u), (x.v, u.v, blocks.v)):
        gram(basis, block, along)
        to_complement(basis, block, along, target)


@public
def _from_coordinates(x: Factors, c: Array, out: Factors) -> None:
    blocks, along = _split(x, c), square_scratch(x.s)
    copy(blocks.s, out.s)
    for basis, block, target in ((x.u, blocks.u, out.u), (x.v, blocks.v, out.v)):
        fill(along, 0.0)
        from_complement(basis, along, block, target)


@public
def _has_full_rank(x: Factors) -> bool:
    inverse = square_scratch(x.s)
    invert(x.s, inverse)
    return largest(inverse) * largest(x.s) < 1e15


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
    tangent = _new(x)
    _project(x, _like(x, u, "u"), tangent)
    return deliver(tangent, out)


@public
def retract(x: Point, u: Point, out: Point = None) -> Point:
    """The matrix of rank k nearest to x + u, in the bases nearest to those of x."""
    x = _point(x)
    y = _new(x)
    _retract(x, _like(x, u, "u"), y)
    return deliver(y, out)


@public
def transport(x: Point, y: Point, u: Point, out: Point = None) -> Point:
    """The matrix that u stands for at x, projected to the tangent space at y."""
    x = _point(x)
    moved = _new(x)
    _transport(x, _like(x, y, "y"), _like(x, u, "u"), moved)
    return deliver(moved, out)


@public
def riemannian_gradient(x: Point, egrad: Any, out: Point = None) -> Point:
    """The projection of an (m, n) array or `linalg.Csr` to the tangent space."""
    x = _point(x)
    _check_matrix(x, egrad, "egrad")
    grad = _new(x)
    _project_matrix(x, egrad, grad)
    return deliver(grad, out)


@public
def riemannian_hessian(x: Point, egrad: Any, ehess: Any, u: Point, out: Point = None) -> Point:
    """The projection of ehess, the Euclidean Hessian applied to u, plus the curvature's term."""
    x = _point(x)
    _check_matrix(x, egrad, "egrad")
    _check_matrix(x, ehess, "ehess")
    result = _new(x)
    _project_matrix(x, ehess, result)
    _add_curvature(x, egrad, _like(x, u, "u"), result)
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
    c = empty((_dim(x),), np.float64)
    _to_coordinates(x, _like(x, u, "u"), c)
    return deliver(c, out)


@public
def from_coordinates(x: Point, c: Array, out: Point = None) -> Point:
    """The tangent with the coordinates c."""
    x = _point(x)
    u = _new(x)
    _from_coordinates(x, coordinates(c, _dim(x), None), u)
    return deliver(u, out)


@public
def random_point(rng: np.random.Generator, m: int, n: int, k: int, out: Point = None) -> Point:
    """Uniformly distributed bases, and singular values between 1 and 2."""
    if not 1 <= k <= min(m, n):
        fail("the rank k = {} must be from 1 to the smaller of m = {} and n = {}", (k, m, n))
    u, v = frames.random_point(rng, m, k), frames.random_point(rng, n, k)
    return deliver(Factors(u, frames.random_point(rng, k, k) * (1.0 + rng.random(k)), v), out)


@public
def random_tangent(rng: np.random.Generator, x: Point, out: Point = None) -> Point:
    """A uniformly distributed tangent of length 1."""
    x = _point(x)
    c = empty((_dim(x),), np.float64)
    fill_gaussian(rng, c)
    normalize(c)
    return from_coordinates(x, c, out)


@constructor
def manifold(m: int, n: int, k: int) -> Manifold:
    """The real (m, n) matrices of rank k."""
    m, n, k = size("m", m), size("n", n), size("k", k)
    if k > min(m, n):
        raise ValueError(f"no matrix of shape ({m}, {n}) has rank k = {k}")
    return Manifold(
        Factors((m, k), (k, k), (n, k)),
        (m + n - k) * k,
        project=_project,
        retract=_retract,
        transport=_transport,
        riemannian_gradient=_gradient,
        riemannian_hessian=_hessian,
        contains=_has_full_rank,
        to_coordinates=_to_coordinates,
        from_coordinates=_from_coordinates,
        random_point=functools.partial(random_point, m=m, n=n, k=k),
        name=f"fixed_rank({m}, {n}, {k})",
        requirement="be (u, s, v), with orthonormal columns in u and v and an invertible s",
    )
