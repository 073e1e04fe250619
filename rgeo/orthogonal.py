"""The orthogonal group O(n), with the metric trace(u'v).

A tangent at x is the (n, n) array x W, where W is skew. The group has two components, of
determinant 1 and -1, and no retraction or solver ever leaves the one that it starts in.

Each kernel handles 2 x 2 and 3 x 3 matrices in line, by closed forms, and calls out for the rest.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo import stiefel
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import Transports, choose_moves, size
from rgeo._bundle.traits import made_of_frames, turning
from rgeo._geometry import frames
from rgeo._geometry import tiny_rotations as tiny
from rgeo._geometry.frames import square
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.mirrored import SKEW, mirrored_dim, pack, unpack
from rgeo._geometry.nearest_points import finite, nearest_frame
from rgeo._geometry.unitary_log import log_in_group
from rgeo._native.jit import helper, linked, public
from rgeo._native.scratch import square_scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail
from rgeo._numerics.factorizations import (
    antisymmetrize,
    determinant_sign,
    exp_skew,
    multiply_in_place,
    orthonormalize,
)
from rgeo._numerics.products import gram, product
from rgeo._numerics.square_matrices import (
    hermitian,
    is_tiny,
    mix,
    read,
    row_dot,
    row_scaled,
    turned_times,
    write,
)
from rgeo._numerics.vectors import copy, dot, is_complex, largest, length, scale

__all__ = [
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "isometric_transport",
    "log",
    "manifold",
    "nearest",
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


@kernel(square)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric trace(u'v)."""
    return dot(u, v)


@kernel(square)
def norm(x: Array, u: Array) -> float:
    """The Frobenius norm of the tangent u."""
    return length(u)


@helper
def _generator(x: Array, u: Array, out: Array) -> None:
    gram(x, u, out)
    antisymmetrize(out)


@linked
def _translate(x: Array, y: Array, u: Array, out: Array) -> None:
    skew = square_scratch(x)
    _generator(x, u, skew)
    product(y, skew, out)


@kernel(square)
def project(x: Array, u: Array, out: Array) -> None:
    """x skew(x'u)."""
    if is_tiny(x):
        write(tiny.tangent(read(x), tiny.velocity(read(x), read(u))), out)
    else:
        _translate(x, x, u, out)


@helper
def _keep_component(x: Array, u: Array, y: Array) -> None:
    """After a huge step x + u is singular to rounding, and its factor may be a reflection."""
    if not is_complex(x) and largest(u) > 1e3 and determinant_sign(x) * determinant_sign(y) < 0.0:
        for i in range(len(y)):
            y[i, -1] = -y[i, -1]


@linked
def _retract(x: Array, u: Array, y: Array) -> None:
    _keep_component(x, u, stiefel.retract(x, u, Trusted(y)))


@kernel(square)
def retract(x: Array, u: Array, out: Array) -> None:
    """The Q of x + u = Q R, where R has a positive diagonal."""
    if not (is_tiny(x) and tiny.write_orthonormal(mix(read(x, 1.0), 1.0, read(u), 1.0), out)):
        _retract(x, u, out)


@kernel(square)
def retract_polar(x: Array, u: Array, out: Array) -> None:
    """The orthogonal matrix nearest to x + u."""
    _keep_component(x, u, stiefel.retract_polar(x, u, Trusted(out)))


@linked
def _retract_cayley(x: Array, u: Array, y: Array) -> None:
    _keep_component(x, u, stiefel.retract_cayley(x, u, Trusted(y)))


@kernel(square)
def retract_cayley(x: Array, u: Array, out: Array) -> None:
    """x (I + W / 2) inv(I - W / 2), for u = x W."""
    if is_tiny(x):
        start = read(x, 1.0)
        if tiny.write_orthonormal(tiny.cayley(start, tiny.velocity(start, read(u))), out):
            return
    _retract_cayley(x, u, out)


@helper(lean=True)
def _turn_columns(y: Array, i: int, j: int, angle: float) -> None:
    cosine, sine = math.cos(angle), math.sin(angle)
    for k in range(len(y)):
        y[k, i], y[k, j] = cosine * y[k, i] - sine * y[k, j], sine * y[k, i] + cosine * y[k, j]


@kernel(square)
def retract_givens(x: Array, u: Array, out: Array) -> None:
    """x times a plane rotation by W[i, j] / 2 for each i < j, then the same in reverse order, for
    u = x W. The symmetry makes it agree with `exp` to second order."""
    n, skew = len(x), square_scratch(x)
    _generator(x, u, skew)
    copy(x, out)
    for i in range(n):
        for j in range(i + 1, n):
            _turn_columns(out, i, j, 0.5 * skew[i, j])
    for i in range(n - 1, -1, -1):
        for j in range(n - 1, i, -1):
            _turn_columns(out, i, j, 0.5 * skew[i, j])
    orthonormalize(out)


