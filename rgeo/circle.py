"""Complex arrays whose entries have modulus 1: phases, or points of a torus.

The metric is Re sum(conj(u) v), and the tangents at x are i t x for real arrays t.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import choose
from rgeo._geometry import unit_rows
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import finite, nearest_unit
from rgeo._geometry.shapes import any_array, checked_shape, gaussian
from rgeo._native.jit import helper, public
from rgeo._native.memory import viewed
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import shaped
from rgeo._numerics.vectors import combine, dot, fill_gaussian, flat, length, unit_or_zero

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


@kernel(_point)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric Re sum(conj(u) v)."""
    return dot(u, v)


@kernel(_point)
def norm(x: Array, u: Array) -> float:
    """The Euclidean norm of u."""
    return length(u)


@kernel(_point)
def project(x: Array, u: Array, out: Array) -> None:
    """u - x Re(conj(x) u)."""
    unit_rows.project(_pairs(x), _pairs(u), _pairs(out))


@kernel(_point)
def retract(x: Array, u: Array, out: Array) -> None:
    """(x + u) / abs(x + u). A second-order retraction."""
    combine(1.0, x, 1.0, u, out)
    unit_rows.normalize_each(_pairs(out))


@kernel(_point)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The parallel transport of u from x to y, which is u y / x along every path."""
    start, end, given, moved = _entries(x), _entries(y), _entries(u), _entries(out)
    for i in range(x.size):
        moved[i] = 1j * (start[i].conjugate() * given[i]).imag * end[i]


@kernel(_point)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    transport(x, exp(x, eta, Trusted(scratch(x.shape, x))), u, Trusted(out))


@helper
def _dim(x: Array) -> int:
    return x.size


@kernel(_point, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The real t with u = i t x, as a vector."""
    unit_rows.to_coordinates(_pairs(x), _pairs(u), out)


@kernel(_point, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """i c x."""
    unit_rows.from_coordinates(_pairs(x), c, _pairs(out))


@kernel(_point)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of the Euclidean gradient."""
    project(x, egrad, Trusted(out))


@public
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    unit_rows.multipliers(_pairs(x), _pairs(egrad), flat(out))


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    unit_rows.hessian(_pairs(x), flat(terms), _pairs(ehess), _pairs(u), _pairs(out))


@kernel(_point)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """project(x, ehess) - Re(conj(x) egrad) u, for the Euclidean Hessian's product ehess with u."""
    terms = scratch(x.shape, x)
    _hessian_terms(x, egrad, terms)
    _hessian(x, terms, ehess, u, out)


@kernel(_point)
def exp(x: Array, u: Array, out: Array) -> None:
    """x exp(u / x)."""
    start, step, end = _entries(x), _entries(u), _entries(out)
    for i in range(x.size):
        angle = (start[i].conjugate() * step[i]).imag
        end[i] = start[i] * complex(math.cos(angle), math.sin(angle))
    unit_rows.normalize_each(_pairs(out))


@kernel(_point)
def log(x: Array, y: Array, out: Array) -> None:
    """i t x, where t is the angle from x to y, between -pi and pi."""
    start, end, step = _entries(x), _entries(y), _entries(out)
    for i in range(x.size):
        turn = start[i].conjugate() * (end[i] - start[i])  # the difference keeps tiny angles
        step[i] = 1j * math.atan2(turn.imag, 1.0 + turn.real) * start[i]


@kernel(_point)
def dist(x: Array, y: Array) -> float:
    """The root of the sum of the squared angles."""
    return length(log(x, y, Trusted(scratch(x.shape, x))))


@kernel(finite(_point))
def nearest(x: Array, out: Array) -> None:
    """x / abs(x), for any x."""
    given, phases = _pairs(x), _pairs(out)
    for i in range(len(given)):
        nearest_unit(given[i], phases[i])


@public
def random_point(rng: np.random.Generator, shape: Any, out: Array | None = None) -> Array:
    """Independent, uniformly distributed phases. `shape` is an integer or a tuple."""
    x = gaussian(rng, shape, np.complex128, out)
    unit_rows.normalize_each(_pairs(x))
    return x


@kernel(_point)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    c = scratch((x.size,), np.float64)
    fill_gaussian(rng, c)
    unit_or_zero(from_coordinates(x, c, Trusted(out)))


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
        nearest=nearest,
        random_point=functools.partial(random_point, shape=sizes),
        typical_distance=math.pi * math.sqrt(math.prod(sizes)),
        dtype=np.complex128,
        name=f"circle({', '.join(map(str, sizes))})",
        requirement="have entries of modulus 1",
    )
