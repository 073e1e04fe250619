"""Fused kernels for real frames of at most eight columns.

They do in two passes over the rows what would take three matrix products, and keep every p by p
matrix in registers. For that p must be known when compiling, so it travels as the length of a
tuple. Only the widths that a program meets are ever compiled.
"""

import math
from typing import Any

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.memory import pointer
from rgeo._native.short_rows import WIDEST, load_padded, load_row, store_padded, store_row, zero_row
from rgeo._native.simd import fma, registers
from rgeo._numerics.annotations import Array


@helper(lean=True)
def is_narrow(x: Array) -> bool:
    return x.itemsize == 8 and x.shape[1] <= WIDEST


@helper(lean=True, spliced=True)
def _plus_product(row: Any, left: Any, at: int, square: Any, width: Any) -> Any:
    """row + left[at : at + p] square."""
    for k in range(len(width)):
        row = fma(left[at + k], load_padded(square, k * WIDEST, width), row)
    return row


@helper(lean=True, spliced=True)
def _add_outer(left: Any, at: int, row: Any, square: Any, width: Any) -> None:
    """square += left[at : at + p]' row."""
    for k in range(len(width)):
        store_padded(
            square,
            k * WIDEST,
            width,
            fma(left[at + k], row, load_padded(square, k * WIDEST, width)),
        )


@linked(lean=True)
def _project(
    width: Any, n: int, x: Any, e: Any, u: Any, s: Any, is_hessian: bool, sym: bool, out: Any
) -> None:
    p, multipliers, normal = len(width), registers(), registers()  # both with a minus sign
    if is_hessian:
        for k in range(p):
            row = fma(-1.0, load_row(s, k * p, width), zero_row(width))
            store_padded(multipliers, k * WIDEST, width, row)
        for at in range(0, n * p, p):
            row = _plus_product(load_row(e, at, width), u, at, multipliers, width)
            _add_outer(x, at, row, normal, width)
    else:
        for at in range(0, n * p, p):
            _add_outer(x, at, load_row(e, at, width), normal, width)
    for i in range(p):
        for j in range(i + 1):
            below, above = -normal[i * WIDEST + j], -normal[j * WIDEST + i]
            if sym:
                below = above = 0.5 * (below + above)
            normal[i * WIDEST + j], normal[j * WIDEST + i] = below, above
    # Computing each row again is quicker than loading it from just behind a masked store.
    if is_hessian:
        for at in range(0, n * p, p):
            row = _plus_product(load_row(e, at, width), u, at, multipliers, width)
            store_row(out, at, width, _plus_product(row, x, at, normal, width))
    else:
        for at in range(0, n * p, p):
            store_row(out, at, width, _plus_product(load_row(e, at, width), x, at, normal, width))


@linked(lean=True)
def _retract(width: Any, n: int, x: Any, u: Any, out: Any) -> bool:
    p, square, inverse = len(width), registers(), registers()
    for at in range(0, n * p, p):
        row = fma(1.0, load_row(x, at, width), load_row(u, at, width))
        for k in range(p):
            total = fma(x[at + k] + u[at + k], row, load_padded(square, k * WIDEST, width))
            store_padded(square, k * WIDEST, width, total)
    # Eliminating in the Gram matrix and the identity together turns the latter into inv(L).
    loss = 0.0
    for k in range(p):
        inverse[k * WIDEST + k] = 1.0
    diagonal = registers()
    for k in range(p):
        diagonal[k] = square[k * WIDEST + k]
    for k in range(p):
        pivot = square[k * WIDEST + k]
        if not 1e-290 < pivot < 1e290:
            return False
        loss += diagonal[k] / pivot - 1.0
        for i in range(k + 1, p):
            factor = -square[k * WIDEST + i] / pivot
            for matrix in (square, inverse):
                row = fma(
                    factor,
                    load_padded(matrix, k * WIDEST, width),
                    load_padded(matrix, i * WIDEST, width),
                )
                store_padded(matrix, i * WIDEST, width, row)
    if loss > 1.0:
        return False
    turned = registers()
    for j in range(p):
        weight = 1.0 / math.sqrt(square[j * WIDEST + j])
        for k in range(j + 1):
            turned[k * WIDEST + j] = weight * inverse[j * WIDEST + k]
    for at in range(0, n * p, p):
        row = zero_row(width)
        for k in range(p):
            row = fma(x[at + k] + u[at + k], load_padded(turned, k * WIDEST, width), row)
        store_row(out, at, width, row)
    return True


def _for_each_width(kernel: Any) -> Any:
    """Calls the kernel with a tuple of length p in front."""

    def choose(p: int, arguments: Any) -> Any:
        if p <= 2:
            return kernel((0,), *arguments) if p == 1 else kernel((0, 0), *arguments)
        if p <= 4:
            return kernel((0, 0, 0), *arguments) if p == 3 else kernel((0, 0, 0, 0), *arguments)
        if p <= 6:
            five, six = (0, 0, 0, 0, 0), (0, 0, 0, 0, 0, 0)
            return kernel(five, *arguments) if p == 5 else kernel(six, *arguments)
        seven, eight = (0, 0, 0, 0, 0, 0, 0), (0, 0, 0, 0, 0, 0, 0, 0)
        return kernel(seven, *arguments) if p == 7 else kernel(eight, *arguments)

    return helper(choose, lean=True)


_project_width, _retract_width = _for_each_width(_project), _for_each_width(_retract)


@helper(lean=True)
def project_narrow(
    x: Array, e: Array, u: Array, s: Array, is_hessian: bool, sym: bool, out: Array
) -> None:
    """out = t - x N, where t = e - u s if `is_hessian` and e otherwise, and N is x't, or its
    symmetric part if `sym`. `s` holds a p by p matrix at its start."""
    real = np.float64
    arrays = pointer(x, real), pointer(e, real), pointer(u, real), pointer(s, real)
    _project_width(x.shape[1], (len(x),) + arrays + (is_hessian, sym, pointer(out, real)))


@helper(lean=True)
def retract_narrow(x: Array, u: Array, out: Array) -> bool:
    """out = the Q of x + u, by one Cholesky pass. Returns False, with nothing done, unless the
    columns are so nearly orthogonal that one pass is accurate to rounding."""
    real = np.float64
    return _retract_width(
        x.shape[1], (len(x), pointer(x, real), pointer(u, real), pointer(out, real))
    )
