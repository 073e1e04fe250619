"""Fused kernels for real frames whose rows fit in one vector register.

They do in two passes over the rows what would take three matrix products, and keep every p by p
matrix in registers. For that p must be known when compiling, so it travels as the length of a
tuple. Only the widths that a program meets are ever compiled.
"""

import math
from typing import Any

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.memory import pointer
from rgeo._native.simd import LANES, fma, load, registers, store, zero
from rgeo._numerics.annotations import Array


@helper(lean=True)
def is_narrow(x: Array) -> bool:
    return x.itemsize == 8 and x.shape[1] <= LANES


@helper(lean=True)
def _less_product(row: Any, left: Any, at: int, square: Any, p: int) -> Any:
    """row - left[at : at + p] square."""
    for k in range(p):
        row = fma(-left[at + k], load(square, k * LANES, LANES), row)
    return row


@helper(lean=True)
def _add_outer(left: Any, at: int, row: Any, square: Any, p: int) -> None:
    """square += left[at : at + p]' row."""
    for k in range(p):
        store(square, k * LANES, LANES, fma(left[at + k], row, load(square, k * LANES, LANES)))


@linked(lean=True)
def _project(
    width: Any, n: int, x: Any, e: Any, u: Any, s: Any, bend: bool, sym: bool, out: Any
) -> None:
    p, multipliers, normal = len(width), registers(), registers()
    for k in range(p):
        store(multipliers, k * LANES, LANES, load(s, k * p, p if bend else 0))
    for at in range(0, n * p, p):
        row = _less_product(load(e, at, p), u, at, multipliers, p) if bend else load(e, at, p)
        _add_outer(x, at, row, normal, p)
    if sym:
        for i in range(p):
            for j in range(i):
                mean = 0.5 * (normal[i * LANES + j] + normal[j * LANES + i])
                normal[i * LANES + j] = normal[j * LANES + i] = mean
    # Computing each row again is quicker than loading it from just behind a masked store.
    for at in range(0, n * p, p):
        row = _less_product(load(e, at, p), u, at, multipliers, p) if bend else load(e, at, p)
        store(out, at, p, _less_product(row, x, at, normal, p))


@linked(lean=True)
def _retract(width: Any, n: int, x: Any, u: Any, out: Any) -> bool:
    p, square, inverse = len(width), registers(), registers()
    for at in range(0, n * p, p):
        row = fma(1.0, load(x, at, p), load(u, at, p))
        for k in range(p):
            total = fma(x[at + k] + u[at + k], row, load(square, k * LANES, LANES))
            store(square, k * LANES, LANES, total)
    # Eliminating in the Gram matrix and the identity together turns the latter into inv(L).
    loss = 0.0
    for k in range(p):
        inverse[k * LANES + k] = 1.0
    diagonal = registers()
    for k in range(p):
        diagonal[k] = square[k * LANES + k]
    for k in range(p):
        pivot = square[k * LANES + k]
        if not 1e-290 < pivot < 1e290:
            return False
        loss += diagonal[k] / pivot - 1.0
        for i in range(k + 1, p):
            factor = -square[k * LANES + i] / pivot
            for matrix in (square, inverse):
                row = fma(factor, load(matrix, k * LANES, LANES), load(matrix, i * LANES, LANES))
                store(matrix, i * LANES, LANES, row)
    if loss > 1.0:
        return False
    turned = registers()
    for j in range(p):
        weight = 1.0 / math.sqrt(square[j * LANES + j])
        for k in range(j + 1):
            turned[k * LANES + j] = weight * inverse[j * LANES + k]
    for at in range(0, n * p, p):
        row = zero()
        for k in range(p):
            row = fma(x[at + k] + u[at + k], load(turned, k * LANES, LANES), row)
        store(out, at, p, row)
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
    x: Array, e: Array, u: Array, s: Array, bend: bool, sym: bool, out: Array
) -> None:
    """out = t - x N, where t = e - u s if `bend` and e otherwise, and N is x't, or its symmetric
    part if `sym`. `s` holds a p by p matrix at its start."""
    real = np.float64
    arrays = pointer(x, real), pointer(e, real), pointer(u, real), pointer(s, real)
    _project_width(x.shape[1], (len(x),) + arrays + (bend, sym, pointer(out, real)))


@helper(lean=True)
def retract_narrow(x: Array, u: Array, out: Array) -> bool:
    """out = the Q of x + u, by one Cholesky pass. Returns False, with nothing done, unless the
    columns are so nearly orthogonal that one pass is accurate to rounding."""
    real = np.float64
    return _retract_width(
        x.shape[1], (len(x), pointer(x, real), pointer(u, real), pointer(out, real))
    )
