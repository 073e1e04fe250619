"""The common kernels for any `Manifold`, which comes as their last argument before `out`."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload_method

from rgeo._bundle import space as _space
from rgeo._bundle.ambient_forms import store_ambient
from rgeo._bundle.arena import Arena, new_arena, release
from rgeo._native.flat_calls import on_points
from rgeo._native.jit import belonging_to, generic, helper, linked, public
from rgeo._native.memory import empty
from rgeo._native.methods import add_member
from rgeo._native.owned import OwnedType, as_point, flat_size, record
from rgeo._native.tuples import mapping
from rgeo._numerics import vectors
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import PartOf, coordinates, fail, output_of_shape, store


@linked
def flatten(manifold: Any, value: Point, name: str) -> Vector:
    """A point or tangent, checked and copied into a new flat vector. A problem serves too."""
    vector = empty((flat_size(manifold),), np.float64)
    store(value, as_point(manifold, vector), name)
    return vector


@generic
def deliver(answer: Any, out: Any, name: Any = "out") -> Any:
    """The answer itself, or its copy in `out` if that is given."""
    if isinstance(out, types.NoneType):
        return lambda answer, out, name="out": answer
    if not isinstance(answer, types.BaseTuple):

        def deliver_array(answer: Point, out: Point, name: str = "out") -> Point:
            target = output_of_shape(answer.shape, answer, out, name)
            store(answer, target, name)
            return target

        return deliver_array
    if not isinstance(out, types.BaseTuple) or len(out) != len(answer):

        def refuse(answer: Point, out: Point, name: str = "out") -> Point:
            fail("{} must be a tuple of {} parts", (name, len(answer)))
            return answer

        return refuse
    return lambda answer, out, name="out": _deliver_parts(answer, out, name)


@helper
def _deliver_part(answer: Point, out: Point, place: int, name: Any) -> Point:
    return deliver(answer, out, PartOf(name, place))


_deliver_parts = mapping(_deliver_part, 2)


@helper
def _run(manifold: Any, role: int, a: Vector, b: Vector, c: Any, d: Any) -> Vector:
    answer = empty(a.shape, a)
    _space.apply(record(manifold), role, a, b, c, d, answer)
    return answer


@helper
def _map(manifold: Any, role: int, x: Point, other: Point, name: str) -> Point:
    first, second = flatten(manifold, x, "x"), flatten(manifold, other, name)
    return as_point(manifold, _run(manifold, role, first, second, None, None))


@on_points
def flat_copy(x: Point, manifold: Any) -> Vector:
    return flatten(manifold, x, "x")


@on_points
def contains(x: Point, manifold: Any) -> bool:
    return _space.contains(record(manifold), flatten(manifold, x, "x"))


@on_points
def inner(x: Point, u: Point, v: Point, manifold: Any) -> float:
    """The inner product of the tangents u and v at x."""
    first, second = flatten(manifold, u, "u"), flatten(manifold, v, "v")
    return _space.inner(record(manifold), flatten(manifold, x, "x"), first, second)


@on_points
def norm(x: Point, u: Point, manifold: Any) -> float:
    """The length of the tangent u at x."""
    return _space.norm(record(manifold), flatten(manifold, x, "x"), flatten(manifold, u, "u"))


@on_points
def project(x: Point, u: Point, manifold: Any, out: Point = None) -> Point:
    """The tangent at x that is nearest to u."""
    return deliver(_map(manifold, _space.PROJECT, x, u, "u"), out)


@on_points
def retract(x: Point, u: Point, manifold: Any, out: Point = None) -> Point:
    """The point that the manifold's retraction reaches from x along u."""
    return deliver(_map(manifold, _space.RETRACT, x, u, "u"), out)


@on_points
def transport(x: Point, y: Point, u: Point, manifold: Any, out: Point = None) -> Point:
    """The tangent u at x, moved to y."""
    start, end = flatten(manifold, x, "x"), flatten(manifold, y, "y")
    moved = _run(manifold, _space.TRANSPORT, start, end, flatten(manifold, u, "u"), None)
    return deliver(as_point(manifold, moved), out)


@helper
def _flatten_ambient(manifold: Any, value: Any, arena: Arena, name: str) -> Vector:
    vector = empty((flat_size(manifold),), np.float64)
    store_ambient(value, as_point(manifold, vector), arena, name)
    return vector


@linked(on_error=release)
def _gradient(arena: Arena, manifold: Any, x: Vector, egrad: Any) -> Vector:
    gradient = _flatten_ambient(manifold, egrad, arena, "egrad")
    return _run(manifold, _space.GRADIENT, x, gradient, None, None)


@on_points
def riemannian_gradient(x: Point, egrad: Any, manifold: Any, out: Point = None) -> Point:
    """The Riemannian gradient at x, from the Euclidean one."""
    here, arena = flatten(manifold, x, "x"), new_arena()
    answer = _gradient(arena, manifold, here, egrad)
    release(arena)
    return deliver(as_point(manifold, answer), out)


