"""Hyperbolic space of curvature -1 as the Poincaré ball: real vectors with |x| < 1.

The metric is lambda^2 u'v, for lambda = 2 / (1 - |x|^2). Floating point holds points up to a
distance of about 35 from the centre, and a longer step ends there; `hyperboloid` reaches further.
"""

import functools
import math

import numpy as np

from rgeo._checks import fail, like, output
from rgeo._hyperbolic import heading, turn
from rgeo._manifold import Manifold, constructor
from rgeo._native.jit import helper, public
from rgeo._native.memory import scratch
from rgeo._options import size
from rgeo._shapes import check_size, gaussian, real_vector
from rgeo._types import EPS, Array, Vector
from rgeo._vectors import combine, dot, gaussian_like, length, scale, unit_or_zero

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

_RIM = 1.0 - 4.0 * EPS


@helper(lean=True)
def _room(x: Vector) -> float:
    """1 - |x|^2, which is 2 / lambda."""
    return 1.0 - dot(x, x)


@public
def _contains(x: Array) -> bool:
    return _room(x) > 0.0


@helper
def _checked_room(x: Vector, name: str) -> float:
    room = _room(x)
    if not room > 0.0:
        fail("{} must have a length below 1, not {}", (name, length(x)))
    return room


@public
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric lambda^2 u'v."""
    x = real_vector(x)
    return dot(like(x, u, "u"), like(x, v, "v")) * (2.0 / _room(x)) ** 2


@public
def norm(x: Array, u: Array) -> float:
    """lambda |u|."""
    x = real_vector(x)
    return length(like(x, u, "u")) * 2.0 / _room(x)


@helper
def _scaled(x: Vector, factor: float, u: Array, name: str, out: Array | None) -> Array:
    result = output(x, out)
    scale(factor, like(x, u, name, out), result)
    return result


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """A copy of u."""
    return _scaled(real_vector(x, out), 1.0, u, "u", out)


@public
def exp(x: Array, u: Array, out: Array | None = None) -> Array:
    """The Möbius sum of x and w = tanh(lambda |u| / 2) u / |u|."""
    x = real_vector(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    room, size = _room(x), length(u)
    reach = math.tanh(size / room)
    factor = reach / size if size > 1e-300 else 1.0 / room
    combine(1.0, x, factor, u, y)
    # 1 + 2 x'w + |x|^2 |w|^2, as a sum of positive terms.
    weight = room / (dot(y, y) + room / math.cosh(min(size / room, 300.0)) ** 2)
    combine(weight * factor, u, weight * reach * reach, x, y)
    combine(1.0, x, 1.0, y, y)
    while dot(y, y) > _RIM:
        scale(_RIM / length(y), y, y)
    return y


retract = exp


@public
def dist(x: Array, y: Array) -> float:
    """2 arsinh(|x - y| / sqrt((1 - |x|^2) (1 - |y|^2)))."""
    x = real_vector(x)
    y, chord = like(x, y, "y"), scratch(x.shape, x)
    combine(1.0, y, -1.0, x, chord)
    rooms = _checked_room(x, "x") * _checked_room(y, "y")
    return 2.0 * math.asinh(length(chord) / math.sqrt(rooms))


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """The tangent at x whose exponential is y."""
    x = real_vector(x, out)
    y, u = like(x, y, "y", out), output(x, out)
    distance, room = dist(x, y), _room(x)
    combine(1.0, y, -1.0, x, u)
    heading(1.0 / room, x, u, u)
    scale(0.5 * room * distance, u, u)
    return u


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The parallel transport of u along the geodesic from x to y."""
    x = real_vector(x, out)
    y, chord, room = like(x, y, "y", out), scratch(x.shape, x), _room(x)
    combine(1.0, y, -1.0, x, chord)
    v = _scaled(x, _room(y) / room, u, "u", out)
    turn(1.0 / room, x, chord, v)
    return v


@public
def parallel_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """`transport` to `exp(x, eta)`."""
    x = real_vector(x, out)
    return transport(x, exp(x, like(x, eta, "eta"), scratch(x.shape, x)), u, out)


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """lambda u."""
    x = real_vector(x, out)
    return _scaled(x, 2.0 / _room(x), u, "u", out)


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """c / lambda."""
    x = real_vector(x, out)
    return _scaled(x, 0.5 * _room(x), c, "c", out)


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """egrad / lambda^2."""
    x = real_vector(x, out)
    return _scaled(x, (0.5 * _room(x)) ** 2, egrad, "egrad", out)


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """ehess / lambda^2 + (x'egrad u - x'u egrad - u'egrad x) / lambda, where ehess is the
    Euclidean Hessian applied to u."""
    x = real_vector(x, out)
    egrad, u, result = like(x, egrad, "egrad", out), like(x, u, "u", out), output(x, out)
    shrink = 0.5 * _room(x)
    combine(shrink, like(x, ehess, "ehess", out), dot(x, egrad), u, result)
    combine(1.0, result, -dot(x, u), egrad, result)
    combine(shrink, result, -shrink * dot(u, egrad), x, result)
    return result


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """The exponential at the centre of a normal tangent whose mean squared length is 1."""
    check_size(n)
    x = gaussian(rng, n, np.float64, out)
    size = length(x)
    scale(math.tanh(0.5 * size / math.sqrt(n)) / size, x, x)
    return x


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    return from_coordinates(x, unit_or_zero(gaussian_like(rng, real_vector(x))), out)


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
        random_point=functools.partial(random_point, n=n),
        typical_distance=2.0,
        name=f"poincare({n})",
        requirement="have a length below 1",
    )
