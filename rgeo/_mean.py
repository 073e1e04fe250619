"""The weighted Riemannian mean: the point that minimises sum_i w_i dist(x, y_i)^2 / 2.

Minus the gradient is the pull, sum_i w_i log(x, y_i) (Karcher, 1977). Following it converges slowly
or not at all once the points are far apart, so the iteration here is Newton's, with a line search.
"""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError

from rgeo._checks import fail, output_of_shape, shaped, store
from rgeo._frames import fill_irregular
from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import empty
from rgeo._types import EPS, Array, Vector
from rgeo._vectors import combine, copy, dot, fill, largest, length, scale

_LAST_STEP = 1e-7  # Newton's method leaves its square
_MAX_ITER = 300
_RESTARTS = 8


@linked
def _refuse_nan(stack: Array, noun: str) -> None:
    for i in range(len(stack)):
        if not largest(stack[i]) < np.inf:
            fail("{} {} of stack holds NaN or infinity", (noun, i))


def stack_check(ndim: int, accepts: Any, form: str, noun: str) -> Any:
    """Makes `checked(stack)`, a clean copy of a stack of finite points whose shape is accepted."""
    message = f"stack has shape {{}} but must have shape {form}"

    @generic
    def checked(stack: Any) -> Any:
        if not isinstance(stack, types.Array):
            raise TypingError(f"stack must be an array, such as np.stack gives, not {stack}")
        dtype = np.complex128 if isinstance(stack.dtype, types.Complex) else np.float64
        nothing = (0,) * (ndim + 1)

        def refuse(stack: Array) -> Array:
            fail(message, (stack.shape,))
            return empty(nothing, dtype)

        def check(stack: Array) -> Array:
            if len(stack) == 0 or not accepts(stack.shape[1:]):
                fail(message, (stack.shape,))
            clean = empty(stack.shape, dtype)
            store(stack, clean, "stack")
            _refuse_nan(clean, noun)
            return clean

        return check if stack.ndim == ndim + 1 else refuse

    return checked


@linked
def _share_out(weights: Vector, out: Vector) -> None:
    top, total = largest(weights), 0.0
    for i in range(len(weights)):
        if not 0.0 <= weights[i] < np.inf:
            fail("weight {} is {} but must be finite and not negative", (i, weights[i]))
        out[i] = weights[i] / top
        total += out[i]
    if top == 0.0:
        fail("weights must not all be zero", ())
    scale(1.0 / total, out, out)


@generic
def _as_array(weights: Any, count: Any) -> Any:
    if isinstance(weights, types.NoneType):
        return lambda weights, count: np.ones(count)
    if isinstance(weights, types.List | types.BaseTuple):
        return lambda weights, count: np.array(weights)
    return lambda weights, count: weights


@helper
def shares(weights: Any, count: int) -> Vector:
    """The weights, checked and scaled to sum to 1."""
    out = empty((count,), np.float64)
    _share_out(shaped(_as_array(weights, count), (count,), np.float64, "weights"), out)
    return out


@helper
def deliver(x: Array, out: Any) -> Array:
    result = output_of_shape(x.shape, x, out)
    copy(x, result)
    return result


def newton(move: Any, measure: Any, bend: Any, longest: float) -> Any:
    """Makes `minimize(state, pull)`, which moves the state's point to a local minimiser and returns
    the cost. Tangents have the Euclidean metric, and no step is longer than `longest`.

    move(state, step, done, t) : go on from the fraction `done` of a step to the fraction t.
    measure(state, pull) : return the cost and fill in the pull.
    bend(state, pull, u, out) : apply the Hessian to u.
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
            bend(state, pull, direction, product)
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
    def minimize(state: Any, pull: Array) -> float:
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
            while t > 1e-12:
                move(state, step, done, t)
                cost = measure(state, pull)
                if cost <= before * (1.0 + 1e-12) - 0.1 * t * slope + 1e-14 * math.sqrt(before):
                    break
                done, t = t, 0.4 * t
        fail("the mean did not converge: the gradient's norm is still {:g}", (length(pull),))
        return cost

    return minimize


def compact_mean(project: Any, exp: Any, log: Any, radius: float) -> Any:
    """Makes `improve(x, stack, weights)`, which replaces a guess by the mean on a compact manifold.

    A stationary point within `radius` of all the points is the one global minimiser (Afsari,
    "Riemannian L^p center of mass", 2011). Beyond it there may be several local ones, so the search
    starts again near some of the points.
    """

    @helper
    def gather(state: Any, x: Array, pull: Array) -> tuple[float, float]:
        stack, weights, tangent, cost, furthest = state[0], state[1], state[5], 0.0, 0.0
        fill(pull, 0.0)
        for i in range(len(stack)):
            if weights[i] > 0.0:
                log(x, stack[i], tangent)
                combine(1.0, pull, weights[i], tangent, pull)
                squares = dot(tangent, tangent)
                cost, furthest = cost + 0.5 * weights[i] * squares, max(furthest, squares)
        return cost, furthest

    @helper
    def go(start: Array, t: float, step: Array, tangent: Array, end: Array) -> None:
        scale(t, step, end)
        exp(start, project(start, end, tangent), end)

    @helper
    def move(state: Any, step: Array, done: float, t: float) -> None:
        _, _, x, base, _, tangent = state
        if done == 0.0:
            copy(x, base)
        go(base, t, step, tangent, x)

    @helper
    def measure(state: Any, pull: Array) -> float:
        return gather(state, state[2], pull)[0]

    @helper
    def bend(state: Any, pull: Array, u: Array, out: Array) -> None:
        _, _, x, _, probe, tangent = state
        t = 1e-7 / length(u)
        go(x, t, u, tangent, probe)
        gather(state, probe, out)
        combine(1.0 / t, pull, -1.0 / t, out, tangent)
        project(x, tangent, out)

    minimize = newton(move, measure, bend, 1.0)

    @helper
    def improve(best: Array, stack: Array, weights: Vector) -> None:
        work = empty((5,) + best.shape, best)
        x, pull, least = work[0], work[4], np.inf
        state, restarts = (stack, weights, x, work[1], work[2], work[3]), min(_RESTARTS, len(stack))
        copy(best, x)
        for attempt in range(restarts + 1):
            if attempt:  # off to one side, for symmetric points lead to a saddle
                fill_irregular(attempt, pull)
                go(stack[(attempt - 1) * len(stack) // restarts], 0.1, pull, work[3], x)
            cost = minimize(state, pull)
            if cost < least * (1.0 - 1e-10):
                least = cost
                copy(x, best)
                if gather(state, x, pull)[1] < radius * radius:
                    return

    return improve


@linked
def weighted_sum(stack: Array, weights: Vector, out: Array) -> None:
    fill(out, 0.0)
    for i in range(len(stack)):
        combine(1.0, out, weights[i], stack[i], out)
