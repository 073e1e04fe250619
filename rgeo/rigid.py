"""The rigid motions SE(n), as homogeneous matrices.

A point is the (n + 1, n + 1) array [[R, t], [0, 1]], with R a rotation, so that `@` composes two
motions. A tangent is [[R W, v], [0, 0]], with W skew. The metric is trace(u'v), which is left
invariant and makes this the product of `rotations` and a vector space. Its geodesics turn at a
steady rate while t follows a straight line: `exp` is not the group's screw motion.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo import orthogonal, rotations
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import Transports, choose_moves, size
from rgeo._bundle.traits import turning
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import finite, nearest_rotation
from rgeo._native.jit import helper, public
from rgeo._native.memory import viewed
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail, new_point, point_check
from rgeo._numerics.square_matrices import inline
from rgeo._numerics.vectors import (
    dot,
    fill_gaussian,
    gaussian_like,
    is_complex,
    length,
    unit_or_zero,
)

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
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]


@helper(lean=True)
def _is_homogeneous(shape: tuple[int, int]) -> bool:
    return shape[0] == shape[1] >= 2


_matrix = point_check(2, _is_homogeneous, "have shape (n + 1, n + 1), with n at least 1")


@helper
def _point(x: Array, out: Array | None = None) -> Array:
    clean = _matrix(x, out)
    if is_complex(clean):
        fail("x is complex but must be real", ())
    return clean


@helper(forceinline=True)
def _room(x: Array, space: Array) -> Array:
    return viewed(space, (len(x) - 1, len(x) - 1), space)


@inline
def _copy_corner(a: Array, b: Array, n: int) -> None:
    for i in range(n):
        for j in range(n):
            b[i, j] = a[i, j]


@inline
def _copy_block(a: Array, b: Array, n: int) -> None:
    if n == 3:  # a constant size unrolls the loops
        _copy_corner(a, b, 3)
    else:
        _copy_corner(a, b, n)


@helper(forceinline=True)
def _block(a: Array, space: Array) -> Array:
    """The rotation's part of `a`, copied into the space."""
    block = _room(a, space)
    _copy_block(a, block, len(block))
    return block


@inline
def _join(block: Array, a: Array, weight: float, b: Array, corner: float, out: Array) -> None:
    """The matrix of this block and the translation of a + weight b."""
    n = len(block)
    _copy_block(block, out, n)
    for i in range(n):
        out[i, n], out[n, i] = a[i, n] + weight * b[i, n], 0.0
    out[n, n] = corner


