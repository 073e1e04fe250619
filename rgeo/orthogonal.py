"""The orthogonal group O(n), with the metric trace(u'v).

A tangent at x is the (n, n) array x W, where W is skew. The group has two components, of
determinant 1 and -1, and no retraction or solver ever leaves the one that it starts in.

Each kernel handles 2 x 2 and 3 x 3 matrices in line, by closed forms, and calls out for the rest.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo import _frames, stiefel
from rgeo import _tiny_rotations as tiny
from rgeo._algebra import hermitian, is_tiny, mix, read, row_dot, row_scaled, turned_times, write
from rgeo._checks import coordinates, fail, like, output, output_of_shape
from rgeo._complement import pack_skew, skew_dim, unpack_skew
from rgeo._factor import (
    antisymmetrize,
    determinant_sign,
    exp_skew,
    multiply_in_place,
    orthonormalize,
)
from rgeo._frames import square
from rgeo._manifold import Manifold, constructor
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import square_scratch
from rgeo._options import Transports, choose_moves, size
from rgeo._products import gram, product
from rgeo._types import Array
from rgeo._unitary_log import log_in_group
from rgeo._vectors import copy, is_complex, largest, length, scale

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


@public
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric trace(u'v)."""
    return stiefel.inner(square(x), u, v)


@public
def norm(x: Array, u: Array) -> float:
    """The Frobenius norm of the tangent u."""
    return stiefel.norm(square(x), u)


@helper
def _generator(x: Array, u: Array, out: Array) -> None:
    gram(x, u, out)
    antisymmetrize(out)


@linked
def _translate(x: Array, y: Array, u: Array, out: Array) -> None:
    skew = square_scratch(x)
    _generator(x, u, skew)
    product(y, skew, out)


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """x skew(x'u)."""
    x = square(x, out)
    u, tangent = like(x, u, "u", out), output(x, out)
    if is_tiny(x):
        write(tiny.tangent(read(x), tiny.velocity(read(x), read(u))), tangent)
    else:
        _translate(x, x, u, tangent)
    return tangent


@helper
def _keep_component(x: Array, u: Array, y: Array) -> None:
    """After a huge step x + u is singular to rounding, and its factor may be a reflection."""
    if not is_complex(x) and largest(u) > 1e3 and determinant_sign(x) * determinant_sign(y) < 0.0:
        for i in range(len(y)):
            y[i, -1] = -y[i, -1]


@linked
def _retract(x: Array, u: Array, y: Array) -> None:
    _keep_component(x, u, stiefel.retract(x, u, y))


