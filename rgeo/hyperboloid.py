"""Hyperbolic space of curvature -1 and dimension n, as a sheet of the hyperboloid in R^(n + 1).

A point has x[0] = sqrt(1 + |x[1:]|^2), and the metric is Minkowski's:
<u, v> = u[1:]'v[1:] - u[0] v[0]. That difference cancels far from the origin (1, 0, ..., 0), so the
kernels work on tangents transported to the origin. A step ends at length 350, or at x[0] = 1e150.

Floating point places a point only to within about 2e-16 x[0], which is 1 at a distance of 37 from
the origin. `dist`, `log`, `exp` and the metric raise ValueError if that leaves under two digits.
"""

import functools
import math

import numpy as np

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import size
from rgeo._geometry.hyperbolic import heading, turn
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import finite, nearest_unit
from rgeo._geometry.shapes import check_size, gaussian, real_vector
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import address_of, array_at
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import EPS, Array, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, dot, fill_gaussian, length, scale, unit_or_zero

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

_FARTHEST, _LONGEST_STEP = 1e150, 350.0  # neither squares nor cosh(step) x overflow
_BLUR = 1e-2  # the most that rounding may be, beside an answer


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
def _refuse_blur(subject: str, x: Vector) -> None:
    message = "{} is lost to rounding, since x is {:.3g} from the origin"
    fail(message, (subject, math.acosh(max(x[0], 1.0))))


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


@helper(lean=True)
def _check_tangent(x: Vector, u: Vector) -> None:
    if EPS * x[0] > _BLUR and EPS * length(u) > _BLUR * math.sqrt(_tangent_inner(x, u, u)):
        _refuse_blur("the length of a tangent", x)


@linked(lean=True)
def _project(x: Vector, u: Vector, out: Vector) -> float:
    """Returns <x, u>, or zero if that is mere rounding, which the projection would magnify."""
    normal = dot(_tail(x), _tail(u)) - x[0] * u[0]
    if abs(normal) < 4.0 * EPS * x[0] * length(u):
        normal = 0.0
    combine(1.0, u, normal, x, out)
    out[0] = dot(_tail(x), _tail(out)) / x[0]
    return normal


@kernel(real_vector)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric u[1:]'v[1:] - u[0] v[0]."""
    _check_tangent(x, u)
    _check_tangent(x, v)
    first, second = scratch(x.shape, x), scratch(x.shape, x)
    normals = _project(x, u, first) * _project(x, v, second)
    return _tangent_inner(x, first, second) - normals


@kernel(real_vector)
def norm(x: Array, u: Array) -> float:
    """The length of the tangent u."""
    _check_tangent(x, u)
    c = scratch((len(x) - 1,), x)
    _to_origin(x, u, c)
    return length(c)


@kernel(real_vector)
def project(x: Array, u: Array, out: Array) -> None:
    """u + x <x, u>."""
    _project(x, u, out)


@helper
def _step(x: Vector, u: Vector, out: Vector) -> float:
    """Returns the rounding in the sum, beside its size. Towards the origin its terms cancel, but
    for the square of the error in the step's direction."""
    c = scratch((len(x) - 1,), x)
    _to_origin(x, u, c)  # u itself disagrees with its length by too much for a long way back
    size = length(c)
    step = min(size, _LONGEST_STEP)
    stretch, height = math.cosh(step), x[0]
    scale(math.sinh(step) / size if size != 0.0 else 1.0, c, c)
    combine(stretch + dot(_tail(x), c) / (1.0 + height), _tail(x), 1.0, c, _tail(out))
    _complete(out)
    return (EPS + (EPS * height) ** 2) * (height * stretch / out[0])


@kernel(real_vector)
def retract(x: Array, u: Array, out: Array) -> None:
    """`exp` without its error, for a solver can reject a trial point."""
    _step(x, u, out)


@kernel(real_vector)
def exp(x: Array, u: Array, out: Array) -> None:
    """x cosh|u| + u sinh|u| / |u|."""
    _check_tangent(x, u)
    if _step(x, u, out) > _BLUR and length(u) > 0.0:
        _refuse_blur("the step along u", x)


@linked(lean=True)
def _chord(x: Vector, y: Vector, out: Vector) -> None:
    """The chord from x to y in the Poincaré ball, where x is x[1:] / (1 + x[0])."""
    combine(1.0, _tail(y), -1.0, _tail(x), out)
    rise = (dot(out, _tail(x)) + dot(out, _tail(y))) / (x[0] + y[0])  # y[0] - x[0]
    low, high = (x, y) if x[0] < y[0] else (y, x)  # the lower point's term cancels less
    shrink = 1.0 / (1.0 + high[0])
    combine(shrink, out, -shrink * rise / (1.0 + low[0]), _tail(low), out)


