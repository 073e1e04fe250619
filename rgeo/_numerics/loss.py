"""Robust losses. The cost is the sum of s^2 rho(r^2 / s^2) / 2 over the residuals r."""

import math

from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import dot

LOSSES = "linear, huber, cauchy, soft_l1, arctan"
LINEAR, HUBER, CAUCHY, SOFT_L1, ARCTAN = range(5)
LOSS_CODES = {name: code for code, name in enumerate(LOSSES.split(", "))}


@helper(lean=True)
def discounted(loss: int, scale: float, size: float) -> float:
    """What takes the place of a residual's square."""
    if loss == LINEAR or not 1e-8 * scale < size < math.inf:  # the scale's square may overflow
        return size * size
    if loss == HUBER:
        return size * size if size <= scale else scale * (2.0 * size - scale)
    if loss == SOFT_L1:
        return 2.0 * size * (size / (1.0 + math.hypot(1.0, size / scale)))
    z = (size / scale) ** 2
    return scale * scale * (math.log1p(z) if loss == CAUCHY else math.atan(z))


@helper(lean=True)
def modulus(residual: Vector, i: int, is_complex: bool) -> float:
    """Of the residual that has this real number."""
    return math.hypot(residual[i], residual[i ^ 1]) if is_complex else abs(residual[i])


@linked(lean=True)
def _robust_cost(loss: int, scale: float, residual: Vector, is_complex: bool) -> float:
    total = 0.0
    for i in range(0, len(residual), 1 + is_complex):
        total += discounted(loss, scale, modulus(residual, i, is_complex))
    return 0.5 * total


@helper(lean=True)
def cost(loss: int, scale: float, residual: Vector, is_complex: bool) -> float:
    if loss == LINEAR:
        return 0.5 * dot(residual, residual)
    return _robust_cost(loss, scale, residual, is_complex)


@helper(lean=True)
def derivatives(loss: int, scale: float, r: float) -> tuple[float, float]:
    """The first derivative of one residual's robust cost over r, and the second derivative."""
    if loss == HUBER:
        return (1.0, 1.0) if abs(r) <= scale else (scale / abs(r), 0.0)
    if loss == SOFT_L1:
        weight = 1.0 / math.hypot(1.0, r / scale)
        return weight, weight * weight * weight
    z = (r / scale) ** 2
    if loss == CAUCHY:
        weight = 1.0 / (1.0 + z)
        return weight, weight * (2.0 * weight - 1.0)
    weight = 1.0 / (1.0 + z * z)
    return weight, weight * (4.0 * weight - 3.0)
