"""Hyperbolic space of curvature -1 and dimension n, as a sheet of the hyperboloid in R^(n + 1).

A point has x[0] = sqrt(1 + |x[1:]|^2), and the metric is Minkowski's:
<u, v> = u[1:]'v[1:] - u[0] v[0]. That difference cancels far from the origin (1, 0, ..., 0), so the
kernels work on tangents transported to the origin. A step ends at length 350, or at x[0] = 1e150.
"""

import functools
import math

import numpy as np

from rgeo._checks import coordinates, fail, like, output, output_of_shape
from rgeo._hyperbolic import heading, turn
from rgeo._manifold import Manifold, constructor
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import address_of, array_at, scratch
from rgeo._options import size
from rgeo._shapes import check_size, gaussian, real_vector
from rgeo._types import EPS, Array, Vector
from rgeo._vectors import combine, dot, fill_gaussian, length, scale, unit_or_zero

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

_FARTHEST, _LONGEST_STEP = 1e150, 350.0  # neither squares nor cosh(step) x overflow


@helper
def _tail(a: Vector) -> Vector:
    """a[1:]. The view borrows: `a` must outlive it."""
    return array_at(address_of(a) + 8, (len(a) - 1,), np.float64)


@linked(lean=True)
def _check_inside(x: Vector, name: str) -> None:
    height = math.hypot(1.0, length(_tail(x)))
    if not abs(x[0] - height) < 1e-5 * height:
        fail("{0} must have {0}[0] = sqrt(1 + |{0}[1:]|^2) = {1}, not {2}", (name, height, x[0]))


@linked(lean=True)
def _complete(x: Vector) -> None:
    """Make a point of x[1:]."""
    radius = length(_tail(x))
    if radius > _FARTHEST:
        scale(_FARTHEST / radius, _tail(x), _tail(x))
        radius = _FARTHEST
    x[0] = math.sqrt(1.0 + radius * radius)


@helper(lean=True)
def _lean(x: Vector, u: Vector) -> float:
    """The multiple of x[1:] that the tangent u loses on its way to the origin."""
    return dot(_tail(x), _tail(u)) / x[0] / (1.0 + x[0])


@linked(lean=True)
def _to_origin(x: Vector, u: Vector, c: Vector) -> None:
    combine(1.0, _tail(u), -_lean(x, u), _tail(x), c)


@linked(lean=True)
def _from_origin(x: Vector, u: Vector) -> None:
    """Replace the coordinates in u[1:] by their tangent at x."""
    u[0] = dot(_tail(x), _tail(u))
    combine(1.0, _tail(u), u[0] / (1.0 + x[0]), _tail(x), _tail(u))


@public(sums=True)
def _tangent_inner(x: Array, u: Array, v: Array) -> float:
    first, second, total = _lean(x, u), _lean(x, v), 0.0
    for i in range(1, len(x)):
        total += (u[i] - first * x[i]) * (v[i] - second * x[i])
    return total


@linked(lean=True)
def _project(x: Vector, u: Vector, out: Vector) -> float:
    """Returns <x, u>, or zero if that is mere rounding, which the projection would magnify."""
    normal = dot(_tail(x), _tail(u)) - x[0] * u[0]
    if abs(normal) < 4.0 * EPS * x[0] * length(u):
        normal = 0.0
    combine(1.0, u, normal, x, out)
    out[0] = dot(_tail(x), _tail(out)) / x[0]
    return normal


@public
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric u[1:]'v[1:] - u[0] v[0]."""
    x = real_vector(x)
    first, second = scratch(x.shape, x), scratch(x.shape, x)
    normals = _project(x, like(x, u, "u"), first) * _project(x, like(x, v, "v"), second)
    return _tangent_inner(x, first, second) - normals


@public
def norm(x: Array, u: Array) -> float:
    """The length of the tangent u."""
    x = real_vector(x)
    c = scratch((len(x) - 1,), x)
    _to_origin(x, like(x, u, "u"), c)
    return length(c)


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """u + x <x, u>."""
    x = real_vector(x, out)
    tangent = output(x, out)
    _project(x, like(x, u, "u", out), tangent)
    return tangent


