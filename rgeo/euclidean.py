"""Arrays of any shape, real or complex, with the metric Re sum(conj(u) v)."""

import functools
import math
from typing import Any

import numpy as np

from rgeo._checks import coordinates, like, output, output_of_shape
from rgeo._manifold import Manifold, constructor
from rgeo._native.jit import helper, public
from rgeo._native.memory import scratch
from rgeo._options import field
from rgeo._shapes import any_array, checked_shape, gaussian
from rgeo._types import Array
from rgeo._vectors import combine, copy, dot, fill_gaussian, flat, length, unit_or_zero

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


@helper
def _copy_of(x: Array, u: Array, name: str, out: Any) -> Array:
    u, same = like(x, u, name, out), output(x, out)
    copy(u, same)
    return same


@public
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric Re sum(conj(u) v)."""
    x = any_array(x)
    return dot(like(x, u, "u"), like(x, v, "v"))


@public
def norm(x: Array, u: Array) -> float:
    """The Euclidean norm of u."""
    return length(like(any_array(x), u, "u"))


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """A copy of u."""
    return _copy_of(any_array(x, out), u, "u", out)


@public
def retract(x: Array, u: Array, out: Array | None = None) -> Array:
    """x + u."""
    x = any_array(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    combine(1.0, x, 1.0, u, y)
    return y


exp = retract


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """y - x."""
    x = any_array(x, out)
    y, u = like(x, y, "y", out), output(x, out)
    combine(1.0, y, -1.0, x, u)
    return u


@public
def dist(x: Array, y: Array) -> float:
    """|y - x|."""
    x = any_array(x)
    return length(log(x, y, scratch(x.shape, x)))


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """A copy of u."""
    return _copy_of(like(any_array(x, out), y, "y", out), u, "u", out)


@public
def parallel_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """A copy of u."""
    return _copy_of(like(any_array(x, out), eta, "eta", out), u, "u", out)


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """The entries of u in order; for complex ones, the real and imaginary parts in turn."""
    entries = flat(like(any_array(x, out), u, "u", out))
    c = output_of_shape(entries.shape, np.float64, out)
    copy(entries, c)
    return c


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    x = any_array(x, out)
    u = output(x, out)
    copy(coordinates(c, flat(x).size, out), flat(u))
    return u


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """A copy of egrad."""
    return _copy_of(any_array(x, out), egrad, "egrad", out)


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """A copy of ehess."""
    x = any_array(x, out)
    like(x, egrad, "egrad", out)
    like(x, u, "u", out)
    return _copy_of(x, ehess, "ehess", out)


@public
def random_point(
    rng: np.random.Generator, shape: Any, dtype: Any = np.float64, out: Array | None = None
) -> Array:
    """An array of standard normal numbers. `shape` is an integer or a tuple."""
    return gaussian(rng, shape, dtype, out)


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed direction of length 1."""
    u = output(any_array(x), out)
    fill_gaussian(rng, u)
    return unit_or_zero(u)


@constructor
def manifold(shape: int | tuple[int, ...], *, dtype: Any = np.float64) -> Manifold:
    """The arrays of a shape, which is an integer or a tuple of them.

    dtype : `np.float64` or `np.complex128`.
    """
    sizes, dtype = checked_shape(shape), field(dtype)
    return Manifold(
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
        random_point=functools.partial(random_point, shape=sizes, dtype=dtype),
        dtype=dtype,
        name=f"euclidean({', '.join(map(str, sizes))})",
        requirement="be finite",
    )
