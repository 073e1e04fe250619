"""Minimises |A z + b| over |z| <= radius for a dense A of any shape and rank.

A is factorised once, and each radius then costs only work on a triangle, as in Moré, "The
Levenberg-Marquardt algorithm: implementation and theory" (1978). A'A is never formed.
"""

import math

from rgeo._bundle.arena import indices, matrix, new, numbers
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Indices, Matrix, Vector
from rgeo._numerics.vectors import combine, copy, dot, fill, length, scale
from rgeo._run.budget import poll
from rgeo._run.state import Run


class Householder(metaclass=Struct):
    """A QR factorisation with column pivoting, in place. The k-th pivot is `columns[order[k]]`,
    which ends up as its column of R above entry k, and its reflector from there on."""

    columns: Matrix  # one in each row
    order: Indices
    diagonal: Vector
    squares: Vector  # of what is left of each column
    exact_squares: Vector  # the same, when last computed in full


class Factors(metaclass=Struct):
    first: Householder  # of A
    second: Householder  # of R', if the rank is not full
    rank: int
    triangle: Matrix  # the problem is now |triangle y + side|, where |y| = |z|
    side: Vector
    damped: Matrix
    damped_side: Vector
    damping: float  # of the last solution
    image: Vector  # the triangle times the last solution
    miss: Vector
    y: Vector
    work: Vector


@linked
def _new_householder(run: Run, count: int, height: int) -> Householder:
    qr = new(run.arena, Householder)
    qr.columns, qr.order = matrix(run.arena, count, height), indices(run.arena, count)
    qr.diagonal, qr.squares = numbers(run.arena, count), numbers(run.arena, count)
    qr.exact_squares = numbers(run.arena, count)
    return qr


@linked
def new_factors(run: Run, m: int, n: int) -> Factors:
    factors, k = new(run.arena, Factors), min(m, n)
    factors.first, factors.second = _new_householder(run, n, m), _new_householder(run, k, n)
    factors.triangle, factors.damped = matrix(run.arena, k, k), matrix(run.arena, k, k)
    factors.side, factors.damped_side = numbers(run.arena, k), numbers(run.arena, k)
    factors.image, factors.miss = numbers(run.arena, k), numbers(run.arena, k)
    factors.y, factors.work = numbers(run.arena, k), numbers(run.arena, n)
    return factors


@helper(lean=True)
def _reflect(qr: Householder, k: int, target: Vector) -> None:
    v, tail = qr.columns[qr.order[k], k:], target[k:]
    combine(1.0, tail, dot(v, tail) / v[0] / qr.diagonal[k], v, tail)


@linked(lean=True)
def _triangularize(run: Run, qr: Householder, count: int, floor: float) -> int:
    """Factorise the first `count` columns until none is longer than `floor`. Returns the rank."""
    columns, order, squares = qr.columns, qr.order, qr.squares
    for j in range(count):
        order[j] = j
        squares[j] = qr.exact_squares[j] = dot(columns[j], columns[j])
    for k in range(min(count, columns.shape[1])):
        poll(run.budget)
        for j in range(k + 1, count):
            if squares[order[j]] > squares[order[k]]:
                order[j], order[k] = order[k], order[j]
        v = columns[order[k], k:]
        size = length(v)
        if not size > floor:
            return k
        qr.diagonal[k] = -math.copysign(size, v[0])
        v[0] -= qr.diagonal[k]
        for j in order[k + 1 : count]:
            _reflect(qr, k, columns[j])
            squares[j] -= columns[j, k] ** 2
            if squares[j] < 1e-8 * qr.exact_squares[j]:  # the subtraction has lost its digits
                squares[j] = qr.exact_squares[j] = dot(columns[j, k + 1 :], columns[j, k + 1 :])
    return min(count, columns.shape[1])


@helper(lean=True)
def _entry(qr: Householder, i: int, j: int) -> float:
    """R[i, j]."""
    return qr.columns[qr.order[j], i] if i < j else qr.diagonal[i] if i == j else 0.0


@linked(lean=True)
def factorize(run: Run, factors: Factors, lengths: Vector, b: Vector, floor: float) -> None:
    """Column j of A is `lengths[j]` times `factors.first.columns[j]`, which must have length 1 or
    0, so that the rank does not depend on the variables' units. `b` is destroyed."""
    first, second, n = factors.first, factors.second, len(lengths)
    rank = _triangularize(run, first, n, floor)
    upper = factors.triangle if rank == n else second.columns
    for i in range(rank):
        for j in range(n):
            upper[i, j] = _entry(first, i, j) * lengths[first.order[j]]
    if rank < n:
        # The shortest solution lies in the span of R's rows. Backwards, their triangle is upper.
        rank = _triangularize(run, second, rank, 0.0)
        for i in range(rank):
            for j in range(rank):
                factors.triangle[i, j] = _entry(second, rank - 1 - j, rank - 1 - i)
    factors.rank = rank
    take_side(factors, b)


