"""Positive definite (n, n) matrices of determinant 1, symmetric or Hermitian.

Tangents have trace(inv(x) u) = 0. The metric is that of `spd`, whose geodesics between these
matrices keep the determinant, so `log`, `dist` and `mean` are the same functions.
"""

import math
from typing import Any

import numpy as np

from rgeo import spd
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import choose_moves
from rgeo._geometry.definite import Factored, formula, log_determinant
from rgeo._geometry.frames import square
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import finite
from rgeo._native.jit import helper, public
from rgeo._native.memory import viewed
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.square_matrices import Square, contract, hermitian, mix, scaled, times
from rgeo._numerics.vectors import copy, fill_gaussian, normalize
from rgeo.spd import (
    _geodesic_step,
    _quadratic_step,
    dist,
    inner,
    isometric_transport,
    log,
    mean,
    norm,
    parallel_transport,
)

__all__ = [
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "isometric_transport",
    "log",
    "manifold",
    "mean",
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


@formula
def _project(x: Factored, u: Square, n: int) -> Square:
    u = hermitian(u)
    return mix(u, 1.0, x.matrix, -contract(x.white, times(u, x.white)) / n)


@kernel(square)
def project(x: Array, u: Array, out: Array) -> None:
    """sym(u) - x trace(inv(x) sym(u)) / n, which is orthogonal in the metric."""
    _project((x,), (u, len(x)), out)


@helper(forceinline=True)
def _normalized(y: Factored, n: int) -> Square:
    return scaled(y.matrix, math.exp(-log_determinant(y.lower) / n))


@formula
def _retract(x: Factored, u: Square, n: int) -> Square:
    return _normalized(_quadratic_step(x, u), n)


@kernel(square)
def retract(x: Array, u: Array, out: Array) -> None:
    """x + u + u inv(x) u / 2, scaled to determinant 1. It is of second order."""
    _retract((x,), (u, len(x)), out)


@formula
def _exp(x: Factored, u: Square, n: int) -> Square:
    return _normalized(_geodesic_step(x, u), n)


@kernel(square)
def exp(x: Array, u: Array, out: Array) -> None:
    """x expm(inv(x) u)."""
    _exp((x,), (u, len(x)), out)


@kernel(square)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent u at x, projected to the tangent space at y."""
    project(y, u, Trusted(out))


@helper(lean=True)
def _reflect(c: Vector, n: int) -> None:
    """Exchange the direction of the trace with that of the last coordinate."""
    root, along = 1.0 / math.sqrt(n), c[-1]
    for i in range(len(c) - n, len(c)):
        along += root * c[i]
    along /= 1.0 + root
    for i in range(len(c) - n, len(c)):
        c[i] -= root * along
    c[-1] -= along


@helper
def _dim(x: Array) -> int:
    return spd._dim(x) - 1


@kernel(square, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The real coordinates of the tangent u in an orthonormal basis."""
    full = scratch((spd._dim(x),), np.float64)
    _reflect(spd.to_coordinates(x, u, Trusted(full)), len(x))
    copy(viewed(full, out.shape, out), out)


@kernel(square, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    full = scratch((spd._dim(x),), np.float64)
    copy(c, full)
    full[-1] = 0.0
    _reflect(full, len(x))
    spd.from_coordinates(x, full, Trusted(out))


@helper
def _projected(x: Array, u: Array) -> Array:
    # Twice: at a minimiser the gradient in `spd` is a multiple of x, and may be a large one.
    for _ in range(2):
        _project((x,), (u, len(x)), u)
    return u


@kernel(square)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of x sym(egrad) x."""
    _projected(x, spd.riemannian_gradient(x, egrad, Trusted(out)))


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    spd._hessian(x, terms, ehess, u, out)
    _project((x,), (out, len(x)), out)


@kernel(square)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """The projection of the Hessian in `spd`, where ehess is the Euclidean one applied to u."""
    _projected(x, spd.riemannian_hessian(x, egrad, ehess, u, Trusted(out)))


@kernel(finite(square))
def nearest(x: Array, out: Array) -> None:
    """`spd.nearest(x)` scaled to determinant 1, which is nearest to it in the metric."""
    spd.nearest(x, Trusted(out))
    _retract((out,), (scaled(out, 0.0), len(x)), out)


@public
def random_point(
    rng: np.random.Generator, n: int, dtype: Any = np.float64, out: Array | None = None
) -> Array:
    """A point drawn as in `spd`, and scaled."""
    x = spd.random_point(rng, n, dtype, out)
    _retract((x,), (scaled(x, 0.0), n), x)
    return x


@kernel(square)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    c = scratch((_dim(x),), np.float64)
    fill_gaussian(rng, c)
    normalize(c)
    from_coordinates(x, c, Trusted(out))


@constructor
def manifold(
    n: int, *, retraction: str | None = None, transport: str = "projection", dtype: Any = np.float64
) -> Manifold:
    """The positive definite (n, n) matrices of determinant 1. Options are as in `spd.manifold`."""
    return spd._cone(
        *("unit_spd", n, dtype, 1, " with determinant 1", random_point),
        project=project,
        **choose_moves(retraction, {"quadratic": retract, "exp": exp}, transport, spd._TRANSPORTS),
        riemannian_gradient=riemannian_gradient,
        riemannian_hessian=_hessian,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        nearest=nearest,
    )
