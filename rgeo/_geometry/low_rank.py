"""The geometry of `fixed_rank` on clean points, which the solvers call without checks."""

from typing import Any

import numpy as np
from numba import types

from rgeo._bundle.ambient_forms import noted_matrix
from rgeo._geometry.complement import from_complement, to_complement
from rgeo._geometry.nearest_points import nearest_frame, raise_rank
from rgeo._native.jit import generic, helper, linked, public
from rgeo._native.layouts import Factors
from rgeo._native.memory import address_of, array_at, empty
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array
from rgeo._numerics.factorizations import invert, orthonormalize, polar, scale_columns, svd
from rgeo._numerics.matmul import matmul
from rgeo._numerics.products import add_product, adjoint, gram, product, product_adjoint, row_block
from rgeo._numerics.vectors import copy, fill, largest


@helper
def new_factors(x: Factors) -> Factors:
    return Factors(empty(x.u.shape, x.u), empty(x.s.shape, x.s), empty(x.v.shape, x.v))


@helper
def _remove(basis: Array, block: Array, out: Array) -> None:
    """out = (I - basis basis') block."""
    along = square_scratch(basis)
    gram(basis, block, along)
    add_product(1.0, block, -1.0, basis, along, out)


@public
def project(x: Factors, u: Factors, out: Factors) -> None:
    _remove(x.u, u.u, out.u)
    copy(u.s, out.s)
    _remove(x.v, u.v, out.v)


@helper
def _finish_projection(x: Factors, out: Factors) -> None:
    """Turn z v and z'u, held in out.u and out.v, into the projection of the matrix z."""
    gram(x.u, out.u, out.s)
    add_product(1.0, out.u, -1.0, x.u, out.s, out.u)
    _remove(x.v, out.v, out.v)


@generic
def _adjoint_times(z: Any, block: Any, out: Any) -> Any:
    """out = z' block."""

    def by_conjugates(z: Any, block: Array, out: Array) -> None:
        np.conjugate(matmul(z.T, np.conjugate(block), out), out)

    if isinstance(block.dtype, types.Complex):
        return by_conjugates
    return lambda z, block, out: matmul(z.T, block, out)


@helper
def project_matrix(x: Factors, z: Any, out: Factors) -> None:
    matmul(z, x.v, out.u)
    _adjoint_times(z, x.u, out.v)
    _finish_projection(x, out)


@helper
def add_curvature(x: Factors, z: Any, u: Factors, out: Factors) -> None:
    """Add (I - u u') z b inv(s)' and (I - v v') z'a inv(s), for the tangent (a, c, b)."""
    inverse, turned = square_scratch(x.s), square_scratch(x.s)
    invert(x.s, inverse)
    adjoint(inverse, turned)
    left, right = scratch(x.u.shape, x.u), scratch(x.v.shape, x.v)
    matmul(z, u.v, left)
    _adjoint_times(z, u.u, right)
    _remove(x.u, left, left)
    _remove(x.v, right, right)
    add_product(1.0, out.u, 1.0, left, turned, out.u)
    add_product(1.0, out.v, 1.0, right, inverse, out.v)


@public
def gradient(x: Factors, egrad: Factors, out: Factors) -> None:
    project_matrix(x, noted_matrix(egrad), out)


@public
def hessian(x: Factors, egrad: Factors, ehess: Factors, u: Factors, out: Factors) -> None:
    project_matrix(x, noted_matrix(ehess), out)
    add_curvature(x, noted_matrix(egrad), u, out)


@linked
def _new_basis(old: Array, extra: Array, vectors: Array, turn: Array, out: Array) -> None:
    """The basis of the span of [old extra] vectors that lies nearest to `old`, and the turn that
    takes the singular vectors to it."""
    k, weights = len(turn), square_scratch(old)
    adjoint(row_block(vectors, 0, k), turn)
    polar(turn)
    product(row_block(vectors, 0, k), turn, weights)
    product(old, weights, out)
    product(row_block(vectors, k, k), turn, weights)
    add_product(1.0, out, 1.0, extra, weights, out)
    orthonormalize(out)