@public
def retract(x: Array, u: Array, out: Array | None = None) -> Array:
    """The Q of x + u = Q R, where R has a positive diagonal."""
    x = square(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    if not (is_tiny(x) and tiny.write_orthonormal(mix(read(x, 1.0), 1.0, read(u), 1.0), y)):
        _retract(x, u, y)
    return y


@public
def retract_polar(x: Array, u: Array, out: Array | None = None) -> Array:
    """The orthogonal matrix nearest to x + u."""
    x = square(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    _keep_component(x, u, stiefel.retract_polar(x, u, y))
    return y


@linked
def _retract_cayley(x: Array, u: Array, y: Array) -> None:
    _keep_component(x, u, stiefel.retract_cayley(x, u, y))


@public
def retract_cayley(x: Array, u: Array, out: Array | None = None) -> Array:
    """x (I + W / 2) inv(I - W / 2), for u = x W."""
    x = square(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    if is_tiny(x):
        start = read(x, 1.0)
        if tiny.write_orthonormal(tiny.cayley(start, tiny.velocity(start, read(u))), y):
            return y
    _retract_cayley(x, u, y)
    return y


@helper(lean=True)
def _turn_columns(y: Array, i: int, j: int, angle: float) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for k in range(len(y)):
        y[k, i], y[k, j] = cosine * y[k, i] - sine * y[k, j], sine * y[k, i] + cosine * y[k, j]


@public
def retract_givens(x: Array, u: Array, out: Array | None = None) -> Array:
    """x times a plane rotation by W[i, j] / 2 for each i < j, then the same in reverse order, for
    u = x W. The symmetry makes it agree with `exp` to second order."""
    x = square(x, out)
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


@linked
def _exp(x: Array, u: Array, y: Array) -> None:
    skew, turn = square_scratch(x), square_scratch(x)
    _generator(x, u, skew)
    exp_skew(skew, turn)
    product(x, turn, y)
    orthonormalize(y)


@public
def exp(x: Array, u: Array, out: Array | None = None) -> Array:
    """x expm(W), for u = x W."""
    x = square(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    if is_tiny(x):
        start = read(x, 1.0)
        if tiny.write_orthonormal(tiny.exp(start, tiny.velocity(start, read(u))), y):
            return y
    _exp(x, u, y)
    return y


@linked
def _relative_log(x: Array, y: Array, out: Array) -> bool:
    turn = square_scratch(x)
    gram(x, y, turn)
    return log_in_group(turn, out)


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """x logm(x'y): a shortest tangent whose exponential is y, at half turns too."""
    x = square(x, out)
    y, u = like(x, y, "y", out), output(x, out)
    if is_tiny(x):
        axis, joined = tiny.log(x, y)
        write(tiny.tangent(read(x), axis), u)
    else:
        skew = square_scratch(x)
        joined = _relative_log(x, y, skew)
        product(x, skew, u)
    if not joined:
        fail("x and y have determinants of opposite signs, so no geodesic joins them", ())
    return u


@public
def dist(x: Array, y: Array) -> float:
    """The Frobenius norm of logm(x'y), or infinity between the components."""
    x = square(x)
    y = like(x, y, "y")
    if is_tiny(x):
        axis, joined = tiny.log(x, y)
        return math.sqrt(2.0 * row_dot(axis, axis)) if joined else np.inf
    skew = square_scratch(x)
    return length(skew) if _relative_log(x, y, skew) else np.inf


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u at x, projected to the tangent space at y."""
    x = square(x, out)
    return project(like(x, y, "y", out), like(x, u, "u", out), out)


@public
def isometric_transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """y W, for u = x W. Exchange x and y for its inverse."""
    x = square(x, out)
    y, u, v = like(x, y, "y", out), like(x, u, "u", out), output(x, out)
    if is_tiny(x):
        write(tiny.tangent(read(y), tiny.velocity(read(x), read(u))), v)
    else:
        _translate(x, y, u, v)
    return v


@public
def parallel_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u = x W, moved along the geodesic to `exp(x, eta)`: x H W H, where H is half the
    turn."""
    x = square(x, out)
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
    x = square(x, out)
    u, c = like(x, u, "u", out), output_of_shape((skew_dim(len(x), x),), np.float64, out)
    if is_tiny(x):
        w = row_scaled(math.sqrt(2.0), tiny.velocity(read(x), read(u)))
        c[0] = w[2]
        if len(x) == 3:
            c[1], c[2] = -w[1], w[0]
    else:
        skew = square_scratch(x)
        gram(x, u, skew)
        pack_skew(skew, c)
    return c


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    x = square(x, out)
    c, u = coordinates(c, skew_dim(len(x), x), out), output(x, out)
    if is_tiny(x):
        w = (c[2], -c[1], c[0]) if len(x) == 3 else (0.0, 0.0, c[0])
        write(tiny.tangent(read(x), row_scaled(math.sqrt(0.5), w)), u)
    else:
        skew = square_scratch(x)
        unpack_skew(c, skew)
        product(x, skew, u)
    return u


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """The projection of the Euclidean gradient."""
    x = square(x, out)
    return project(x, like(x, egrad, "egrad", out), out)


@public
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    if is_tiny(x):
        write(hermitian(turned_times(read(x), read(egrad))), out)
    else:
        stiefel._hessian_terms(x, egrad, out)


@linked
def _general_hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    stiefel._hessian(x, terms, ehess, u, out)


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    if is_tiny(x):
        write(tiny.hessian(read(x), read(terms), read(ehess), read(u)), out)
    else:
        _general_hessian(x, terms, ehess, u, out)


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """project(x, ehess - u sym(x' egrad)), where ehess is the Euclidean Hessian applied to u."""
    x = square(x, out)
    terms, result = square_scratch(x), output(x, out)
    _hessian_terms(x, like(x, egrad, "egrad"), terms)
    _hessian(x, terms, like(x, ehess, "ehess", out), like(x, u, "u", out), result)
    return result


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """A uniformly distributed orthogonal matrix, from either component."""
    return _frames.random_point(rng, n, n, np.float64, out)


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    return stiefel.random_tangent(rng, square(x), out)


def _group(n: int, retraction: str | None, transport: str, dtype: Any, **own: Any) -> Manifold:
    retractions = {
        "qr": retract,
        "polar": retract_polar,
        "cayley": retract_cayley,
        "givens": retract_givens,
        "exp": exp,
    }
    if dtype is np.complex128:
        del retractions["givens"]
    transports: Transports = {
        "projection": (None, {}),
        "differentiated": ("qr", {"transport_along": stiefel.differentiated_transport}),
        "isometric": (None, {"transport": isometric_transport}),
        "parallel": ("exp", {"transport_along": parallel_transport}),
    }
    return Manifold(
        (n, n),
        n * n if dtype is np.complex128 else n * (n - 1) // 2,
        project=project,
        **choose_moves(retraction, retractions, transport, transports),
        hessian_terms=_hessian_terms,
        riemannian_hessian=_hessian,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        typical_distance=math.pi * math.sqrt(n),
        dtype=dtype,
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
        np.float64,
        random_point=functools.partial(random_point, n=n),
        name=f"orthogonal({n})",
        requirement=_frames.REQUIREMENT,
    )
