"""The Stiefel manifold: (n, p) matrices with orthonormal columns, real or complex.

The metric is Re trace(u'v), where ' is the adjoint. Formulas follow Absil, Mahony and Sepulchre,
"Optimization Algorithms on Matrix Manifolds" (2008).
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo._checks import coordinates, fail, like, output, output_of_shape
from rgeo._complement import from_complement, pack_skew, skew_dim, to_complement, unpack_skew
from rgeo._factor import (
    add_identity,
    invert,
    multiply_in_place,
    orthonormalize,
    symmetrize,
)
from rgeo._frames import (
    REQUIREMENT,
    bent_tangent_part,
    factor_step,
    frame,
    frame_sizes,
    inner,
    norm,
    random_point,
    retract_polar,
    retract_qr,
    tangent_part,
)
from rgeo._lyapunov import solve_hermitian, solve_triangular
from rgeo._manifold import Manifold, constructor
from rgeo._native.jit import helper, public
from rgeo._native.memory import address_of, array_at, scratch, square_scratch, viewed
from rgeo._options import Transports, choose_moves, field
from rgeo._products import add_product, gram, product
from rgeo._shooting import geodesic, shortest_tangent, split
from rgeo._types import Array
from rgeo._vectors import combine, gaussian_like, largest, length, unit_or_zero

__all__ = [
    "differentiated_transport",
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "inverse_differentiated_transport",
    "inverse_transport",
    "isometric_transport",
    "log",
    "manifold",
    "norm",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "retract_cayley",
    "retract_polar",
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]

retract = retract_qr


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """u - x sym(x'u)."""
    x = frame(x, out)
    u, tangent = like(x, u, "u", out), output(x, out)
    tangent_part(x, u, True, tangent)
    return tangent


@public
def retract_cayley(x: Array, u: Array, out: Array | None = None) -> Array:
    """Cayley's transform (2 x + K) inv(I - A / 2 + K'K / 4) - x, for u = x A + K."""
    x = frame(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    skew, system, inverse = square_scratch(x), square_scratch(x), square_scratch(x)
    split(x, u, skew, y)
    gram(y, y, system)
    combine(0.25, system, -0.5, skew, system)
    add_identity(system, 1.0)
    invert(system, inverse)
    combine(2.0, x, 1.0, y, y)
    multiply_in_place(y, inverse)
    combine(1.0, y, -1.0, x, y)
    if not largest(y) < np.inf:  # so long a step that K'K overflowed or swallowed I
        combine(1.0, x, 1.0, u, y)
    orthonormalize(y)
    return y


@public
def exp(x: Array, u: Array, out: Array | None = None) -> Array:
    """The geodesic [x Q] expm([[2 A, -R'], [R, 0]]) [I; 0] expm(-A), for u = x A + Q R."""
    x = frame(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    geodesic(x, u, y)
    return y


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """A tangent at x whose exponential is y, found by iteration, for there is no closed form.

    It is the shortest if its length is below pi. For points further apart it usually is, but the
    search is local. Raises ValueError if the iteration does not converge.
    """
    x = frame(x, out)
    y, u = like(x, y, "y", out), output(x, out)
    if not shortest_tangent(x, y, u):
        fail("x and y have determinants of opposite signs, so no geodesic joins them", ())
    return u


@public
def dist(x: Array, y: Array) -> float:
    """The length of `log(x, y)`, or infinity between the two components of square matrices."""
    x = frame(x)
    u = scratch(x.shape, x)
    return length(u) if shortest_tangent(x, like(x, y, "y"), u) else np.inf


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u at x, projected to the tangent space at y."""
    x = frame(x, out)
    return project(like(x, y, "y", out), like(x, u, "u", out), out)


@public
def inverse_transport(x: Array, y: Array, v: Array, out: Array | None = None) -> Array:
    """The tangent at x that `transport` takes to v: v + y S for the right symmetric S."""
    x = frame(x, out)
    y, v, u = like(x, y, "y", out), like(x, v, "v", out), output(x, out)
    overlap, normal = square_scratch(x), square_scratch(x)
    gram(x, y, overlap)
    gram(x, v, normal)
    symmetrize(normal)
    if not solve_hermitian(overlap, normal):
        fail("y is too far from x: the eigenvalues of x'y must have positive real parts", ())
    add_product(1.0, v, -2.0, y, normal, u)
    return u


@public
def differentiated_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """The derivative of the QR retraction at eta along u. With x + eta = y R, it is u inv(R) less
    y times the triangular matrix that makes it tangent (Example 8.1.5)."""
    x = frame(x, out)
    eta, u, v = like(x, eta, "eta", out), like(x, u, "u", out), output(x, out)
    y, r, inverse = scratch(x.shape, x), square_scratch(x), square_scratch(x)
    factor_step(x, eta, y, r)
    invert(r, inverse)
    product(u, inverse, v)
    gram(y, v, r)
    for i in range(len(r)):
        r[i, i] = r[i, i].real
        for j in range(i):
            r[j, i], r[i, j] = r[j, i] + r[i, j].conjugate(), 0.0
    add_product(1.0, v, -1.0, y, r, v)
    return v


@public
def inverse_differentiated_transport(
    x: Array, eta: Array, v: Array, out: Array | None = None
) -> Array:
    """The tangent at x that `differentiated_transport` takes to v."""
    x = frame(x, out)
    eta, v, u = like(x, eta, "eta", out), like(x, v, "v", out), output(x, out)
    y, r = scratch(x.shape, x), square_scratch(x)
    overlap, normal = square_scratch(x), square_scratch(x)
    factor_step(x, eta, y, r)
    product(v, r, u)
    gram(x, y, overlap)
    gram(x, u, normal)
    symmetrize(normal)
    solve_triangular(overlap, normal, r)
    add_product(1.0, u, -2.0, y, r, u)
    return u


@helper
def _dim(x: Array) -> int:
    n, p = x.shape
    return skew_dim(p, x) + (n - p) * p * x.itemsize // 8


@helper
def _complement_part(x: Array, c: Array) -> Array:
    n, p = x.shape
    return array_at(address_of(c) + 8 * skew_dim(p, x), (n - p, p), x)


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """The real coordinates of the tangent u in an orthonormal basis."""
    x = frame(x, out)
    u, c = like(x, u, "u", out), output_of_shape((_dim(x),), np.float64, out)
    along = square_scratch(x)
    gram(x, u, along)
    pack_skew(along, c)
    to_complement(x, u, along, _complement_part(x, c))
    return c


@helper
def _from_coordinates(x: Array, c: Array, out: Array) -> None:
    along = square_scratch(x)
    unpack_skew(c, along)
    from_complement(x, along, _complement_part(x, c), out)


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    x = frame(x, out)
    u = output(x, out)
    _from_coordinates(x, coordinates(c, _dim(x), out), u)
    return u


@public
def isometric_transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent at y with the coordinates that u has at x. Exchange x and y for its inverse."""
    x = frame(x, out)
    c = to_coordinates(x, u, scratch((_dim(x),), np.float64))
    return from_coordinates(like(x, y, "y", out), c, out)


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """The projection of the Euclidean gradient."""
    x = frame(x, out)
    return project(x, like(x, egrad, "egrad", out), out)


@public(lean=True)
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    multipliers = viewed(out, (x.shape[1], x.shape[1]), out)
    gram(x, egrad, multipliers)
    symmetrize(multipliers)


@public(lean=True)
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    bent_tangent_part(x, ehess, u, terms, True, out)


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """project(x, ehess - u sym(x' egrad)), where ehess is the Euclidean Hessian applied to u."""
    x = frame(x, out)
    terms, result = square_scratch(x), output(x, out)
    _hessian_terms(x, like(x, egrad, "egrad"), terms)
    _hessian(x, terms, like(x, ehess, "ehess", out), like(x, u, "u", out), result)
    return result


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    x = frame(x, out)
    return unit_or_zero(project(x, project(x, gaussian_like(rng, x)), out))


@constructor
def manifold(
    n: int,
    p: int,
    *,
    retraction: str | None = None,
    transport: str = "projection",
    dtype: Any = np.float64,
) -> Manifold:
    """The (n, p) matrices with orthonormal columns.

    retraction : "qr" (the default), "polar", "cayley" or "exp".
    transport : "projection", "isometric", or "differentiated", which implies "qr".
    dtype : `np.float64` or `np.complex128`.
    """
    (n, p), dtype = frame_sizes(n, p), field(dtype)
    retractions = {"qr": retract, "polar": retract_polar, "cayley": retract_cayley, "exp": exp}
    transports: Transports = {
        "projection": (None, {}),
        "differentiated": ("qr", {"transport_along": differentiated_transport}),
        "isometric": (None, {"transport": isometric_transport}),
    }
    return Manifold(
        (n, p),
        2 * n * p - p * p if dtype.kind == "c" else n * p - p * (p + 1) // 2,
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
        typical_distance=math.pi * math.sqrt(p),
        dtype=dtype,
        name=f"stiefel({n}, {p})",
        requirement=REQUIREMENT,
    )
