"""Hyperbolic space of curvature -1 as the Poincaré ball: real vectors with |x| < 1.

The metric is lambda^2 u'v, for lambda = 2 / (1 - |x|^2). Floating point holds points up to a
distance of about 35 from the centre, and a longer step ends there; `hyperboloid` reaches further.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import size
from rgeo._geometry.hyperbolic import heading
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import MARGIN, finite, nearest_unit
from rgeo._geometry.shapes import check_size, gaussian, real_vector
from rgeo._native.jit import helper, linked, public
from rgeo._native.scratch import scratch
from rgeo._native.short_loops import spliced
from rgeo._numerics.annotations import EPS, Array, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.counting import reals
from rgeo._numerics.double_length import one_less_squares
from rgeo._numerics.vectors import combine, copy, dot, gaussian_like, length, scale, unit_or_zero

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

_RIM = 1.0 - 4.0 * EPS
_CRAMPED = 1e-12  # a room that has under four digits left


# The kernels of a stochastic step use plain loops. Points have few entries, and for those a chain
# of masked vector operations spends its time waiting for its own stores.


@linked(lean=True, sums=True)
def _sum_of_products(a: Any, b: Any, n: int) -> float:
    total = 0.0
    for k in range(n):
        total += a[k] * b[k]
    return total


@spliced
def _dot(a: Vector, b: Vector) -> float:
    if len(a) > 12:  # where a call pays for itself
        return _sum_of_products(reals(a), reals(b), len(a))
    total = 0.0
    for k in range(len(a)):
        total += reals(a)[k] * reals(b)[k]
    return total


@spliced
def _room(x: Vector) -> float:
    """1 - |x|^2, which is 2 / lambda."""
    return 1.0 - _dot(x, x)


@spliced
def _length(u: Vector) -> float:
    squares = _dot(u, u)
    return math.sqrt(squares) if 1e-290 < squares < 1e290 else length(u)


@spliced
def _combine(alpha: float, a: Vector, beta: float, b: Vector, out: Vector) -> None:
    for k in range(len(a)):
        reals(out)[k] = alpha * reals(a)[k] + beta * reals(b)[k]


@public
def _contains(x: Array) -> bool:
    return _room(x) > 0.0


@helper
def _checked_room(x: Vector, name: str) -> float:
    room = _room(x)
    if not room > 0.0:
        fail("{} must have a length below 1, not {}", (name, length(x)))
    exact = one_less_squares(x) if room < _CRAMPED else room
    return exact if exact > 0.0 else room


@kernel(real_vector)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric lambda^2 u'v."""
    return _dot(u, v) * (2.0 / _room(x)) ** 2


@kernel(real_vector)
def norm(x: Array, u: Array) -> float:
    """lambda |u|."""
    return length(u) * 2.0 / _room(x)


@kernel(real_vector)
def project(x: Array, u: Array, out: Array) -> None:
    """A copy of u."""
    scale(1.0, u, out)


@kernel(real_vector)
def exp(x: Array, u: Array, out: Array) -> None:
    """The Möbius sum of x and w = tanh(lambda |u| / 2) u / |u|."""
    room, size = _room(x), _length(u)
    growth = math.expm1(min(2.0 * size / room, 600.0))
    reach, squared_sech = (
        growth / (growth + 2.0),
        4.0 / (growth + 2.0) * (growth + 1.0) / (growth + 2.0),
    )
    factor = reach / size if size > 1e-300 else 1.0 / room
    _combine(1.0, x, factor, u, out)
    # 1 + 2 x'w + |x|^2 |w|^2, as a sum of positive terms.
    weight = room / (_dot(out, out) + room * squared_sech)
    for k in range(len(x)):
        out[k] = x[k] + weight * (factor * u[k] + reach * reach * x[k])
    while _dot(out, out) > _RIM:
        scale(_RIM / length(out), out, out)


retract = exp


@kernel(real_vector)
def dist(x: Array, y: Array) -> float:
    """2 arsinh(|x - y| / sqrt((1 - |x|^2) (1 - |y|^2)))."""
    chord = scratch(x.shape, x)
    combine(1.0, y, -1.0, x, chord)
    rooms = _checked_room(x, "x") * _checked_room(y, "y")
    return 2.0 * math.asinh(length(chord) / math.sqrt(rooms))


@kernel(real_vector)
def log(x: Array, y: Array, out: Array) -> None:
    """The tangent at x whose exponential is y."""
    distance, room = dist(x, y), _checked_room(x, "x")
    combine(1.0, y, -1.0, x, out)
    heading(1.0 / room, x, out, out)
    scale(0.5 * room * distance, out, out)


@kernel(real_vector)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The parallel transport of u along the geodesic from x to y."""
    chord, normal, room = scratch(x.shape, x), scratch(x.shape, x), _room(x)
    _combine(1.0, y, -1.0, x, chord)
    size = _length(chord)
    inverse = 1.0 / size if size > 1e-300 else 0.0
    # The two reflections of `hyperbolic.turn`
    _combine(inverse, chord, -size / room, x, normal)
    first = -2.0 * _dot(normal, u) / _dot(normal, normal) if inverse else 0.0
    _combine(1.0, u, first, normal, out)
    second, shrink = -2.0 * inverse * _dot(chord, out), _room(y) / room
    _combine(shrink, out, shrink * second * inverse, chord, out)


@kernel(real_vector)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """`transport` to `exp(x, eta)`."""
    transport(x, exp(x, eta, Trusted(scratch(x.shape, x))), u, Trusted(out))


@kernel(real_vector)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """lambda u."""
    scale(2.0 / _room(x), u, out)


@kernel(real_vector)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """c / lambda."""
    scale(0.5 * _room(x), c, out)


@kernel(real_vector)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """egrad / lambda^2."""
    _combine((0.5 * _room(x)) ** 2, egrad, 0.0, egrad, out)


@kernel(real_vector)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """ehess / lambda^2 + (x'egrad u - x'u egrad - u'egrad x) / lambda, where ehess is the
    Euclidean Hessian applied to u."""
    shrink = 0.5 * _room(x)
    combine(shrink, ehess, dot(x, egrad), u, out)
    combine(1.0, out, -dot(x, u), egrad, out)
    combine(shrink, out, -shrink * dot(u, egrad), x, out)


@kernel(finite(real_vector))
def nearest(x: Array, out: Array) -> None:
    """Any vector, scaled to just inside the ball if need be."""
    if _room(x) > 0.0:
        copy(x, out)
    else:
        nearest_unit(x, out)
        scale(1.0 - MARGIN, out, out)


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """The exponential at the centre of a normal tangent whose mean squared length is 1."""
    check_size(n)
    x = gaussian(rng, n, np.float64, out)
    size = length(x)
    scale(math.tanh(0.5 * size / math.sqrt(n)) / size, x, x)
    return x


@kernel(real_vector)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    from_coordinates(x, unit_or_zero(gaussian_like(rng, x)), Trusted(out))


@constructor
def manifold(n: int) -> Manifold:
    """The open unit ball in n dimensions. For k points, take `product.power(manifold(n), k)`."""
    n = size("n", n)
    return Manifold(
        (n,),
        n,
        inner=inner,
        project=project,
        retract=exp,
        transport=transport,
        riemannian_gradient=riemannian_gradient,
        riemannian_hessian=riemannian_hessian,
        contains=_contains,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n),
        typical_distance=2.0,
        name=f"poincare({n})",
        requirement="have a length below 1",
    )
