"""The unit sphere among real or complex vectors, or among matrices or arrays of any other shape.

The metric is Re(u'v), over all the entries. So the length of a matrix is its Frobenius norm.
"""

import functools
import math
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import Transports, choose_moves, field, size
from rgeo._bundle.traits import made_of_frames
from rgeo._geometry.complement import pivot_sign
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import finite, nearest_unit
from rgeo._geometry.shapes import checked_shape, gaussian, nonempty_array
from rgeo._means.compact import sphere_mean
from rgeo._native.jit import helper, public
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import (
    combine,
    dot,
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


@kernel(nonempty_array)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric Re(u'v)."""
    return dot(u, v)


@kernel(nonempty_array)
def norm(x: Array, u: Array) -> float:
    """The length of the tangent u."""
    return length(u)


@kernel(nonempty_array)
def project(x: Array, u: Array, out: Array) -> None:
    """u - x <x, u>."""
    combine(1.0, u, -dot(x, u), x, out)


@kernel(nonempty_array)
def retract(x: Array, u: Array, out: Array) -> None:
    """(x + u) / |x + u|, which is both the QR and the polar retraction."""
    combine(1.0, x, 1.0, u, out)
    normalize(out)


@kernel(nonempty_array)
def transport(x: Array, y: Array, u: Array, out: Array) -> None:
    """The tangent u at x, projected to the tangent space at y."""
    project(y, u, Trusted(out))


@kernel(nonempty_array)
def inverse_transport(x: Array, y: Array, v: Array, out: Array) -> None:
    """The tangent at x that `transport` takes to v: v - y <x, v> / <x, y>."""
    if dot(x, y) == 0.0:
        fail("y is at a right angle to x, where the transport has no inverse", ())
    combine(1.0, v, -dot(x, v) / dot(x, y), y, out)


@kernel(nonempty_array)
def differentiated_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The derivative of `retract(x, .)` at eta along u: project(y, u) / |x + eta|."""
    combine(1.0, x, 1.0, eta, out)
    shrink = 1.0 / length(out)
    combine(shrink, u, -shrink * (shrink * dot(out, u)) * shrink, out, out)


@kernel(nonempty_array)
def inverse_differentiated_transport(x: Array, eta: Array, v: Array, out: Array) -> None:
    """The tangent at x that `differentiated_transport` takes to v."""
    combine(1.0, x, 1.0, eta, out)
    stretch = length(out)
    combine(stretch, v, -stretch * dot(x, v), out, out)


@helper(lean=True)
def _turn(x: Array, eta: Array, u: Array, back: bool, out: Array) -> None:
    """Turn u in the plane of x and eta, through the angle |eta| or back."""
    angle = length(eta)
    inverse = 1.0 / angle if angle > 0.0 else 0.0
    sine, cosine_less_one = (
        -math.sin(angle) if back else math.sin(angle),
        -2.0 * math.sin(0.5 * angle) ** 2,
    )
    radial, along = dot(x, u), inverse * dot(eta, u)
    combine(1.0, u, cosine_less_one * radial - sine * along, x, out)
    combine(1.0, out, (cosine_less_one * along + sine * radial) * inverse, eta, out)


@kernel(nonempty_array)
def parallel_transport(x: Array, eta: Array, u: Array, out: Array) -> None:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    _turn(x, eta, u, False, out)


@kernel(nonempty_array)
def inverse_parallel_transport(x: Array, eta: Array, v: Array, out: Array) -> None:
    """The tangent at x that `parallel_transport` takes to v."""
    _turn(x, eta, v, True, out)


@helper
def _dim(x: Array) -> int:
    return flat(x).size - 1


# The basis is that of `complement` for one column, whose general form is slow to compile.
@kernel(nonempty_array, _dim)
def to_coordinates(x: Array, u: Array, out: Array) -> None:
    """The real coordinates of the tangent u in an orthonormal basis."""
    point, tangent, along = flat(x), flat(u), dot(x, u)
    weight = (tangent[0] - point[0] * along) / (pivot_sign(point[0]) - point[0]) - along
    for i in range(len(out)):
        out[i] = tangent[i + 1] + weight * point[i + 1]


@kernel(nonempty_array, _dim, sums=True)
def from_coordinates(x: Array, c: Array, out: Array) -> None:
    """The tangent with the coordinates c."""
    point, tangent, overlap = flat(x), flat(out), 0.0
    for i in range(len(c)):
        tangent[i + 1] = c[i]
        overlap += point[i + 1] * c[i]
    pole = pivot_sign(point[0])
    tangent[0] = overlap / (pole - point[0])
    combine(1.0, out, -pole * tangent[0], x, out)


@kernel(nonempty_array)
def riemannian_gradient(x: Array, egrad: Array, out: Array) -> None:
    """The projection of the Euclidean gradient."""
    project(x, egrad, Trusted(out))


@public(lean=True)
def _hessian_terms(x: Array, egrad: Array, out: Array) -> None:
    flat(out)[0] = dot(x, egrad)


@public(lean=True)
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, out: Array) -> None:
    combine(1.0, ehess, -flat(terms)[0], u, out)
    combine(1.0, out, -dot(x, out), x, out)


@kernel(nonempty_array)
def riemannian_hessian(x: Array, egrad: Array, ehess: Array, u: Array, out: Array) -> None:
    """project(x, ehess) - <x, egrad> u, where ehess is the Euclidean Hessian applied to u."""
    terms = scratch((1,), x)
    _hessian_terms(x, egrad, terms)
    _hessian(x, terms, ehess, u, out)


@kernel(nonempty_array)
def exp(x: Array, u: Array, out: Array) -> None:
    """x cos|u| + u sin|u| / |u|."""
    angle = length(u)
    combine(math.cos(angle), x, math.sin(angle) / angle if angle > 0.0 else 1.0, u, out)
    normalize(out)


@helper(lean=True)
def _angle(x: Array, y: Array, work: Array) -> float:
    # Kahan's formula: arccos loses half the digits near 0 and pi.
    combine(1.0, x, 1.0, y, work)
    along = length(work)
    combine(1.0, x, -1.0, y, work)
    return 2.0 * math.atan2(length(work), along)


@kernel(nonempty_array)
def dist(x: Array, y: Array) -> float:
    """The angle between x and y."""
    return _angle(x, y, scratch(x.shape, x))


@kernel(nonempty_array)
def log(x: Array, y: Array, out: Array) -> None:
    """A shortest tangent at x whose exponential is y. For y = -x, one of length pi."""
    angle = _angle(x, y, out)
    if angle > 0.5 * math.pi:
        combine(1.0, x, 1.0, y, out)
    else:
        scale(-1.0, out, out)
    for _ in range(2):
        combine(1.0, out, -dot(x, out), x, out)
    if angle > 0.5 * math.pi and length(out) < 1e-20:  # the antipode: every direction serves
        entries, direction = flat(x), flat(out)
        if len(entries) == 1:
            fail("y = -x has no logarithm on the sphere in one dimension", ())
        axis = 0 if abs(entries[0]) < abs(entries[1]) else 1
        scale(-entries[axis], x, out)
        direction[axis] += 1.0
    size = length(out)
    scale(angle / size if size > 0.0 else 0.0, out, out)


@kernel(finite(nonempty_array))
def nearest(x: Array, out: Array) -> None:
    """x / |x|, for any x."""
    nearest_unit(x, out)


@public
def random_point(
    rng: np.random.Generator, n: Any, dtype: Any = np.float64, out: Array | None = None
) -> Array:
    """A uniformly distributed point. `n` is a number of entries, or a shape."""
    x = gaussian(rng, n, dtype, out)
    normalize(x)
    return x


@kernel(nonempty_array)
def random_tangent(rng: np.random.Generator, x: Array, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    once = project(x, gaussian_like(rng, x), Trusted(scratch(x.shape, x)))
    unit_or_zero(project(x, once, Trusted(out)))


mean = sphere_mean(__name__, project, exp, log)


@constructor
def manifold(
    n: int | tuple[int, ...],
    *,
    retraction: str | None = None,
    transport: str = "projection",
    dtype: Any = np.float64,
) -> Manifold:
    """The unit vectors of n entries. If n is a shape, such as (3, 4), the arrays of length 1.

    retraction : "qr" (the default) or "polar", which are the same here, or "exp".
    transport : "projection", "differentiated", or "parallel", which implies "exp".
    dtype : `np.float64` or `np.complex128`.
    """
    shape = checked_shape(n) if isinstance(n, tuple | list) else (size("n", n),)
    count, dtype = math.prod(shape), field(dtype)
    retractions = {"qr": retract, "polar": retract, "exp": exp}
    transports: Transports = {
        "projection": (None, {}),
        "differentiated": ("qr", {"transport_along": differentiated_transport}),
        "parallel": ("exp", {"transport_along": parallel_transport}),
    }
    unit_vectors = Manifold(
        shape,
        count * dtype.itemsize // 8 - 1,
        project=project,
        **choose_moves(retraction, retractions, transport, transports),
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        hessian_terms=_hessian_terms,
        riemannian_hessian=_hessian,
        exp=exp,
        log=log,
        dist=dist,
        nearest=nearest,
        random_point=functools.partial(random_point, n=shape, dtype=dtype),
        typical_distance=math.pi,
        dtype=dtype,
        name=f"sphere({', '.join(map(str, shape))})",
        requirement="have length 1",
    )
    return made_of_frames(unit_vectors, count, 1)
