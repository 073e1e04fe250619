"""The lowest eigenvectors of a small complex Hermitian matrix, through a real tridiagonal one.

These are LAPACK's steps. But it turns complex vectors at every rotation, and finds them all.
"""

import math

import numpy as np

from rgeo._native.jit import linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import EPS, Array, Matrix, Vector
from rgeo._numerics.vectors import fill, largest, scale

_NEGLIGIBLE = 1e-70  # beside a largest entry of 1; its fourth power does not vanish
_SWEEPS = 30  # for each eigenvalue


@linked(lean=True, sums=True)
def _reduce(a: Array, diagonal: Vector, beside: Vector, phases: Array, work: Array) -> None:
    """Reflect `a` to a tridiagonal matrix, which `phases` make real. Past the diagonal, each row
    is left with the adjoint of its reflection's vector, of squared length 2 or 0."""
    m = np.uintp(len(a))
    phases[0] = 1.0
    for k in range(m - np.uintp(1)):
        first, squares = k + np.uintp(1), 0.0
        for j in range(first, m):
            squares += a[k, j].real ** 2 + a[k, j].imag ** 2
        length, lead = math.sqrt(squares), math.sqrt(a[k, first].real ** 2 + a[k, first].imag ** 2)
        sign = a[k, first] * (1.0 / lead) if lead > _NEGLIGIBLE**2 else 1.0 + 0j
        diagonal[k], beside[k], phases[first] = a[k, k].real, length, -phases[k] * sign.conjugate()
        factor = 1.0 / math.sqrt(length * (length + lead)) if length > _NEGLIGIBLE else 0.0
        a[k, first] += sign * length
        for j in range(first, m):
            a[k, j], work[j] = factor * a[k, j], 0.0
        for i in range(first, m):
            weight = a[k, i]
            for j in range(first, m):
                work[j] += weight * a[i, j]
        along = 0.0
        for j in range(first, m):
            along += (work[j] * a[k, j].conjugate()).real
        for j in range(first, m):
            work[j] -= 0.5 * along * a[k, j]
        for i in range(first, m):
            left, right = a[k, i].conjugate(), work[i].conjugate()
            for j in range(first, m):
                a[i, j] -= left * work[j] + right * a[k, j]
    diagonal[len(a) - 1] = a[len(a) - 1, len(a) - 1].real


@linked(lean=True, sums=True)
def _diagonalize(diagonal: Vector, beside: Vector, rows: Matrix) -> bool:
    """Implicit QR steps with Wilkinson's shift, which turn `rows` too. Returns whether they end."""
    last = len(diagonal) - 1
    for _ in range(_SWEEPS * len(diagonal)):
        first = last
        while first > 0:
            size = EPS**2 * abs(diagonal[first - 1] * diagonal[first]) + _NEGLIGIBLE**2
            if beside[first - 1] ** 2 <= size:
                beside[first - 1] = 0.0
                break
            first -= 1
        if first == last:
            last -= 1
            if last <= 0:
                return True
            continue
        half_gap, square = 0.5 * (diagonal[last - 1] - diagonal[last]), beside[last - 1] ** 2
        root = half_gap + math.copysign(math.sqrt(half_gap**2 + square), half_gap)
        kept, bulge = diagonal[first] - diagonal[last] + square / root, beside[first]
        for k in range(first, last):
            length = math.sqrt(kept * kept + bulge * bulge)
            if not length > _NEGLIGIBLE**2:
                return False
            cosine, sine = kept / length, bulge / length
            if k > first:
                beside[k - 1] = length
            turn = sine * (diagonal[k + 1] - diagonal[k]) + 2.0 * cosine * beside[k]
            diagonal[k] += sine * turn
            diagonal[k + 1] -= sine * turn
            kept = beside[k] = cosine * turn - beside[k]
            if k + 1 < last:
                bulge, beside[k + 1] = sine * beside[k + 1], cosine * beside[k + 1]
            for j in range(rows.shape[1]):
                upper, lower = rows[k, j], rows[k + 1, j]
                rows[k, j] = cosine * upper + sine * lower
                rows[k + 1, j] = cosine * lower - sine * upper
    return False


@linked(lean=True, sums=True)
def _reflect_back(reflections: Array, row: Array) -> None:
    m = np.uintp(len(row))
    for k in range(len(row) - 2, -1, -1):
        along = 0j
        for j in range(np.uintp(k + 1), m):
            along += row[j] * reflections[k, j].conjugate()
        for j in range(np.uintp(k + 1), m):
            row[j] -= along * reflections[k, j]


@linked
def lowest_eigenvectors(a: Array, out: Array) -> bool:
    """Their adjoints, as rows in order of rising values. False if the numbers were out of range."""
    m, top = len(a), largest(a)
    if not 1e-290 < top < np.inf:
        return False
    reflections, phases, work = empty((m, m), a), empty((m,), a), empty((m,), a)
    values, beside = empty((m,), np.float64), empty((m,), np.float64)
    rows = empty((m, m), np.float64)
    scale(1.0 / top, a, reflections)
    _reduce(reflections, values, beside, phases, work)
    fill(rows, 0.0)
    for i in range(m):
        rows[i, i] = 1.0
    if not _diagonalize(values, beside, rows):
        return False
    for i in range(m):
        place = 0
        for j in range(m):
            place += values[j] < values[i] or (values[j] == values[i] and j > i)
        if place < len(out):
            for j in range(m):
                out[place, j] = rows[i, j] * phases[j].conjugate()
            _reflect_back(reflections, out[place])
    return True
