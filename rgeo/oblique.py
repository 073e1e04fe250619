"""The oblique manifold: (n, p) matrices, real or complex, whose rows have length 1.

It is the product of n spheres, with the metric Re trace(u'v). The matrices x x' are the elliptope:
the correlation matrices of rank at most p.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo import _rows
from rgeo._checks import coordinates, fail, like, new_point, output, output_of_shape, point_check
from rgeo._manifold import Manifold, constructor
from rgeo._native.jit import helper, public
from rgeo._native.memory import scratch, viewed
from rgeo._options import Transports, choose_moves, field, size
from rgeo._types import Array
from rgeo._vectors import combine, fill_gaussian, flat, gaussian_like, length, unit_or_zero
from rgeo.euclidean import inner, norm

__all__ = [
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "log",
    "manifold",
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
def _has_columns(shape: tuple[int, int]) -> bool:
    return shape[1] >= 1


_point = point_check(2, _has_columns, "have at least one column")


@helper
def _real(a: Array) -> Array:
    return viewed(a, (a.shape[0], a.shape[1] * a.itemsize >> 3), np.float64)


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """u - x <x, u>, row by row."""
    x = _point(x, out)
    u, tangent = like(x, u, "u", out), output(x, out)
    _rows.project(_real(x), _real(u), _real(tangent))
    return tangent


@public
def retract(x: Array, u: Array, out: Array | None = None) -> Array:
    """x + u with its rows scaled to length 1. A second-order retraction."""
    x = _point(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    combine(1.0, x, 1.0, u, y)
    _rows.normalize_each(_real(y))
    return y


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u at x, projected to the tangent space at y."""
    return project(like(_point(x, out), y, "y", out), u, out)


@public
def parallel_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    x = _point(x, out)
    eta, u, v = like(x, eta, "eta", out), like(x, u, "u", out), output(x, out)
    _rows.parallel_transport(_real(x), _real(eta), _real(u), _real(v))
    return v


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """The real coordinates of the tangent u in an orthonormal basis, row after row."""
    x = _point(x, out)
    u, c = like(x, u, "u", out), output_of_shape((flat(x).size - len(x),), np.float64, out)
    _rows.to_coordinates(_real(x), _real(u), c)
    return c


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    x = _point(x, out)
    c, u = coordinates(c, flat(x).size - len(x), out), output(x, out)
    _rows.from_coordinates(_real(x), c, _real(u))
    return u


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """The projection of the Euclidean gradient."""
    x = _point(x, out)
    return project(x, like(x, egrad, "egrad", out), out)


@public
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    _rows.multipliers(_real(x), _real(egrad), flat(out))


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    _rows.hessian(_real(x), flat(terms), _real(ehess), _real(u), _real(out))


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """project(x, ehess) - <x, egrad> u row by row, where ehess is the Euclidean Hessian applied
    to u."""
    x = _point(x, out)
    terms, result = scratch((len(x), 1), x), output(x, out)
    _hessian_terms(x, like(x, egrad, "egrad"), terms)
    _hessian(x, terms, like(x, ehess, "ehess", out), like(x, u, "u", out), result)
    return result


@public
def exp(x: Array, u: Array, out: Array | None = None) -> Array:
    """Each row follows its great circle."""
    x = _point(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    _rows.exp(_real(x), _real(u), _real(y))
    return y


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """A shortest tangent at x whose exponential is y. An opposite row gets one of length pi."""
    x = _point(x, out)
    y, u = like(x, y, "y", out), output(x, out)
    _rows.log(_real(x), _real(y), _real(u))
    return u


@public
def dist(x: Array, y: Array) -> float:
    """The root of the sum of the squared angles between the rows."""
    x = _point(x)
    angles = scratch((len(x),), np.float64)
    _rows.angles(_real(x), _real(like(x, y, "y")), angles)
    return length(angles)


@public
def random_point(
    rng: np.random.Generator, n: int, p: int, dtype: Any = np.float64, out: Array | None = None
) -> Array:
    """An (n, p) matrix of independent, uniformly distributed unit rows."""
    if min(n, p) < 1:
        fail("the sizes must be at least 1, not n = {} and p = {}", (n, p))
    x = new_point((n, p), dtype, out)
    fill_gaussian(rng, x)
    _rows.normalize_each(_real(x))
    return x


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    x = _point(x, out)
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
    """The (n, p) matrices with rows of length 1.

    retraction : "polar" (the default), which scales the rows, or "exp".
    transport : "projection", or "parallel", which implies "exp".
    dtype : `np.float64` or `np.complex128`.
    """
    n, p, dtype = size("n", n), size("p", p), field(dtype)
    transports: Transports = {
        "projection": (None, {}),
        "parallel": ("exp", {"transport_along": parallel_transport}),
    }
    return Manifold(
        (n, p),
        n * (p * dtype.itemsize // 8 - 1),
        project=project,
        **choose_moves(retraction, {"polar": retract, "exp": exp}, transport, transports),
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        hessian_terms=_hessian_terms,
        riemannian_hessian=_hessian,
        exp=exp,
        log=log,
        dist=dist,
        random_point=functools.partial(random_point, n=n, p=p, dtype=dtype),
        typical_distance=math.pi * math.sqrt(n),
        dtype=dtype,
        name=f"oblique({n}, {p})",
        requirement="have rows of length 1",
    )
