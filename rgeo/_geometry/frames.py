"""What the manifolds of matrices with orthonormal columns share. ' is the adjoint."""

import math
from typing import Any

import numpy as np

from rgeo._bundle.options import size
from rgeo._geometry.kernels import kernel
from rgeo._geometry.narrow_frames import is_narrow, project_narrow, retract_narrow
from rgeo._geometry.nearest_points import finite, nearest_frame
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import viewed
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail, new_point, point_check
from rgeo._numerics.factorizations import add_identity, orthonormalize, polar, symmetrize
from rgeo._numerics.products import add_product, gram
from rgeo._numerics.vectors import (
    combine,
    copy,
    dot,
    fill_gaussian,
    flat,
    largest,
    length,
    normalize,
)

REQUIREMENT = "have orthonormal columns"
TOLERANCE = 1e-5  # how far a given point may be off its manifold: some roundings in float32


@helper(lean=True)
def is_tall(shape: tuple[int, int]) -> bool:
    return shape[0] >= shape[1] >= 1


frame = point_check(2, is_tall, "have at least one column, and no more columns than rows")


@helper(lean=True)
def is_square(shape: tuple[int, int]) -> bool:
    return shape[0] == shape[1] >= 1


square = point_check(2, is_square, "be square")


@linked
def mend_frame(x: Array, subject: tuple[Any, Any, Any]) -> None:
    """Remove the rounding from x, or raise an error about the subject, given in three pieces."""
    defect = square_scratch(x)
    gram(x, x, defect)
    add_identity(defect, -1.0)
    gap = largest(defect)
    if not gap <= TOLERANCE:
        fail("{}{}{} must have orthonormal columns, and is off by {:.2g}", subject + (gap,))
    if gap > 1e-15:
        orthonormalize(x)


@linked
def fill_irregular(seed: int, out: Array) -> None:
    """A fixed direction of length 1 that shares no symmetry with anyone's data. Over the seeds it
    goes every way, since the frequencies have no rational relation."""
    entries = flat(out)
    for i in range(len(entries)):
        entries[i] = math.sin(1e3 * (seed + 1.0) * math.log(i + math.pi))
    normalize(out)


def frame_sizes(n: int, p: int) -> tuple[int, int]:
    n, p = size("n", n), size("p", p)
    if p > n:
        raise ValueError(f"p = {p} orthonormal columns do not fit in n = {n} dimensions")
    return n, p


@kernel(frame)
def inner(x: Array, u: Array, v: Array) -> float:
    """The metric Re trace(u'v)."""
    return dot(u, v)


@kernel(frame)
def norm(x: Array, u: Array) -> float:
    """The Frobenius norm of the tangent u."""
    return length(u)


@kernel(frame)
def retract_qr(x: Array, u: Array, out: Array) -> None:
    """The Q of x + u = Q R, where R has a positive diagonal."""
    if not (is_narrow(x) and retract_narrow(x, u, out)):
        combine(1.0, x, 1.0, u, out)
        orthonormalize(out)


@linked
def _tangent_part(
    x: Array, e: Array, u: Array, s: Array, is_hessian: bool, sym: bool, out: Array
) -> None:
    normal = square_scratch(x)
    if is_hessian:
        add_product(1.0, e, -1.0, u, viewed(s, normal.shape, s), out)
        e = out
    gram(x, e, normal)
    if sym:
        symmetrize(normal)
    add_product(1.0, e, -1.0, x, normal, out)


@helper(lean=True)
def tangent_part(x: Array, u: Array, sym: bool, out: Array) -> None:
    """out = u - x x'u, or if `sym`, u - x sym(x'u). `out` may be u."""
    if is_narrow(x):
        project_narrow(x, u, u, u, False, sym, out)
    else:
        _tangent_part(x, u, u, u, False, sym, out)


@helper(lean=True)
def hessian_tangent_part(x: Array, e: Array, u: Array, s: Array, sym: bool, out: Array) -> None:
    """The `tangent_part` of e - u s, where `s` holds a p by p matrix at its start."""
    if is_narrow(x):
        project_narrow(x, e, u, s, True, sym, out)
    else:
        _tangent_part(x, e, u, s, True, sym, out)


@helper
def factor_step(x: Array, eta: Array, y: Array, r: Array) -> None:
    """x + eta = y r, where y is what the QR retraction gives."""
    moved = scratch(x.shape, x)
    combine(1.0, x, 1.0, eta, moved)
    copy(moved, y)
    orthonormalize(y)
    gram(y, moved, r)


@kernel(frame)
def retract_polar(x: Array, u: Array, out: Array) -> None:
    """The matrix with orthonormal columns nearest to x + u. A second-order retraction."""
    combine(1.0, x, 1.0, u, out)
    polar(out)


@kernel(finite(frame))
def nearest(x: Array, out: Array) -> None:
    """The matrix with orthonormal columns nearest to any x: its polar factor."""
    nearest_frame(x, out)


@public
def random_point(
    rng: np.random.Generator, n: int, p: int, dtype: Any = np.float64, out: Array | None = None
) -> Array:
    """A uniformly distributed (n, p) matrix with orthonormal columns."""
    if not n >= p >= 1:
        fail("the sizes must have n >= p >= 1, not n = {} and p = {}", (n, p))
    x = new_point((n, p), dtype, out)
    fill_gaussian(rng, x)
    orthonormalize(x)
    return x
