"""The unitary group U(n), with the metric Re trace(u'v), where ' is the adjoint.

A tangent at x is the (n, n) array x W, where W is skew-Hermitian. The kernels are those of
`orthogonal`, after a real x has been made complex: U(n) is connected, and O(n) is not.
"""

import functools
from typing import Any

import numpy as np

from rgeo import orthogonal
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import size
from rgeo._geometry import frames
from rgeo._geometry.frames import square
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import finite, nearest_frame
from rgeo._native.jit import helper, public
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import shaped
from rgeo._numerics.vectors import dot, length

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
    "retract_polar",
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]


@helper
def _point(x: Array, out: Any = None) -> Array:
    x = square(x, out)
    return shaped(x, x.shape, np.complex128, "x", out)


@helper
def _dim(x: Array) -> int:
    return x.size


@kernel(_point)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric Re trace(u'v)."""
    return dot(u, v)


@kernel(_point)
def norm(x: Array, u: Array) -> float:
    """The Frobenius norm of the tangent u."""
    return length(u)


@kernel(_point)
def project(x: Array, u: Array, out: Array) -> None:
    """x skew(x'u)."""
    orthogonal.project(x, u, Trusted(out))


@kernel(_point)
def retract(x: Array, u: Array, out: Array) -> None:
    """The Q of x + u = Q R, where R has a positive diagonal."""
    orthogonal.retract(x, u, Trusted(out))


@kernel(_point)
def retract_polar(x: Array, u: Array, out: Array) -> None:
    """The unitary matrix nearest to x + u."""
    orthogonal.retract_polar(x, u, Trusted(out))


@kernel(_point)
def retract_cayley(x: Array, u: Array, out: Array) -> None:
    """x (I + W / 2) inv(I - W / 2), for u = x W."""
    orthogonal.retract_cayley(x, u, Trusted(out))


@kernel(_point)
def exp(x: Array, u: Array, out: Array) -> None:
    """x expm(W), for u = x W."""
    orthogonal.exp(x, u, Trusted(out))


@kernel(_point)
def log(x: Array, y: Array, out: Array) -> None:
    """x logm(x'y), with angles in [-pi, pi]: a shortest tangent whose exponential is y."""
    orthogonal.log(x, y, Trusted(out))


@kernel(_point)
def dist(x: Array, y: Array) -> float:
    """The Frobenius norm of logm(x'y)."""
    return orthogonal.dist(x, y)


@kernel(_point)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent u at x, projected to the tangent space at y."""
    orthogonal.transport(x, y, u, Trusted(out))


@kernel(_point)
def isometric_transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """y W, for u = x W. Exchange x and y for its inverse."""
    orthogonal.isometric_transport(x, y, u, Trusted(out))


@kernel(_point)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    orthogonal.parallel_transport(x, eta, u, Trusted(out))


@kernel(_point, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The n^2 real coordinates of the tangent u in an orthonormal basis."""
    orthogonal.to_coordinates(x, u, Trusted(out))


@kernel(_point, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    orthogonal.from_coordinates(x, c, Trusted(out))


@kernel(_point)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of the Euclidean gradient."""
    orthogonal.riemannian_gradient(x, egrad, Trusted(out))


@kernel(_point)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """project(x, ehess - u sym(x' egrad)), where ehess is the Euclidean Hessian applied to u."""
    orthogonal.riemannian_hessian(x, egrad, ehess, u, Trusted(out))


@kernel(finite(_point))
def nearest(x: Array, out: Array) -> None:
    """The polar factor of any square x."""
    nearest_frame(x, out)


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """A uniformly distributed unitary matrix."""
    return frames.random_point(rng, n, n, np.complex128, out)


@kernel(_point)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    orthogonal.random_tangent(rng, x, Trusted(out))


@constructor
def manifold(n: int, *, retraction: str | None = None, transport: str = "projection") -> Manifold:
    """The unitary (n, n) matrices. The options are those of `orthogonal.manifold`, but "givens"."""
    n = size("n", n)
    return orthogonal._group(
        n,
        retraction,
        transport,
        np.complex128,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n),
        name=f"unitary({n})",
        requirement=frames.REQUIREMENT,
    )
