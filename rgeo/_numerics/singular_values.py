"""Singular values by Hestenes's one-sided Jacobi method. ' is the adjoint.

Rotating the rows of `a` until they are orthogonal leaves a'a as it is and reveals its eigenvectors.
Small eigenvalues keep digits that forming a'a would lose (Demmel and Veselic, "Jacobi's method is
more accurate than QR", 1992), and rows that are nearly orthogonal need only a sweep or two.
"""

import math
from typing import Any

import numpy as np

from rgeo._native.interrupts import heed_interrupts_at
from rgeo._native.jit import helper, linked
from rgeo._native.memory import empty, pointer
from rgeo._native.scratch import scratch, square_scratch
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.factorizations import eigh
from rgeo._numerics.products import gram, product_adjoint, row_block
from rgeo._numerics.square_matrices import (
    Row,
    Square,
    Tiny,
    inline,
    or_tiny,
    peak,
    row_dot,
    row_mix,
    row_scaled,
    scaled,
)
from rgeo._numerics.vectors import copy, is_complex

_SWEEPS = 40
_NEGLIGIBLE = 2e-31  # as the square of a cosine
_LAPACK_FROM = 17  # rows
_LANES_UP_TO = 96  # rows, beyond which the interleaved matrices leave the second-level cache


@inline
def _square(z: Any) -> float:
    return (z * z.conjugate()).real


@inline
def _rotation(first: float, second: float, cross: Any) -> tuple[float, Any]:
    """The cosine and tangent that make two rows orthogonal, from their inner products."""
    gap = second - first
    tangent = cross * (2.0 / (gap + math.copysign(math.sqrt(gap * gap + 4 * _square(cross)), gap)))
    return 1.0 / math.sqrt(1.0 + _square(tangent)), tangent


@linked(lean=True, sums=True)
def _sweep(a: Array) -> bool:
    """Returns whether the rows are now orthogonal. What a sweep leaves is of the order of its
    largest cosine times its largest angle."""
    n, entries, worst, widest = np.uintp(len(a)), pointer(a, a), 0.0, 0.0
    for i in range(n):
        heed_interrupts_at(np.intp(i), a.size)
        for j in range(i + np.uintp(1), n):
            first, second, cross = 0.0, 0.0, 0.0 * entries[0]
            for k in range(n):
                p, q = entries[i * n + k], entries[j * n + k]
                first, second = first + _square(p), second + _square(q)
                cross += p * q.conjugate()
            if _square(cross) > _NEGLIGIBLE * first * second:
                cosine, tangent = _rotation(first, second, cross)
                sine, overlap = cosine * tangent, _square(cross) / (first * second)
                worst, widest = max(worst, overlap), max(widest, _square(tangent), overlap)
                for k in range(n):
                    p, q = entries[i * n + k], entries[j * n + k]
                    entries[i * n + k] = cosine * p - sine * q
                    entries[j * n + k] = cosine * q + sine.conjugate() * p
    return worst * widest < 10.0 * _NEGLIGIBLE


@linked
def _rotate_by_lapack(a: Array) -> None:
    square, vectors = square_scratch(a), square_scratch(a)
    product_adjoint(a, a, square)
    eigh(square, scratch((len(a),), np.float64), vectors)
    gram(vectors, a, square)
    copy(square, a)


@linked(lean=True, sums=True)
def _normalize_rows(a: Array, values: Vector) -> None:
    for i in range(len(a)):
        squares = 0.0
        for k in range(a.shape[1]):
            squares += _square(a[i, k])
        values[i], shrink = squares, 1.0 / math.sqrt(squares)
        for k in range(a.shape[1]):
            a[i, k] *= shrink


@linked(lean=True)
def _orthogonalize(a: Array, nearly_done: bool) -> None:
    if len(a) >= _LAPACK_FROM and not nearly_done:
        _rotate_by_lapack(a)
    for _ in range(_SWEEPS):
        if _sweep(a):
            break


@linked(lean=True)
def _sweep_in_lanes(entries: Any, n: int, notes: Any) -> bool:
    """`_sweep` for real matrices that lie interleaved, one in each lane of a vector register."""
    for lane in range(2 * LANES):
        notes[3 * LANES + lane] = 0.0
    width = n * LANES
    for i in range(0, n * width, width):
        for j in range(i + width, n * width, width):
            first = second = cross = zero()
            for k in range(0, width, LANES):
                p, q = load(entries, i + k, LANES), load(entries, j + k, LANES)
                first, second, cross = fma(p, p, first), fma(q, q, second), fma(p, q, cross)
            store(notes, 0, LANES, first)
            store(notes, LANES, LANES, second)
            store(notes, 2 * LANES, LANES, cross)
            for lane in range(LANES):
                a, b, ab = notes[lane], notes[LANES + lane], notes[2 * LANES + lane]
                overlap, (c, t) = ab * ab / (a * b), _rotation(a, b, ab)
                c, t = (c, t) if overlap > _NEGLIGIBLE else (1.0, 0.0)
                notes[lane], notes[LANES + lane], notes[2 * LANES + lane] = c, c * t, -c * t
                notes[3 * LANES + lane] += overlap * (t != 0.0)
                notes[4 * LANES + lane] += t * t + overlap
            cosine, sine = load(notes, 0, LANES), load(notes, LANES, LANES)
            minus_sine = load(notes, 2 * LANES, LANES)
            for k in range(0, width, LANES):
                p, q = load(entries, i + k, LANES), load(entries, j + k, LANES)
                store(entries, i + k, LANES, fma(cosine, p, fma(minus_sine, q, zero())))
                store(entries, j + k, LANES, fma(cosine, q, fma(sine, p, zero())))
    done = True
    for lane in range(LANES):  # sums stand in for the largest values, and overstate them
        done &= not notes[3 * LANES + lane] * notes[4 * LANES + lane] > 10.0 * _NEGLIGIBLE * n**3
    return done


