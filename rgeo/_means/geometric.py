"""The mean of positive definite matrices. ' is the adjoint.

The iterate is a matrix G with G' x G = I. Each point y is held as G' y G = U' diag(values) U. A
step S multiplies G and every factor sqrt(values) U by expm(-S / 2), so that Jacobi's method starts
from rows that are nearly orthogonal. In that basis the Hessian of dist(x, y)^2 / 2 multiplies
entry (i, j) by d coth d, for d = log(values[i] / values[j]) / 2.
"""

import math
from typing import NamedTuple

import numpy as np

from rgeo._geometry.definite import explain, factor, formula, is_valid, log_determinant
from rgeo._geometry.frames import is_square
from rgeo._means.karcher import newton
from rgeo._means.stacks import deliver, shares, stack_check
from rgeo._native.interrupts import heed_interrupts_at
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import empty, viewed
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import Array, Matrix, Vector
from rgeo._numerics.factorizations import (
    multiply_in_place,
    set_identity,
    solve_in_place,
    symmetrize,
)
from rgeo._numerics.products import adjoint, gram, product, product_adjoint, row_block
from rgeo._numerics.singular_values import diagonalize
from rgeo._numerics.square_matrices import Square, exponential, scaled
from rgeo._numerics.vectors import combine, copy, fill, length, scale


class _State(NamedTuple):
    """The points' matrices lie one below the other, so that one product serves them all."""

    weights: Vector
    whitener: Array  # G
    rows: Array  # U
    values: Vector
    stiffness: Matrix  # weight times d coth d
    work: Array
    last_step: Vector  # its length


@linked(lean=True)
def _scale_rows(a: Array, factors: Vector, out: Array) -> None:
    for i in range(len(a)):
        for j in range(a.shape[1]):
            out[i, j] = factors[i] * a[i, j]


@formula
def _exponential(s: Square, t: float) -> Square:
    return exponential(scaled(s, t))


@linked
def _move(state: _State, step: Array, done: float, t: float) -> None:
    turn = square_scratch(step)
    _exponential((), (step, 0.5 * (done - t)), turn)
    multiply_in_place(state.whitener, turn)
    product(state.rows, turn, state.work)
    for i in range(len(state.values)):
        state.values[i] = math.sqrt(state.values[i])
    _scale_rows(state.work, state.values, state.rows)
    state.last_step[0] = abs(t - done) * length(step)


@linked
def _measure(state: _State, pull: Array) -> float:
    n, cost, logs = len(pull), 0.0, scratch(state.values.shape, np.float64)
    values, stiffness = state.values, state.stiffness
    diagonalize(state.rows, values, state.last_step[0] < 1e-2)
    for item, weight in enumerate(state.weights):
        heed_interrupts_at(item, pull.size)
        first, last = item * n, item * n + n
        for i in range(first, last):
            logs[i], stiffness[i, i - first] = math.log(values[i]), weight
            for j in range(first, i):
                d, entry = 0.5 * (logs[i] - logs[j]), weight
                if abs(d) > 1e-5:
                    entry *= d * (values[i] + values[j]) / (values[i] - values[j])
                stiffness[i, j - first] = stiffness[j, i - first] = entry
        for i in range(first, last):
            cost += 0.5 * weight * logs[i] * logs[i]
            logs[i] *= weight
    _scale_rows(state.rows, logs, state.work)
    gram(state.rows, state.work, pull)
    symmetrize(pull)
    return cost


@linked
def _hessian(state: _State, pull: Array, u: Array, out: Array) -> None:
    n, inside, stiffness = len(u), square_scratch(u), state.stiffness
    product(state.rows, u, state.work)
    for first in range(0, len(state.rows), n):
        heed_interrupts_at(first // n, u.size)
        basis, part = row_block(state.rows, first, n), row_block(state.work, first, n)
        product_adjoint(part, basis, inside)
        for i in range(n):
            for j in range(n):
                inside[i, j] *= stiffness[first + i, j]
        product(inside, basis, part)
    gram(state.rows, state.work, out)
    symmetrize(out)


_minimize = newton(_move, _measure, _hessian, 40.0)


@helper
def _factor_all(stack: Array, weights: Vector, average: Array) -> float:
    """Replace each matrix by its upper Cholesky factor, scaled to determinant 1. Returns the log of
    the scale that this takes from the mean, and fills in the scaled matrices' average."""
    lower, white, log_scale = square_scratch(average), square_scratch(average), 0.0
    fill(average, 0.0)
    for i in range(len(stack)):
        heed_interrupts_at(i, average.size)
        y = stack[i]
        copy(y, lower)
        symmetrize(lower)
        condition = factor(lower, white)
        if not is_valid(y, condition):
            explain(y, condition, ("matrix ", i, " of stack"))
        level = log_determinant(lower) / len(y)
        log_scale, shrink = log_scale + weights[i] * level, math.exp(-0.5 * level)
        combine(1.0, average, weights[i] * shrink * shrink, y, average)
        scale(shrink, lower, lower)
        adjoint(lower, y)
    return log_scale


@helper
def _invert_in_any_units(a: Array, out: Array) -> None:
    """Each row has a variable's unit, which must not choose the pivots. `a` is destroyed."""
    fill(out, 0.0)
    for i in range(len(a)):
        out[i, i] = shrink = 1.0 / length(a[i])
        scale(shrink, a[i], a[i])
    solve_in_place(a, out)


@linked
def _geometric_mean(stack: Array, weights: Vector, out: Array) -> None:
    """The stack is destroyed."""
    k, n, _ = stack.shape
    whitener, work = empty((n, n), out), empty((k * n, n), out)
    log_scale = _factor_all(stack, weights, out)
    if factor(out, whitener) < np.inf:
        scale(math.exp(0.5 * log_determinant(out) / n), whitener, whitener)
    else:
        set_identity(whitener)
    spare = viewed(stack, work.shape, stack)
    product(spare, whitener, work)
    values, stiffness = empty((k * n,), np.float64), empty(work.shape, np.float64)
    _minimize(_State(weights, whitener, work, values, stiffness, spare, np.ones(1)), out, np.inf)
    root = square_scratch(out)
    _invert_in_any_units(whitener, root)
    scale(math.exp(0.5 * log_scale), root, root)
    gram(root, root, out)
    symmetrize(out)


_stack = stack_check(2, is_square, "(k, n, n), with k and n at least 1", "matrix")


@public
def mean(stack: Array, weights: Array | None = None, out: Array | None = None) -> Array:
    """The x that minimises sum(weights[i] dist(x, stack[i])^2), to rounding. It is unique.

    stack : (k, n, n), real or complex.
    weights : (k,), not negative and of any sum. Default: equal.
    """
    stack = _stack(stack)
    x = empty(stack.shape[1:], stack)
    _geometric_mean(stack, shares(weights, len(stack)), x)
    return deliver(x, out)
