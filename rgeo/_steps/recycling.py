"""What one inner solve has learned of the Hessian, as a preconditioner for the next ones.

A stretch s of CG's path changes the residual by y = H s, so the pair costs no Hessian product. The
newest pairs make a limited-memory BFGS matrix, as in Morales and Nocedal, "Automatic
preconditioning by limited memory quasi-Newton updating" (2000).
"""

import numpy as np

from rgeo._bundle.arena import Arena, matrix, new, numbers
from rgeo._bundle.space import Space
from rgeo._native.adapter import Bundle
from rgeo._native.handles import data_size
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, array_at, pointer
from rgeo._native.routines import call
from rgeo._native.short_loops import short_loops
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._numerics.annotations import Matrix, Pointer, Vector
from rgeo._numerics.products import times_column
from rgeo._numerics.vectors import combine, copy, dot, length, scale
from rgeo._steps.symmetric_operator import Operator

_KEPT, _FRESH = 12, 4  # pairs in use, and the most that one solve adds
_FEWEST_STEPS = 4  # a shorter solve has seen only the stiffest directions
_SMALL_SIZE = 1024  # up to it, an iteration spends at most a few microseconds on the pairs
_LARGEST_SIZE = 1 << 16  # above it the pairs outgrow the processor's caches
_DATA_PER_NUMBER = 16  # with less, as in a sparse matrix, a product costs less than the pairs


class Pairs(metaclass=Struct):
    rows: Matrix  # s, y, s, y, ... from the oldest; then the steps and residuals of this solve
    middle: Vector  # the matrix M of the preconditioner I + rows' M rows
    small: Matrix  # room to work it out
    answer: Vector
    spare: Vector
    count: int
    marks: int  # places on this solve's path that are noted
    stride: int  # iterations between them
    unit: float  # makes y as long as s in a typical direction
    alphas: float  # the sum of this solve's step factors
    are_tangent: bool  # if not, each answer must be projected


