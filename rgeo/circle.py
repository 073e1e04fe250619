"""Complex arrays whose entries have modulus 1: phases, or points of a torus.

The metric is Re sum(conj(u) v), and the tangents at x are i t x for real arrays t.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo import _rows
from rgeo._checks import coordinates, like, output, output_of_shape, shaped
from rgeo._manifold import Manifold, constructor
from rgeo._native.jit import helper, public
from rgeo._native.memory import scratch, viewed
from rgeo._options import choose
from rgeo._shapes import any_array, checked_shape, gaussian
from rgeo._types import Array
from rgeo._vectors import combine, dot, fill_gaussian, flat, length, unit_or_zero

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
def _point(x: Array, out: Any = None) -> Array:
    x = any_array(x, out)
    return shaped(x, x.shape, np.complex128, "x", out)


@helper
def _pairs(a: Array) -> Array:
    return viewed(a, (a.size, 2), np.float64)


@helper
def _entries(a: Array) -> Array:
    return viewed(a, (a.size,), a)


@public
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric Re sum(conj(u) v)."""
    x = _point(x)
    return dot(like(x, u, "u"), like(x, v, "v"))


@public
def norm(x: Array, u: Array) -> float:
    """The Euclidean norm of u."""
    return length(like(_point(x), u, "u"))


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """u - x Re(conj(x) u)."""
    x = _point(x, out)
    tangent = output(x, out)
    _rows.project(_pairs(x), _pairs(like(x, u, "u", out)), _pairs(tangent))
    return tangent


@public
def retract(x: Array, u: Array, out: Array | None = None) -> Array:
    """(x + u) / abs(x + u). A second-order retraction."""
    x = _point(x, out)
    y = output(x, out)
    combine(1.0, x, 1.0, like(x, u, "u", out), y)
    _rows.normalize_each(_pairs(y))
    return y


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The parallel transport of u from x to y, which is u y / x along every path."""
    x = _point(x, out)
    y, u, v = like(x, y, "y", out), like(x, u, "u", out), output(x, out)
    start, end, given, moved = _entries(x), _entries(y), _entries(u), _entries(v)
    for i in range(x.size):
        moved[i] = 1j * (start[i].conjugate() * given[i]).imag * end[i]
    return v


@public
def parallel_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    x = _point(x, out)
    return transport(x, exp(x, like(x, eta, "eta"), scratch(x.shape, x)), u, out)


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """The real t with u = i t x, as a vector."""
    x = _point(x, out)
    c = output_of_shape((x.size,), np.float64, out)
    _rows.to_coordinates(_pairs(x), _pairs(like(x, u, "u", out)), c)
    return c


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """i c x."""
    x = _point(x, out)
    u = output(x, out)
    _rows.from_coordinates(_pairs(x), coordinates(c, x.size, out), _pairs(u))
    return u


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """The projection of the Euclidean gradient."""
    return project(x, like(_point(x, out), egrad, "egrad", out), out)


@public
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    _rows.multipliers(_pairs(x), _pairs(egrad), flat(out))


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    _rows.hessian(_pairs(x), flat(terms), _pairs(ehess), _pairs(u), _pairs(out))


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """project(x, ehess) - Re(conj(x) egrad) u, for the Euclidean Hessian's product ehess with u."""
    x = _point(x, out)
    terms, result = scratch(x.shape, x), output(x, out)
    _hessian_terms(x, like(x, egrad, "egrad"), terms)
    _hessian(x, terms, like(x, ehess, "ehess", out), like(x, u, "u", out), result)
    return result


@public
def exp(x: Array, u: Array, out: Array | None = None) -> Array:
    """x exp(u / x)."""
    x = _point(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    start, step, end = _entries(x), _entries(u), _entries(y)
    for i in range(x.size):
        angle = (start[i].conjugate() * step[i]).imag
        end[i] = start[i] * complex(math.cos(angle), math.sin(angle))
    _rows.normalize_each(_pairs(y))
    return y


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """i t x, where t is the angle from x to y, between -pi and pi."""
    x = _point(x, out)
    y, u = like(x, y, "y", out), output(x, out)
    start, end, step = _entries(x), _entries(y), _entries(u)
    for i in range(x.size):
        turn = start[i].conjugate() * (end[i] - start[i])  # the difference keeps tiny angles
        step[i] = 1j * math.atan2(turn.imag, 1.0 + turn.real) * start[i]
    return u


@public
def dist(x: Array, y: Array) -> float:
    """The root of the sum of the squared angles."""
    x = _point(x)
    return length(log(x, y, scratch(x.shape, x)))


@public
def random_point(rng: np.random.Generator, shape: Any, out: Array | None = None) -> Array:
    """Independent, uniformly distributed phases. `shape` is an integer or a tuple."""
    x = gaussian(rng, shape, np.complex128, out)
    _rows.normalize_each(_pairs(x))
    return x


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    c = scratch((x.size,), np.float64)
    fill_gaussian(rng, c)
    return unit_or_zero(from_coordinates(x, c, out))


@constructor
def manifold(shape: int | tuple[int, ...], *, retraction: str = "polar") -> Manifold:
    """The complex arrays of a shape, an integer or a tuple, whose entries have modulus 1.

    retraction : "polar", which scales the entries, or "exp".
    """
    sizes = checked_shape(shape)
    return Manifold(
        sizes,
        math.prod(sizes),
        project=project,
        retract=choose("retraction", retraction, {"polar": retract, "exp": exp}),
        transport=transport,
        hessian_terms=_hessian_terms,
        riemannian_hessian=_hessian,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        random_point=functools.partial(random_point, shape=sizes),
        typical_distance=math.pi * math.sqrt(math.prod(sizes)),
        dtype=np.complex128,
        name=f"circle({', '.join(map(str, sizes))})",
        requirement="have entries of modulus 1",
    )
