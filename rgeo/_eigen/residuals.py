"""The residual of each Ritz pair and the rounding in it, which depend on that pair alone.

Both are measured in two norms. The plain one is what the caller sees, but a few rows in large units
can dominate it. The balanced one divides each row by the square root of its size, so that no change
of units alters it.
"""

import math
from typing import Any

import numpy as np

from rgeo._eigen.search import Search
from rgeo._native.jit import helper, linked
from rgeo._native.memory import pointer
from rgeo._native.simd import LANES, fma, load, registers, splat, store, zero
from rgeo._native.simd_division import reciprocal
from rgeo._numerics.annotations import EPS, Matrix

ROUNDING = 32.0 * EPS  # of a residual, beside the terms that cancel in it
PLAIN, BALANCED = 0, 3  # where each norm's rows start in `Search.squares`
_A_LENGTH, _B_LENGTH, _A_SIZE, _B_SIZE, _A_DIAGONAL, _B_DIAGONAL = range(6)  # in `Search.rows`
_NEGLIGIBLE = 1e-12  # a change to a vector of B-norm 1


@helper(lean=True)
def is_even(s: Search) -> bool:
    """Whether the rows are so alike that the two norms are one."""
    return len(s.rows) <= _A_SIZE


@helper(lean=True)
def residual_norm(s: Search, norm: int, j: int) -> float:
    return math.sqrt(s.squares[norm, j])


@helper(lean=True)
def image_norm(s: Search, norm: int, j: int) -> float:
    """Of B x."""
    return math.sqrt(s.squares[norm + 1, j])


@helper(lean=True)
def terms(s: Search, norm: int, j: int) -> float:
    """The size of what cancels in the residual."""
    return math.sqrt(s.squares[norm + 2, j])


@helper(lean=True)
def value_scale(s: Search, j: int) -> float:
    """The size of what cancels in the residual, in the units of the values."""
    return terms(s, BALANCED, j) / image_norm(s, BALANCED, j)


@helper(lean=True)
def energy(s: Search, j: int) -> float:
    """The size of what cancels in the Ritz value. It is far above `value_scale` for a vector that
    moves stiff rows and soft ones, as when a penalty ties two variables together."""
    return value_scale(s, j) if is_even(s) else s.squares[BALANCED + 2, j]


@linked(lean=True)
def rounding(s: Search, norm: int, j: int) -> float:
    """In the residual. That of the value reaches every row, however soft."""
    floor = ROUNDING * terms(s, norm, j)
    return floor if norm == PLAIN else max(floor, EPS * energy(s, j) * image_norm(s, norm, j))


@helper(lean=True)
def row_size(s: Search, i: int, value: float) -> float:
    return s.rows[_A_SIZE, i] + abs(value) * s.rows[_B_SIZE, i]


@helper(lean=True)
def _add_squares(sums: Any, at: int, p: int, width: int, lanes: Any) -> None:
    for row in range(3):
        store(sums, at + row * p, width, fma(1.0, lanes[row], load(sums, at + row * p, width)))


