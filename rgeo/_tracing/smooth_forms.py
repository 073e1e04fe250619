"""Functions of numbers and matrices, written so that two derivatives hold at zeros and ties.

Eigenvectors have no derivative at equal eigenvalues, though a function of the matrix has. So the
factors here are `frozen`, and the function is its expansion to second order about them. The change
in which it is expanded is always 0, but has the derivatives of the matrix.
"""

import math
from typing import Any

import numpy as np

from rgeo._tape import operations as op
from rgeo._tracing.linalg_rules import adjoint
from rgeo._tracing.reduction_rules import squared_modulus
from rgeo._tracing.stand_ins import Traced, concrete, is_moving, pair_of

# Below this square a closed form's derivatives cancel, and six terms of a series are exact.
_SMALL, _TERMS = 1e-3, range(6)
_COS = [(-1) ** k / math.factorial(2 * k) for k in _TERMS]
_SIN = [(-1) ** k / math.factorial(2 * k + 1) for k in _TERMS]
_ARCTAN = [(-1) ** k / (2 * k + 1) for k in _TERMS]
_ARCSINH = [math.comb(2 * k, k) / (-4) ** k / (2 * k + 1) for k in _TERMS]
# Where a second divided difference and its limit are equally good, to about ten digits.
_TIE = 1e-5
# Taylor's series of this degree is exact up to a norm of 0.1, and so after the squarings up to 100.
_DEGREE, _SQUARINGS, _REACH = 10, 10, 0.1
_NODES = 22  # of Gauss's rule, each of which gains 0.77 digits at a right angle


def _polynomial(coefficients: list[float], s: Any) -> Any:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * s + coefficient
    return total


def _even(coefficients: list[float], closed: Any, sign: float = 1.0) -> Any:
    """An even function, as one of its argument's square."""

    def of_square(s: Any) -> Any:
        is_small = s < _SMALL
        root = np.sqrt(np.where(is_small, 1.0, s))
        return np.where(is_small, _polynomial(coefficients, sign * s), closed(root))

    return of_square


cos_of_root, cosh_of_root = _even(_COS, np.cos), _even(_COS, np.cosh, -1.0)
sin_over_root = _even(_SIN, lambda t: np.sin(t) / t)
sinh_over_root = _even(_SIN, lambda t: np.sinh(t) / t, -1.0)
arcsinh_over_root = _even(_ARCSINH, lambda t: np.arcsinh(t) / t)


def angle_over_root(s: Any, cosine: Any) -> Any:
    """arctan2(sqrt(s), cosine) / sqrt(s)."""
    is_small = s < _SMALL * cosine * abs(cosine)
    root, near = np.sqrt(np.where(is_small, 1.0, s)), np.where(is_small, cosine, 1.0)
    series = _polynomial(_ARCTAN, s / (near * near)) / near
    return np.where(is_small, series, np.arctan2(root, cosine) / root)


def squares(a: Any, axis: Any = None) -> Any:
    return np.sum(squared_modulus(a), axis, keepdims=axis is not None)


def hermitian(a: Any) -> Any:
    return 0.5 * (a + adjoint(a))


def skew(a: Any) -> Any:
    return 0.5 * (a - adjoint(a))


def _no_tangent(inputs: Any, tangents: Any) -> list[Any]:
    return [inputs[0].graph.constant(0.0, inputs[0].shape)]


def frozen(a: Any) -> Any:
    """Its value at each point, without derivatives."""
    if not is_moving(a):
        return a
    pair = pair_of(a).each(lambda part: op.custom(part, (part,), _no_tangent))
    return Traced(concrete(a).copy(), pair)


def exponential(a: Any) -> Any:
    """Of a matrix. It is squared less the identity, so that needless squarings lose nothing."""
    eye, a = np.eye(len(a)), a / 2**_SQUARINGS
    growth = a / _DEGREE
    for k in range(_DEGREE - 1, 0, -1):
        growth = (a + a @ growth) / k
    # By the square, which unlike the norm is not misled by blocks of different units.
    growth = growth * np.where(squares(a @ a) < _REACH**4, 1.0, np.nan)
    for _ in range(_SQUARINGS):
        growth = 2.0 * growth + growth @ growth
    return eye + growth


def angle_over_sine(cosines: Any) -> Any:
    """Of a Hermitian matrix whose eigenvalues are the cosines of angles up to a right one. It is
    the mean of 1 / (1 - (1 - t^2) (1 - cosine) / 2) for t from 0 to 1."""
    eye = np.eye(len(cosines))
    t, weights = (a[_NODES // 2 :, None, None] for a in np.polynomial.legendre.leggauss(_NODES))
    return np.sum(weights * np.linalg.inv(eye - 0.5 * (1.0 - t * t) * (eye - cosines)), 0)


def polar(a: Any) -> tuple[Any, Any]:
    """The unitary factor of a square matrix, and the frozen singular values."""
    left, values, right = np.linalg.svd(frozen(a))
    change = adjoint(left) @ (a - frozen(a)) @ adjoint(right)
    means = 0.5 * (values[:, None] + values)
    first = skew(change) / means
    half_square = 0.5 * (first @ first)
    second = skew(half_square * values - first @ change) / means
    return left @ (np.eye(len(a)) + first + half_square + second) @ right, values


def lyapunov(a: Any, b: Any) -> Any:
    """The z with a z + z a = b, for a positive definite a. Each pass gains an order."""
    values, vectors = np.linalg.eigh(frozen(a))
    change, b = (adjoint(vectors) @ m @ vectors for m in (a - frozen(a), b))
    sums = values[:, None] + values
    z = b / sums
    for _ in range(2):
        z = (b - change @ z - z @ change) / sums
    return vectors @ z @ adjoint(vectors)


class Logarithm:
    """Of white y white', for a positive definite y."""

    def __init__(self, white: Any, y: Any) -> None:
        # A factor's singular values keep more digits than the eigenvalues do.
        self.vectors, roots, _ = np.linalg.svd(frozen(white) @ np.linalg.cholesky(frozen(y)))
        whole = white @ y @ adjoint(white)
        self.change = adjoint(self.vectors) @ (whole - frozen(whole)) @ self.vectors
        self.values, self.logs = roots * roots, 2.0 * np.log(roots)
        self.spread = spread = 0.5 * (self.logs[:, None] - self.logs)
        # The divided differences of the logarithm.
        self.slopes = np.where(spread == 0, 1.0, spread / np.sinh(spread)) / np.outer(roots, roots)

    def squares(self) -> Any:
        ratios = self.logs / self.values
        curvatures = (self.slopes - ratios) / self.values[:, None]
        linear = self.logs * self.logs + 2.0 * ratios * np.diagonal(self.change).real
        return np.sum(linear) + np.sum(curvatures * squared_modulus(self.change))

    def matrix(self) -> Any:
        column, change, is_tied = self.values[:, None], self.change, abs(self.spread) < _TIE
        gaps, first = np.where(is_tied, 1.0, column - self.values), self.slopes * change
        limits = -4.5 / (2.0 * column + self.values) ** 2
        curvatures = np.where(is_tied, limits, (1.0 / column - self.slopes) / gaps)
        apart = 2.0 * skew(first @ change) / gaps
        second = np.where(is_tied, hermitian((curvatures * change) @ change), apart)
        whole = np.eye(len(change)) * self.logs + first + second
        return self.vectors @ whole @ adjoint(self.vectors)
