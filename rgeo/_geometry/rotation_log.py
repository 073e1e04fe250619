"""The real logarithm of a rotation matrix, half turns included.

Write Q = S + K, symmetric plus skew. They commute, and on each plane that Q turns through t they
act as cos t and sin t. Away from a half turn the logarithm is K t / sin t, a smooth function of S.
Near one, S cannot tell the planes apart, so they are read from K instead.
"""

import math

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.factorizations import antisymmetrize, eigh, svd, symmetrize
from rgeo._numerics.products import gram, product, product_adjoint
from rgeo._numerics.vectors import combine, copy, dot, fill, length, normalize


@helper
def _count_wide_turns(cosines: Vector) -> int:
    """How many of the rising cosines lie below their widest gap between -0.9 and -0.1, so that no
    cluster is cut."""
    count, widest, previous = 0, -1.0, -0.9
    for i in range(len(cosines) + 1):
        value = min(max(cosines[i], -0.9), -0.1) if i < len(cosines) else -0.1
        if value - previous > widest:
            count, widest = i, value - previous
        previous = value
    return count


@helper
def _orthogonalize(rows: Array, count: int) -> float:
    """Make row `count` orthogonal to those before it, and return its length."""
    for _ in range(2):
        for k in range(count):
            combine(1.0, rows[count], -dot(rows[k], rows[count]), rows[k], rows[count])
    return length(rows[count])


@helper
def _take_next(candidates: Array, planes: Array, count: int) -> None:
    """Fill row `count` from the first candidate that the rows before it do not span."""
    for candidate in candidates:
        copy(candidate, planes[count])
        if _orthogonalize(planes, count) ** 2 > 0.5 / len(planes):
            return


@linked
def _log_near_half_turns(skew: Array, out: Array) -> None:
    """The logarithm of a rotation by wide angles alone, from its skew part."""
    m = len(skew)
    planes, candidates = empty(skew.shape, skew), empty(skew.shape, skew)
    svd(skew, planes, empty((m,), np.float64), candidates)
    fill(out, 0.0)
    for k in range(0, m, 2):
        _take_next(candidates, planes, k)
        first, second = planes[k], planes[k + 1]
        normalize(first)
        for i in range(m):
            second[i] = dot(skew[i], first)
        sine = _orthogonalize(planes, k + 1)
        if sine < 1e-15:  # an exact half turn: any plane will do
            _take_next(candidates, planes, k + 1)
        normalize(second)
        angle = math.pi - math.asin(min(sine, 1.0))
        for i in range(m):
            for j in range(m):
                out[i, j] += angle * (second[i] * first[j] - first[i] * second[j])


@linked
def log_rotation(q: Array, out: Array) -> bool:
    """A skew logarithm of least norm. Returns False, with none, if q is a reflection."""
    n = len(q)
    skew, basis, rows = empty(q.shape, q), empty(q.shape, q), empty(q.shape, q)
    cosines = empty((n,), np.float64)
    copy(q, out)
    symmetrize(out)
    combine(1.0, q, -1.0, out, skew)
    eigh(out, cosines, basis)
    wide = _count_wide_turns(cosines)
    if wide & 1:
        return False
    product(skew, basis, out)
    gram(basis, out, skew)  # now in the eigenbasis of S
    corner, corner_log = empty((wide, wide), q), empty((wide, wide), q)
    for i in range(wide):
        for j in range(wide):
            corner[i, j], skew[i, j] = skew[i, j], 0.0
    for i in range(wide, n):
        sine = length(skew[i])
        factor = math.atan2(sine, cosines[i]) / sine if sine > 0.0 else 1.0
        combine(factor, skew[i], 0.0, skew[i], skew[i])
    if wide:
        _log_near_half_turns(corner, corner_log)
        for i in range(wide):
            copy(corner_log[i], skew[i, :wide])
    product(basis, skew, rows)
    product_adjoint(rows, basis, out)
    antisymmetrize(out)
    return True
