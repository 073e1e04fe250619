"""Flags: nested subspaces of R^n, with the increasing dimensions dims = (d1, ..., dk).

A point is any (n, dk) matrix with orthonormal columns, of which the first d span the subspace of
dimension d. `dims` thus cuts the columns into groups, and a cost must not depend on the basis
within a group. For a tangent u, x'u is skew and its diagonal blocks are zero, where ' is the
transpose. The metric is trace(u'v), which makes this a quotient of `stiefel`, in the sense of
Absil, Mahony and Sepulchre, "Optimization algorithms on matrix manifolds" (2008), section 3.6.2.

Kernels take `dims` last, as a tuple or an array of integers.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError
from numba.extending import overload

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.options import size
from rgeo._geometry import frames
from rgeo._geometry.complement import from_complement, to_complement
from rgeo._geometry.kernels import Trusted, kernel
from rgeo._geometry.nearest_points import finite, nearest_frame
from rgeo._geometry.stiefel_geodesics import geodesic
from rgeo._native.jit import generic, helper, linked, public
from rgeo._native.memory import viewed
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.arguments import coordinates, fail, like, output, output_of_shape, shaped
from rgeo._numerics.factorizations import symmetrize
from rgeo._numerics.products import add_product, gram
from rgeo._numerics.vectors import dot, fill, fill_gaussian, length, unit_or_zero

__all__ = [
    "exp",
    "from_coordinates",
    "inner",
    "manifold",
    "nearest",
    "norm",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]

_NOT_INCREASING = "dims must increase strictly, from at least 1 to at most n = {}, not {}"


@helper
def _point(x: Array, out: Any = None) -> Array:
    x = frames.frame(x, out)
    return shaped(x, x.shape, np.float64, "x", out)


@generic
def _check_dims(n: Any, dims: Any) -> Any:
    is_sequence = isinstance(dims, types.UniTuple) or getattr(dims, "ndim", 0) == 1
    if not (is_sequence and isinstance(dims.dtype, types.Integer)):
        raise TypingError(f"dims must be a tuple or an array of integers, not {dims}")

    def check(n: int, dims: Any) -> None:
        is_valid = len(dims) > 0 and dims[0] >= 1 and dims[len(dims) - 1] <= n
        for k in range(1, len(dims)):
            is_valid &= dims[k - 1] < dims[k]
        if not is_valid:
            fail(_NOT_INCREASING, (n, dims))

    return check


@linked
def _check(x: Array, dims: Any) -> None:
    _check_dims(len(x), dims)
    if x.shape[1] != dims[len(dims) - 1]:
        fail("x has shape {} but must have as many columns as the last of dims {}", (x.shape, dims))


@linked(lean=True)
def _group_start(dims: Any, column: int) -> int:
    start = 0
    for end in dims:
        start = int(np.intp(end)) if end <= column else start
    return start


@linked
def _project(x: Array, u: Array, dims: Any, out: Array) -> None:
    _check(x, dims)
    normal = square_scratch(x)
    gram(x, u, normal)
    for i in range(len(normal)):
        for j in range(_group_start(dims, i)):
            normal[i, j] = normal[j, i] = 0.5 * (normal[i, j] + normal[j, i])
    add_product(1.0, u, -1.0, x, normal, out)


@kernel(_point)
def inner(x: Array, u: Array, v: Array, dims: Any) -> float:
    """The metric trace(u'v)."""
    _check(x, dims)
    return dot(u, v)


@kernel(_point)
def norm(x: Array, u: Array, dims: Any) -> float:
    """The Frobenius norm of the tangent u."""
    _check(x, dims)
    return length(u)


@kernel(_point)
def project(x: Array, u: Array, dims: Any, out: Array) -> None:
    """u - x S, where S has the diagonal blocks of x'u, and the rest of its symmetric part."""
    _project(x, u, dims, out)


@kernel(_point)
def retract(x: Array, u: Array, dims: Any, out: Array) -> None:
    """The Q of x + u = Q R, whose leading columns span what those of x + u do."""
    _check(x, dims)
    frames.retract_qr(x, u, Trusted(out))


@kernel(_point)
def exp(x: Array, u: Array, dims: Any, out: Array) -> None:
    """The end of the geodesic from x along u, which is that of `stiefel`."""
    _check(x, dims)
    geodesic(x, u, out)


@kernel(_point)
def transport(x: Array, y: Array, u: Array, dims: Any, out: Array) -> None:
    """The tangent u at x, projected to the tangent space at y."""
    _project(y, u, dims, out)


@kernel(_point)
def riemannian_gradient(x: Array, egrad: Array, dims: Any, out: Array) -> None:
    """The projection of the Euclidean gradient."""
    _project(x, egrad, dims, out)


@public(lean=True)
def _hessian_terms(x: Array, egrad: Array, dims: Any, out: Array) -> None:
    terms = viewed(out, (x.shape[1], x.shape[1]), out)
    gram(x, egrad, terms)
    symmetrize(terms)


@public(lean=True)
def _hessian(x: Array, terms: Array, ehess: Array, u: Array, dims: Any, out: Array) -> None:
    add_product(1.0, ehess, -1.0, u, viewed(terms, (x.shape[1], x.shape[1]), terms), out)
    _project(x, out, dims, out)


@kernel(_point)
def riemannian_hessian(
    x: Array, egrad: Array, ehess: Array, u: Array, dims: Any, out: Array
) -> None:
    """project(x, ehess - u sym(x' egrad)), where ehess is the Euclidean Hessian applied to u."""
    terms = square_scratch(x)
    _hessian_terms(x, egrad, dims, terms)
    _hessian(x, terms, ehess, u, dims, out)


@linked
def _dim(x: Array, dims: Any) -> int:
    _check(x, dims)
    count = (len(x) - x.shape[1]) * x.shape[1]
    for i in range(x.shape[1]):
        count += _group_start(dims, i)
    return count


@public
def _to_coordinates(x: Array, u: Array, dims: Any, out: Vector) -> None:
    """First the part that leaves the span of x, then x'u below its diagonal blocks."""
    (n, p), along = x.shape, square_scratch(x)
    gram(x, u, along)
    to_complement(x, u, along, viewed(out, (n - p, p), x))
    k = (n - p) * p
    for i in range(p):
        for j in range(_group_start(dims, i)):
            out[k], k = (along[i, j] - along[j, i]) / math.sqrt(2.0), k + 1


@public
def _from_coordinates(x: Array, c: Vector, dims: Any, out: Array) -> None:
    (n, p), along = x.shape, square_scratch(x)
    fill(along, 0.0)
    k = (n - p) * p
    for i in range(p):
        for j in range(_group_start(dims, i)):
            along[i, j], along[j, i], k = c[k] / math.sqrt(2.0), -c[k] / math.sqrt(2.0), k + 1
    from_complement(x, along, viewed(c, (n - p, p), x), out)


@public
def to_coordinates(x: Array, u: Array, dims: Any, out: Array | None = None) -> Array:
    """The coordinates of the tangent u in an orthonormal basis."""
    x = _point(x, out)
    c = output_of_shape((_dim(x, dims),), np.float64, out)
    _to_coordinates(x, like(x, u, "u", out), dims, c)
    return c


@public
def from_coordinates(x: Array, c: Array, dims: Any, out: Array | None = None) -> Array:
    """The tangent with the coordinates c."""
    x = _point(x, out)
    u = output(x, out)
    _from_coordinates(x, coordinates(c, _dim(x, dims), out), dims, u)
    return u


@kernel(finite(_point))
def nearest(x: Array, dims: Any, out: Array) -> None:
    """The matrix with orthonormal columns nearest to any x."""
    _check(x, dims)
    nearest_frame(x, out)


@public
def random_point(rng: np.random.Generator, n: int, dims: Any, out: Array | None = None) -> Array:
    """A uniformly distributed flag."""
    _check_dims(n, dims)
    return frames.random_point(rng, n, np.intp(dims[len(dims) - 1]), np.float64, out)


@kernel(_point)
def random_tangent(rng: np.random.Generator, x: Array, dims: Any, out: Array) -> None:
    """A uniformly distributed tangent of length 1."""
    c = scratch((_dim(x, dims),), np.float64)
    fill_gaussian(rng, c)
    _from_coordinates(x, unit_or_zero(c), dims, out)


@constructor
def _bundle(n: int, dims: tuple[int, ...]) -> Manifold:
    """Apart from the check on dims, since compiling a call to it tries it with every size 2."""
    ends = np.array(dims, np.intp)  # unlike a tuple, of one type for any length
    return Manifold(
        (n, dims[-1]),
        sum((end - start) * (n - end) for start, end in itertools.pairwise((0, *dims))),
        project=project,
        retract=retract,
        hessian_terms=_hessian_terms,
        riemannian_hessian=_hessian,
        to_coordinates=_to_coordinates,
        from_coordinates=_from_coordinates,
        exp=exp,
        nearest=nearest,
        random_point=functools.partial(random_point, n=n, dims=ends),
        typical_distance=0.5 * math.pi * math.sqrt(dims[-1]),
        data=(ends,),
        name=f"flag({n}, {dims})",
        requirement=frames.REQUIREMENT,
    )


def manifold(n: int, dims: Sequence[int]) -> Manifold:
    """The flags in n dimensions whose subspaces have the dimensions `dims`.

    dims : 1 <= d1 < ... < dk <= n. With one alone it is `grassmann`. Jitted code gives a tuple.
    """
    n = size("n", n)
    if not (isinstance(dims, tuple | list | range) or getattr(dims, "ndim", 0) == 1):
        raise TypeError(f"dims must be a sequence of integers, not {dims!r}")
    dims = tuple(size("each of dims", d) for d in dims)
    if not dims or dims[-1] > n or any(a >= b for a, b in itertools.pairwise(dims)):
        raise ValueError(_NOT_INCREASING.format(n, dims))
    return _bundle(n, dims)


def _manifold_when_compiled(n: int, dims: Any) -> Manifold:
    _check_dims(n, dims)
    return _bundle(n, dims)


overload(manifold, strict=False)(lambda n, dims: _manifold_when_compiled)
