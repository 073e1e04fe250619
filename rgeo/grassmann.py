"""The Grassmann manifold: p-dimensional subspaces of R^n or C^n.

A point is any (n, p) matrix whose orthonormal columns span the subspace, and a cost must not
depend on which. A tangent u has x'u = 0, where ' is the adjoint, and the metric is Re trace(u'v).
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import Transports, choose_moves, field
from rgeo._geometry.complement import from_complement, to_complement
from rgeo._geometry.frames import (
    REQUIREMENT,
    factor_step,
    frame,
    frame_sizes,
    hessian_tangent_part,
    inner,
    nearest,
    norm,
    random_point,
    retract_polar,
    retract_qr,
    tangent_part,
)
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._means.compact import grassmann_mean
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import viewed
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail
from rgeo._numerics.factorizations import (
    invert,
    multiply_in_place,
    orthonormalize,
    scale_columns,
    solve_in_place,
    svd,
)
from rgeo._numerics.products import add_product, adjoint, gram, product, product_adjoint
from rgeo._numerics.vectors import combine, fill, gaussian_like, largest, length, unit_or_zero

__all__ = [
    "differentiated_transport",
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "inverse_differentiated_transport",
    "inverse_parallel_transport",
    "inverse_transport",
    "log",
    "manifold",
    "mean",
    "nearest",
    "norm",
    "parallel_transport",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "retract_polar",
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]

retract = retract_qr


@kernel(frame)
def project(x: Array, u: Array, out: Array) -> None:
    """u - x x'u."""
    tangent_part(x, u, False, out)


