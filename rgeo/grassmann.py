"""The Grassmann manifold: p-dimensional subspaces of R^n or C^n.

A point is any (n, p) matrix whose orthonormal columns span the subspace, and a cost must not
depend on which. A tangent u has x'u = 0, where ' is the adjoint, and the metric is Re trace(u'v).
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo._checks import coordinates, fail, like, output, output_of_shape
from rgeo._complement import from_complement, to_complement
from rgeo._factor import (
    invert,
    multiply_in_place,
    orthonormalize,
    scale_columns,
    solve_in_place,
    svd,
)
from rgeo._frames import (
    REQUIREMENT,
    bent_tangent_part,
    factor_step,
    frame,
    frame_sizes,
    inner,
    is_tall,
    mend_frame,
    norm,
    random_point,
    retract_polar,
    retract_qr,
    tangent_part,
)
from rgeo._manifold import Manifold, constructor
from rgeo._mean import compact_mean, deliver, shares, stack_check
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import empty, scratch, square_scratch, viewed
from rgeo._options import Transports, choose_moves, field
from rgeo._products import add_product, adjoint, gram, product, product_adjoint
from rgeo._types import Array, Vector
from rgeo._vectors import combine, copy, fill, gaussian_like, largest, length, unit_or_zero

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


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """u - x x'u."""
    x = frame(x, out)
    u, tangent = like(x, u, "u", out), output(x, out)
    tangent_part(x, u, False, tangent)
    return tangent


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u at x, projected to the tangent space at y."""
    x = frame(x, out)
    return project(like(x, y, "y", out), like(x, u, "u", out), out)


@public
def inverse_transport(x: Array, y: Array, v: Array, out: Array | None = None) -> Array:
    """The tangent at x that `transport` takes to v: v - y inv(x'y) x'v."""
    x = frame(x, out)
    y, v, u = like(x, y, "y", out), like(x, v, "v", out), output(x, out)
    overlap, vertical = square_scratch(x), square_scratch(x)
    gram(x, y, overlap)
    gram(x, v, vertical)
    solve_in_place(overlap, vertical)
    if not largest(vertical) < np.inf:
        fail("y is at a right angle to x, where the transport has no inverse", ())
    add_product(1.0, v, -1.0, y, vertical, u)
    return u


@public
def differentiated_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """The QR retraction's derivative at eta along u: project(y, u) inv(R), for x + eta = y R."""
    x = frame(x, out)
    eta, u, v = like(x, eta, "eta", out), like(x, u, "u", out), output(x, out)
    y, r, inverse = scratch(x.shape, x), square_scratch(x), square_scratch(x)
    factor_step(x, eta, y, r)
    invert(r, inverse)
    product(u, inverse, v)
    tangent_part(y, v, False, v)
    return v


@public
def inverse_differentiated_transport(
    x: Array, eta: Array, v: Array, out: Array | None = None
) -> Array:
    """The tangent at x that `differentiated_transport` takes to v."""
    x = frame(x, out)
    y, r = scratch(x.shape, x), square_scratch(x)
    factor_step(x, like(x, eta, "eta"), y, r)
    u = inverse_transport(x, y, v, out)
    multiply_in_place(u, r)
    return u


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
        bend = -2.0 * math.sin(0.5 * angles[i]) ** 2
        for j in range(p):
            a, b = radial[i, j], along[i, j]
            radial[i, j], along[i, j] = bend * a - sine * b, bend * b + sine * a
    add_product(1.0, u, 1.0, xv, radial, out)
    add_product(1.0, out, 1.0, w, along, out)


@public
def parallel_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    x = frame(x, out)
    v = output(x, out)
    _turn(x, like(x, eta, "eta", out), like(x, u, "u", out), False, v)
    return v


@public
def inverse_parallel_transport(x: Array, eta: Array, v: Array, out: Array | None = None) -> Array:
    """The tangent at x that `parallel_transport` takes to v."""
    x = frame(x, out)
    u = output(x, out)
    _turn(x, like(x, eta, "eta", out), like(x, v, "v", out), True, u)
    return u


@helper
def _dim(x: Array) -> int:
    return (x.shape[0] - x.shape[1]) * x.shape[1] * x.itemsize // 8


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """The real coordinates of the tangent u in an orthonormal basis."""
    x = frame(x, out)
    u, c = like(x, u, "u", out), output_of_shape((_dim(x),), np.float64, out)
    (n, p), along = x.shape, square_scratch(x)
    gram(x, u, along)
    to_complement(x, u, along, viewed(c, (n - p, p), x))
    return c


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    x = frame(x, out)
    c, u = coordinates(c, _dim(x), out), output(x, out)
    (n, p), along = x.shape, square_scratch(x)
    fill(along, 0.0)
    from_complement(x, along, viewed(c, (n - p, p), x), u)
    return u


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """The projection of the Euclidean gradient."""
    x = frame(x, out)
    return project(x, like(x, egrad, "egrad", out), out)


@public(lean=True)
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    gram(x, egrad, viewed(out, (x.shape[1], x.shape[1]), out))


@public(lean=True)
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    bent_tangent_part(x, ehess, u, terms, False, out)


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """project(x, ehess) - u x' egrad, where ehess is the Euclidean Hessian applied to u."""
    x = frame(x, out)
    terms, result = square_scratch(x), output(x, out)
    _hessian_terms(x, like(x, egrad, "egrad"), terms)
    _hessian(x, terms, like(x, ehess, "ehess", out), like(x, u, "u", out), result)
    return result


@public
def exp(x: Array, u: Array, out: Array | None = None) -> Array:
    """The geodesic (x V cos(S) + W sin(S)) V', for the singular values u = W S V'."""
    x = frame(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    p = x.shape[1]
    angles, factors = scratch((p,), np.float64), scratch((p,), np.float64)
    v, v_adjoint = square_scratch(x), square_scratch(x)
    svd(u, y, angles, v_adjoint)
    for k in range(p):
        angles[k], factors[k] = math.sin(angles[k]), math.cos(angles[k])
    scale_columns(y, angles, y)
    adjoint(v_adjoint, v)
    scale_columns(v, factors, v)
    add_product(1.0, y, 1.0, x, v, y)
    multiply_in_place(y, v_adjoint)
    orthonormalize(y)
    return y


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """A shortest tangent at x whose exponential spans the same subspace as y.

    With y'x = Q C V', the columns of (I - x x') y Q are orthogonal, and their lengths are the sines
    that belong to the cosines C. No matrix is inverted, so right angles need no special case.
    """
    x = frame(x, out)
    y, u = like(x, y, "y", out), output(x, out)
    n, p = x.shape
    overlap, q, v_adjoint = square_scratch(x), square_scratch(x), square_scratch(x)
    factors = scratch((p,), np.float64)
    gram(y, x, overlap)
    svd(overlap, q, factors, v_adjoint)
    combine(1.0, y, -1.0, x, u)  # exact for nearby bases, and x is projected away
    tangent_part(x, u, False, u)
    multiply_in_place(u, q)
    for k in range(p):
        squares = 0.0
        for i in range(n):
            squares += (u[i, k] * u[i, k].conjugate()).real
        sine = math.sqrt(squares)
        factors[k] = math.atan2(sine, factors[k]) / sine if sine > 0.0 else 1.0
    scale_columns(u, factors, u)
    multiply_in_place(u, v_adjoint)
    return u


@public
def dist(x: Array, y: Array) -> float:
    """The root of the sum of the squared principal angles."""
    return length(log(x, y))


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    x = frame(x, out)
    return unit_or_zero(project(x, project(x, gaussian_like(rng, x)), out))


_stack = stack_check(2, is_tall, "(k, n, p), with k >= 1 and n >= p >= 1", "matrix")
_improve = compact_mean(project, exp, log, 0.25 * math.pi)


@linked
def _mean(stack: Array, weights: Vector, x: Array) -> None:
    for i in range(len(stack)):
        mend_frame(stack[i], ("matrix ", i, " of stack"))
    overlap, before = square_scratch(x), scratch(x.shape, x)
    copy(stack[np.argmax(weights)], x)
    for _ in range(20):  # toward the dominant eigenspace of the average projector
        copy(x, before)
        fill(x, 0.0)
        for i in range(len(stack)):
            gram(stack[i], before, overlap)
            add_product(1.0, x, weights[i], stack[i], overlap, x)
        orthonormalize(x)
    _improve(x, stack, weights)


@public
def mean(stack: Array, weights: Array | None = None, out: Array | None = None) -> Array:
    """A basis x that minimises sum(weights[i] dist(x, stack[i])^2).

    Its span is unique if it lies within pi / 4 of all the points. Otherwise it is the best local
    minimiser that several starts reach.

    stack : (k, n, p), real or complex, each with orthonormal columns.
    weights : (k,), not negative and of any sum. Default: equal.
    """
    stack = _stack(stack)
    x = empty(stack.shape[1:], stack)
    _mean(stack, shares(weights, len(stack)), x)
    return deliver(x, out)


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
        random_point=functools.partial(random_point, n=n, p=p, dtype=dtype),
        typical_distance=0.5 * math.pi * math.sqrt(max(min(p, n - p), 1)),
        dtype=dtype,
        name=f"grassmann({n}, {p})",
        requirement=REQUIREMENT,
    )
