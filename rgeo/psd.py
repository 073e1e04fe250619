"""Positive semidefinite (n, n) matrices of rank k, real or complex, held as factors.

A point is any (n, k) matrix x of full rank, and stands for x x', where ' is the adjoint. A cost
must depend on x x' alone. A tangent u has x'u = u'x, and the metric Re trace(u'v) is that of Bures
and Wasserstein. See Massart and Absil, "Quotient geometry with simple geodesics for the manifold of
fixed-rank positive-semidefinite matrices" (2020).
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo import euclidean
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import field, size
from rgeo._geometry.complement import from_complement, to_complement
from rgeo._geometry.frames import frame, inner, norm
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.mirrored import SKEW, SYMMETRIC, mirror, mirrored_dim, pack, unpack
from rgeo._geometry.nearest_points import finite, raise_rank
from rgeo._geometry.shapes import gaussian
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import empty, viewed
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import EPS, Array, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.factorizations import eigh, orthonormalize, scale_columns, svd
from rgeo._numerics.products import add_product, adjoint, gram, product, product_adjoint, row_block
from rgeo._numerics.vectors import copy, fill, gaussian_like, length, unit_or_zero

__all__ = [
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "log",
    "manifold",
    "nearest",
    "norm",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]

_FAINT = 1e-6  # a singular value of y'x, beside the largest, whose vectors have only ten digits


@linked
def _axes(x: Array, out: Array) -> None:
    """out = V S for x = W S V'. The floor under S keeps tangents finite as x loses rank."""
    square, values = square_scratch(x), scratch((x.shape[1],), np.float64)
    gram(x, x, square)
    eigh(square, values, out)
    floor = max(EPS * values[-1], 1e-290)
    for j in range(len(values)):
        values[j] = math.sqrt(max(values[j], floor))
    scale_columns(out, values, out)


@linked
def _project(x: Array, axes: Array, u: Array, out: Array) -> None:
    """Solves x'x A + A x'x = x'u - u'x in the eigenvectors of x'x, and sets out = u - x A."""
    k, v, a, half = x.shape[1], square_scratch(x), square_scratch(x), square_scratch(x)
    values, inverses = scratch((k,), np.float64), scratch((k,), np.float64)
    fill(values, 0.0)
    for i in range(k):
        for j in range(k):
            values[j] += (axes[i, j] * axes[i, j].conjugate()).real
    for j in range(k):
        inverses[j] = 1.0 / math.sqrt(values[j])
    scale_columns(axes, inverses, v)
    gram(x, u, a)
    product(a, v, half)
    gram(v, half, a)
    mirror(SKEW, a, a)
    for i in range(k):
        for j in range(k):
            a[i, j] *= 2.0 / (values[i] + values[j])
    product(v, a, half)
    product_adjoint(half, v, a)
    add_product(1.0, u, -1.0, x, a, out)


@kernel(frame)
def project(x: Array, u: Array, out: Array) -> None:
    """u - x A, for the skew A that makes x'(u - x A) Hermitian."""
    axes = square_scratch(x)
    _axes(x, axes)
    _project(x, axes, u, out)


@kernel(frame)
def retract(x: Array, u: Array, out: Array) -> None:
    """x + u, which is also the exponential. Isolated points of that line may have lower rank."""
    euclidean.retract(x, u, Trusted(out))


exp = retract


@kernel(frame)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent u at x, projected to the tangent space at y."""
    project(y, u, Trusted(out))


@linked
def _align_faint_columns(x: Array, y: Array, left: Array, values: Vector, right: Array) -> None:
    """Mend the singular vectors of y'x whose values are lost beside the largest, as in mixed units,
    by the same decomposition within their span."""
    k, first = len(values), 0
    columns = square_scratch(x)
    adjoint(left, columns)
    while values[-1] < _FAINT * values[first]:
        top = values[first]
        while values[first] >= _FAINT * top:
            first += 1
        m = k - first
        of_y, of_x = row_block(columns, first, m), row_block(right, first, m)
        tall, small, turned = empty((2, len(x), m), x), empty((3, m, m), x), empty((m, k), x)
        product_adjoint(y, of_y, tall[0])
        product_adjoint(x, of_x, tall[1])
        gram(tall[0], tall[1], small[0])
        svd(small[0], small[1], values[first:], small[2])
        gram(small[1], of_y, turned)
        copy(turned, of_y)
        product(small[2], of_x, turned)
        copy(turned, of_x)
    adjoint(columns, left)


@kernel(frame)
def log(x: Array, y: Array, out: Array) -> None:
    """y Q - x, for the unitary Q that brings y Q nearest to x."""
    q, left, right = square_scratch(x), square_scratch(x), square_scratch(x)
    gram(y, x, q)
    values = scratch((x.shape[1],), np.float64)
    svd(q, left, values, right)
    if values[-1] < _FAINT * values[0]:
        _align_faint_columns(x, y, left, values, right)
    product(left, right, q)
    add_product(-1.0, x, 1.0, y, q, out)
    project(x, out, Trusted(out))  # the error in Q is vertical


@public
def dist(x: Array, y: Array) -> float:
    """The Bures-Wasserstein distance between x x' and y y'."""
    return length(log(x, y))


@linked
def _decompose(x: Array, q: Array, left: Array, values: Vector, right: Array) -> None:
    """x = q left diag(values) right, where q has orthonormal columns and varies smoothly."""
    triangle = square_scratch(x)
    copy(x, q)
    orthonormalize(q)
    gram(q, x, triangle)
    svd(triangle, left, values, right)


@linked(lean=True)
def _weigh(values: Vector, a: Array) -> None:
    """In singular vectors, this maps Hermitian matrices isometrically onto the tangents that lie
    in the span of x. Being a function of x'x, it is the same for any choice of them."""
    for i in range(len(a)):
        for j in range(len(a)):
            both = math.hypot(values[i], values[j])
            a[i, j] *= math.sqrt(2.0) * values[j] / both if both > 0.0 else 1.0


