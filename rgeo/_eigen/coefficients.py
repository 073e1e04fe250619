"""Where tall blocks meet small matrices of coefficients, which are real or complex.

Tall blocks are always real arrays: beside complex coefficients they are split blocks with 2 n rows.
So the tuned real products serve both, with no wasted operation. ' is the adjoint.
"""

from typing import Any

import numpy as np
from numba import types

from rgeo._eigen.tall_blocks import Pair, overlaps, tall_gram
from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import address_of, array_at, empty, keep
from rgeo._numerics.annotations import Array, Matrix
from rgeo._numerics.products import add_product, gram, row_block
from rgeo._numerics.vectors import combine, dot, fill


def _by_field(coefficients: Any, real: Any, complex_: Any) -> Any:
    return complex_ if isinstance(coefficients.dtype, types.Complex) else real


@helper
def side_by_side(block: Matrix, parts: int) -> Matrix:
    """With two parts, a split block as [real, imaginary]. With one, the block itself."""
    return array_at(address_of(block), (len(block) // parts, parts * block.shape[1]), block)


@helper
def as_form(storage: Matrix, dtype: Any) -> Array:
    """The square matrix that a real array has room for."""
    return array_at(address_of(storage), (len(storage), len(storage)), dtype)


@helper(lean=True, sums=True)
def _complex_dot(a: Array, b: Array) -> complex:
    total = 0j
    for i in range(len(a)):
        total += a[i].conjugate() * b[i]
    return total


@helper(lean=True, sums=True)
def _subtract(factor: complex, a: Array, out: Array) -> None:
    for i in range(len(a)):
        out[i] -= factor * a[i]


@generic(lean=True)
def vdot(a: Any, b: Any) -> Any:
    """a' b, for vectors of coefficients."""
    return _by_field(a, lambda a, b: dot(a, b), lambda a, b: _complex_dot(a, b))


@generic(lean=True)
def subtract(factor: Any, a: Any, out: Any) -> Any:
    """out -= factor a, for vectors of coefficients."""
    return _by_field(
        a,
        lambda factor, a, out: combine(1.0, out, -factor, a, out),
        lambda factor, a, out: _subtract(factor, a, out),
    )


@linked(lean=True)
def _fold(products: Matrix, first: int, count: int, out: Array) -> None:
    """Some columns of a' b, from the real products of both side by side."""
    m = len(out)
    for i in range(m):
        for j in range(count):
            real, imaginary = 2 * first + j, 2 * first + count + j
            out[i, first + j] = complex(
                products[i, real] + products[m + i, imaginary],
                products[i, imaginary] - products[m + i, real],
            )


@linked(lean=True)
def _unfold(coefficients: Array, out: Matrix) -> None:
    """The real matrix that acts on a block side by side as the coefficients do on the block. If
    `out` has more rows than that, the block has further columns, whose rows are left alone."""
    (count, m), gap = coefficients.shape, len(out) // 2
    for i in range(count):
        for j in range(m):
            entry = coefficients[i, j]
            out[i, j], out[i, m + j] = entry.real, entry.imag
            out[gap + i, j], out[gap + i, m + j] = -entry.imag, entry.real


@linked
def _complex_gram(a: Matrix, b: Matrix, out: Array) -> None:
    products = empty((2 * a.shape[1], 2 * b.shape[1]), a)
    tall_gram(side_by_side(a, 2), side_by_side(b, 2), products)
    _fold(products, 0, b.shape[1], out)


@generic
def inner_products(a: Any, b: Any, out: Any) -> Any:
    """out = a' b."""
    return _by_field(
        out, lambda a, b, out: gram(a, b, out), lambda a, b, out: _complex_gram(a, b, out)
    )


@linked
def _add_complex(beta: float, c: Matrix, alpha: float, a: Matrix, b: Array, out: Matrix) -> None:
    unfolded = empty((2 * len(b), 2 * b.shape[1]), a)
    _unfold(b, unfolded)
    add_product(beta, side_by_side(c, 2), alpha, side_by_side(a, 2), unfolded, side_by_side(out, 2))


@generic
def add_combination(beta: Any, c: Any, alpha: Any, a: Any, b: Any, out: Any) -> Any:
    """out = beta c + alpha a b, where b holds the coefficients. With beta = 0, c is not read."""
    return _by_field(
        b,
        lambda beta, c, alpha, a, b, out: add_product(beta, c, alpha, a, b, out),
        lambda beta, c, alpha, a, b, out: _add_complex(beta, c, alpha, a, b, out),
    )


@linked
def _complex_overlaps(w: Matrix, a: Pair, b: Pair, a_out: Array, b_out: Array) -> None:
    wide, (width, columns) = a[0].shape[1], a_out.shape
    of_a, of_b = empty((2 * width, 2 * columns), w), empty((2 * width, 2 * columns), w)
    a_parts = side_by_side(a[0], 2), side_by_side(a[1], 2)
    b_parts = side_by_side(b[0], 2), side_by_side(b[1], 2)
    overlaps(side_by_side(w, 2), a_parts, b_parts, of_a, of_b)
    for products, out in ((of_a, a_out), (of_b, b_out)):
        _fold(products, 0, wide, out)
        _fold(products, wide, width, out)


@generic
def crossed_forms(w: Any, a: Any, b: Any, a_out: Any, b_out: Any) -> Any:
    """`overlaps`, in the type of the coefficients."""
    return _by_field(
        a_out,
        lambda w, a, b, a_out, b_out: overlaps(w, a, b, a_out, b_out),
        lambda w, a, b, a_out, b_out: _complex_overlaps(w, a, b, a_out, b_out),
    )


@generic
def real_change(change: Any, used: Any) -> Any:
    """What `recombine` takes for blocks side by side. A complex basis has its unused columns in
    the middle, so they get rows of zeros, unless none is used."""

    def unfolded(change: Array, used: int) -> Matrix:
        wide, width = change.shape[1], len(change) - used
        old = 2 * wide if used else 0
        real = empty((old + 2 * width, 2 * wide), np.float64)
        fill(real, 0.0)
        _unfold(row_block(change, 0, used), row_block(real, 0, old))
        _unfold(row_block(change, used, width), row_block(real, old, 2 * width))
        keep(change)
        return real

    return _by_field(change, lambda change, used: change, unfolded)
