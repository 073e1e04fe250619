"""Real arrays of any shape with positive entries, and the metric sum(u v / x^2).

The logarithm is an isometry onto Euclidean space, so zero is infinitely far away and a change of
units changes nothing. A step beyond the range of floating point ends at the edge of that range.

The gradient x^2 egrad fades near zero whatever the sign of egrad. If a minimiser has zero entries,
use trust regions: first-order methods crawl there.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import choose
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import MARGIN, finite
from rgeo._geometry.shapes import any_array, checked_shape, gaussian
from rgeo._native.jit import helper, linked, public
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.arguments import fail, shaped
from rgeo._numerics.vectors import copy, fill_gaussian, flat, largest, length, unit_or_zero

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

_SMALLEST, _LARGEST = float(np.finfo(np.float64).tiny), float(np.finfo(np.float64).max)


@helper
def _point(x: Array, out: Any = None) -> Array:
    x = any_array(x, out)
    return shaped(x, x.shape, np.float64, "x", out)


@helper(lean=True)
def _in_range(value: float) -> float:
    return _SMALLEST if value < _SMALLEST else _LARGEST if value > _LARGEST else value


@linked(lean=True)
def _first_outside(x: Vector) -> int:
    for i in range(len(x)):
        if not 0.0 < x[i] < np.inf:
            return i
    return -1


@public
def _contains(x: Array) -> bool:
    return _first_outside(flat(x)) < 0


@helper
def _inside(x: Array, name: str) -> Vector:
    entries = flat(x)
    i = _first_outside(entries)
    if i >= 0:
        fail("{} must be positive and finite, but its entry {} is {}", (name, i, entries[i]))
    return entries


@kernel(_point, sums=True)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric sum(u v / x^2)."""
    here, first, second, total = flat(x), flat(u), flat(v), 0.0
    for i in range(x.size):
        total += _relative_product(first[i], second[i], here[i])
    return total


@helper(lean=True)
def _relative_product(a: float, b: float, unit: float) -> float:
    """Apart from the sum, whose licence to reorder would let the square of `unit` overflow."""
    inverse = 1.0 / unit
    return (a * inverse) * (b * inverse)


@public
def norm(x: Array, u: Array) -> float:
    """|u / x|."""
    return length(to_coordinates(x, u, scratch((x.size,), np.float64)))


@kernel(_point)
def project(x: Array, u: Array, out: Array) -> None:
    """A copy of u."""
    copy(u, out)


@kernel(_point)
def retract(x: Array, u: Array, out: Array) -> None:
    """x (t + sqrt(1 + t^2)) for t = u / x. It agrees with `exp` to second order, but a long step
    changes x by the factor 2 |t|, not exp |t|, and so cannot strand a solver near zero."""
    start, step, end = flat(x), flat(u), flat(out)
    for i in range(x.size):
        t = abs(step[i] / start[i])
        factor = t + (math.sqrt(1.0 + t * t) if t < 1e9 else t)
        end[i] = _in_range(start[i] * (1.0 / factor if step[i] < 0.0 else factor))


@kernel(_point)
def exp(x: Array, u: Array, out: Array) -> None:
    """x exp(u / x)."""
    start, step, end = flat(x), flat(u), flat(out)
    for i in range(x.size):
        root = math.exp(0.5 * (step[i] / start[i]))  # its square may be out of range when y is not
        end[i] = _in_range(start[i] * root * root)


@helper(lean=True)
def _log_ratio(end: float, start: float) -> float:
    if 0.5 * start < end < 2.0 * start:
        return math.log1p((end - start) / start)
    return math.log(end) - math.log(start)


@kernel(_point)
def log(x: Array, y: Array, out: Array) -> None:
    """x log(y / x)."""
    start, end, step = _inside(x, "x"), _inside(y, "y"), flat(out)
    for i in range(x.size):
        step[i] = start[i] * _log_ratio(end[i], start[i])


@kernel(_point)
def dist(x: Array, y: Array) -> float:
    """|log(y / x)|."""
    start, end, total = _inside(x, "x"), _inside(y, "y"), 0.0
    for i in range(x.size):
        total += _log_ratio(end[i], start[i]) ** 2
    return math.sqrt(total)


@kernel(_point)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The parallel transport of u from x to y, which is u y / x along every path."""
    start, end, given, moved = flat(x), flat(y), flat(u), flat(out)
    for i in range(x.size):
        moved[i] = given[i] / start[i] * end[i]


@kernel(_point)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """u exp(eta / x)."""
    transport(x, exp(x, eta, Trusted(scratch(x.shape, x))), u, Trusted(out))


@helper
def _dim(x: Array) -> int:
    return x.size


@kernel(_point, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """u / x, as a vector."""
    here, given = flat(x), flat(u)
    for i in range(x.size):
        out[i] = given[i] / here[i]


@kernel(_point, _dim)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """c x."""
    here, tangent = flat(x), flat(out)
    for i in range(x.size):
        tangent[i] = c[i] * here[i]


@kernel(_point)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """x^2 egrad."""
    here, slope, target = flat(x), flat(egrad), flat(out)
    for i in range(x.size):
        target[i] = here[i] * (here[i] * slope[i])


@kernel(_point)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """x (x ehess + u egrad), where ehess is the Euclidean Hessian applied to u."""
    here, slope, product, along, target = flat(x), flat(egrad), flat(ehess), flat(u), flat(out)
    for i in range(x.size):
        target[i] = here[i] * (here[i] * product[i] + along[i] * slope[i])


@kernel(finite(_point))
def nearest(x: Array, out: Array) -> None:
    """Any x, with entries that are not positive raised to just above zero."""
    given, entries, least = flat(x), flat(out), _in_range(MARGIN * (largest(x) or 1.0))
    for i in range(x.size):
        entries[i] = _in_range(given[i]) if given[i] > 0.0 else least


@public
def random_point(rng: np.random.Generator, shape: Any, out: Array | None = None) -> Array:
    """An array of standard log-normal numbers. `shape` is an integer or a tuple."""
    x = gaussian(rng, shape, np.float64, out)
    entries = flat(x)
    for i in range(x.size):
        entries[i] = math.exp(entries[i])
    return x


@kernel(_point)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    c = scratch((x.size,), np.float64)
    fill_gaussian(rng, c)
    from_coordinates(x, unit_or_zero(c), Trusted(out))


@constructor
def manifold(shape: int | tuple[int, ...], *, retraction: str = "algebraic") -> Manifold:
    """The arrays of a shape, an integer or a tuple, whose entries are positive.

    retraction : "algebraic", which is `retract`, or "exp".
    """
    sizes = checked_shape(shape)
    return Manifold(
        sizes,
        math.prod(sizes),
        inner=inner,
        project=project,
        retract=choose("retraction", retraction, {"algebraic": retract, "exp": exp}),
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
        random_point=functools.partial(random_point, shape=sizes),
        name=f"positive({', '.join(map(str, sizes))})",
        requirement="have positive entries",
    )
