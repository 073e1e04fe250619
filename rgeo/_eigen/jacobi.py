"""Jacobi's method, for small Hermitian matrices whose eigenvalues differ vastly in size.

LAPACK's error in every eigenpair is in proportion to the largest eigenvalue. That of rotations is
in proportion to each pair's own (Demmel and Veselić, 1992).
"""

import math

from rgeo._native.jit import helper, linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import EPS, Array
from rgeo._numerics.vectors import fill

_SWEEPS = 30


@helper(lean=True)
def _turn_rows(a: Array, i: int, j: int, cosine: float, sine: complex) -> None:
    for k in range(a.shape[1]):
        upper, lower = a[i, k], a[j, k]
        a[i, k], a[j, k] = cosine * upper - sine * lower, sine.conjugate() * upper + cosine * lower


@linked(lean=True)
def _annihilate(a: Array, rows: Array, i: int, j: int) -> None:
    half_gap = 0.5 * (a[j, j].real - a[i, i].real)
    tangent = a[i, j] / (half_gap + math.copysign(math.hypot(half_gap, abs(a[i, j])), half_gap))
    cosine = 1.0 / math.sqrt(1.0 + (tangent * tangent.conjugate()).real)
    moved = (tangent * a[i, j].conjugate()).real
    first, second = a[i, i].real - moved, a[j, j].real + moved
    _turn_rows(a, i, j, cosine, tangent * cosine)
    _turn_rows(rows, i, j, cosine, tangent * cosine)
    a[i, i], a[j, j], a[i, j], a[j, i] = first, second, 0.0, 0.0
    for k in range(len(a)):
        a[k, i], a[k, j] = a[i, k].conjugate(), a[j, k].conjugate()


@linked
def graded_eigenvectors(a: Array, vectors: Array) -> None:
    """The eigenvectors of `a`, which is overwritten, as columns in order of rising values."""
    m, rows = len(a), empty(a.shape, a)
    fill(rows, 0.0)
    for i in range(m):
        rows[i, i] = 1.0
    for _ in range(_SWEEPS):
        turned = False
        for i in range(m):
            for j in range(i + 1, m):
                if abs(a[i, j]) > EPS * min(abs(a[i, i]), abs(a[j, j])):
                    _annihilate(a, rows, i, j)
                    turned = True
        if not turned:
            break
    for i in range(m):
        place = 0
        for j in range(m):
            place += a[j, j].real < a[i, i].real or (a[j, j] == a[i, i] and j > i)
        for j in range(m):
            vectors[j, place] = rows[i, j].conjugate()