@public
def exp(x: Array, u: Array, out: Array | None = None) -> Array:
    """x cosh|u| + u sinh|u| / |u|."""
    x = real_vector(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    size = norm(x, u)
    step = min(size, _LONGEST_STEP)
    combine(math.cosh(step), x, math.sinh(step) / size if size != 0.0 else 1.0, u, y)
    _complete(y)
    return y


retract = exp


@linked(lean=True)
def _chord(x: Vector, y: Vector, out: Vector) -> None:
    """The chord from x to y in the Poincaré ball, where x is x[1:] / (1 + x[0])."""
    combine(1.0, _tail(y), -1.0, _tail(x), out)
    rise = (dot(out, _tail(x)) + dot(out, _tail(y))) / (x[0] + y[0])  # y[0] - x[0]
    low, high = (x, y) if x[0] < y[0] else (y, x)  # the lower point's term cancels less
    shrink = 1.0 / (1.0 + high[0])
    combine(shrink, out, -shrink * rise / (1.0 + low[0]), _tail(low), out)


@linked(lean=True)
def _checked_dist(x: Vector, y: Vector, chord: Vector) -> float:
    _check_inside(x, "x")
    _check_inside(y, "y")
    _chord(x, y, chord)
    return 2.0 * math.asinh(0.5 * length(chord) * math.sqrt((1.0 + x[0]) * (1.0 + y[0])))


@public
def dist(x: Array, y: Array) -> float:
    """arcosh(-<x, y>), computed so that tiny distances keep their digits."""
    x = real_vector(x)
    return _checked_dist(x, like(x, y, "y"), scratch((len(x) - 1,), x))


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """The tangent at x whose exponential is y."""
    x = real_vector(x, out)
    y, u = like(x, y, "y", out), output(x, out)
    distance = _checked_dist(x, y, _tail(u))
    heading(0.5, _tail(x), _tail(u), _tail(u))
    scale(distance, _tail(u), _tail(u))
    _from_origin(x, u)
    return u


@linked
def _transport(x: Vector, y: Vector, u: Vector, out: Vector) -> None:
    chord = scratch((len(x) - 1,), x)
    _chord(x, y, chord)
    _to_origin(x, u, _tail(out))
    turn(0.5, _tail(x), chord, _tail(out))
    _from_origin(y, out)


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The parallel transport of u from x to y: u + (x + y) <y, u> / (1 - <x, y>)."""
    x = real_vector(x, out)
    v = output(x, out)
    _transport(x, like(x, y, "y", out), like(x, u, "u", out), v)
    return v


@public
def parallel_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """`transport` to `exp(x, eta)`."""
    x = real_vector(x, out)
    return transport(x, exp(x, like(x, eta, "eta"), scratch(x.shape, x)), u, out)


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """The last n entries of u after parallel transport to the origin."""
    x = real_vector(x, out)
    c = output_of_shape((len(x) - 1,), np.float64, out)
    _to_origin(x, like(x, u, "u", out), c)
    return c


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    x = real_vector(x, out)
    u = output(x, out)
    scale(1.0, coordinates(c, len(x) - 1, out), _tail(u))
    _from_origin(x, u)
    return u


@linked(lean=True)
def _raise(x: Vector, egrad: Vector, out: Vector) -> None:
    """The tangent whose inner products are the Euclidean ones of egrad."""
    radial = egrad[0] + dot(_tail(x), _tail(egrad)) / (1.0 + x[0])
    combine(1.0, _tail(egrad), radial, _tail(x), _tail(out))
    _from_origin(x, out)


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """The projection of egrad with the sign of its first entry changed."""
    x = real_vector(x, out)
    grad = output(x, out)
    _raise(x, like(x, egrad, "egrad", out), grad)
    return grad


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """riemannian_gradient(x, ehess) + x'egrad u, where ehess is the Euclidean Hessian applied to u
    and x'egrad is the Euclidean inner product."""
    x = real_vector(x, out)
    weight, result = dot(x, like(x, egrad, "egrad", out)), output(x, out)
    ehess, u = like(x, ehess, "ehess", out), like(x, u, "u", out)
    _raise(x, ehess, result)
    combine(1.0, result, weight, u, result)
    return result


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """The exponential at the origin of a normal tangent whose mean squared length is 1. It has
    n + 1 entries."""
    check_size(n)
    x = gaussian(rng, n + 1, np.float64, out)
    size = length(_tail(x))
    scale(math.sinh(size / math.sqrt(n)) / size, x, x)
    _complete(x)
    return x


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    c = scratch((len(real_vector(x)) - 1,), np.float64)
    fill_gaussian(rng, c)
    return from_coordinates(x, unit_or_zero(c), out)


@constructor
def manifold(n: int) -> Manifold:
    """Hyperbolic space of dimension n. A point has n + 1 entries."""
    n = size("n", n)
    return Manifold(
        (n + 1,),
        n,
        inner=_tangent_inner,
        project=project,
        retract=exp,
        transport=transport,
        riemannian_gradient=riemannian_gradient,
        riemannian_hessian=riemannian_hessian,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        random_point=functools.partial(random_point, n=n),
        typical_distance=2.0,
        name=f"hyperboloid({n})",
        requirement="have x[0] = sqrt(1 + |x[1:]|^2)",
    )
