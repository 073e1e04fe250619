"""A term's weight and robust loss, applied to a matrix with a row for each of its residuals.

The loss changes the residual too. What is left is a plain model with the true cost's gradient.
"""

import math
from typing import Any

from rgeo._blocks.batches import Batch
from rgeo._native.jit import linked
from rgeo._native.short_loops import short_loops, spliced
from rgeo._native.simd import LANES, fma, load, store, total, zero
from rgeo._numerics import loss
from rgeo._numerics.counting import reals


@spliced
def put(target: Any, at: int, count: int, lanes: Any) -> None:
    """`store`, with no mask where none is needed: masked stores are slow on some processors."""
    if count >= LANES:
        store(target, at, LANES, lanes)
    elif count == 1:
        target[at] = total(lanes)
    else:
        store(target, at, count, lanes)


@linked(lean=True)
def _multiply_by_root(
    batch: Batch, term: int, matrix: int, width: int, step: int, room: int
) -> None:
    short_loops()
    kind, m, rows, spare = batch.kind, batch.height, reals(matrix), reals(room)
    root, stride = reals(kind.roots + 8 * term * kind.root_step), kind.root_axes - 1
    for j in range(0, width, LANES):
        if kind.root_axes < 3:
            for i in range(m):
                lanes = fma(root[i * stride], load(rows, i * step + j, width - j), zero())
                put(rows, i * step + j, width - j, lanes)
            continue
        for i in range(m):
            store(spare, i * LANES, LANES, load(rows, i * step + j, width - j))
        for i in range(m):
            lanes = zero()
            for k in range(m):
                lanes = fma(root[i * m + k], load(spare, k * LANES, LANES), lanes)
            put(rows, i * step + j, width - j, lanes)


@spliced
def weigh(batch: Batch, term: int, matrix: int, width: int, step: int, spare: int) -> None:
    """`matrix` is an address, and `spare` that of room for a register for each of its rows."""
    if batch.kind.root_axes:
        _multiply_by_root(batch, term, matrix, width, step, spare)


@spliced
def squared(r: Any, m: int) -> float:
    square = 0.0
    for i in range(m):
        square += r[i] * r[i]
    return square


@spliced
def _discounts(batch: Batch, size: float, caution: float) -> tuple[float, float]:
    """The factors on the Jacobian across the residual and along it, for a model with the robust
    cost's gradient. Along it, the curvature is the true one or `caution` times a safe one."""
    slope, curvature = loss.derivatives(batch.loss, batch.loss_scale, size)
    return math.sqrt(max(slope, 1e-300)), math.sqrt(max(curvature, caution * slope, 1e-300))


@linked(lean=True)
def _discount(residual: int, m: int, matrix: int, width: int, across: float, along: float) -> None:
    short_loops()
    r, rows = reals(residual), reals(matrix)
    square = squared(r, m)
    excess = (along - across) / square if square > 0.0 else 0.0
    for j in range(width):
        part = 0.0
        for i in range(m):
            part += r[i] * rows[i * width + j]
        for i in range(m):
            rows[i * width + j] = across * rows[i * width + j] + excess * part * r[i]


@spliced
def apply_loss(batch: Batch, r: int, slopes: int, curvatures: int, caution: float) -> float:
    """Apply the loss. Returns the residual's square, in the units that the Jacobian now has."""
    m, residual = batch.height, reals(r)
    square = squared(residual, m)
    if batch.loss == loss.LINEAR:
        return square
    across, along = _discounts(batch, math.sqrt(square), caution)
    _discount(r, m, slopes, batch.width, across, along)
    if curvatures:
        _discount(r, m, curvatures, batch.width, across, along)
    for i in range(m):
        residual[i] *= across * (across / along)
    return along * along * square
