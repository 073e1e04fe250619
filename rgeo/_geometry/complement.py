"""Orthonormal bases of the tangent spaces of frames, in closed form. ' is the adjoint.

A tangent at x is x A + X K, where A is skew and X completes x to a unitary matrix. With x split
into its top square x1 and the rest x2, and S a diagonal of signs, one completion is
X = [0; I] - (x - [S; 0]) S inv(S - x1)' x2'. It is never formed: applying it takes two thin
products. It varies smoothly with x, except where a sign changes.
"""

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.factorizations import solve_in_place
from rgeo._numerics.products import add_product, adjoint, gram, row_block
from rgeo._numerics.vectors import combine, copy


@helper(lean=True)
def pivot_sign(entry: float) -> float:
    """A sign far from the entry. It does not change at zero, where the solutions of sparse problems
    lie and it would flicker."""
    return -1.0 if entry > -0.3 else 1.0


@linked
def _shifted_top(x: Array, signs: Vector, out: Array) -> None:
    """out = S - x1, with each sign chosen during elimination to keep its pivot away from zero."""
    p = x.shape[1]
    copy(row_block(x, 0, p), out)
    for k in range(p):
        signs[k] = pivot_sign(out[k, k].real)
        for i in range(k + 1, p):
            factor = out[i, k] / (out[k, k] - signs[k])
            for j in range(k + 1, p):
                out[i, j] -= factor * out[k, j]
    for i in range(p):
        for j in range(p):
            out[i, j] = signs[i] * (i == j) - x[i, j]


@linked
def to_complement(x: Array, u: Array, along: Array, out: Array) -> None:
    """out = X'u, of shape (n - p, p), given along = x'u."""
    n, p = x.shape
    if n > p:
        shifted, weights = square_scratch(x), square_scratch(x)
        _shifted_top(x, scratch((p,), np.float64), shifted)
        add_product(1.0, row_block(u, 0, p), -1.0, row_block(x, 0, p), along, weights)
        solve_in_place(shifted, weights)
        combine(1.0, weights, -1.0, along, weights)
        add_product(1.0, row_block(u, p, n - p), 1.0, row_block(x, p, n - p), weights, out)


@linked
def from_complement(x: Array, along: Array, k: Array, out: Array) -> None:
    """out = x along + X k. `along` is destroyed."""
    n, p = x.shape
    if n > p:
        shifted, turned, signs = square_scratch(x), square_scratch(x), scratch((p,), np.float64)
        _shifted_top(x, signs, shifted)
        adjoint(shifted, turned)
        top = row_block(out, 0, p)
        gram(row_block(x, p, n - p), k, top)
        solve_in_place(turned, top)
        copy(k, row_block(out, p, n - p))
        for i in range(p):
            for j in range(p):
                along[i, j] -= signs[i] * top[i, j]
    add_product(1.0 if n > p else 0.0, out, 1.0, x, along, out)
