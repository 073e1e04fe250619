"""The probability simplex: vectors of n positive entries that sum to 1.

The metric is Fisher's, sum(u v / x), and a tangent sums to 0. The map x -> 2 sqrt(x) is an isometry
onto part of the sphere of radius 2, whose kernels do most of the work here. A step that reaches the
boundary is reflected there, so a minimiser with zero entries is as easy to find as any other.
"""

import functools
import math

import numpy as np

from rgeo import sphere
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import size
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import MARGIN, finite
from rgeo._geometry.shapes import check_size, gaussian, real_vector
from rgeo._native.jit import helper, linked, public
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import (
    combine,
    dot,
    fill_gaussian,
    length,
    normalize,
    scale,
    unit_or_zero,
)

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

# Stands for zero. Its root is far below the rounding in a long step, yet far enough above that in
# the step of a finite difference for the way back to be found.
_SMALLEST = 1e-36


@linked(lean=True, sums=True)
def _sum(a: Vector) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i]
    return total


@public
def _contains(x: Array) -> bool:
    positive = True
    for i in range(len(x)):
        positive &= x[i] > 0.0
    return positive


@helper
def _check_inside(x: Vector, name: str) -> None:
    if not (_contains(x) and abs(_sum(x) - 1.0) < 1e-5):
        fail("{} must have positive entries that sum to 1", (name,))


@linked(lean=True)
def _lift(x: Vector, u: Vector, root: Vector, velocity: Vector) -> None:
    """The point sqrt(x) of the unit sphere, and its velocity as x moves along u."""
    for i in range(len(x)):
        root[i] = math.sqrt(x[i])
        velocity[i] = 0.5 * u[i] / root[i]


@linked(lean=True)
def _lower(root: Vector, velocity: Vector, out: Vector) -> None:
    """The velocity of root^2."""
    for i in range(len(root)):
        out[i] = 2.0 * root[i] * velocity[i]


@linked(lean=True)
def _square(x: Vector, root: Vector) -> None:
    """Square the root that a step from x has reached."""
    for i in range(len(root)):
        value, floor = root[i] * root[i], min(x[i], _SMALLEST)
        root[i] = floor if value < floor else value


@kernel(real_vector, sums=True)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric sum(u v / x)."""
    total = 0.0
    for i in range(len(x)):
        total += _weighted_product(u[i], v[i], x[i])
    return total


@helper(lean=True)
def _weighted_product(a: float, b: float, weight: float) -> float:
    """Apart from the sum, whose licence to reorder would let a b underflow."""
    return a / weight * b


@kernel(real_vector)
def norm(x: Array, u: Array) -> float:
    """|u / sqrt(x)|."""
    velocity = scratch(x.shape, x)
    _lift(x, u, scratch(x.shape, x), velocity)
    return 2.0 * length(velocity)


@kernel(real_vector)
def project(x: Array, u: Array, out: Array) -> None:
    """u - x sum(u), the tangent nearest to u in the metric."""
    combine(1.0, u, -_sum(u), x, out)


@kernel(real_vector)
def retract(x: Array, u: Array, out: Array) -> None:
    """(x + u / 2)^2 / x, scaled to sum to 1. A second-order retraction."""
    for i in range(len(x)):
        out[i] = (x[i] + 0.5 * u[i]) / math.sqrt(x[i])
    normalize(out)
    _square(x, out)


@kernel(real_vector)
def exp(x: Array, u: Array, out: Array) -> None:
    """The end of the geodesic from x along u, reflected wherever it meets the boundary."""
    root, velocity = scratch(x.shape, x), scratch(x.shape, x)
    _lift(x, u, root, velocity)
    _square(x, sphere.exp(root, velocity, Trusted(out)))


@linked(lean=True)
def _chord(x: Vector, y: Vector, out: Vector) -> float:
    """out = sqrt(y) - sqrt(x), free of cancellation. Returns the distance."""
    for i in range(len(x)):
        out[i] = (y[i] - x[i]) / (math.sqrt(y[i]) + math.sqrt(x[i]))
    return 4.0 * math.asin(0.5 * length(out))


@kernel(real_vector)
def dist(x: Array, y: Array) -> float:
    """2 arccos(sum(sqrt(x y))), computed so that tiny distances keep their digits."""
    _check_inside(x, "x")
    _check_inside(y, "y")
    return _chord(x, y, scratch(x.shape, x))


@kernel(real_vector)
def log(x: Array, y: Array, out: Array) -> None:
    """The shortest tangent at x whose exponential is y."""
    _check_inside(x, "x")
    _check_inside(y, "y")
    angle = 0.5 * _chord(x, y, out)
    for i in range(len(x)):
        out[i] *= 2.0 * math.sqrt(x[i])
    stretch = angle / math.sin(angle) if angle > 0.0 else 1.0
    combine(stretch, out, -stretch * _sum(out), x, out)


@linked(lean=True)
def _move(root: Vector, end: Vector, velocity: Vector, out: Vector) -> None:
    """Transport a velocity in parallel from root to end, and lower it there."""
    factor = -dot(end, velocity) / (1.0 + dot(root, end))
    for i in range(len(root)):
        out[i] = 2.0 * end[i] * (velocity[i] + factor * (root[i] + end[i]))


@kernel(real_vector)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The parallel transport of u along the shortest geodesic from x to y."""
    root, end, velocity = scratch(x.shape, x), scratch(x.shape, x), scratch(x.shape, x)
    _lift(y, u, end, velocity)
    _lift(x, u, root, velocity)
    _move(root, end, velocity, out)


