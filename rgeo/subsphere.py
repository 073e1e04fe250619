"""The unit vectors, real or complex, that lie in a subspace or are orthogonal to it.

A point has shape (n,), and the metric is Re(u'v). The kernels take the `Subspace` that `subspace`
makes as their last argument. For k spanning vectors they cost O(n k), for the complement too.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numba.core.errors import TypingError

from rgeo import sphere
from rgeo._bundle.forms import as_numbers
from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import Transports, choose_moves, field
from rgeo._geometry.frames import fill_irregular
from rgeo._geometry.nearest_points import nearest_unit, require_finite
from rgeo._native.jit import generic, helper, linked, public
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import EPS, Array, Vector
from rgeo._numerics.arguments import coordinates, fail, like, output, output_of_shape, shaped
from rgeo._numerics.vectors import (
    combine,
    copy,
    dot,
    fill,
    fill_gaussian,
    flat,
    gaussian_like,
    length,
    normalize,
    scale,
    unit_or_zero,
)

__all__ = [
    "Subspace",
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
    "subspace",
    "to_coordinates",
    "transport",
]


class Subspace(NamedTuple):
    """What `subspace` returns. A complex span is held as a real one of twice the dimension."""

    rows: Array  # [0] an orthonormal basis of the span, [1] reflections of it onto the first axes
    complement: bool


def subspace(span: Array, *, complement: bool = False, dtype: Any = None) -> Subspace:
    """The span of a vector or of the columns of an (n, k) matrix, or its orthogonal complement.

    The columns need be neither orthonormal nor independent. `dtype` is that of the points, and by
    default that of `span`.
    """
    given = as_numbers(span, "span")
    if given.ndim not in (1, 2) or len(given) == 0:
        raise ValueError(f"span has shape {given.shape} but must have shape (n,) or (n, k)")
    if not np.isfinite(given).all():
        raise ValueError("span holds NaN or infinity")
    dtype = field(given.dtype if dtype is None else dtype)
    if given.dtype.kind == "c" != dtype.kind:
        raise ValueError("span is complex but dtype is real")
    columns = given if given.ndim == 2 else given[:, None]
    sizes = np.abs(columns).max(axis=0)  # a column's scale says nothing about the span
    left, values, _ = np.linalg.svd(columns / np.where(sizes > 0, sizes, 1), full_matrices=False)
    basis = left.T[values > max(columns.shape) * EPS * values.max(initial=0)].astype(dtype)
    if len(basis) == (len(given) if complement else 0):
        what = "the complement of span" if complement else "span"
        raise ValueError(f"{what} holds no unit vector: span has rank {len(basis)}")
    if dtype.kind == "c":
        basis = np.vstack([basis, 1j * basis])
    real = np.ascontiguousarray(basis).view(np.float64)
    packed, weights = np.linalg.qr(real.T, "raw")
    reflections = (np.triu(packed, 1) + np.eye(*real.shape)) * np.sqrt(weights)[:, None]
    rows = np.ascontiguousarray(np.stack([real, reflections]))
    return Subspace(rows.view(dtype), bool(complement))


@generic
def _point(x: Any, space: Any, out: Any = None) -> Any:
    if getattr(space, "instance_class", None) is not Subspace:
        raise TypingError(f"space must be what subsphere.subspace returns, not {space}")
    return lambda x, space, out=None: shaped(x, space.rows.shape[2:], space.rows, "x", out)


@linked
def _restrict(a: Array, space: Subspace) -> None:
    """Replace a by its projection onto the subspace."""
    basis = space.rows[0]
    weights = scratch((len(basis),), np.float64)
    for j in range(len(basis)):
        weights[j] = dot(basis[j], a)
    if not space.complement:
        scale(0.0, a, a)
    for j in range(len(basis)):
        combine(1.0, a, -weights[j] if space.complement else weights[j], basis[j], a)


@linked
def _reflect(a: Array, space: Subspace, back: bool) -> None:
    """Turn a as the span is turned onto the first axes, or back."""
    normals = space.rows[1]
    for j in range(len(normals)):
        normal = normals[len(normals) - 1 - j if back else j]
        combine(1.0, a, -dot(normal, a), normal, a)


@helper
def _own_axes(a: Array, space: Subspace) -> Vector:
    """The entries of a turned vector that belong to the subspace."""
    k = space.rows.shape[1]
    return flat(a)[k:] if space.complement else flat(a)[:k]


@helper
def _turned(a: Array, space: Subspace, work: Array) -> Vector:
    copy(a, work)
    _reflect(work, space, False)
    return _own_axes(work, space)


@public
def inner(x: Array, u: Array, v: Array, space: Subspace) -> float:
    """The metric Re(u'v)."""
    return sphere.inner(_point(x, space), u, v)


@public
def norm(x: Array, u: Array, space: Subspace) -> float:
    """The length of the tangent u."""
    return sphere.norm(_point(x, space), u)


@public
def project(x: Array, u: Array, space: Subspace, out: Array | None = None) -> Array:
    """u - x <x, u>, projected onto the subspace."""
    tangent = sphere.project(_point(x, space, out), u, out)
    _restrict(tangent, space)
    return tangent


@helper
def _mended(y: Array, space: Subspace) -> Array:
    _restrict(y, space)
    normalize(y)
    return y


@public
def retract(x: Array, u: Array, space: Subspace, out: Array | None = None) -> Array:
    """(x + u) / |x + u|, with any rounding that left the subspace removed."""
    return _mended(sphere.retract(_point(x, space, out), u, out), space)


@public
def exp(x: Array, u: Array, space: Subspace, out: Array | None = None) -> Array:
    """x cos|u| + u sin|u| / |u|."""
    return _mended(sphere.exp(_point(x, space, out), u, out), space)


@public
def dist(x: Array, y: Array, space: Subspace) -> float:
    """The angle between x and y."""
    return sphere.dist(_point(x, space), y)


@public
def log(x: Array, y: Array, space: Subspace, out: Array | None = None) -> Array:
    """A shortest tangent at x whose exponential is y. For y = -x, one of length pi."""
    x = _point(x, space, out)
    u = sphere.log(x, y, out)
    angle = length(u)
    if angle > 0.5 * math.pi:  # near the antipode, rounding can point out of the subspace
        _restrict(u, space)
        if length(u) < 1e-3:
            c = scratch((len(_own_axes(x, space)) - 1,), np.float64)
            if len(c) == 0:
                fail("y = -x has no logarithm in a subspace of one dimension", ())
            fill(c, 1.0)
            from_coordinates(x, c, space, u)
        project(x, u, space, u)
        scale(angle / length(u), u, u)
    return u


@public
def transport(x: Array, y: Array, u: Array, space: Subspace, out: Array | None = None) -> Array:
    """The tangent u at x, projected to the tangent space at y."""
    return project(like(_point(x, space, out), y, "y", out), u, space, out)


@public
def parallel_transport(
    x: Array, eta: Array, u: Array, space: Subspace, out: Array | None = None
) -> Array:
    """The tangent u, moved along the geodesic to `exp(x, eta)`."""
    return sphere.parallel_transport(_point(x, space, out), eta, u, out)


@public
def to_coordinates(x: Array, u: Array, space: Subspace, out: Array | None = None) -> Array:
    """The real coordinates of the tangent u in an orthonormal basis."""
    x = _point(x, space, out)
    here = _turned(x, space, scratch(x.shape, x))
    tangent = _turned(like(x, u, "u"), space, scratch(x.shape, x))
    return sphere.to_coordinates(here, tangent, output_of_shape((len(here) - 1,), np.float64, out))


@public
def from_coordinates(x: Array, c: Array, space: Subspace, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    x = _point(x, space, out)
    here, u = _turned(x, space, scratch(x.shape, x)), output(x, out)
    c = coordinates(c, len(here) - 1, out)
    fill(u, 0.0)
    sphere.from_coordinates(here, c, _own_axes(u, space))
    _reflect(u, space, True)
    return u


@public
def riemannian_gradient(x: Array, egrad: Array, space: Subspace, out: Array | None = None) -> Array:
    """The projection of the Euclidean gradient."""
    return project(x, like(_point(x, space, out), egrad, "egrad", out), space, out)


@public
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, space: Subspace, out: Array | None = None
) -> Array:
    """project(x, ehess) - <x, egrad> u, where ehess is the Euclidean Hessian applied to u."""
    result = sphere.riemannian_hessian(_point(x, space, out), egrad, ehess, u, out)
    _restrict(result, space)
    return result


@public
def nearest(x: Array, space: Subspace, out: Array | None = None) -> Array:
    """The projection of any vector on the subspace, scaled to length 1."""
    x = require_finite(_point(x, space, out))
    y = output(x, out)
    nearest_unit(x, y)
    _restrict(y, space)
    if length(y) < 8.0 * EPS:  # orthogonal to it, so that all points are as near
        fill_irregular(0, y)
    return _mended(_mended(y, space), space)


@public
def random_point(rng: np.random.Generator, space: Subspace, out: Array | None = None) -> Array:
    """A uniformly distributed unit vector of the subspace."""
    x = output_of_shape(space.rows.shape[2:], space.rows, out)
    fill_gaussian(rng, _point(x, space))
    return _mended(_mended(x, space), space)


@public
def random_tangent(
    rng: np.random.Generator, x: Array, space: Subspace, out: Array | None = None
) -> Array:
    """A uniformly distributed tangent of length 1."""
    x = _point(x, space, out)
    return unit_or_zero(project(x, project(x, gaussian_like(rng, x), space), space, out))


@constructor
def manifold(
    span: Array | Subspace,
    *,
    complement: bool = False,
    retraction: str | None = None,
    transport: str = "projection",
    dtype: Any = None,
) -> Manifold:
    """The unit vectors in the span of some columns or, with `complement`, orthogonal to it.

    span, complement, dtype : as for `subspace`. Or give a `Subspace` alone.
    retraction : "polar" (the default), which scales x + u, or "exp".
    transport : "projection", or "parallel", which implies "exp".
    """
    if not isinstance(span, Subspace):
        space = subspace(span, complement=complement, dtype=dtype)
    elif complement or dtype is not None:
        raise TypeError("a Subspace has its complement and dtype already; give them to subspace")
    else:
        space = span
    (_, k, n), width = space.rows.shape, space.rows.itemsize // 8
    moves: Transports = {
        "projection": (None, {}),
        "parallel": ("exp", {"transport_along": parallel_transport}),
    }
    where = "be orthogonal to" if space.complement else "lie in"
    return Manifold(
        (n,),
        (n * width - k if space.complement else k) - 1,
        project=project,
        **choose_moves(retraction, {"polar": retract, "exp": exp}, transport, moves),
        riemannian_hessian=riemannian_hessian,
        to_coordinates=to_coordinates,
        from_coordinates=from_coordinates,
        exp=exp,
        log=log,
        dist=dist,
        nearest=nearest,
        random_point=functools.partial(random_point, space=space),
        typical_distance=math.pi,
        data=(space,),
        dtype=space.rows.dtype,
        name=f"subsphere({n})",
        requirement=f"have length 1 and {where} the span",
    )