@linked
def _exp(x: Array, u: Array, y: Array) -> None:
    skew, turn = square_scratch(x), square_scratch(x)
    _generator(x, u, skew)
    exp_skew(skew, turn)
    product(x, turn, y)
    orthonormalize(y)


@kernel(square)
def exp(x: Array, u: Array, out: Array) -> None:
    """x expm(W), for u = x W."""
    if is_tiny(x):
        start = read(x, 1.0)
        if tiny.write_orthonormal(tiny.exp(start, tiny.velocity(start, read(u))), out):
            return
    _exp(x, u, out)


@linked
def _relative_log(x: Array, y: Array, out: Array) -> bool:
    turn = square_scratch(x)
    gram(x, y, turn)
    return log_in_group(turn, out)


@kernel(square)
def log(x: Array, y: Array, out: Array) -> None:
    """x logm(x'y): a shortest tangent whose exponential is y, at half turns too."""
    if is_tiny(x):
        axis, joined = tiny.log(x, y)
        write(tiny.tangent(read(x), axis), out)
    else:
        skew = square_scratch(x)
        joined = _relative_log(x, y, skew)
        product(x, skew, out)
    if not joined:
        fail("x and y have determinants of opposite signs, so no geodesic joins them", ())


@kernel(square)
def dist(x: Array, y: Array) -> float:
    """The Frobenius norm of logm(x'y), or infinity between the components."""
    if is_tiny(x):
        axis, joined = tiny.log(x, y)
        return math.sqrt(2.0 * row_dot(axis, axis)) if joined else np.inf
    skew = square_scratch(x)
    return length(skew) if _relative_log(x, y, skew) else np.inf


@kernel(square)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent u at x, projected to the tangent space at y."""
    project(y, u, Trusted(out))


@kernel(square)
def isometric_transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """y W, for u = x W. Exchange x and y for its inverse."""
    if is_tiny(x):
        write(tiny.tangent(read(y), tiny.velocity(read(x), read(u))), out)
    else:
        _translate(x, y, u, out)


@kernel(square)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The tangent u = x W, moved along the geodesic to `exp(x, eta)`: x H W H, where H is half the
    turn."""
    skew, half = square_scratch(x), square_scratch(x)
    _generator(x, eta, skew)
    scale(0.5, skew, skew)
    exp_skew(skew, half)
    _generator(x, u, skew)
    product(x, half, out)
    multiply_in_place(out, skew)
    multiply_in_place(out, half)


@helper
def _dim(x: Array) -> int:
    return mirrored_dim(SKEW, len(x), x)


@kernel(square, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """For u = x W, sqrt(2) times the entries below the diagonal of W, by rows. In three dimensions
    it is sqrt(2) times the rates of turn about the x, y and z of the body."""
    if is_tiny(x):
        w = row_scaled(math.sqrt(2.0), tiny.velocity(read(x), read(u)))
        out[len(out) - 1] = w[2]
        if len(x) == 3:
            out[0], out[1] = w[0], w[1]
    else:
        skew = square_scratch(x)
        gram(x, u, skew)
        pack(SKEW, skew, out)


@kernel(square, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    if is_tiny(x):
        w = (c[0], c[1], c[2]) if len(x) == 3 else (0.0, 0.0, c[0])
        write(tiny.tangent(read(x), row_scaled(math.sqrt(0.5), w)), out)
    else:
        skew = square_scratch(x)
        unpack(SKEW, c, skew)
        product(x, skew, out)


@kernel(square)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of the Euclidean gradient."""
    project(x, egrad, Trusted(out))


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


@kernel(square)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """project(x, ehess - u sym(x' egrad)), where ehess is the Euclidean Hessian applied to u."""
    terms = square_scratch(x)
    _hessian_terms(x, egrad, terms)
    _hessian(x, terms, ehess, u, out)


@kernel(finite(square))
def nearest(x: Array, out: Array) -> None:
    """The polar factor of any square x."""
    nearest_frame(x, out)


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """A uniformly distributed orthogonal matrix, from either component."""
    return frames.random_point(rng, n, n, np.float64, out)


@kernel(square)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    stiefel.random_tangent(rng, x, Trusted(out))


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
    group = Manifold(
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
    return made_of_frames(group if dtype is np.complex128 else turning(group, n), n, n)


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
        nearest=nearest,
        random_point=functools.partial(random_point, n=n),
        name=f"orthogonal({n})",
        requirement=frames.REQUIREMENT,
    )