@helper
def _dim(x: Array) -> int:
    return (x.size * x.itemsize >> 3) - mirrored_dim(SKEW, x.shape[1], x)


@helper
def _outside(x: Array, c: Vector) -> Array:
    """The coordinates of the part of a tangent that leaves the span of x."""
    n, k = x.shape
    return viewed(c[mirrored_dim(SYMMETRIC, k, x) :], (n - k, k), x)


@kernel(frame, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The real coordinates of the tangent u in an orthonormal basis."""
    q, values = scratch(x.shape, x), scratch((x.shape[1],), np.float64)
    left, right = square_scratch(x), square_scratch(x)
    a, half = square_scratch(x), square_scratch(x)
    _decompose(x, q, left, values, right)
    gram(q, u, a)
    to_complement(q, u, a, _outside(x, out))
    gram(left, a, half)
    product_adjoint(half, right, a)
    _weigh(values, a)
    gram(right, a, half)
    product(half, right, a)
    pack(SYMMETRIC, a, out)


@kernel(frame, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    q, values = scratch(x.shape, x), scratch((x.shape[1],), np.float64)
    left, right = square_scratch(x), square_scratch(x)
    a, half = square_scratch(x), square_scratch(x)
    _decompose(x, q, left, values, right)
    unpack(SYMMETRIC, c, a)
    product(right, a, half)
    product_adjoint(half, right, a)
    _weigh(values, a)
    product(left, a, half)
    product(half, right, a)
    from_complement(q, a, _outside(x, c), out)


@kernel(frame)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of the gradient with respect to the factor x, which changes only rounding."""
    project(x, egrad, Trusted(out))


@public
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    _axes(x, viewed(out, (x.shape[1], x.shape[1]), out))


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    _project(x, viewed(terms, (x.shape[1], x.shape[1]), terms), ehess, out)


@kernel(frame)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """project(x, ehess), where ehess is the Euclidean Hessian applied to u."""
    project(x, ehess, Trusted(out))


@public
def _contains(x: Array) -> bool:
    values = scratch((x.shape[1],), np.float64)
    _decompose(x, scratch(x.shape, x), square_scratch(x), values, square_scratch(x))
    return values[-1] > 4.0 * EPS * values[0]


@kernel(finite(frame))
def nearest(x: Array, out: Array) -> None:
    """Any (n, k) factor, with its singular values raised to just above zero if need be."""
    copy(x, out)
    if not _contains(x):
        raise_rank(out)


@public
def random_point(
    rng: np.random.Generator, n: int, k: int, dtype: Any = np.float64, out: Array | None = None
) -> Array:
    """An (n, k) factor of standard normal numbers."""
    if not n >= k >= 1:
        fail("the sizes must have n >= k >= 1, not n = {} and k = {}", (n, k))
    return gaussian(rng, (n, k), dtype, out)


@kernel(frame)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    unit_or_zero(project(x, gaussian_like(rng, x), Trusted(out)))


@constructor
def manifold(n: int, k: int, *, dtype: Any = np.float64) -> Manifold:
    """The positive semidefinite (n, n) matrices x x' of rank k, as their (n, k) factors x.

    dtype : `np.float64`, or `np.complex128` for the Hermitian ones.
    """
    n, k, dtype = size("n", n), size("k", k), field(dtype)
    if k > n:
        raise ValueError(f"the rank k = {k} exceeds the size n = {n}")
    return Manifold(
        (n, k),
        2 * n * k - k * k if dtype.kind == "c" else n * k - k * (k - 1) // 2,
        project=project,
        retract=retract,
        hessian_terms=_hessian_terms,
        riemannian_hessian=_hessian,
        contains=_contains,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n, k=k, dtype=dtype),
        dtype=dtype,
        name=f"psd({n}, {k})",
        requirement="have linearly independent columns",
    )
