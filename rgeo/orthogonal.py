"""The orthogonal group O(n), with the metric trace(u'v).

A tangent at x is the (n, n) array x W, where W is skew. The group has two components, of
determinant 1 and -1, and no retraction or solver ever leaves the one that it starts in.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo import _frames, stiefel
from rgeo._checks import fail, like, output, point_check
from rgeo._factor import (
    antisymmetrize,
    determinant_sign,
    exp_skew,
    multiply_in_place,
    orthonormalize,
)
from rgeo._manifold import Manifold, Transports, choose_moves, constructor, size
from rgeo._native.jit import helper, public
from rgeo._native.memory import square_scratch
from rgeo._products import gram, product
from rgeo._rotation_log import log_rotation
from rgeo._types import Array
from rgeo._vectors import copy, largest, length, scale

__all__ = [
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "isometric_transport",
    "log",
    "manifold",
    "norm",
    "parallel_transport",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "retract_cayley",
    "retract_givens",
    "retract_polar",
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]


@helper(lean=True)
def _is_square(shape: tuple[int, int]) -> bool:
    return shape[0] == shape[1] >= 1


_point = point_check(2, _is_square, "be square")


@public
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric trace(u'v)."""
    return stiefel.inner(_point(x), u, v)


@public
def norm(x: Array, u: Array) -> float:
    """The Frobenius norm of the tangent u."""
    return stiefel.norm(_point(x), u)


@helper
def _generator(x: Array, u: Array, out: Array) -> None:
    gram(x, u, out)
    antisymmetrize(out)


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """x skew(x'u)."""
    x = _point(x, out)
    skew, tangent = square_scratch(x), output(x, out)
    _generator(x, like(x, u, "u", out), skew)
    product(x, skew, tangent)
    return tangent


@helper
def _in_component(x: Array, u: Array, y: Array) -> Array:
    """After a huge step x + u is singular to rounding, and its factor may be a reflection."""
    if largest(u) > 1e3 and determinant_sign(x) * determinant_sign(y) < 0.0:
        for i in range(len(y)):
            y[i, -1] = -y[i, -1]
    return y


@public
def retract(x: Array, u: Array, out: Array | None = None) -> Array:
    """The Q of x + u = Q R, where R has a positive diagonal."""
    x = _point(x, out)
    u = like(x, u, "u", out)
    return _in_component(x, u, stiefel.retract(x, u, out))


@public
def retract_polar(x: Array, u: Array, out: Array | None = None) -> Array:
    """The orthogonal matrix nearest to x + u."""
    x = _point(x, out)
    u = like(x, u, "u", out)
    return _in_component(x, u, stiefel.retract_polar(x, u, out))


@public
def retract_cayley(x: Array, u: Array, out: Array | None = None) -> Array:
    """x (I + W / 2) inv(I - W / 2), for u = x W."""
    x = _point(x, out)
    u = like(x, u, "u", out)
    return _in_component(x, u, stiefel.retract_cayley(x, u, out))


@helper(lean=True)
def _turn_columns(y: Array, i: int, j: int, angle: float) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for k in range(len(y)):
        y[k, i], y[k, j] = cosine * y[k, i] - sine * y[k, j], sine * y[k, i] + cosine * y[k, j]


@public
def retract_givens(x: Array, u: Array, out: Array | None = None) -> Array:
    """x times a plane rotation by W[i, j] / 2 for each i < j, then the same in reverse order, for
    u = x W. The symmetry makes it agree with `exp` to second order."""
    x = _point(x, out)
    n, skew, y = len(x), square_scratch(x), output(x, out)
    _generator(x, like(x, u, "u", out), skew)
    copy(x, y)
    for i in range(n):
        for j in range(i + 1, n):
            _turn_columns(y, i, j, 0.5 * skew[i, j])
    for i in range(n - 1, -1, -1):
        for j in range(n - 1, i, -1):
            _turn_columns(y, i, j, 0.5 * skew[i, j])
    orthonormalize(y)
    return y