@kernel(frame)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent u at x, projected to the tangent space at y."""
    tangent_part(y, u, False, out)


@kernel(frame)
def inverse_transport(x: Array, y: Array, v: Array, out: Array) -> None:
    """The tangent at x that `transport` takes to v: v - y inv(x'y) x'v."""
    overlap, vertical = square_scratch(x), square_scratch(x)
    gram(x, y, overlap)
    gram(x, v, vertical)
    solve_in_place(overlap, vertical)
    if not largest(vertical) < np.inf:
        fail("y is at a right angle to x, where the transport has no inverse", ())
    add_product(1.0, v, -1.0, y, vertical, out)


@kernel(frame)
def differentiated_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The QR retraction's derivative at eta along u: project(y, u) inv(R), for x + eta = y R."""
    y, r, inverse = scratch(x.shape, x), square_scratch(x), square_scratch(x)
    factor_step(x, eta, y, r)
    invert(r, inverse)
    product(u, inverse, out)
    tangent_part(y, out, False, out)


@kernel(frame)
def inverse_differentiated_transport(x: Array, eta: Array, v: Array, out: Array) -> None:
    """The tangent at x that `differentiated_transport` takes to v."""
    y, r = scratch(x.shape, x), square_scratch(x)
    factor_step(x, eta, y, r)
    multiply_in_place(inverse_transport(x, y, v, Trusted(out)), r)


@linked
def _turn(x: Array, eta: Array, u: Array, back: bool, out: Array) -> None:
    """Turn u as the geodesic along eta = W S V' turns each plane of x V and W, or back."""
    p = x.shape[1]
    w, xv, angles = scratch(x.shape, x), scratch(x.shape, x), scratch((p,), np.float64)
    v_adjoint, radial, along = square_scratch(x), square_scratch(x), square_scratch(x)
    svd(eta, w, angles, v_adjoint)
    product_adjoint(x, v_adjoint, xv)
    gram(xv, u, radial)
    gram(w, u, along)
    for i in range(p):
        sine = -math.sin(angles[i]) if back else math.sin(angles[i])
        cosine_less_one = -2.0 * math.sin(0.5 * angles[i]) ** 2
        for j in range(p):
            a, b = radial[i, j], along[i, j]
            radial[i, j], along[i, j] = (
                cosine_less_one * a - sine * b,
                cosine_less_one * b + sine * a,
            )
    add_product(1.0, u, 1.0, xv, radial, out)
    add_product(1.0, out, 1.0, w, along, out)


@kernel(frame)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    _turn(x, eta, u, False, out)


@kernel(frame)
def inverse_parallel_transport(x: Array, eta: Array, v: Array, out: Array) -> None:
    """The tangent at x that `parallel_transport` takes to v."""
    _turn(x, eta, v, True, out)


@helper
def _dim(x: Array) -> int:
    return (x.shape[0] - x.shape[1]) * x.shape[1] * x.itemsize // 8


@kernel(frame, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The real coordinates of the tangent u in an orthonormal basis."""
    (n, p), along = x.shape, square_scratch(x)
    gram(x, u, along)
    to_complement(x, u, along, viewed(out, (n - p, p), x))


@kernel(frame, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    (n, p), along = x.shape, square_scratch(x)
    fill(along, 0.0)
    from_complement(x, along, viewed(c, (n - p, p), x), out)


@kernel(frame)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of the Euclidean gradient."""
    project(x, egrad, Trusted(out))


@public(lean=True)
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    gram(x, egrad, viewed(out, (x.shape[1], x.shape[1]), out))


@public(lean=True)
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    hessian_tangent_part(x, ehess, u, terms, False, out)


@kernel(frame)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """project(x, ehess) - u x' egrad, where ehess is the Euclidean Hessian applied to u."""
    terms = square_scratch(x)
    _hessian_terms(x, egrad, terms)
    _hessian(x, terms, ehess, u, out)


@kernel(frame)
def exp(x: Array, u: Array, out: Array) -> None:
    """The geodesic (x V cos(S) + W sin(S)) V', for the singular values u = W S V'."""
    p = x.shape[1]
    angles, factors = scratch((p,), np.float64), scratch((p,), np.float64)
    v, v_adjoint = square_scratch(x), square_scratch(x)
    svd(u, out, angles, v_adjoint)
    for k in range(p):
        angles[k], factors[k] = math.sin(angles[k]), math.cos(angles[k])
    scale_columns(out, angles, out)
    adjoint(v_adjoint, v)
    scale_columns(v, factors, v)
    add_product(1.0, out, 1.0, x, v, out)
    multiply_in_place(out, v_adjoint)
    orthonormalize(out)


@kernel(frame)
def log(x: Array, y: Array, out: Array) -> None:
    """A shortest tangent at x whose exponential spans the same subspace as y.

    With y'x = Q C V', the columns of (I - x x') y Q are orthogonal, and their lengths are the sines
    that belong to the cosines C. No matrix is inverted, so right angles need no special case.
    """
    n, p = x.shape
    overlap, q, v_adjoint = square_scratch(x), square_scratch(x), square_scratch(x)
    factors = scratch((p,), np.float64)
    gram(y, x, overlap)
    svd(overlap, q, factors, v_adjoint)
    combine(1.0, y, -1.0, x, out)  # exact for nearby bases, and x is projected away
    tangent_part(x, out, False, out)
    multiply_in_place(out, q)
    for k in range(p):
        squares = 0.0
        for i in range(n):
            squares += (out[i, k] * out[i, k].conjugate()).real
        sine = math.sqrt(squares)
        factors[k] = math.atan2(sine, factors[k]) / sine if sine > 0.0 else 1.0
    scale_columns(out, factors, out)
    multiply_in_place(out, v_adjoint)


@public
def dist(x: Array, y: Array) -> float:
    """The root of the sum of the squared principal angles."""
    return length(log(x, y))


@kernel(frame)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    once = project(x, gaussian_like(rng, x), Trusted(scratch(x.shape, x)))
    unit_or_zero(project(x, once, Trusted(out)))


mean = grassmann_mean(__name__, project, exp, log)


@constructor
def manifold(
    n: int,
    p: int,
    *,
    retraction: str | None = None,
    transport: str = "projection",
    dtype: Any = np.float64,
) -> Manifold:
    """The p-dimensional subspaces of n dimensions. With p = 1 it is projective space.

    retraction : "qr" (the default), "polar" or "exp".
    transport : "projection", "differentiated", which implies "qr", or "parallel", implying "exp".
    dtype : `np.float64` or `np.complex128`.
    """
    (n, p), dtype = frame_sizes(n, p), field(dtype)
    retractions = {"qr": retract, "polar": retract_polar, "exp": exp}
    transports: Transports = {
        "projection": (None, {}),
        "differentiated": ("qr", {"transport_along": differentiated_transport}),
        "parallel": ("exp", {"transport_along": parallel_transport}),
    }
    return Manifold(
        (n, p),
        p * (n - p) * dtype.itemsize // 8,
        project=project,
        **choose_moves(retraction, retractions, transport, transports),
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        hessian_terms=_hessian_terms,
        riemannian_hessian=_hessian,
        exp=exp,
        log=log,
        dist=dist,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n, p=p, dtype=dtype),
        typical_distance=0.5 * math.pi * math.sqrt(max(min(p, n - p), 1)),
        dtype=dtype,
        name=f"grassmann({n}, {p})",
        requirement=REQUIREMENT,
    )
