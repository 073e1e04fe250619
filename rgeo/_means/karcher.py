"""The weighted Riemannian mean: the point that minimises sum_i w_i dist(x, y_i)^2 / 2.

Minus the gradient is the pull, sum_i w_i log(x, y_i) (Karcher, 1977). Following it converges slowly
or not at all once the points are far apart, so the iteration here is Newton's, with a line search.
"""

import math
from typing import Any

from rgeo._native.jit import helper
from rgeo._native.memory import empty
from rgeo._numerics.annotations import EPS, Array
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, copy, dot, fill, length, scale

_LAST_STEP = 1e-7  # Newton's method leaves its square
_MAX_ITER = 300
_HOPE = 4.0  # times a step's slope: what may be left to gain. The model foresees a half.


def newton(move: Any, measure: Any, hessian: Any, longest: float) -> Any:
    """Makes `minimize(state, pull, bound)`, which moves the state's point to a local minimiser and
    returns the cost, or infinity once that is not going to be below a finite `bound`. Tangents have
    the Euclidean metric, and no step is longer than `longest`.

    move(state, step, done, t) : go on from the fraction `done` of a step to the fraction t.
    measure(state, pull) : return the cost and fill in the pull.
    hessian(state, pull, u, out) : apply the Hessian to u.
    """

    @helper
    def solve(state: Any, pull: Array, step: Array, work: Array) -> None:
        residual, direction, product = work[0], work[1], work[2]
        fill(step, 0.0)
        copy(pull, residual)
        copy(pull, direction)
        squares = dot(pull, pull)
        target = max(min(1e-4, 1e-2 * squares) * squares, 1e-29)
        for _ in range(50):
            hessian(state, pull, direction, product)
            curvature = dot(direction, product)
            if not curvature > 1e-7 * dot(direction, direction):
                combine(1.0, step, longest / length(direction), direction, step)
                break
            combine(1.0, step, squares / curvature, direction, step)
            combine(1.0, residual, -squares / curvature, product, residual)
            previous, squares = squares, dot(residual, residual)
            if squares <= target:
                break
            combine(1.0, residual, squares / previous, direction, direction)
        scale(min(1.0, longest / length(step)), step, step)

    @helper
    def minimize(state: Any, pull: Array, bound: float) -> float:
        step, work = empty(pull.shape, pull), empty((3,) + pull.shape, pull)
        cost = measure(state, pull)
        for _ in range(_MAX_ITER):
            if length(pull) <= 8.0 * EPS * (1.0 + math.sqrt(cost)):
                return cost
            solve(state, pull, step, work)
            if max(length(pull), length(step)) < _LAST_STEP:
                move(state, step, 0.0, 1.0)
                return cost
            before, slope, done, t = cost, dot(pull, step), 0.0, 1.0
            if cost - _HOPE * slope > bound:
                return math.inf
            while t > 1e-12:
                move(state, step, done, t)
                cost = measure(state, pull)
                if cost <= before * (1.0 + 1e-12) - 0.1 * t * slope + 1e-14 * math.sqrt(before):
                    break
                done, t = t, 0.4 * t
        if bound == math.inf:
            fail("the mean did not converge: the gradient's norm is still {:g}", (length(pull),))
        return math.inf

    return minimize