@public
def exp(x: Array, u: Array, out: Array | None = None) -> Array:
    """x expm(W), for u = x W."""
    x = _point(x, out)
    skew, turn, y = square_scratch(x), square_scratch(x), output(x, out)
    _generator(x, like(x, u, "u", out), skew)
    exp_skew(skew, turn)
    product(x, turn, y)
    orthonormalize(y)
    return y


@helper
def _relative_log(x: Array, y: Array, out: Array) -> bool:
    turn = square_scratch(x)
    gram(x, y, turn)
    return log_rotation(turn, out)


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """x logm(x'y): a shortest tangent whose exponential is y, at half turns too."""
    x = _point(x, out)
    skew, u = square_scratch(x), output(x, out)
    if not _relative_log(x, like(x, y, "y", out), skew):
        fail("x and y have determinants of opposite signs, so no geodesic joins them", ())
    product(x, skew, u)
    return u


@public
def dist(x: Array, y: Array) -> float:
    """The Frobenius norm of logm(x'y), or infinity between the components."""
    x = _point(x)
    skew = square_scratch(x)
    return length(skew) if _relative_log(x, like(x, y, "y"), skew) else np.inf


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u at x, projected to the tangent space at y."""
    x = _point(x, out)
    return project(like(x, y, "y", out), like(x, u, "u", out), out)


@public
def isometric_transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """y W, for u = x W. Exchange x and y for its inverse."""
    x = _point(x, out)
    skew, v = square_scratch(x), output(x, out)
    _generator(x, like(x, u, "u", out), skew)
    product(like(x, y, "y", out), skew, v)
    return v


@public
def parallel_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u = x W, moved along the geodesic to `exp(x, eta)`: x H W H, where H is half the
    turn."""
    x = _point(x, out)
    skew, half, v = square_scratch(x), square_scratch(x), output(x, out)
    _generator(x, like(x, eta, "eta", out), skew)
    scale(0.5, skew, skew)
    exp_skew(skew, half)
    _generator(x, like(x, u, "u", out), skew)
    product(x, half, v)
    multiply_in_place(v, skew)
    multiply_in_place(v, half)
    return v


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """sqrt(2) times the entries below the diagonal of W, by rows, for u = x W."""
    return stiefel.to_coordinates(_point(x, out), u, out)


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    return stiefel.from_coordinates(_point(x, out), c, out)


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """The projection of the Euclidean gradient."""
    x = _point(x, out)
    return project(x, like(x, egrad, "egrad", out), out)


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """project(x, ehess - u sym(x' egrad)), where ehess is the Euclidean Hessian applied to u."""
    return stiefel.riemannian_hessian(_point(x, out), egrad, ehess, u, out)


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """A uniformly distributed orthogonal matrix, from either component."""
    return _frames.random_point(rng, n, n, np.float64, out)


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    return stiefel.random_tangent(rng, _point(x), out)


def _group(n: int, retraction: str | None, transport: str, **own: Any) -> Manifold:
    retractions = {
        "qr": retract,
        "polar": retract_polar,
        "cayley": retract_cayley,
        "givens": retract_givens,
        "exp": exp,
    }
    transports: Transports = {
        "projection": (None, {}),
        "differentiated": ("qr", {"transport_along": stiefel.differentiated_transport}),
        "isometric": (None, {"transport": isometric_transport}),
        "parallel": ("exp", {"transport_along": parallel_transport}),
    }
    return Manifold(
        (n, n),
        n * (n - 1) // 2,
        project=project,
        **choose_moves(retraction, retractions, transport, transports),
        hessian_terms=stiefel._hessian_terms,
        riemannian_hessian=stiefel._hessian,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        typical_distance=math.pi * math.sqrt(n),
        **own,
    )


@constructor
def manifold(n: int, *, retraction: str | None = None, transport: str = "projection") -> Manifold:
    """The orthogonal (n, n) matrices.

    retraction : "qr" (the default), "polar", "cayley", "givens" or "exp".
    transport : "projection", "isometric", "differentiated", which implies "qr", or "parallel",
        which implies "exp".
    """
    n = size("n", n)
    return _group(
        n,
        retraction,
        transport,
        random_point=functools.partial(random_point, n=n),
        name=f"orthogonal({n})",
        requirement=_frames.REQUIREMENT,
    )