@kernel(_point)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric trace(u'v)."""
    return dot(u, v)


@kernel(_point)
def norm(x: Array, u: Array) -> float:
    """The Frobenius norm of the tangent u."""
    return length(u)


def _by_blocks(on_rotations: Any, weight: float, corner: float) -> Any:
    """Makes `run(x, a, out)` from a kernel of two rotation blocks. The result's translation is
    that of a + weight x."""

    @inline
    def compute(x: Array, a: Array, work: Array, out: Array) -> None:
        first, second, block = work[0], work[1], work[2]
        _copy_block(x, first, len(block))
        _copy_block(a, second, len(block))
        on_rotations(first, second, Trusted(block))
        _join(block, a, weight, x, corner, out)

    @helper(forceinline=True)
    def run(x: Array, a: Array, out: Array) -> None:
        compute(x, a, scratch((3, len(x) - 1, len(x) - 1), x), out)

    return run


_project = _by_blocks(rotations.project, 0.0, 0.0)
_retract = _by_blocks(rotations.retract, 1.0, 1.0)
_exp = _by_blocks(rotations.exp, 1.0, 1.0)
_log = _by_blocks(rotations.log, -1.0, 0.0)


@kernel(_point)
def project(x: Array, u: Array, out: Array) -> None:
    """The nearest tangent: the rotation's block is projected and the last row is cleared."""
    _project(x, u, out)


@kernel(_point)
def retract(x: Array, u: Array, out: Array) -> None:
    """The QR retraction of the rotation, with the translation t + v."""
    _retract(x, u, out)


@kernel(_point)
def exp(x: Array, u: Array, out: Array) -> None:
    """[[R expm(W), t + v], [0, 1]]."""
    _exp(x, u, out)


@kernel(_point)
def log(x: Array, y: Array, out: Array) -> None:
    """A shortest tangent at x whose exponential is y."""
    _log(x, y, out)


@kernel(_point)
def dist(x: Array, y: Array) -> float:
    """The root of the sum of the squared distances between the rotations and the translations."""
    return length(log(x, y, Trusted(square_scratch(x))))


@kernel(_point)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent u at x, projected to the tangent space at y."""
    project(y, u, Trusted(out))


def _moving_blocks(on_rotations: Any) -> Any:
    """Makes `run(x, a, u, out)` from a transport of rotations. The velocity v stays as it is."""

    @helper(forceinline=True)
    def run(x: Array, a: Array, u: Array, out: Array) -> None:
        first, second = _block(x, square_scratch(x)), _block(a, square_scratch(x))
        tangent, room = _block(u, square_scratch(x)), _room(x, square_scratch(x))
        _join(on_rotations(first, second, tangent, Trusted(room)), u, 0.0, u, 0.0, out)

    return run


_isometric_transport = _moving_blocks(rotations.isometric_transport)
_parallel_transport = _moving_blocks(rotations.parallel_transport)


@kernel(_point)
def isometric_transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent at y with the W and v of u. Exchange x and y for its inverse."""
    _isometric_transport(x, y, u, out)


@kernel(_point)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    _parallel_transport(x, eta, u, out)


@helper
def _dim(x: Array) -> int:
    return len(x) * (len(x) - 1) // 2


@kernel(_point, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The coordinates of the rotation's tangent, then v."""
    n = len(x) - 1
    turns = n * (n - 1) // 2
    rotations.to_coordinates(
        _block(x, square_scratch(x)), _block(u, square_scratch(x)), Trusted(out[:turns])
    )
    for i in range(n):
        out[turns + i] = u[i, n].real


@kernel(_point, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    n, block = len(x) - 1, _room(x, square_scratch(x))
    turns = n * (n - 1) // 2
    rotations.from_coordinates(_block(x, square_scratch(x)), c[:turns], Trusted(block))
    for i in range(n):
        out[i, n] = c[turns + i]
    _join(block, out, 0.0, out, 0.0, out)


@kernel(_point)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of the Euclidean gradient."""
    project(x, egrad, Trusted(out))


@public
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    rotation, slope = _block(x, square_scratch(x)), _block(egrad, square_scratch(x))
    orthogonal._hessian_terms(rotation, slope, _room(x, out))


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    rotation, block = _block(x, square_scratch(x)), _room(x, square_scratch(x))
    product, direction = _block(ehess, square_scratch(x)), _block(u, square_scratch(x))
    orthogonal._hessian(rotation, _room(x, terms), product, direction, block)
    _join(block, ehess, 0.0, ehess, 0.0, out)


@kernel(_point)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """That of `rotations` on the rotation's block, and ehess itself on the translation."""
    terms = square_scratch(x)
    _hessian_terms(x, egrad, terms)
    _hessian(x, terms, ehess, u, out)


@kernel(finite(_point))
def nearest(x: Array, out: Array) -> None:
    """The nearest rotation with the same translation, for any x."""
    block = _block(x, square_scratch(x))
    nearest_rotation(block, block)
    _join(block, x, 0.0, x, 1.0, out)


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """A uniformly distributed rotation with a standard normal translation."""
    if n < 1:
        fail("n must be at least 1, not {}", (n,))
    x = new_point((n + 1, n + 1), np.float64, out)
    fill_gaussian(rng, x)
    _join(rotations.random_point(rng, n, scratch((n, n), x)), x, 0.0, x, 1.0, x)
    return x


@kernel(_point)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    unit_or_zero(project(x, gaussian_like(rng, x), Trusted(out)))


@public
def _keeps_orientation(x: Array) -> bool:
    return rotations._keeps_orientation(_block(x, square_scratch(x)))


@constructor
def manifold(n: int, *, retraction: str | None = None, transport: str = "projection") -> Manifold:
    """The rigid motions of n dimensions, as (n + 1, n + 1) matrices.

    retraction : "qr" (the default) or "exp".
    transport : "projection", "isometric", or "parallel", which implies "exp".
    """
    n = size("n", n)
    transports: Transports = {
        "projection": (None, {}),
        "isometric": (None, {"transport": isometric_transport}),
        "parallel": ("exp", {"transport_along": parallel_transport}),
    }
    motions = Manifold(
        (n + 1, n + 1),
        n * (n + 1) // 2,
        project=project,
        **choose_moves(retraction, {"qr": retract, "exp": exp}, transport, transports),
        hessian_terms=_hessian_terms,
        riemannian_hessian=_hessian,
        contains=_keeps_orientation,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n),
        typical_distance=math.pi * math.sqrt(n),
        name=f"rigid({n})",
        requirement="be [[R, t], [0, 1]], where R has orthonormal columns and determinant 1",
    )
    return turning(motions, n)