@helper(lean=True)
def _is_same(x: Vector, y: Vector) -> bool:
    same = True
    for i in range(len(x)):
        same &= x[i] == y[i]
    return same


@linked(lean=True)
def _checked_dist(x: Vector, y: Vector, chord: Vector) -> float:
    _check_inside(x, "x")
    _check_inside(y, "y")
    _chord(x, y, chord)
    reach = math.sqrt((1.0 + x[0]) * (1.0 + y[0]))
    half = 0.5 * length(chord) * reach
    # The chord is known to EPS. Two equal points alone are sure to be no distance apart.
    if EPS * reach > _BLUR * max(half, 1.0) and not _is_same(x, y):
        _refuse_blur("the distance from x to y", x)
    return 2.0 * math.asinh(half)


@kernel(real_vector)
def dist(x: Array, y: Array) -> float:
    """arcosh(-<x, y>), computed so that tiny distances keep their digits."""
    return _checked_dist(x, y, scratch((len(x) - 1,), x))


@kernel(real_vector)
def log(x: Array, y: Array, out: Array) -> None:
    """The tangent at x whose exponential is y."""
    distance = _checked_dist(x, y, _tail(out))
    heading(0.5, _tail(x), _tail(out), _tail(out))
    scale(distance, _tail(out), _tail(out))
    _from_origin(x, out)


@linked
def _transport(x: Vector, y: Vector, u: Vector, out: Vector) -> None:
    chord = scratch((len(x) - 1,), x)
    _chord(x, y, chord)
    _to_origin(x, u, _tail(out))
    turn(0.5, _tail(x), chord, _tail(out))
    _from_origin(y, out)


@kernel(real_vector)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The parallel transport of u from x to y: u + (x + y) <y, u> / (1 - <x, y>)."""
    _transport(x, y, u, out)


@kernel(real_vector)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """`transport` to `exp(x, eta)`."""
    transport(x, retract(x, eta, Trusted(scratch(x.shape, x))), u, Trusted(out))


@helper
def _dim(x: Array) -> int:
    return len(x) - 1


@kernel(real_vector, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The last n entries of u after parallel transport to the origin."""
    _to_origin(x, u, out)


@kernel(real_vector, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    scale(1.0, c, _tail(out))
    _from_origin(x, out)


@linked(lean=True)
def _raise(x: Vector, egrad: Vector, out: Vector) -> None:
    """The tangent whose inner products are the Euclidean ones of egrad."""
    radial = egrad[0] + dot(_tail(x), _tail(egrad)) / (1.0 + x[0])
    combine(1.0, _tail(egrad), radial, _tail(x), _tail(out))
    _from_origin(x, out)


@kernel(real_vector)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of egrad with the sign of its first entry changed."""
    _raise(x, egrad, out)


@kernel(real_vector)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """riemannian_gradient(x, ehess) + x'egrad u, where ehess is the Euclidean Hessian applied to u
    and x'egrad is the Euclidean inner product."""
    weight = dot(x, egrad)
    _raise(x, ehess, out)
    combine(1.0, out, weight, u, out)


@kernel(finite(real_vector))
def nearest(x: Array, out: Array) -> None:
    """The point nearest to any vector, in the Euclidean distance."""
    if len(x) > 1:
        # The radius s of the answer's tail has 2 s - x[0] s / sqrt(1 + s^2) = r.
        r = length(_tail(x))
        low, high = 0.0, 0.5 * r + 0.5 * abs(x[0])
        s = 0.5 * high
        while low < s < high:
            low, high = (s, high) if s * (2.0 - x[0] / math.hypot(1.0, s)) < r else (low, s)
            s = 0.5 * low + 0.5 * high
        nearest_unit(_tail(x), _tail(out))
        scale(low, _tail(out), _tail(out))
    _complete(out)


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


@kernel(real_vector)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    c = scratch((_dim(x),), np.float64)
    fill_gaussian(rng, c)
    from_coordinates(x, unit_or_zero(c), Trusted(out))


@constructor
def manifold(n: int) -> Manifold:
    """Hyperbolic space of dimension n. A point has n + 1 entries."""
    n = size("n", n)
    return Manifold(
        (n + 1,),
        n,
        inner=_tangent_inner,
        project=project,
        retract=retract,
        transport=transport,
        riemannian_gradient=riemannian_gradient,
        riemannian_hessian=riemannian_hessian,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n),
        typical_distance=2.0,
        name=f"hyperboloid({n})",
        requirement="have x[0] = sqrt(1 + |x[1:]|^2)",
    )