@public
def retract(x: Factors, u: Factors, out: Factors) -> None:
    k, extra = len(x.s), new_factors(x)
    left, right = square_scratch(x.s), square_scratch(x.s)
    for basis, block, triangle in ((extra.u, u.u, left), (extra.v, u.v, right)):
        copy(block, basis)
        orthonormalize(basis)
        gram(basis, block, triangle)
    # x + u = [x.u extra.u] core [x.v extra.v]'
    core, values = np.zeros((2 * k, 2 * k), x.s.dtype), np.empty(2 * k)
    for i in range(k):
        for j in range(k):
            core[i, j], core[k + i, j], core[i, k + j] = (
                x.s[i, j] + u.s[i, j],
                left[i, j],
                right[j, i].conjugate(),
            )
    singular_left, singular_right = np.empty_like(core), np.empty_like(core)
    svd(core, singular_left, values, singular_right)
    _new_basis(x.u, extra.u, singular_left[:, :k].copy(), left, out.u)
    _new_basis(x.v, extra.v, np.conjugate(singular_right[:k]).T.copy(), right, out.v)
    adjoint(left, extra.s)
    scale_columns(extra.s, values, extra.s)
    product(extra.s, right, out.s)


@helper
def _apply_tangent(
    basis: Array, core: Array, own: Array, along: Array, across: Array, out: Array
) -> None:
    """out = (basis core + own) along + basis across."""
    add_product(1.0, across, 1.0, core, along, across)
    product(own, along, out)
    add_product(1.0, out, 1.0, basis, across, out)


@public
def transport(x: Factors, y: Factors, u: Factors, out: Factors) -> None:
    along, across, turned = square_scratch(x.s), square_scratch(x.s), square_scratch(x.s)
    gram(x.v, y.v, along)
    gram(u.v, y.v, across)
    _apply_tangent(x.u, u.s, u.u, along, across, out.u)
    gram(x.u, y.u, along)
    gram(u.u, y.u, across)
    adjoint(u.s, turned)
    _apply_tangent(x.v, turned, u.v, along, across, out.v)
    _finish_projection(y, out)


@helper
def dim(x: Factors) -> int:
    return (len(x.u) + len(x.v) - len(x.s)) * len(x.s) * (x.s.itemsize // 8)


@helper
def _split(x: Factors, c: Array) -> Factors:
    """Views of coordinates as the three blocks that they belong to."""
    (m, k), n, start = x.u.shape, len(x.v), address_of(c)
    row = k * x.s.itemsize
    left, core = array_at(start, (m - k, k), x.s), array_at(start + (m - k) * row, (k, k), x.s)
    return Factors(left, core, array_at(start + m * row, (n - k, k), x.s))


@public
def to_coordinates(x: Factors, u: Factors, out: Array) -> None:
    blocks, along = _split(x, out), square_scratch(x.s)
    copy(u.s, blocks.s)
    for basis, block, target in ((x.u, u.u, blocks.u), (x.v, u.v, blocks.v)):
        gram(basis, block, along)
        to_complement(basis, block, along, target)


@public
def from_coordinates(x: Factors, c: Array, out: Factors) -> None:
    blocks, along = _split(x, c), square_scratch(x.s)
    copy(blocks.s, out.s)
    for basis, block, target in ((x.u, blocks.u, out.u), (x.v, blocks.v, out.v)):
        fill(along, 0.0)
        from_complement(basis, along, block, target)


@public
def has_full_rank(x: Factors) -> bool:
    inverse = square_scratch(x.s)
    invert(x.s, inverse)
    return largest(inverse) * largest(x.s) < 1e15


@public
def nearest(x: Factors, out: Factors) -> None:
    left, right, half = square_scratch(x.s), square_scratch(x.s), square_scratch(x.s)
    for given, basis, turn in ((x.u, out.u, left), (x.v, out.v, right)):
        nearest_frame(given, basis)
        gram(basis, given, turn)
    product(left, x.s, half)
    product_adjoint(half, right, out.s)
    if not has_full_rank(out):
        raise_rank(out.s)
