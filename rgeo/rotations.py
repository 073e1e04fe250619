"""The rotation group SO(n): the component of `orthogonal` with determinant 1, and its kernels."""

import functools
import math

import numpy as np

from rgeo import orthogonal
from rgeo._algebra import is_tiny, read
from rgeo._checks import fail, shaped
from rgeo._factor import determinant_sign, svd
from rgeo._frames import is_square, mend_frame
from rgeo._manifold import Manifold, constructor
from rgeo._mean import compact_mean, deliver, shares, stack_check, weighted_sum
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import empty, square_scratch
from rgeo._options import size
from rgeo._products import product
from rgeo._tiny_rotations import determinant
from rgeo._types import Array, Vector
from rgeo.orthogonal import (
    dist,
    exp,
    from_coordinates,
    inner,
    isometric_transport,
    log,
    norm,
    parallel_transport,
    project,
    random_tangent,
    retract,
    retract_cayley,
    retract_givens,
    retract_polar,
    riemannian_gradient,
    riemannian_hessian,
    to_coordinates,
    transport,
)

__all__ = [
    "dist",
    "exp",
    "from_coordinates",
    "inner",
    "isometric_transport",
    "log",
    "manifold",
    "mean",
    "norm",
    "parallel_transport",
    "project",
    "random_point",
    "random_tangent",
    "retract",
    "retract_cayley",
    "retract_givens",
    "retract_polar",
    "riemannian_gradient",
    "riemannian_hessian",
    "to_coordinates",
    "transport",
]


@public
def _keeps_orientation(x: Array) -> bool:
    return (determinant(read(x, 1.0)) if is_tiny(x) else determinant_sign(x)) > 0.0


@public
def random_point(rng: np.random.Generator, n: int, out: Array | None = None) -> Array:
    """A uniformly distributed rotation."""
    x = orthogonal.random_point(rng, n, out)
    sign = determinant_sign(x)
    for i in range(n):
        x[i, 0] *= sign
    return x


_stack = stack_check(2, is_square, "(k, n, n), with k and n at least 1", "matrix")
_improve = compact_mean(project, exp, log, math.pi / math.sqrt(2.0))


@helper
def _make_rotation(a: Array) -> None:
    """Replace a by the nearest rotation."""
    left, right = square_scratch(a), square_scratch(a)
    svd(a, left, empty((len(a),), np.float64), right)
    sign = determinant_sign(left) * determinant_sign(right)
    for j in range(len(a)):
        right[-1, j] *= sign
    product(left, right, a)


@linked
def _mean(stack: Array, weights: Vector, x: Array) -> None:
    for i in range(len(stack)):
        mend_frame(stack[i], ("matrix ", i, " of stack"))
        if not _keeps_orientation(stack[i]):
            fail("matrix {} of stack is not a rotation: its determinant is -1", (i,))
    weighted_sum(stack, weights, x)
    _make_rotation(x)
    _improve(x, stack, weights)


@public
def mean(stack: Array, weights: Array | None = None, out: Array | None = None) -> Array:
    """A rotation x that minimises sum(weights[i] dist(x, stack[i])^2).

    It is unique if it lies within a quarter turn of all the points. Otherwise it is the best local
    minimiser that several starts reach.

    stack : (k, n, n).
    weights : (k,), not negative and of any sum. Default: equal.
    """
    stack = _stack(stack)
    x = empty(stack.shape[1:], np.float64)
    _mean(shaped(stack, stack.shape, x, "stack"), shares(weights, len(stack)), x)
    return deliver(x, out)


@constructor
def manifold(n: int, *, retraction: str | None = None, transport: str = "projection") -> Manifold:
    """The (n, n) rotation matrices. The options are those of `orthogonal.manifold`."""
    n = size("n", n)
    return orthogonal._group(
        n,
        retraction,
        transport,
        np.float64,
        contains=_keeps_orientation,
        random_point=functools.partial(random_point, n=n),
        name=f"rotations({n})",
        requirement="have orthonormal columns and determinant 1",
    )