@public
def _transport_along(x: Array, eta: Array, u: Array, out: Array) -> None:
    """`transport` to `retract(x, eta)`, by the path that the step took: it may be reflected."""
    root, end, velocity = scratch(x.shape, x), scratch(x.shape, x), scratch(x.shape, x)
    _lift(x, eta, root, end)
    combine(1.0, root, 1.0, end, end)
    normalize(end)
    _lift(x, u, root, velocity)
    _move(root, end, velocity, out)


@kernel(real_vector)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    root, step, velocity = scratch(x.shape, x), scratch(x.shape, x), scratch(x.shape, x)
    _lift(x, eta, root, step)
    _lift(x, u, root, velocity)
    sphere.parallel_transport(root, step, velocity, Trusted(out))
    _lower(sphere.exp(root, step, Trusted(velocity)), out, out)


@helper
def _dim(x: Array) -> int:
    return len(x) - 1


@kernel(real_vector, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The coordinates of the tangent u in an orthonormal basis."""
    first = math.sqrt(x[0])
    factor = u[0] / (first * (1.0 + first))  # of the reflection that takes sqrt(x) to an axis
    for i in range(1, len(x)):
        out[i - 1] = (u[i] - factor * x[i]) / math.sqrt(x[i])


@kernel(real_vector, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    out[0] = 0.0
    for i in range(1, len(x)):
        out[i] = c[i - 1] * math.sqrt(x[i])
    first, along = math.sqrt(x[0]), _sum(out)
    combine(1.0, out, -along / (1.0 + first), x, out)
    out[0] = -along * first


@kernel(real_vector)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """x (egrad - sum(x egrad))."""
    mean = dot(x, egrad)
    for i in range(len(x)):
        out[i] = x[i] * (egrad[i] - mean)
    combine(1.0, out, -_sum(out), x, out)  # the rounding in the mean


@public
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    mean = dot(x, egrad)
    for i in range(len(x)):
        out[i] = 0.5 * (egrad[i] - mean)


@public
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] = x[i] * ehess[i] + terms[i] * u[i]
    combine(1.0, out, -_sum(out), x, out)


@kernel(real_vector)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """project(x, x ehess + u (egrad - sum(x egrad)) / 2), where ehess is the Euclidean Hessian
    applied to u."""
    terms = scratch(x.shape, x)
    _hessian_terms(x, egrad, terms)
    _hessian(x, terms, ehess, u, out)


@kernel(finite(real_vector))
def nearest(x: Array, out: Array) -> None:
    """The Euclidean projection of any vector, with its zeros raised to just above zero."""
    # Michelot's method (1986), from the largest entry, since a large offset would cost digits.
    top, level, before = x.max(), -1.0, len(x) + 1
    while True:
        total, count = 0.0, 0
        for i in range(len(x)):
            if x[i] - top > level:
                total, count = total + (x[i] - top), count + 1
        if count >= before:
            break
        level, before = (total - 1.0) / count, count
    for i in range(len(x)):
        least = min(x[i], MARGIN) if x[i] > 0.0 else MARGIN
        out[i] = max(x[i] - top - level, least)
    scale(1.0 / _sum(out), out, out)


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """A point that is uniformly distributed over the flat simplex."""
    check_size(n)
    x = gaussian(rng, n, np.float64, out)
    for i in range(n):
        x[i] = x[i] ** 2 + rng.standard_normal() ** 2  # exponentially distributed
    scale(1.0 / _sum(x), x, x)
    return x


@kernel(real_vector)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    c = scratch((_dim(x),), np.float64)
    fill_gaussian(rng, c)
    from_coordinates(x, unit_or_zero(c), Trusted(out))


@constructor
def manifold(n: int) -> Manifold:
    """The vectors of n positive entries that sum to 1. Its powers are the stochastic matrices."""
    n = size("n", n)
    return Manifold(
        (n,),
        n - 1,
        inner=inner,
        project=project,
        retract=retract,
        transport=transport,
        transport_along=_transport_along,
        riemannian_gradient=riemannian_gradient,
        hessian_terms=_hessian_terms,
        riemannian_hessian=_hessian,
        contains=_contains,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n),
        typical_distance=math.pi,
        name=f"simplex({n})",
        requirement="have positive entries that sum to 1",
    )