@helper(lean=True)
def take_side(factors: Factors, b: Vector) -> None:
    _reduce(factors, b, factors.side)


@linked(lean=True)
def _reduce(factors: Factors, b: Vector, out: Vector) -> None:
    """What b is to the triangle. It is destroyed."""
    rank = factors.rank
    for i in range(rank):
        _reflect(factors.first, i, b)
    for i in range(rank):
        out[i] = b[i if rank == len(factors.work) else factors.second.order[rank - 1 - i]]


@linked(lean=True)
def _expand(factors: Factors, z: Vector) -> None:
    """The z that y stands for."""
    rank, pivoted = factors.rank, factors.y
    if rank < len(z):
        pivoted = factors.work
        for k in range(len(z)):
            pivoted[k] = factors.y[rank - 1 - k] if k < rank else 0.0
        for k in range(rank - 1, -1, -1):
            _reflect(factors.second, k, pivoted)
    for k in range(len(z)):
        z[factors.first.order[k]] = pivoted[k]


@linked(lean=True)
def _solve_damped(factors: Factors, given: Vector) -> None:
    """Minimise |triangle y + given|^2 + damping |y|^2, by rotating the new rows into a copy."""
    root = math.sqrt(factors.damping)
    rank, upper, side, row = factors.rank, factors.damped, factors.damped_side, factors.work
    copy(factors.triangle[:rank], upper)
    copy(given[:rank], side)
    for start in range(rank if root > 0.0 else 0):
        fill(row[start:rank], 0.0)
        row[start], extra = root, 0.0
        for k in range(start, rank):
            size = math.sqrt(upper[k, k] ** 2 + row[k] ** 2)
            cosine, sine, kept, added = upper[k, k] / size, row[k] / size, upper[k, k:], row[k:]
            for j in range(rank - k):
                a, b = kept[j], added[j]
                kept[j], added[j] = cosine * a + sine * b, cosine * b - sine * a
            side[k], extra = cosine * side[k] + sine * extra, cosine * extra - sine * side[k]
    y = factors.y
    for k in range(rank - 1, -1, -1):
        y[k] = -(side[k] + dot(upper[k, k + 1 : rank], y[k + 1 : rank])) / upper[k, k]


@linked(lean=True)
def _shorten(run: Run, factors: Factors, radius: float) -> None:
    """Find the damping that brings |y| down to the radius, by Newton's method on 1 / |y|."""
    rank, upper, factors.damping = factors.rank, factors.damped, 0.0
    y, q = factors.y[:rank], factors.work[:rank]
    _solve_damped(factors, factors.side)
    for _ in range(30):
        size = length(y)
        if not size > 1.1 * radius:
            return
        poll(run.budget)
        scale(1.0 / size, y, q)
        for k in range(rank):
            q[k] /= upper[k, k]
            combine(1.0, q[k + 1 :], -q[k], upper[k, k + 1 : rank], q[k + 1 :])
        factors.damping += (size / radius - 1.0) / dot(q, q)
        _solve_damped(factors, factors.side)
    scale(radius / length(y), y, y)


@linked(lean=True)
def _fall(factors: Factors, side: Vector) -> float:
    """How much y takes from |triangle y + side|^2 / 2. Sets the image."""
    rank, image, fall = factors.rank, factors.image, 0.0
    for k in range(rank):
        image[k] = dot(factors.triangle[k, k:rank], factors.y[k:rank])
        fall -= image[k] * (side[k] + 0.5 * image[k])
    return fall


@helper(lean=True)
def solve_within(run: Run, factors: Factors, radius: float, z: Vector) -> float:
    """Put the solution in z, up to a tenth beyond the radius. Returns the fall, as above."""
    _shorten(run, factors, radius)
    _expand(factors, z)
    return _fall(factors, factors.side)


@linked(lean=True)
def correct(factors: Factors, change: Vector, z: Vector) -> float:
    """The last solution changed b by `change`, which is destroyed, rather than by A z. Put in z
    what makes up for the difference, under the same damping, and return its further fall."""
    miss, image = factors.miss[: factors.rank], factors.image
    _reduce(factors, change, miss)
    combine(1.0, miss, -1.0, image, miss)
    _solve_damped(factors, miss)
    _expand(factors, z)
    for k in range(len(miss)):
        miss[k] += factors.side[k] + image[k]
    return _fall(factors, miss)