@linked(on_error=release)
def _hessian(arena: Arena, manifold: Any, x: Vector, egrad: Any, ehess: Any, u: Vector) -> Vector:
    gradient = _flatten_ambient(manifold, egrad, arena, "egrad")
    product = _flatten_ambient(manifold, ehess, arena, "ehess")
    terms = _run(manifold, _space.HESSIAN_TERMS, x, gradient, None, None)
    return _run(manifold, _space.HESSIAN, x, terms, product, u)


@on_points
def riemannian_hessian(
    x: Point, egrad: Any, ehess: Any, u: Point, manifold: Any, out: Point = None
) -> Point:
    """The Riemannian Hessian applied to u, from the Euclidean gradient and Hessian product."""
    here, direction, arena = flatten(manifold, x, "x"), flatten(manifold, u, "u"), new_arena()
    answer = _hessian(arena, manifold, here, egrad, ehess, direction)
    release(arena)
    return deliver(as_point(manifold, answer), out)


@on_points
def random_tangent(rng: np.random.Generator, x: Point, manifold: Any, out: Point = None) -> Point:
    """A random tangent of length 1 at x."""
    space, here = record(manifold), flatten(manifold, x, "x")
    draw = empty(here.shape, here)
    vectors.fill_gaussian(rng, draw)
    tangent = _run(manifold, _space.PROJECT, here, draw, None, None)
    vectors.scale(1.0 / _space.norm(space, here, tangent) if space.dim else 0.0, tangent, tangent)
    return deliver(as_point(manifold, tangent), out)


@on_points
def exp(x: Point, u: Point, manifold: Any, out: Point = None) -> Point:
    """The end of the geodesic from x along u."""
    return deliver(_map(manifold, _space.EXP, x, u, "u"), out)


@on_points
def log(x: Point, y: Point, manifold: Any, out: Point = None) -> Point:
    """A shortest tangent at x whose exponential is y."""
    return deliver(_map(manifold, _space.LOG, x, y, "y"), out)


@on_points
def dist(x: Point, y: Point, manifold: Any) -> float:
    """The geodesic distance."""
    start, end = flatten(manifold, x, "x"), flatten(manifold, y, "y")
    return math.sqrt(
        _space.apply(record(manifold), _space.SQUARED_DIST, start, end, None, None, None)
    )


@on_points
def nearest(x: Point, manifold: Any, out: Point = None) -> Point:
    """The point nearest to any x of a point's shape."""
    given = flatten(manifold, x, "x")
    if not vectors.largest(given) < np.inf:
        fail("x holds NaN or infinity", ())
    zero = empty(given.shape, given)
    vectors.fill(zero, 0.0)
    return deliver(as_point(manifold, _run(manifold, _space.NEAREST, given, zero, None, None)), out)


@on_points
def to_coordinates(x: Point, u: Point, manifold: Any, out: Vector | None = None) -> Vector:
    """The real coordinates of the tangent u in an orthonormal basis."""
    space, here, tangent = record(manifold), flatten(manifold, x, "x"), flatten(manifold, u, "u")
    c = output_of_shape((space.dim,), np.float64, out)
    _space.apply(space, _space.TO_COORDINATES, here, tangent, None, None, c)
    return c


@on_points
def from_coordinates(x: Point, c: Vector, manifold: Any, out: Point = None) -> Point:
    """The tangent with the coordinates c."""
    here, clean = flatten(manifold, x, "x"), coordinates(c, record(manifold).dim, None)
    tangent = _run(manifold, _space.FROM_COORDINATES, here, clean, None, None)
    return deliver(as_point(manifold, tangent), out)


@on_points
def add(u: Point, v: Point, manifold: Any, out: Point = None) -> Point:
    """The sum of two tangents at one point."""
    total = flatten(manifold, u, "u")
    vectors.combine(1.0, total, 1.0, flatten(manifold, v, "v"), total)
    return deliver(as_point(manifold, total), out)


@on_points
def scale(factor: float, u: Point, manifold: Any, out: Point = None) -> Point:
    """A real multiple of a tangent."""
    multiple = flatten(manifold, u, "u")
    vectors.scale(float(factor), multiple, multiple)
    return deliver(as_point(manifold, multiple), out)


@public
def _dim(manifold: Any) -> int:
    return record(manifold).dim


add_member(_space.Space, "dim", lambda: _dim, is_method=False)


def _add_method(kernel: Any) -> None:
    """Let compiled code call the kernel as a method of a manifold."""

    @overload_method(OwnedType, kernel.__name__, strict=False)
    def method(manifold: Any, *arrays: Any) -> Any:
        # Under its own name: in a user's cache, closures of one name can be taken for each other.
        named = belonging_to(__name__, f"{kernel.__name__}_method")
        return named(lambda manifold, *arrays: kernel(*(*arrays, manifold)))


for _kernel in (inner, norm, project, retract, transport, exp, log, dist, nearest):
    _add_method(_kernel)
for _kernel in (riemannian_gradient, riemannian_hessian, random_tangent, add, scale):
    _add_method(_kernel)
