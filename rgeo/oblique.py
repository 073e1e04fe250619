"""The oblique manifold: (n, p) matrices, real or complex, whose rows have length 1.

It is the product of n spheres, with the metric Re trace(u'v). The matrices x x' are the elliptope:
the correlation matrices of rank at most p.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo import sphere
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import Transports, choose_moves, field, size
from rgeo._bundle.traits import made_of_frames
from rgeo._geometry import unit_rows
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import finite, nearest_unit
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import viewed
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import Array, Matrix, Vector
from rgeo._numerics.arguments import fail, new_point, point_check
from rgeo._numerics.vectors import combine, fill_gaussian, flat, gaussian_like, length, unit_or_zero
from rgeo.euclidean import inner, norm

__all__ = [
    "dist",
    "exp",
    "from_coordinates",
    "inner",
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
def _has_columns(shape: tuple[int, int]) -> bool:
    return shape[1] >= 1


_point = point_check(2, _has_columns, "have at least one column")


@helper
def _real(a: Array) -> Array:
    return viewed(a, (a.shape[0], a.shape[1] * a.itemsize >> 3), np.float64)


@linked
def _exp_by_rows(x: Matrix, u: Matrix, out: Matrix) -> None:
    for i in range(len(x)):
        sphere.exp(x[i], u[i], Trusted(out[i]))


@linked
def _log_by_rows(x: Matrix, y: Matrix, out: Matrix) -> None:
    for i in range(len(x)):
        sphere.log(x[i], y[i], Trusted(out[i]))


@linked
def _angles_by_rows(x: Matrix, y: Matrix, out: Vector) -> None:
    for i in range(len(x)):
        out[i] = sphere.dist(x[i], y[i])


@linked
def _parallel_transport_by_rows(x: Matrix, eta: Matrix, u: Matrix, out: Matrix) -> None:
    for i in range(len(x)):
        sphere.parallel_transport(x[i], eta[i], u[i], Trusted(out[i]))


@kernel(_point)
def project(x: Array, u: Array, out: Array) -> None:
    """u - x <x, u>, row by row."""
    unit_rows.project(_real(x), _real(u), _real(out))


@kernel(_point)
def retract(x: Array, u: Array, out: Array) -> None:
    """x + u with its rows scaled to length 1. A second-order retraction."""
    combine(1.0, x, 1.0, u, out)
    unit_rows.normalize_each(_real(out))


@kernel(_point)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent u at x, projected to the tangent space at y."""
    project(y, u, Trusted(out))


@kernel(_point)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    _parallel_transport_by_rows(_real(x), _real(eta), _real(u), _real(out))


@helper
def _dim(x: Array) -> int:
    return flat(x).size - len(x)


@kernel(_point, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The real coordinates of the tangent u in an orthonormal basis, row after row."""
    unit_rows.to_coordinates(_real(x), _real(u), out)


@kernel(_point, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    unit_rows.from_coordinates(_real(x), c, _real(out))


@kernel(_point)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of the Euclidean gradient."""
    project(x, egrad, Trusted(out))


@public
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    unit_rows.multipliers(_real(x), _real(egrad), flat(out))


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    unit_rows.hessian(_real(x), flat(terms), _real(ehess), _real(u), _real(out))


@kernel(_point)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """project(x, ehess) - <x, egrad> u row by row, where ehess is the Euclidean Hessian applied
    to u."""
    terms = scratch((len(x), 1), x)
    _hessian_terms(x, egrad, terms)
    _hessian(x, terms, ehess, u, out)


@kernel(_point)
def exp(x: Array, u: Array, out: Array) -> None:
    """Each row follows its great circle."""
    _exp_by_rows(_real(x), _real(u), _real(out))


@kernel(_point)
def log(x: Array, y: Array, out: Array) -> None:
    """A shortest tangent at x whose exponential is y. An opposite row gets one of length pi."""
    _log_by_rows(_real(x), _real(y), _real(out))


@kernel(_point)
def dist(x: Array, y: Array) -> float:
    """The root of the sum of the squared angles between the rows."""
    angles = scratch((len(x),), np.float64)
    _angles_by_rows(_real(x), _real(y), angles)
    return length(angles)


@kernel(finite(_point))
def nearest(x: Array, out: Array) -> None:
    """Any matrix, with its rows scaled to length 1."""
    for i in range(len(x)):
        nearest_unit(x[i], out[i])


@public
def random_point(
    rng: np.random.Generator, n: int, p: int, dtype: Any = np.float64, out: Array | None = None
) -> Array:
    """An (n, p) matrix of independent, uniformly distributed unit rows."""
    if min(n, p) < 1:
        fail("the sizes must be at least 1, not n = {} and p = {}", (n, p))
    x = new_point((n, p), dtype, out)
    fill_gaussian(rng, x)
    unit_rows.normalize_each(_real(x))
    return x


@kernel(_point)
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
    rows = Manifold(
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
        nearest=nearest,
        random_point=functools.partial(random_point, n=n, p=p, dtype=dtype),
        typical_distance=math.pi * math.sqrt(n),
        dtype=dtype,
        name=f"oblique({n}, {p})",
        requirement="have rows of length 1",
    )
    return made_of_frames(rows, p, 1)
