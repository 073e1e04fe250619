"""Symmetric (n, n) matrices, or Hermitian ones, with the metric Re trace(u'v).

They are a flat space, so they take from `euclidean` whatever involves no projection.
"""

import functools
from typing import Any

import numpy as np

from rgeo import euclidean
from rgeo._checks import coordinates, like, output, output_of_shape
from rgeo._frames import square
from rgeo._manifold import Manifold, constructor
from rgeo._mirrored import mirror, mirrored, pack_symmetric, symmetric_dim, unpack_symmetric
from rgeo._native.jit import public
from rgeo._options import field, size
from rgeo._shapes import check_size, gaussian
from rgeo._types import Array
from rgeo._vectors import gaussian_like, unit_or_zero
from rgeo.euclidean import dist, inner, log, norm, parallel_transport, transport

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


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """(u + u') / 2."""
    return mirrored(1.0, x, u, "u", out)


@public
def retract(x: Array, u: Array, out: Array | None = None) -> Array:
    """x + u, made exactly symmetric."""
    y = euclidean.retract(square(x, out), u, out)
    mirror(1.0, y, y)
    return y


exp = retract


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """The lower triangle of u by rows, times sqrt(2) off the diagonal, as real numbers."""
    u = like(square(x, out), u, "u", out)
    c = output_of_shape((symmetric_dim(len(u), u),), np.float64, out)
    pack_symmetric(u, c)
    return c


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    u = output(square(x, out), out)
    unpack_symmetric(coordinates(c, symmetric_dim(len(u), u), out), u)
    return u


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """(egrad + egrad') / 2."""
    return mirrored(1.0, x, egrad, "egrad", out)


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """(ehess + ehess') / 2."""
    result = euclidean.riemannian_hessian(square(x, out), egrad, ehess, u, out)
    mirror(1.0, result, result)
    return result


@public
def random_point(
    rng: np.random.Generator, n: int, dtype: Any = np.float64, out: Array | None = None
) -> Array:
    """The symmetric part of a matrix of standard normal numbers."""
    check_size(n)
    x = gaussian(rng, (n, n), dtype, out)
    mirror(1.0, x, x)
    return x


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed symmetric matrix of norm 1."""
    return unit_or_zero(project(x, gaussian_like(rng, square(x)), out))


@constructor
def manifold(n: int, *, dtype: Any = np.float64) -> Manifold:
    """The symmetric (n, n) matrices.

    dtype : `np.float64`, or `np.complex128` for the Hermitian ones.
    """
    n, dtype = size("n", n), field(dtype)
    return Manifold(
        (n, n),
        n * n if dtype.kind == "c" else n * (n + 1) // 2,
        project=project,
        retract=retract,
        transport=transport,
        riemannian_hessian=riemannian_hessian,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        random_point=functools.partial(random_point, n=n, dtype=dtype),
        dtype=dtype,
        name=f"symmetric({n})",
        requirement="be Hermitian" if dtype.kind == "c" else "be symmetric",
    )