@linked
def _orthogonalize_in_lanes(rows: Array) -> None:
    """Up to LANES real matrices. Spare lanes repeat the last."""
    n = rows.shape[1]
    block, notes = scratch((n * n, LANES), np.float64), scratch((5, LANES), np.float64)
    count, entries = len(rows) // n, pointer(rows, np.float64)
    for lane in range(LANES):
        for k in range(n * n):
            block[k, lane] = entries[min(lane, count - 1) * n * n + k]
    for _ in range(_SWEEPS):
        if _sweep_in_lanes(pointer(block, np.float64), n, pointer(notes, np.float64)):
            break
    for lane in range(count):
        for k in range(n * n):
            entries[lane * n * n + k] = block[k, lane]


@linked
def diagonalize(rows: Array, values: Vector, nearly_done: bool) -> None:
    """Replace each of the square matrices a, which lie one below the other, by the unitary U with
    a'a = U' diag(values) U."""
    n, start = rows.shape[1], 0
    while start < len(rows):
        count = min(len(rows) - start, LANES * n)
        heed_interrupts_at(start // count, count * n)
        if count > 2 * n and n <= _LANES_UP_TO and not is_complex(rows):
            _orthogonalize_in_lanes(row_block(rows, start, count))
            start += count
        else:
            _orthogonalize(row_block(rows, start, n), nearly_done)
            start += n
    _normalize_rows(rows, values)


@inline
def _rotated(a: Row, b: Row) -> tuple[Row, Row, float, float]:
    first, second, cross = row_dot(a, a), row_dot(b, b), row_dot(a, b)
    if not cross * cross > _NEGLIGIBLE * first * second:
        return a, b, 0.0, 0.0
    cosine, tangent = _rotation(first, second, cross)
    sine, overlap = cosine * tangent, cross * cross / (first * second)
    return row_mix(cosine, a, -sine, b), row_mix(cosine, b, sine, a), overlap, tangent * tangent


@helper(lean=True)
def _tiny_orthogonalized(m: Tiny) -> Tiny:
    a, b, c = m
    for _ in range(_SWEEPS):
        worst = widest = 0.0
        for _ in range(3):
            a, b, overlap, angle = _rotated(a, b)
            a, b, c = b, c, a
            worst, widest = max(worst, overlap), max(widest, angle, overlap)
        if worst * widest < 10.0 * _NEGLIGIBLE:
            break
    return a, b, c


@inline
def _unit_and_log(a: Row, shift: float) -> tuple[Row, Row]:
    squares = row_dot(a, a)
    unit = row_scaled(1.0 / math.sqrt(squares), a)
    return unit, row_scaled(math.log(squares) + shift, unit)


@inline
def _safe_scale(top: float) -> tuple[float, float]:
    """A factor that keeps fourth powers in range, and the shift that undoes it in the logarithm."""
    return (1.0, 0.0) if 1e-20 < top < 1e20 else (1.0 / top, 2.0 * math.log(top))


def _tiny_log_factors(a: Tiny) -> tuple[Tiny, Tiny]:
    p, q, r = a
    if p[2] == q[2] == r[0] == r[1] == 0.0:  # the last row, as in padding, has a scale of its own
        last = (0.0, 0.0, 1.0), (0.0, 0.0, 2.0 * math.log(abs(r[2])))
        shrink, shift = _safe_scale(peak((p, q, q)))
        p, q, _, _ = _rotated(row_scaled(shrink, p), row_scaled(shrink, q))
        p, q, _, _ = _rotated(p, q)  # again, for what cancellation left in a short row
    else:
        shrink, shift = _safe_scale(peak(a))
        p, q, r = _tiny_orthogonalized(scaled(a, shrink))
        last = _unit_and_log(r, shift)
    first, second = _unit_and_log(p, shift), _unit_and_log(q, shift)
    return (first[0], second[0], last[0]), (first[1], second[1], last[1])


@or_tiny(_tiny_log_factors)
def log_factors(a: Square) -> tuple[Square, Square]:
    """The unitary U and D U, where logm(a'a) = U' D U."""
    shrink, shift = _safe_scale(peak(a))
    basis, values, weighted = scaled(a, shrink), empty((len(a),), np.float64), empty(a.shape, a)
    diagonalize(basis, values, False)
    for i in range(len(a)):
        weight = math.log(values[i]) + shift
        for k in range(len(a)):
            weighted[i, k] = weight * basis[i, k]
    return basis, weighted
