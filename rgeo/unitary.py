"""The unitary group U(n), with the metric Re trace(u'v), where ' is the adjoint.

A tangent at x is the (n, n) array x W, where W is skew-Hermitian. The kernels are those of
`orthogonal`, after a real x has been made complex: U(n) is connected, and O(n) is not.
"""

import functools

import numpy as np

from rgeo import orthogonal
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import size
from rgeo._geometry import frames
from rgeo._native.jit import helper, public
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import shaped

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
    "retract_polar",
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]


@helper
def _complex(x: Array) -> Array:
    return shaped(x, x.shape, np.complex128, "x")


@public
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric Re trace(u'v)."""
    return orthogonal.inner(_complex(x), u, v)


@public
def norm(x: Array, u: Array) -> float:
    """The Frobenius norm of the tangent u."""
    return orthogonal.norm(_complex(x), u)


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """x skew(x'u)."""
    return orthogonal.project(_complex(x), u, out)


@public
def retract(x: Array, u: Array, out: Array | None = None) -> Array:
    """The Q of x + u = Q R, where R has a positive diagonal."""
    return orthogonal.retract(_complex(x), u, out)


@public
def retract_polar(x: Array, u: Array, out: Array | None = None) -> Array:
    """The unitary matrix nearest to x + u."""
    return orthogonal.retract_polar(_complex(x), u, out)


@public
def retract_cayley(x: Array, u: Array, out: Array | None = None) -> Array:
    """x (I + W / 2) inv(I - W / 2), for u = x W."""
    return orthogonal.retract_cayley(_complex(x), u, out)


@public
def exp(x: Array, u: Array, out: Array | None = None) -> Array:
    """x expm(W), for u = x W."""
    return orthogonal.exp(_complex(x), u, out)


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """x logm(x'y), with angles in [-pi, pi]: a shortest tangent whose exponential is y."""
    return orthogonal.log(_complex(x), y, out)


@public
def dist(x: Array, y: Array) -> float:
    """The Frobenius norm of logm(x'y)."""
    return orthogonal.dist(_complex(x), y)


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u at x, projected to the tangent space at y."""
    return orthogonal.transport(_complex(x), y, u, out)


@public
def isometric_transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """y W, for u = x W. Exchange x and y for its inverse."""
    return orthogonal.isometric_transport(_complex(x), y, u, out)


@public
def parallel_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    return orthogonal.parallel_transport(_complex(x), eta, u, out)


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """The n^2 real coordinates of the tangent u in an orthonormal basis."""
    return orthogonal.to_coordinates(_complex(x), u, out)


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    return orthogonal.from_coordinates(_complex(x), c, out)


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """The projection of the Euclidean gradient."""
    return orthogonal.riemannian_gradient(_complex(x), egrad, out)


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """project(x, ehess - u sym(x' egrad)), where ehess is the Euclidean Hessian applied to u."""
    return orthogonal.riemannian_hessian(_complex(x), egrad, ehess, u, out)


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """A uniformly distributed unitary matrix."""
    return frames.random_point(rng, n, n, np.complex128, out)


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    return orthogonal.random_tangent(rng, _complex(x), out)


@constructor
def manifold(n: int, *, retraction: str | None = None, transport: str = "projection") -> Manifold:
    """The unitary (n, n) matrices. The options are those of `orthogonal.manifold`, but "givens"."""
    n = size("n", n)
    return orthogonal._group(
        n,
        retraction,
        transport,
        np.complex128,
        random_point=functools.partial(random_point, n=n),
        name=f"unitary({n})",
        requirement=frames.REQUIREMENT,
    )
