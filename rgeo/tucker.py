"""Real tensors of order d >= 2 and fixed multilinear rank, held in Tucker's form.

A point is a tuple (core, U1, ..., Ud). The core has the shape (r1, ..., rd) and full rank in each
mode, and Ui is (ni, ri) with orthonormal columns. It stands for `full(x)`, the core multiplied by
Ui in each mode i, and a cost must depend on that tensor alone.

A tangent (h, a1, ..., ad) is a velocity of those parts with Ui'ai = 0, where ' is the transpose.
The metric is the Euclidean one of the tensors. Euclidean derivatives are tuples shaped like the
point, with the derivative by each part, so that no kernel forms the whole tensor.

Below, g is the core unfolded along mode i, and Mi = g g'. Singular values of g below 1e-10 times
its norm count as that much. See Kressner, Steinlechner and Vandereycken, "Low-rank tensor
completion by Riemannian optimization" (2014).
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError

from rgeo._bundle.manifold import Manifold, constructor
from rgeo._bundle.manifold_methods import deliver
from rgeo._bundle.options import size
from rgeo._bundle.traits import along_curves, cone, factored
from rgeo._geometry import tucker_form
from rgeo._geometry.modes import add_mode_product, around, unfold
from rgeo._geometry.nearest_points import require_finite
from rgeo._native.jit import by_pointer, generic, linked, public
from rgeo._native.memory import empty, viewed
from rgeo._numerics.annotations import Array, Point
from rgeo._numerics.arguments import coordinates, fail, new_point, output_of_shape, shaped, store
from rgeo._numerics.factorizations import orthonormalize, svd
from rgeo._numerics.products import adjoint
from rgeo._numerics.vectors import copy, fill_gaussian, flat, normalize

__all__ = [
    "from_coordinates",
    "full",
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

_RANK_TOO_HIGH = (
    "no tensor of shape {} has the ranks {}: each must be from 1 to the size of its mode"
)
_RANKS_AT_ODDS = "no tensor has the ranks {}: none may exceed the product of the others"


def _by_pointer(kernel: Any, result: Any = types.none) -> Any:
    """Called directly, a kernel would be optimised again in each form of its public caller."""
    return by_pointer(kernel.py_func, lambda: kernel, lambda *_: result)


_inner = _by_pointer(tucker_form.inner, types.float64)
_project, _retract = _by_pointer(tucker_form.project), _by_pointer(tucker_form.retract)
_transport = _by_pointer(tucker_form.transport)
_gradient, _hessian = _by_pointer(tucker_form.gradient), _by_pointer(tucker_form.hessian)
_nearest = _by_pointer(tucker_form.nearest)
_to_coordinates = _by_pointer(tucker_form.to_coordinates)
_from_coordinates = _by_pointer(tucker_form.from_coordinates)


@linked
def _check_sizes(shape: tuple[int, ...], ranks: tuple[int, ...]) -> None:
    for i in range(len(shape)):
        if not 1 <= ranks[i] <= shape[i]:
            fail(_RANK_TOO_HIGH, (shape, ranks))
    for i in range(len(shape)):
        before, rank, after = around(ranks, i)
        if rank > before * after:
            fail(_RANKS_AT_ODDS, (ranks,))


@generic
def _lengths(factors: Any) -> Any:
    if len(factors) == 0:
        return lambda factors: ()
    return lambda factors: (len(factors[0]),) + _lengths(factors[1:])


@generic
def _new_factors(shape: Any, ranks: Any) -> Any:
    if len(shape) == 0:
        return lambda shape, ranks: ()
    return lambda shape, ranks: (
        (new_point((shape[0], ranks[0]), np.float64, None),) + _new_factors(shape[1:], ranks[1:])
    )


def _point_type(order: int) -> Any:
    parts = [types.Array(types.float64, ndim, "C") for ndim in (order, *[2] * order)]
    return types.BaseTuple.from_types(parts)


def _sized_type(shape: Any, ranks: Any) -> Any:
    given = (shape, ranks)
    if not all(isinstance(t, types.UniTuple) and t.dtype == types.intp for t in given):
        raise TypingError(f"shape and ranks must be tuples of integers, not {shape} and {ranks}")
    if not len(shape) == len(ranks) >= 2:
        raise TypingError("shape and ranks must have the same length, of 2 or more")
    return _point_type(len(shape))


@linked(result=_sized_type)
def _of_sizes(shape: tuple[int, ...], ranks: tuple[int, ...]) -> Point:
    _check_sizes(shape, ranks)
    return (new_point(ranks, np.float64, None),) + _new_factors(shape, ranks)


def _clean_type(x: Any, *_: Any) -> Any:
    ndims = [getattr(part, "ndim", 0) for part in x] if isinstance(x, types.BaseTuple) else []
    order = len(ndims) - 1
    if order < 2 or ndims != [order, *[2] * order]:
        raise TypingError(
            f"x must be a tuple of a core and a matrix for each of its modes, not {x}"
        )
    return _point_type(order)


@linked(result=_clean_type)
def _new(x: Point) -> Point:
    return _of_sizes(_lengths(x[1:]), x[0].shape)


@linked(result=_clean_type)
def _like(x: Point, value: Point, name: str) -> Point:
    """A clean copy of a point or tangent, checked to have the sizes that x implies."""
    clean = _new(x)
    store(value, clean, name)
    return clean


@linked(result=_clean_type)
def _deliver(answer: Point, out: Point) -> Point:
    return deliver(answer, out)


@linked(lean=True)
def _dim(x: Point) -> int:
    count = x[0].size
    for basis in x[1:]:
        count += (len(basis) - basis.shape[1]) * basis.shape[1]
    return count


@public
def full(x: Point, out: Array | None = None) -> Array:
    """The tensor of shape (n1, ..., nd) that x stands for."""
    x = _like(x, x, "x")
    shape, ranks = _lengths(x[1:]), x[0].shape
    whole, tensor = new_point(shape, np.float64, out), flat(x[0])
    for i in range(len(shape) - 1, -1, -1):  # so that the largest product is a single one
        before, after = around(ranks, i)[0], around(shape, i)[2]
        larger = flat(whole) if i == 0 else empty((before * shape[i] * after,), np.float64)
        given = viewed(tensor, (before, ranks[i], after), tensor)
        add_mode_product(0.0, x[1:][i], given, viewed(larger, (before, shape[i], after), larger))
        tensor = larger
    return whole


@public
def inner(x: Point, u: Point, v: Point) -> float:
    """The Euclidean inner product of the tensors that the tangents stand for: that of their
    cores' parts, plus trace(ai Mi bi') for the parts ai and bi of each mode."""
    return _inner(_like(x, x, "x"), _like(x, u, "u"), _like(x, v, "v"))


@public
def norm(x: Point, u: Point) -> float:
    """The Frobenius norm of the tensor that the tangent stands for."""
    return math.sqrt(inner(x, u, u))


@public
def project(x: Point, u: Point, out: Point = None) -> Point:
    """A tuple shaped like x made a tangent: (h, (I - U1 U1') a1, ..., (I - Ud Ud') ad)."""
    tangent = _new(x)
    _project(_like(x, x, "x"), _like(x, u, "u"), tangent)
    return _deliver(tangent, out)


@public
def retract(x: Point, u: Point, out: Point = None) -> Point:
    """The tensor x + u, projected in each mode onto the span of Ui + ai g pinv(g + h), in the
    bases nearest to those matrices. A second-order retraction."""
    y = _new(x)
    _retract(_like(x, x, "x"), _like(x, u, "u"), y)
    return _deliver(y, out)


@public
def transport(x: Point, y: Point, u: Point, out: Point = None) -> Point:
    """The tensor that u stands for at x, projected to the tangent space at y."""
    moved = _new(x)
    _transport(_like(x, x, "x"), _like(x, y, "y"), _like(x, u, "u"), moved)
    return _deliver(moved, out)


@public
def riemannian_gradient(x: Point, egrad: Point, out: Point = None) -> Point:
    """The core's part of egrad, and (I - Ui Ui') ei inv(Mi) for each other part ei."""
    grad = _new(x)
    _gradient(_like(x, x, "x"), _like(x, egrad, "egrad"), grad)
    return _deliver(grad, out)


@public
def riemannian_hessian(x: Point, egrad: Point, ehess: Point, u: Point, out: Point = None) -> Point:
    """The Hessian applied to u, where ehess is the derivative of egrad as all parts move along u.

    It is that of Heidel and Schulz, "A Riemannian trust-region method for low-rank tensor
    completion" (2018), written for derivatives by the parts.
    """
    result, egrad, ehess = _new(x), _like(x, egrad, "egrad"), _like(x, ehess, "ehess")
    _hessian(_like(x, x, "x"), egrad, ehess, _like(x, u, "u"), result)
    return _deliver(result, out)


@public
def to_coordinates(x: Point, u: Point, out: Array | None = None) -> Array:
    """The coordinates of the tangent u in an orthonormal basis."""
    x, u = _like(x, x, "x"), _like(x, u, "u")
    c = output_of_shape((_dim(x),), np.float64, out)
    _to_coordinates(x, u, c)
    return c


@public
def from_coordinates(x: Point, c: Array, out: Point = None) -> Point:
    """The tangent with the coordinates c."""
    x, u = _like(x, x, "x"), _new(x)
    _from_coordinates(x, coordinates(c, _dim(x), None), u)
    return _deliver(u, out)


@linked
def _leading_vectors(tensor: Array, basis: Array, out: Array) -> None:
    """Those of an unfolding, as the columns of `basis`; and the tensor in that basis."""
    n, rank = basis.shape
    width = max(tensor.size // n, rank)
    rows, least = np.zeros((n, width)), min(n, width)
    unfold(tensor, rows)
    left, turned = np.empty((n, least)), np.empty((rank, n))
    svd(rows, left, np.empty(least), np.empty((least, width)))
    copy(left[:, :rank].copy(), basis)
    adjoint(basis, turned)
    add_mode_product(0.0, turned, tensor, out)


@generic
def _factors_of(x: Any, ranks: Any) -> Any:
    def of_tensor(x: Array, ranks: tuple[int, ...]) -> Point:
        y, tensor = _of_sizes(x.shape, ranks), flat(shaped(x, x.shape, np.float64, "x"))
        require_finite(tensor)
        for i in range(len(ranks)):
            before, (_, n, after) = around(ranks, i)[0], around(x.shape, i)
            smaller = empty((before, ranks[i], after), np.float64)
            _leading_vectors(viewed(tensor, (before, n, after), tensor), y[1:][i], smaller)
            tensor = flat(smaller)
        copy(tensor, flat(y[0]))
        return y

    if not isinstance(x, types.Array):
        return lambda x, ranks: _like(x, x, "x")
    if isinstance(ranks, types.NoneType):
        raise TypingError("ranks must be given with a whole tensor")
    return of_tensor


@public
def nearest(x: Any, ranks: tuple[int, ...] | None = None, out: Point = None) -> Point:
    """For a core with any factors, the same tensor with orthonormal ones. For a whole tensor, its
    SVD in each mode in turn, cut to the ranks: at most sqrt(d) times as far as the nearest."""
    given = _factors_of(x, ranks)
    require_finite(given[0])
    for factor in given[1:]:
        require_finite(factor)
    y = _new(given)
    _nearest(given, y)
    return _deliver(y, out)


@public
def random_point(
    rng: np.random.Generator, shape: tuple[int, ...], ranks: tuple[int, ...], out: Point = None
) -> Point:
    """Uniformly distributed bases, and a core of standard normal numbers."""
    x = _of_sizes(shape, ranks)
    fill_gaussian(rng, x[0])
    for basis in x[1:]:
        fill_gaussian(rng, basis)
        orthonormalize(basis)
    return _deliver(x, out)


@public
def random_tangent(rng: np.random.Generator, x: Point, out: Point = None) -> Point:
    """A uniformly distributed tangent of length 1."""
    c = empty((_dim(_like(x, x, "x")),), np.float64)
    fill_gaussian(rng, c)
    normalize(c)
    return from_coordinates(x, c, out)


def _sizes(name: str, values: Any) -> tuple[int, ...]:
    if not (isinstance(values, tuple | list) or getattr(values, "ndim", 0) == 1):
        raise TypeError(f"{name} must be a sequence with an integer for each mode, not {values!r}")
    return tuple(size(f"each entry of {name}", value) for value in values)


@constructor
def manifold(shape: Sequence[int], ranks: Sequence[int]) -> Manifold:
    """The real tensors of a shape whose unfoldings along the modes have the given ranks.

    No rank may exceed the size of its mode, or the product of the other ranks.
    """
    shape, ranks = _sizes("shape", shape), _sizes("ranks", ranks)
    if not len(shape) == len(ranks) >= 2:
        raise ValueError(f"shape {shape} and ranks {ranks} must have the same length, of 2 or more")
    if any(rank > n for n, rank in zip(shape, ranks)):
        raise ValueError(_RANK_TOO_HIGH.format(shape, ranks))
    if max(ranks) ** 2 > math.prod(ranks):
        raise ValueError(_RANKS_AT_ODDS.format(ranks))
    bundle = Manifold(
        (ranks, *zip(shape, ranks)),
        math.prod(ranks) + sum((n - rank) * rank for n, rank in zip(shape, ranks)),
        inner=tucker_form.inner,
        project=tucker_form.project,
        retract=tucker_form.retract,
        transport=tucker_form.transport,
        riemannian_gradient=tucker_form.gradient,
        riemannian_hessian=tucker_form.hessian,
        contains=tucker_form.has_full_rank,
        to_coordinates=tucker_form.to_coordinates,
        from_coordinates=tucker_form.from_coordinates,
        nearest=tucker_form.nearest,
        random_point=functools.partial(random_point, shape=shape, ranks=ranks),
        name=f"tucker({shape}, {ranks})",
        requirement="be a core of full rank in each mode, then factors with orthonormal columns",
    )
    bundle = factored(bundle, functools.partial(nearest, ranks=ranks))
    return cone(along_curves(bundle, tucker_form.retract))