@linked(lean=True)
def _measure_plain(s: Search, start: int, count: int) -> None:
    p, values, sums = len(s.values), pointer(s.values, np.float64), pointer(s.squares, np.float64)
    x, ax = pointer(s.basis, np.float64), pointer(s.a_basis, np.float64)
    bx, residual = pointer(s.b_basis, np.float64), pointer(s.residual, np.float64)
    lengths, n = pointer(s.rows, np.float64), len(s.basis)
    # A masked store is slow. In this order, what spills over the end of a row is written again.
    for j in range((p - 1) // LANES * LANES, -1, -LANES):
        width = p - j
        shift = fma(-1.0, load(values, j, width), zero())
        rr, bb, of_a, of_b = zero(), zero(), zero(), zero()
        for i in range(start, start + count):
            at = 2 * p * i + j
            b, entry = load(bx, at, LANES), load(x, at, LANES)
            r = fma(shift, b, load(ax, at, LANES))
            a_term = fma(lengths[_A_LENGTH * n + i], entry, zero())
            b_term = fma(fma(lengths[_B_LENGTH * n + i], shift, zero()), entry, zero())
            store(residual, p * i + j, LANES, r)
            rr, bb = fma(r, r, rr), fma(b, b, bb)
            of_a, of_b = fma(a_term, a_term, of_a), fma(b_term, b_term, of_b)
        _add_squares(sums, PLAIN * p + j, p, width, (rr, bb, fma(1.0, of_a, of_b)))


@linked(lean=True)
def _measure_balanced(s: Search, start: int, count: int) -> None:
    p, sums, sizes = len(s.values), pointer(s.squares, np.float64), pointer(s.rows, np.float64)
    x, bx = pointer(s.basis, np.float64), pointer(s.b_basis, np.float64)
    residual, n, moduli = pointer(s.residual, np.float64), len(s.basis), registers()
    for j in range(0, p, LANES):
        for lane in range(LANES):
            moduli[lane] = abs(s.values[min(j + lane, p - 1)])
        values, rr, bb, xx = load(moduli, 0, LANES), zero(), zero(), zero()
        for i in range(start, start + count):
            size = fma(sizes[_B_SIZE * n + i], values, splat(sizes[_A_SIZE * n + i]))
            weight, r = reciprocal(size), load(residual, p * i + j, p - j)
            b, entry = load(bx, 2 * p * i + j, LANES), load(x, 2 * p * i + j, LANES)
            rr, bb = fma(fma(r, weight, zero()), r, rr), fma(fma(b, weight, zero()), b, bb)
            xx = fma(fma(entry, size, zero()), entry, xx)
        _add_squares(sums, BALANCED * p + j, p, p - j, (rr, bb, xx))


@linked(lean=True)
def measure(s: Search, start: int, count: int) -> None:
    """The residual in some rows, and their share of the squared lengths. It spoils the residual
    in the rows that follow."""
    _measure_plain(s, start, count)
    if not is_even(s):
        _measure_balanced(s, start, count)
        return
    for row in range(3):
        for j in range(len(s.values)):
            s.squares[BALANCED + row, j] = s.squares[PLAIN + row, j]


@linked(lean=True)
def value_rounding(s: Search) -> float:
    """How far apart two Ritz values must be to be told apart. A huge one has little say."""
    top, least = 0.0, np.inf
    for j in range(len(s.values)):
        top, least = max(top, energy(s, j)), min(least, energy(s, j))
    return ROUNDING * min(top, 1e3 * least)


@linked(lean=True)
def divide_by_sizes(s: Search, value: float, residual: Matrix, column: int) -> None:
    """Jacobi's preconditioner for one value, as far as sizes tell, from a residual into W."""
    for i in range(len(residual)):
        size = max(s.rows[_A_SIZE, i], 2.0 * abs(value) * s.rows[_B_SIZE, i])
        s.w[i, column] = residual[i, column] / size


@linked(lean=True)
def relax_stiff_rows(s: Search, j: int, allowed: float) -> bool:
    """Solve each row with too large a share of the plain residual for its own entry, if the change
    is negligible. An error of 1e-25 under a penalty of 1e30 has too little energy for Rayleigh-Ritz
    to see, yet leaves a residual of 1e5. Returns whether the products are now out of date."""
    value, changed, share = s.values[j], False, allowed / math.sqrt(len(s.basis))
    for i in range(0 if is_even(s) else len(s.basis)):
        pivot = s.rows[_A_DIAGONAL, i] - value * s.rows[_B_DIAGONAL, i]
        if abs(s.residual[i, j]) > share and abs(pivot) > 0.1 * row_size(s, i, value):
            change = s.residual[i, j] / pivot
            if abs(change) * math.sqrt(s.rows[_B_SIZE, i]) < _NEGLIGIBLE:
                s.basis[i, j] -= change
                changed = True
    return changed
