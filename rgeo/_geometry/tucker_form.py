"""The geometry of `tucker` on clean points, which the solvers call without checks.

x = (g, U1, ..., Ud) is a point and (h, a1, ..., ad) a tangent. In each mode, g and h stand for
their unfoldings, M = g g', and ' is the transpose. What concerns one mode alone is a function of
its own, so that only the loops over the modes compile again for each order.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import types

from rgeo._geometry.complement import from_complement, to_complement
from rgeo._geometry.frames import fill_irregular
from rgeo._geometry.modes import add_mode_product, around, divide, gram_root, mode_gram, unfold
from rgeo._geometry.nearest_points import MARGIN, nearest_frame
from rgeo._native.jit import linked, public
from rgeo._native.memory import borrowed, viewed
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import EPS, Array, Matrix, Point, Vector
from rgeo._numerics.factorizations import add_identity, invert, polar, svd, symmetrize
from rgeo._numerics.products import add_product, gram, product, product_adjoint
from rgeo._numerics.vectors import combine, copy, dot, fill, length, scale


class Mode(NamedTuple):
    """What one mode sees of a point or tangent. It borrows the arrays."""

    core: Array  # of shape (before, rank, after)
    factor: Matrix


_MODE = types.NamedTuple((types.float64[:, :, ::1], types.float64[:, ::1]), Mode)


@linked(result=lambda *_: _MODE)
def _mode(x: Point, i: int) -> Mode:
    x = borrowed(x)
    return Mode(viewed(x[0], around(x[0].shape, i), np.float64), x[1:][i])


@linked
def _remove(basis: Matrix, block: Matrix, out: Matrix) -> None:
    """out = (I - basis basis') block."""
    inside = square_scratch(basis)
    gram(basis, block, inside)
    add_product(1.0, block, -1.0, basis, inside, out)


@public(lean=True)
def project(x: Point, u: Point, out: Point) -> None:
    copy(u[0], out[0])
    for i in range(len(x) - 1):
        _remove(_mode(x, i).factor, _mode(u, i).factor, _mode(out, i).factor)


@linked
def _mode_inner(x: Mode, a: Matrix, b: Matrix) -> float:
    root, left, right = square_scratch(a), scratch(a.shape, a), scratch(a.shape, a)
    gram_root(x.core, root)
    product(a, root, left)
    product(b, root, right)
    return dot(left, right)


@public(lean=True)
def inner(x: Point, u: Point, v: Point) -> float:
    total = dot(u[0], v[0])
    for i in range(len(x) - 1):
        total += _mode_inner(_mode(x, i), _mode(u, i).factor, _mode(v, i).factor)
    return total


@linked
def _mode_gradient(x: Mode, slopes: Matrix, out: Matrix) -> None:
    """out = (I - U U') slopes inv(M). `out` may be `slopes`."""
    root, inverse, half = square_scratch(out), square_scratch(out), scratch(out.shape, out)
    gram_root(x.core, root)
    invert(root, inverse)
    _remove(x.factor, slopes, out)
    product_adjoint(out, inverse, half)
    _remove(x.factor, half, half)  # near a critical point, the first one's rounding is most of it
    product(half, inverse, out)


@public(lean=True)
def gradient(x: Point, egrad: Point, out: Point) -> None:
    copy(egrad[0], out[0])
    for i in range(len(x) - 1):
        _mode_gradient(_mode(x, i), _mode(egrad, i).factor, _mode(out, i).factor)


@linked
def _mode_hessian(x: Mode, egrad: Mode, ehess: Mode, u: Mode, out: Mode) -> None:
    """Set the factor's part of `out`, and add to the core's.

    A geodesic accelerates U by -U a'a - 2 a h g' inv(M), and g by a'a g. The cost's slope along
    those, made symmetric in two tangents, is what the curvature adds.
    """
    a = u.factor
    grad, square, other = scratch(a.shape, a), square_scratch(a), square_scratch(a)
    _mode_gradient(x, egrad.factor, grad)
    mode_gram(egrad.core, x.core, square)
    gram(x.factor, egrad.factor, other)
    combine(1.0, square, -1.0, other, square)
    symmetrize(square)  # zero if the cost depends on the tensor alone, off the manifold too
    add_product(1.0, ehess.factor, 1.0, a, square, out.factor)
    mode_gram(x.core, u.core, square)
    add_product(1.0, out.factor, -1.0, grad, square, out.factor)
    _mode_gradient(x, out.factor, out.factor)
    gram(a, grad, square)
    scale(-1.0, square, square)
    add_mode_product(1.0, square, x.core, out.core)


@public(lean=True)
def hessian(x: Point, egrad: Point, ehess: Point, u: Point, out: Point) -> None:
    copy(ehess[0], out[0])
    for i in range(len(x) - 1):
        _mode_hessian(_mode(x, i), _mode(egrad, i), _mode(ehess, i), _mode(u, i), _mode(out, i))


@linked
def _change_basis(x: Mode, u: Mode, new: Matrix, moved: Array, still: Vector) -> None:
    """Contract one mode of the tensor x + u or u with a new basis. `moved` gathers the terms that
    have had their one part of the tangent, and `still` is the term that has not."""
    overlap, draft = square_scratch(new), scratch(moved.shape, moved)
    plain = viewed(still, moved.shape, still)
    gram(new, u.factor, overlap)
    add_mode_product(0.0, overlap, plain, draft)
    gram(new, x.factor, overlap)
    add_mode_product(1.0, overlap, moved, draft)
    copy(draft, moved)
    add_mode_product(0.0, overlap, plain, draft)
    copy(draft, plain)


@linked
def _step_basis(x: Mode, u: Mode, out: Mode) -> None:
    """The polar factor of U + a g pinv(g + h), given g + h as the core of `out`. It is written so
    that h = 0 leaves exactly U + a."""
    lag = square_scratch(x.factor)
    divide(u.core, out.core, lag)
    add_identity(lag, -1.0)
    add_product(1.0, x.factor, -1.0, u.factor, lag, out.factor)
    polar(out.factor)


@public
def retract(x: Point, u: Point, out: Point) -> None:
    still = scratch((x[0].size,), np.float64)
    combine(1.0, x[0], 1.0, u[0], out[0])
    copy(x[0], still)
    for i in range(len(x) - 1):
        _step_basis(_mode(x, i), _mode(u, i), _mode(out, i))
    for i in range(len(x) - 1):
        end = _mode(out, i)
        _change_basis(_mode(x, i), _mode(u, i), end.factor, end.core, still)


@linked
def _mode_transport(x: Mode, y: Mode, u: Mode, still: Vector, out: Mode) -> None:
    """The factor's part at y of a tangent's tensor, once `_change_basis` has contracted all its
    other modes into the core of `out` and into `still`."""
    square = square_scratch(x.factor)
    divide(out.core, y.core, square)
    product(x.factor, square, out.factor)
    # still pinv(core), as I plus a difference, which spares the directions that the core lacks.
    combine(1.0, still, -1.0, y.core, still)
    divide(viewed(still, y.core.shape, still), y.core, square)
    add_identity(square, 1.0)
    add_product(1.0, out.factor, 1.0, u.factor, square, out.factor)
    _remove(y.factor, out.factor, out.factor)


@public
def transport(x: Point, y: Point, u: Point, out: Point) -> None:
    order, still = len(x) - 1, scratch((x[0].size,), np.float64)
    for k in range(order + 1):  # the last round skips no mode, and leaves the core's part
        copy(u[0], out[0])
        copy(x[0], still)
        for i in range(order):
            if i != k:
                new, moved = _mode(y, i).factor, _mode(out, i).core
                _change_basis(_mode(x, i), _mode(u, i), new, moved, still)
        if k < order:
            _mode_transport(_mode(x, k), _mode(y, k), _mode(u, k), still, _mode(out, k))


@linked
def _mode_to_coordinates(x: Mode, a: Matrix, start: int, out: Vector) -> int:
    """Returns where the next mode's start."""
    (n, rank), root, weighted = a.shape, square_scratch(a), scratch(a.shape, a)
    gram_root(x.core, root)
    product(a, root, weighted)
    gram(x.factor, weighted, root)
    to_complement(x.factor, weighted, root, viewed(out[start:], (n - rank, rank), out))
    return start + (n - rank) * rank


@public(lean=True)
def to_coordinates(x: Point, u: Point, out: Vector) -> None:
    start = x[0].size
    copy(u[0], out)
    for i in range(len(x) - 1):
        start = _mode_to_coordinates(_mode(x, i), _mode(u, i).factor, start, out)


@linked
def _mode_from_coordinates(x: Mode, c: Vector, start: int, out: Matrix) -> int:
    """Returns where the next mode's start."""
    (n, rank), weighted = out.shape, scratch(out.shape, out)
    root, inverse = square_scratch(out), square_scratch(out)
    fill(root, 0.0)
    from_complement(x.factor, root, viewed(c[start:], (n - rank, rank), c), weighted)
    gram_root(x.core, root)
    invert(root, inverse)
    product(weighted, inverse, out)
    return start + (n - rank) * rank


@public(lean=True)
def from_coordinates(x: Point, c: Vector, out: Point) -> None:
    start = x[0].size
    copy(viewed(c, (start,), c), out[0])
    for i in range(len(x) - 1):
        start = _mode_from_coordinates(_mode(x, i), c, start, _mode(out, i).factor)


@linked
def _mode_has_full_rank(core: Array) -> bool:
    rank = core.shape[1]
    rows, values = scratch((rank, core.size // rank), core), scratch((rank,), core)
    unfold(core, rows)
    svd(rows, scratch((rank, rank), core), values, scratch(rows.shape, core))
    return values[-1] > 4.0 * EPS * values[0]


@public(lean=True)
def has_full_rank(x: Point) -> bool:
    is_full = True
    for i in range(len(x) - 1):
        is_full &= _mode_has_full_rank(_mode(x, i).core)
    return is_full


@linked
def _mode_nearest(factor: Matrix, out: Mode) -> None:
    turn, before = square_scratch(factor), scratch(out.core.shape, out.core)
    nearest_frame(factor, out.factor)
    gram(out.factor, factor, turn)
    copy(out.core, before)
    add_mode_product(0.0, turn, before, out.core)


@public
def nearest(x: Point, out: Point) -> None:
    """The same tensor, in the nearest orthonormal bases. A core that lacks rank is disturbed."""
    copy(x[0], out[0])
    for i in range(len(x) - 1):
        _mode_nearest(_mode(x, i).factor, _mode(out, i))
    if not has_full_rank(out):
        noise = scratch(x[0].shape, x[0])
        fill_irregular(0, noise)
        combine(1.0, out[0], math.sqrt(MARGIN) * (length(out[0]) or 1.0), noise, out[0])