@helper(lean=True)
def can_recycle(space: Space, problem: Bundle) -> bool:
    largest = min(max(data_size(problem) // _DATA_PER_NUMBER, _SMALL_SIZE), _LARGEST_SIZE)
    return space.euclidean_metric and not space.is_factored and space.size <= largest


@linked
def new_pairs(arena: Arena, spare: Vector) -> Pairs:
    """It borrows the spare vector whenever it preconditions."""
    size = len(spare)
    pairs = new(arena, Pairs)
    pairs.rows = matrix(arena, 2 * (_KEPT + _FRESH), size)
    pairs.middle = numbers(arena, 4 * _KEPT * _KEPT)
    pairs.small = matrix(arena, 3 * _KEPT, 2 * _KEPT)
    pairs.answer, pairs.spare, pairs.stride = numbers(arena, size), spare, 1
    return pairs


@helper
def _row(pairs: Pairs, index: int) -> Vector:
    size = pairs.rows.shape[1]
    return array_at(address_of(pairs.rows) + 8 * index * size, (size,), np.float64)


@linked(lean=True)
def _mark(pairs: Pairs, step: Vector, residual: Vector) -> None:
    copy(step, _row(pairs, 2 * (_KEPT + pairs.marks)))
    copy(residual, _row(pairs, 2 * (_KEPT + pairs.marks) + 1))
    pairs.marks += 1


@helper(lean=True)
def follow(pairs: Pairs, alpha: float, step: Vector, residual: Vector, iterations: int) -> None:
    """Take in an iteration of CG. The last mark is kept for the end of its path."""
    pairs.alphas += alpha
    if pairs.marks < _FRESH - 1 and iterations == (pairs.marks + 1) * pairs.stride:
        _mark(pairs, step, residual)


@linked(lean=True)
def learn(pairs: Pairs, g: Vector, step: Vector, residual: Vector, iterations: int) -> None:
    """Make pairs of the stretches of a path that went from the residual g to this end."""
    if iterations < _FEWEST_STEPS:
        return
    if iterations > pairs.marks * pairs.stride:
        _mark(pairs, step, residual)
    pairs.unit = pairs.unit if pairs.count else pairs.alphas / iterations
    pairs.stride = 2 * iterations // 5  # the next solve is usually longer
    for k in range(2 * (_KEPT + pairs.marks) - 1, 2 * _KEPT, -1):
        before = _row(pairs, k - 2) if k > 2 * _KEPT + 1 else g
        combine(1.0, _row(pairs, k), -1.0, before, _row(pairs, k))
    dropped = max(pairs.count + pairs.marks - _KEPT, 0)
    pairs.count -= dropped
    for k in range(2 * pairs.count if dropped else 0):
        copy(_row(pairs, k + 2 * dropped), _row(pairs, k))
    for k in range(_KEPT, _KEPT + pairs.marks):
        s, y = _row(pairs, 2 * pairs.count), _row(pairs, 2 * pairs.count + 1)
        factor = 1.0 / length(_row(pairs, 2 * k))
        scale(factor, _row(pairs, 2 * k), s)
        scale(factor * pairs.unit, _row(pairs, 2 * k + 1), y)
        pairs.count += dot(s, y) > 1e-6 * max(length(y), 1.0)


@linked(lean=True)
def prepare(operator: Operator, pairs: Pairs) -> bool:
    """Begin a solve at the current point. Returns whether there is a preconditioner."""
    pairs.marks, pairs.alphas = 0, 0.0
    pairs.are_tangent = 4 * pairs.stride > 2 * pairs.count  # whichever takes fewer projections
    for k in range(2 * pairs.count if pairs.are_tangent else 0):
        call(operator.project, operator.state, _row(pairs, k), pairs.answer)
        copy(pairs.answer, _row(pairs, k))
    small = pointer(pairs.small, np.float64)
    rows, size = pointer(pairs.rows, np.float64), pairs.rows.shape[1]
    for j in range(pairs.count):
        y = pointer(_row(pairs, 2 * j + 1), np.float64)
        out = pointer(address_of(pairs.small) + 16 * _KEPT * j, np.float64)
        times_column(1.0, rows, y, 0.0, out, out, 2 * j + 2, size)
    if pairs.count and not _fill_middle(small, pairs.count, pointer(pairs.middle, np.float64)):
        pairs.count = 0
    return pairs.count > 0


@linked(lean=True)
def _fill_middle(small: Pointer, m: int, middle: Pointer) -> bool:
    """The compact form of Byrd, Nocedal and Schnabel (1994), unless a pair has lost its curvature.

    Row j of `small` holds s_i'y_j and y_i'y_j in turn for i <= j. With R the upper triangle of S'Y
    and D its diagonal, the blocks are inv(R)' (D + Y'Y) inv(R), -inv(R)', -inv(R) and 0.
    """
    short_loops()
    width, inverse, half = 2 * _KEPT, 2 * _KEPT * _KEPT, 4 * _KEPT * _KEPT
    for j in range(m):  # the two matrices after the first are kept by columns
        if not small[j * width + 2 * j] > 5e-7:
            return False
        pivot = small[inverse + j * width + j] = 1.0 / small[j * width + 2 * j]
        for i in range(j):
            entry = 0.0
            for k in range(i, j):
                entry += small[inverse + k * width + i] * small[j * width + 2 * k]
            small[inverse + j * width + i] = -pivot * entry
    for j in range(m):
        for i in range(j + 1):
            entry = small[i * width + 2 * i] * small[inverse + j * width + i]
            for k in range(j + 1):
                overlap = small[max(i, k) * width + 2 * min(i, k) + 1]
                entry += overlap * small[inverse + j * width + k]
            small[half + j * width + i] = entry
        for i in range(j + 1):
            entry = 0.0
            for k in range(i + 1):
                entry += small[inverse + i * width + k] * small[half + j * width + k]
            above, below = 4 * m * i + 2 * j, 4 * m * j + 2 * i
            middle[above] = middle[below] = entry
            middle[above + 1] = middle[below + 2 * m] = 0.0
            middle[above + 2 * m + 1] = middle[below + 2 * m + 1] = 0.0
            middle[above + 2 * m] = middle[below + 1] = -small[inverse + j * width + i]
    return True


@linked(lean=True)
def _add_rows(r: Pointer, rows: Pointer, c: Pointer, count: int, out: Pointer, n: int) -> None:
    """out = r + rows' c, for an even count of rows."""
    short_loops()
    whole = n - n % (2 * LANES)
    for i in range(0, whole, 2 * LANES):
        s0, s1, s2, s3 = load(r, i, LANES), load(r, i + LANES, LANES), zero(), zero()
        for k in range(0, count, 2):
            at = k * n + i
            s0 = fma(c[k], load(rows, at, LANES), s0)
            s1 = fma(c[k], load(rows, at + LANES, LANES), s1)
            s2 = fma(c[k + 1], load(rows, at + n, LANES), s2)
            s3 = fma(c[k + 1], load(rows, at + n + LANES, LANES), s3)
        store(out, i, LANES, fma(1.0, s0, s2))
        store(out, i + LANES, LANES, fma(1.0, s1, s3))
    for i in range(whole, n, LANES):
        s0, s2 = load(r, i, n - i), zero()
        for k in range(0, count, 2):
            s0 = fma(c[k], load(rows, k * n + i, n - i), s0)
            s2 = fma(c[k + 1], load(rows, k * n + n + i, n - i), s2)
        store(out, i, n - i, fma(1.0, s0, s2))


@linked(lean=True)
def precondition(operator: Operator, pairs: Pairs, r: Vector) -> None:
    """Put the preconditioned residual in `pairs.answer`."""
    real, count = np.float64, 2 * pairs.count
    rows, given, seen = pointer(pairs.rows, real), pointer(r, real), pointer(pairs.small, real)
    weights = pointer(address_of(pairs.small) + 8 * count, real)
    times_column(1.0, rows, given, 0.0, seen, seen, count, len(r))
    times_column(1.0, pointer(pairs.middle, real), seen, 0.0, weights, weights, count, count)
    target = pairs.answer if pairs.are_tangent else pairs.spare
    _add_rows(given, rows, weights, count, pointer(target, real), len(r))
    if not pairs.are_tangent:
        call(operator.project, operator.state, target, pairs.answer)
