"""The Stiefel manifold: (n, p) matrices with orthonormal columns, real or complex.

The metric is Re trace(u'v), where ' is the adjoint. Formulas follow Absil, Mahony and Sepulchre,
"Optimization Algorithms on Matrix Manifolds" (2008).
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import Transports, choose_moves, field
from rgeo._bundle.traits import made_of_frames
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
from rgeo._geometry.lyapunov import solve_hermitian, solve_triangular
from rgeo._geometry.mirrored import SKEW, mirrored_dim, pack, unpack
from rgeo._geometry.stiefel_geodesics import geodesic, shortest_tangent, split
from rgeo._native.jit import helper, public
from rgeo._native.memory import address_of, array_at, viewed
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail
from rgeo._numerics.factorizations import (
    add_identity,
    invert,
    multiply_in_place,
    orthonormalize,
    symmetrize,
)
from rgeo._numerics.products import add_product, gram, product
from rgeo._numerics.vectors import combine, gaussian_like, largest, length, unit_or_zero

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
    "nearest",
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


@kernel(frame)
def project(x: Array, u: Array, out: Array) -> None:
    """u - x sym(x'u)."""
    tangent_part(x, u, True, out)


@kernel(frame)
def retract_cayley(x: Array, u: Array, out: Array) -> None:
    """Cayley's transform (2 x + K) inv(I - A / 2 + K'K / 4) - x, for u = x A + K."""
    skew, system, inverse = square_scratch(x), square_scratch(x), square_scratch(x)
    split(x, u, skew, out)
    gram(out, out, system)
    combine(0.25, system, -0.5, skew, system)
    add_identity(system, 1.0)
    invert(system, inverse)
    combine(2.0, x, 1.0, out, out)
    multiply_in_place(out, inverse)
    combine(1.0, out, -1.0, x, out)
    if not largest(out) < np.inf:  # so long a step that K'K overflowed or swallowed I
        combine(1.0, x, 1.0, u, out)
    orthonormalize(out)


@kernel(frame)
def exp(x: Array, u: Array, out: Array) -> None:
    """The geodesic [x Q] expm([[2 A, -R'], [R, 0]]) [I; 0] expm(-A), for u = x A + Q R."""
    geodesic(x, u, out)


@kernel(frame)
def log(x: Array, y: Array, out: Array) -> None:
    """A tangent at x whose exponential is y, found by iteration, for there is no closed form.

    It is the shortest if its length is below pi. For points further apart it is the shortest that
    several searches find. Raises ValueError if the iteration does not converge.
    """
    if not shortest_tangent(x, y, out):
        fail("x and y have determinants of opposite signs, so no geodesic joins them", ())


@kernel(frame)
def dist(x: Array, y: Array) -> float:
    """The length of `log(x, y)`, or infinity between the two components of square matrices."""
    u = scratch(x.shape, x)
    return length(u) if shortest_tangent(x, y, u) else np.inf


@kernel(frame)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent u at x, projected to the tangent space at y."""
    tangent_part(y, u, True, out)


@kernel(frame)
def inverse_transport(x: Array, y: Array, v: Array, out: Array) -> None:
    """The tangent at x that `transport` takes to v: v + y S for the right symmetric S."""
    overlap, normal = square_scratch(x), square_scratch(x)
    gram(x, y, overlap)
    gram(x, v, normal)
    symmetrize(normal)
    if not solve_hermitian(overlap, normal):
        fail("y is too far from x: the eigenvalues of x'y must have positive real parts", ())
    add_product(1.0, v, -2.0, y, normal, out)


@kernel(frame)
def differentiated_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The derivative of the QR retraction at eta along u. With x + eta = y R, it is u inv(R) less
    y times the triangular matrix that makes it tangent (Example 8.1.5)."""
    y, r, inverse = scratch(x.shape, x), square_scratch(x), square_scratch(x)
    factor_step(x, eta, y, r)
    invert(r, inverse)
    product(u, inverse, out)
    gram(y, out, r)
    for i in range(len(r)):
        r[i, i] = r[i, i].real
        for j in range(i):
            r[j, i], r[i, j] = r[j, i] + r[i, j].conjugate(), 0.0
    add_product(1.0, out, -1.0, y, r, out)


@kernel(frame)
def inverse_differentiated_transport(x: Array, eta: Array, v: Array, out: Array) -> None:
    """The tangent at x that `differentiated_transport` takes to v."""
    y, r = scratch(x.shape, x), square_scratch(x)
    overlap, normal = square_scratch(x), square_scratch(x)
    factor_step(x, eta, y, r)
    product(v, r, out)
    gram(x, y, overlap)
    gram(x, out, normal)
    symmetrize(normal)
    solve_triangular(overlap, normal, r)
    add_product(1.0, out, -2.0, y, r, out)


@helper
def _dim(x: Array) -> int:
    n, p = x.shape
    return mirrored_dim(SKEW, p, x) + (n - p) * p * x.itemsize // 8


@helper
def _complement_part(x: Array, c: Array) -> Array:
    n, p = x.shape
    return array_at(address_of(c) + 8 * mirrored_dim(SKEW, p, x), (n - p, p), x)


@kernel(frame, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The real coordinates of the tangent u in an orthonormal basis."""
    along = square_scratch(x)
    gram(x, u, along)
    pack(SKEW, along, out)
    to_complement(x, u, along, _complement_part(x, out))


@kernel(frame, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    along = square_scratch(x)
    unpack(SKEW, c, along)
    from_complement(x, along, _complement_part(x, c), out)


@kernel(frame)
def isometric_transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent at y with the coordinates that u has at x. Exchange x and y for its inverse."""
    c = to_coordinates(x, u, Trusted(scratch((_dim(x),), np.float64)))
    from_coordinates(y, c, Trusted(out))


@kernel(frame)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of the Euclidean gradient."""
    project(x, egrad, Trusted(out))


@public(lean=True)
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    multipliers = viewed(out, (x.shape[1], x.shape[1]), out)
    gram(x, egrad, multipliers)
    symmetrize(multipliers)


@public(lean=True)
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    hessian_tangent_part(x, ehess, u, terms, True, out)


@kernel(frame)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """project(x, ehess - u sym(x' egrad)), where ehess is the Euclidean Hessian applied to u."""
    terms = square_scratch(x)
    _hessian_terms(x, egrad, terms)
    _hessian(x, terms, ehess, u, out)


@kernel(frame)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    once = project(x, gaussian_like(rng, x), Trusted(scratch(x.shape, x)))
    unit_or_zero(project(x, once, Trusted(out)))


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
    frames = Manifold(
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
        nearest=nearest,
        random_point=functools.partial(random_point, n=n, p=p, dtype=dtype),
        typical_distance=math.pi * math.sqrt(p),
        dtype=dtype,
        name=f"stiefel({n}, {p})",
        requirement=REQUIREMENT,
    )
    return made_of_frames(frames, n, p)
