"""Robust losses. The cost is the sum of s^2 rho(r^2 / s^2) / 2 over the residuals r."""

import math

from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import dot

LOSSES = "linear, huber, cauchy"
LINEAR, HUBER, CAUCHY = range(3)


@linked(lean=True)
def _robust_cost(loss: int, scale: float, residual: Vector) -> float:
    total = 0.0
    for r in residual:
        size = abs(r)
        if loss == HUBER:
            total += size * size if size <= scale else scale * (2.0 * size - scale)
        elif size < 1e-8 * scale:  # the scale's square may overflow
            total += size * size
        else:
            total += scale * scale * math.log1p((size / scale) ** 2)
    return 0.5 * total


@helper(lean=True)
def cost(loss: int, scale: float, residual: Vector) -> float:
    return 0.5 * dot(residual, residual) if loss == LINEAR else _robust_cost(loss, scale, residual)


@helper(lean=True)
def derivatives(loss: int, scale: float, r: float) -> tuple[float, float]:
    """The first derivative of one residual's robust cost over r, and the second derivative."""
    if loss == HUBER:
        return (1.0, 1.0) if abs(r) <= scale else (scale / abs(r), 0.0)
    weight = 1.0 / (1.0 + (r / scale) ** 2)
    return weight, weight * (2.0 * weight - 1.0)
