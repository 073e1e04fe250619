"""The unit sphere in R^n or C^n. A point has shape (n,), and the metric is Re(u'v)."""

import functools
import math
from typing import Any

import numpy as np

from rgeo._checks import coordinates, fail, like, new_point, output, output_of_shape
from rgeo._complement import from_complement, to_complement
from rgeo._frames import TOLERANCE
from rgeo._manifold import Manifold, constructor
from rgeo._mean import compact_mean, deliver, shares, stack_check, weighted_sum
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import empty, scratch, viewed
from rgeo._options import Transports, choose_moves, field, size
from rgeo._shapes import any_vector, has_entries
from rgeo._types import Array, Vector
from rgeo._vectors import (
    combine,
    copy,
    dot,
    fill_gaussian,
    flat,
    gaussian_like,
    length,
    normalize,
    scale,
    unit_or_zero,
)

__all__ = [
    "differentiated_transport",
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "inverse_differentiated_transport",
    "inverse_parallel_transport",
    "inverse_transport",
    "log",
    "manifold",
    "mean",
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


@public
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric Re(u'v)."""
    x = any_vector(x)
    return dot(like(x, u, "u"), like(x, v, "v"))


@public
def norm(x: Array, u: Array) -> float:
    """The length of the tangent u."""
    return length(like(any_vector(x), u, "u"))


@public
def project(x: Array, u: Array, out: Array | None = None) -> Array:
    """u - x <x, u>."""
    x = any_vector(x, out)
    u, tangent = like(x, u, "u", out), output(x, out)
    combine(1.0, u, -dot(x, u), x, tangent)
    return tangent


@public
def retract(x: Array, u: Array, out: Array | None = None) -> Array:
    """(x + u) / |x + u|, which is both the QR and the polar retraction."""
    x = any_vector(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    combine(1.0, x, 1.0, u, y)
    normalize(y)
    return y


@public
def transport(x: Array, y: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u at x, projected to the tangent space at y."""
    x = any_vector(x, out)
    return project(like(x, y, "y", out), like(x, u, "u", out), out)


@public
def inverse_transport(x: Array, y: Array, v: Array, out: Array | None = None) -> Array:
    """The tangent at x that `transport` takes to v: v - y <x, v> / <x, y>."""
    x = any_vector(x, out)
    y, v, u = like(x, y, "y", out), like(x, v, "v", out), output(x, out)
    if dot(x, y) == 0.0:
        fail("y is at a right angle to x, where the transport has no inverse", ())
    combine(1.0, v, -dot(x, v) / dot(x, y), y, u)
    return u


@public
def differentiated_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """The derivative of `retract(x, .)` at eta along u: project(y, u) / |x + eta|."""
    x = any_vector(x, out)
    eta, u, v = like(x, eta, "eta", out), like(x, u, "u", out), output(x, out)
    combine(1.0, x, 1.0, eta, v)
    shrink = 1.0 / length(v)
    combine(shrink, u, -shrink * (shrink * dot(v, u)) * shrink, v, v)
    return v


@public
def inverse_differentiated_transport(
    x: Array, eta: Array, v: Array, out: Array | None = None
) -> Array:
    """The tangent at x that `differentiated_transport` takes to v."""
    x = any_vector(x, out)
    eta, v, u = like(x, eta, "eta", out), like(x, v, "v", out), output(x, out)
    combine(1.0, x, 1.0, eta, u)
    stretch = length(u)
    combine(stretch, v, -stretch * dot(x, v), u, u)
    return u


@helper(lean=True)
def _turn(x: Array, eta: Array, u: Array, back: bool, out: Array) -> None:
    """Turn u in the plane of x and eta, through the angle |eta| or back."""
    angle = length(eta)
    inverse = 1.0 / angle if angle > 0.0 else 0.0
    sine, bend = -math.sin(angle) if back else math.sin(angle), -2.0 * math.sin(0.5 * angle) ** 2
    radial, along = dot(x, u), inverse * dot(eta, u)
    combine(1.0, u, bend * radial - sine * along, x, out)
    combine(1.0, out, (bend * along + sine * radial) * inverse, eta, out)


@public
def parallel_transport(x: Array, eta: Array, u: Array, out: Array | None = None) -> Array:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    x = any_vector(x, out)
    v = output(x, out)
    _turn(x, like(x, eta, "eta", out), like(x, u, "u", out), False, v)
    return v


@public
def inverse_parallel_transport(x: Array, eta: Array, v: Array, out: Array | None = None) -> Array:
    """The tangent at x that `parallel_transport` takes to v."""
    x = any_vector(x, out)
    u = output(x, out)
    _turn(x, like(x, eta, "eta", out), like(x, v, "v", out), True, u)
    return u


@helper
def _column(a: Array) -> Array:
    return viewed(a, (flat(a).size, 1), np.float64)


@public
def to_coordinates(x: Array, u: Array, out: Array | None = None) -> Array:
    """The real coordinates of the tangent u in an orthonormal basis."""
    x = any_vector(x, out)
    u, along = like(x, u, "u", out), scratch((1, 1), np.float64)
    c, along[0, 0] = output_of_shape((flat(x).size - 1,), np.float64, out), dot(x, u)
    to_complement(_column(x), _column(u), along, _column(c))
    return c


@public
def from_coordinates(x: Array, c: Array, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    x = any_vector(x, out)
    c, along = coordinates(c, flat(x).size - 1, out), scratch((1, 1), np.float64)
    u, along[0, 0] = output(x, out), 0.0
    from_complement(_column(x), along, _column(c), _column(u))
    return u


@public
def riemannian_gradient(x: Array, egrad: Array, out: Array | None = None) -> Array:
    """The projection of the Euclidean gradient."""
    x = any_vector(x, out)
    return project(x, like(x, egrad, "egrad", out), out)


@public(lean=True)
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    out[0] = dot(x, egrad)


@public(lean=True)
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    combine(1.0, ehess, -terms[0].real, u, out)
    combine(1.0, out, -dot(x, out), x, out)


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, out: Array | None = None
) -> Array:
    """project(x, ehess) - <x, egrad> u, where ehess is the Euclidean Hessian applied to u."""
    x = any_vector(x, out)
    terms, result = scratch((1,), x), output(x, out)
    _hessian_terms(x, like(x, egrad, "egrad"), terms)
    _hessian(x, terms, like(x, ehess, "ehess", out), like(x, u, "u", out), result)
    return result


@public
def exp(x: Array, u: Array, out: Array | None = None) -> Array:
    """x cos|u| + u sin|u| / |u|."""
    x = any_vector(x, out)
    u, y = like(x, u, "u", out), output(x, out)
    angle = length(u)
    combine(math.cos(angle), x, math.sin(angle) / angle if angle > 0.0 else 1.0, u, y)
    normalize(y)
    return y


@helper(lean=True)
def _angle(x: Array, y: Array, work: Array) -> float:
    # Kahan's formula: arccos loses half the digits near 0 and pi.
    combine(1.0, x, 1.0, y, work)
    along = length(work)
    combine(1.0, x, -1.0, y, work)
    return 2.0 * math.atan2(length(work), along)


@public
def dist(x: Array, y: Array) -> float:
    """The angle between x and y."""
    x = any_vector(x)
    return _angle(x, like(x, y, "y"), scratch(x.shape, x))


@public
def log(x: Array, y: Array, out: Array | None = None) -> Array:
    """A shortest tangent at x whose exponential is y. For y = -x, one of length pi."""
    x = any_vector(x, out)
    y, u = like(x, y, "y", out), output(x, out)
    angle = _angle(x, y, u)
    if angle > 0.5 * math.pi:
        combine(1.0, x, 1.0, y, u)
    else:
        scale(-1.0, u, u)
    for _ in range(2):
        combine(1.0, u, -dot(x, u), x, u)
    if angle > 0.5 * math.pi and length(u) < 1e-20:  # the antipode: every direction serves
        entries, direction = flat(x), flat(u)
        if len(entries) == 1:
            fail("y = -x has no logarithm on the sphere in one dimension", ())
        axis = 0 if abs(entries[0]) < abs(entries[1]) else 1
        scale(-entries[axis], x, u)
        direction[axis] += 1.0
    size = length(u)
    scale(angle / size if size > 0.0 else 0.0, u, u)
    return u


@public
def random_point(
    rng: np.random.Generator, n: int, dtype: Any = np.float64, out: Array | None = None
) -> Array:
    """A uniformly distributed unit vector."""
    if n < 1:
        fail("n must be at least 1, not {}", (n,))
    x = new_point((n,), dtype, out)
    fill_gaussian(rng, x)
    normalize(x)
    return x


@public
def random_tangent(rng: np.random.Generator, x: Array, out: Array | None = None) -> Array:
    """A uniformly distributed tangent of length 1."""
    x = any_vector(x, out)
    return unit_or_zero(project(x, project(x, gaussian_like(rng, x)), out))


_stack = stack_check(1, has_entries, "(k, n), with k and n at least 1", "point")
_improve = compact_mean(project, exp, log, 0.5 * math.pi)


@linked
def _mean(stack: Array, weights: Vector, x: Array) -> None:
    for i in range(len(stack)):
        if not abs(length(stack[i]) - 1.0) <= TOLERANCE:
            fail("point {} of stack has length {:g} but must have length 1", (i, length(stack[i])))
        normalize(stack[i])
    weighted_sum(stack, weights, x)
    if length(x) < 1e-14:
        copy(stack[0], x)
    normalize(x)
    if flat(x).size > 1:
        _improve(x, stack, weights)


@public
def mean(stack: Array, weights: Array | None = None, out: Array | None = None) -> Array:
    """A unit vector x that minimises sum(weights[i] dist(x, stack[i])^2).

    It is unique if it lies within a right angle of all the points. Otherwise it is the best local
    minimiser that several starts reach.

    stack : (k, n), real or complex.
    weights : (k,), not negative and of any sum. Default: equal.
    """
    stack = _stack(stack)
    x = empty(stack.shape[1:], stack)
    _mean(stack, shares(weights, len(stack)), x)
    return deliver(x, out)


@constructor
def manifold(
    n: int, *, retraction: str | None = None, transport: str = "projection", dtype: Any = np.float64
) -> Manifold:
    """The unit vectors of n entries.

    retraction : "qr" (the default) or "polar", which are the same here, or "exp".
    transport : "projection", "differentiated", or "parallel", which implies "exp".
    dtype : `np.float64` or `np.complex128`.
    """
    n, dtype = size("n", n), field(dtype)
    retractions = {"qr": retract, "polar": retract, "exp": exp}
    transports: Transports = {
        "projection": (None, {}),
        "differentiated": ("qr", {"transport_along": differentiated_transport}),
        "parallel": ("exp", {"transport_along": parallel_transport}),
    }
    return Manifold(
        (n,),
        n * dtype.itemsize // 8 - 1,
        project=project,
        **choose_moves(retraction, retractions, transport, transports),
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        hessian_terms=_hessian_terms,
        riemannian_hessian=_hessian,
        exp=exp,
        log=log,
        dist=dist,
        random_point=functools.partial(random_point, n=n, dtype=dtype),
        typical_distance=math.pi,
        dtype=dtype,
        name=f"sphere({n})",
        requirement="have length 1",
    )
