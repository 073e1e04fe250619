"""A term's weight and robust loss, applied to a matrix with a row for each of its residuals."""

import math
from typing import Any

from rgeo._blocks.batches import Batch
from rgeo._native.jit import helper, linked
from rgeo._numerics import loss
from rgeo._numerics.counting import reals


@linked(lean=True)
def _multiply_by_root(batch: Batch, term: int, matrix: int, width: int, room: int) -> None:
    kind, m, rows, spare = batch.kind, batch.height, reals(matrix), reals(room)
    root = reals(kind.roots + 8 * term * kind.root_step)
    if kind.root_axes < 3:
        for i in range(m):
            factor = root[i if kind.root_axes == 2 else 0]
            for j in range(i * width, (i + 1) * width):
                rows[j] *= factor
        return
    for j in range(width):
        for i in range(m):
            spare[i] = rows[i * width + j]
        for i in range(m):
            total = 0.0
            for k in range(m):
                total += root[i * m + k] * spare[k]
            rows[i * width + j] = total


@helper(lean=True)
def weigh(batch: Batch, term: int, matrix: int, width: int, spare: int) -> None:
    """`matrix` is an address, and `spare` that of room for a column."""
    if batch.kind.root_axes:
        _multiply_by_root(batch, term, matrix, width, spare)


@helper(lean=True)
def squared(r: Any, m: int) -> float:
    total = 0.0
    for i in range(m):
        total += r[i] * r[i]
    return total


@helper(lean=True)
def discounts(batch: Batch, size: float, caution: float) -> tuple[float, float]:
    """The factors on the Jacobian across the residual and along it, for a model with the robust
    cost's gradient. Along it, the curvature is the true one or `caution` times a safe one."""
    slope, curvature = loss.derivatives(batch.loss, batch.loss_scale, size)
    return math.sqrt(max(slope, 1e-300)), math.sqrt(max(curvature, caution * slope, 1e-300))


@linked(lean=True)
def discount(residual: int, m: int, matrix: int, width: int, across: float, along: float) -> None:
    r, rows = reals(residual), reals(matrix)
    square = squared(r, m)
    excess = (along - across) / square if square > 0.0 else 0.0
    for j in range(width):
        part = 0.0
        for i in range(m):
            part += r[i] * rows[i * width + j]
        for i in range(m):
            rows[i * width + j] = across * rows[i * width + j] + excess * part * r[i]
