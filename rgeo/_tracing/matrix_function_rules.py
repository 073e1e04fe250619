"""SciPy's exponential, square root and logarithm of matrices, from products and solves alone.

So their derivatives are exact at equal eigenvalues, and for matrices that are not normal. Steps are
counted in blocks, each under a guard, so that one tape serves a wide range of matrices. The methods
are in Higham, "Functions of Matrices" (2008), sections 10.3, 6.3 and 11.5.
"""

import math
from typing import Any

import numpy as np

from rgeo._tracing.recorder import current
from rgeo._tracing.registry import Unsupported, rule
from rgeo._tracing.stand_ins import is_moving, widened

_PADE = [math.comb(13, k) / math.perm(26, k) for k in range(14)]
_PADE_REACH = 4.25  # within which that approximant of exp is exact (Al-Mohy and Higham, 2009)
_BLOCK = 4  # squarings, or steps toward a root
_MOST_SQUARINGS = 64  # which leave no digit right
_FIRST_STEPS = 8  # toward a root, which serve up to a condition number of about 100
_MOST_STEPS = 32  # which only a singular matrix, or one with a negative eigenvalue, would pass
_LAST_CHANGE = 1e-10  # of a root. The error is about its square, which leaves room for derivatives.
_LOG_NODES, _LOG_REACH = 16, 0.6  # Gauss's rule for log(1 + e) then errs by 1e-20
_MOST_ROOTS = 16  # which bring the largest float that near to 1


def _norm(a: Any) -> Any:
    return np.max(np.sum(abs(a), -2, keepdims=True), -1, keepdims=True)


def _matrices(a: Any) -> Any:
    """For data SciPy's own value serves, singular matrices included."""
    a = widened(a)
    if a.ndim < 2 or not (is_moving(a) or current().varies):
        raise Unsupported
    return a


@rule("scipy.linalg.expm")
def _expm(A: Any) -> Any:
    """By scaling and squaring. Each matrix of a stack heeds only the squarings that it needs."""
    a = _matrices(A)
    a2 = a @ a
    a4 = a2 @ a2
    a6 = a4 @ a2
    size = np.maximum(_norm(a4) ** (1 / 4), _norm(a6) ** (1 / 6))
    count = np.ceil(np.log2(np.maximum(size / _PADE_REACH, 1.0)))
    h = np.exp2(-count)
    a, a2, a4, a6, one = a * h, a2 * h**2, a4 * h**4, a6 * (h**3) ** 2, np.eye(a.shape[-1])

    def half(c: list[float]) -> Any:
        high = a6 @ (c[6] * a6 + c[5] * a4 + c[4] * a2)
        return high + c[3] * a6 + c[2] * a4 + c[1] * a2 + c[0] * one

    even, odd = half(_PADE[::2]), a @ half(_PADE[1::2])
    power = np.linalg.solve(even - odd, even + odd)
    for done in range(0, _MOST_SQUARINGS, _BLOCK):
        if not np.any(count > done):
            return power
        for k in range(done, done + _BLOCK):
            power = np.where(count > k, power @ power, power)
    raise Unsupported


@rule("scipy.linalg.sqrtm")
def _sqrtm(A: Any) -> Any:
    """By Meini's cyclic reduction, a stable form of Newton's method that never inverts A."""
    a = _matrices(A)
    unit, one = np.exp2(np.rint(np.log2(_norm(a)) / 2)), np.eye(a.shape[-1])
    a = a / (unit * unit)
    change, root = one - a, 2 * (one + a)
    for count in range(1, _MOST_STEPS + 1):
        change = -change @ np.linalg.solve(root, change)
        root = root + 2 * change
        if count >= _FIRST_STEPS and count % _BLOCK == 0 and np.all(_norm(change) < _LAST_CHANGE):
            return root * (unit / 4)
    raise Unsupported


@rule("scipy.linalg.logm")
def _logm(A: Any) -> Any:
    """By inverse scaling and squaring, with the Padé approximant in partial fractions."""
    a = _matrices(A)
    one = np.eye(a.shape[-1])
    nodes, weights = np.polynomial.legendre.leggauss(_LOG_NODES)
    for roots in range(0, _MOST_ROOTS + 1, 2):
        excess = a - one
        if np.all(_norm(excess) <= _LOG_REACH):
            excess = excess[..., None, :, :]
            terms = np.linalg.solve(one + (nodes[:, None, None] + 1) / 2 * excess, excess)
            return np.sum(weights[:, None, None] * 2.0 ** (roots - 1) * terms, -3)
        a = _sqrtm(_sqrtm(a))
    raise Unsupported
