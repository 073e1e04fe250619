"""Arrays of any shape, real or complex, with the metric Re sum(conj(u) v)."""

import functools
import math
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import field
from rgeo._bundle.traits import unconstrained
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import finite
from rgeo._geometry.shapes import any_array, checked_shape, gaussian
from rgeo._native.jit import helper, public
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.vectors import combine, copy, dot, fill_gaussian, flat, length, unit_or_zero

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


@kernel(any_array)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric Re sum(conj(u) v)."""
    return dot(u, v)


@kernel(any_array)
def norm(x: Array, u: Array) -> float:
    """The Euclidean norm of u."""
    return length(u)


@kernel(any_array)
def project(x: Array, u: Array, out: Array) -> None:
    """A copy of u."""
    copy(u, out)


@kernel(any_array)
def retract(x: Array, u: Array, out: Array) -> None:
    """x + u."""
    combine(1.0, x, 1.0, u, out)


exp = retract


@kernel(any_array)
def log(x: Array, y: Array, out: Array) -> None:
    """y - x."""
    combine(1.0, y, -1.0, x, out)


@kernel(any_array)
def dist(x: Array, y: Array) -> float:
    """|y - x|."""
    return length(log(x, y, Trusted(scratch(x.shape, x))))


@kernel(any_array)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """A copy of u."""
    copy(u, out)


@kernel(any_array)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """A copy of u."""
    copy(u, out)


@helper
def _dim(x: Array) -> int:
    return flat(x).size


@kernel(any_array, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The entries of u in order; for complex ones, the real and imaginary parts in turn."""
    copy(flat(u), out)


@kernel(any_array, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    copy(c, flat(out))


@kernel(any_array)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """A copy of egrad."""
    copy(egrad, out)


@kernel(any_array)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """A copy of ehess."""
    copy(ehess, out)


@kernel(finite(any_array))
def nearest(x: Array, out: Array) -> None:
    """x itself."""
    copy(x, out)


@public
def random_point(
    rng: np.random.Generator, shape: Any, dtype: Any = np.float64, out: Array | None = None
) -> Array:
    """An array of standard normal numbers. `shape` is an integer or a tuple."""
    return gaussian(rng, shape, dtype, out)


@kernel(any_array)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed direction of length 1."""
    fill_gaussian(rng, out)
    unit_or_zero(out)


@constructor
def manifold(shape: int | tuple[int, ...], *, dtype: Any = np.float64) -> Manifold:
    """The arrays of a shape, which is an integer or a tuple of them.

    dtype : `np.float64` or `np.complex128`.
    """
    sizes, dtype = checked_shape(shape), field(dtype)
    arrays = Manifold(
        sizes,
        math.prod(sizes) * dtype.itemsize // 8,
        project=project,
        retract=retract,
        riemannian_hessian=riemannian_hessian,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        nearest=nearest,
        random_point=functools.partial(random_point, shape=sizes, dtype=dtype),
        dtype=dtype,
        name=f"euclidean({', '.join(map(str, sizes))})",
        requirement="be finite",
    )
    return unconstrained(arrays)
