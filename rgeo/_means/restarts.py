"""The search for a mean on a compact manifold, where there may be several local ones."""

from typing import Any

import numpy as np

from rgeo._geometry.frames import fill_irregular
from rgeo._geometry.kernels import Trusted
from rgeo._means.karcher import newton
from rgeo._means.stacks import deliver, shares
from rgeo._native.jit import belonging_to, helper, linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.vectors import combine, copy, dot, fill, length, scale

_RESTARTS = 8


def compact_mean(module: str, guess: Any, project: Any, exp: Any, log: Any, radius: float) -> Any:
    """Makes `run(stack, weights, out)` for a clean stack and the user's weights and `out`.

    guess(stack, weights, x) : check and mend the points, fill in a start, and return whether there
        is anywhere to go from it.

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
                log(x, stack[i], Trusted(tangent))
                combine(1.0, pull, weights[i], tangent, pull)
                squares = dot(tangent, tangent)
                cost, furthest = cost + 0.5 * weights[i] * squares, max(furthest, squares)
        return cost, furthest

    @helper
    def go(start: Array, t: float, step: Array, tangent: Array, end: Array) -> None:
        scale(t, step, end)
        exp(start, project(start, end, Trusted(tangent)), Trusted(end))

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
    def hessian(state: Any, pull: Array, u: Array, out: Array) -> None:
        _, _, x, _, probe, tangent = state
        t = 1e-7 / length(u)
        go(x, t, u, tangent, probe)
        gather(state, probe, out)
        combine(1.0 / t, pull, -1.0 / t, out, tangent)
        project(x, tangent, Trusted(out))

    minimize = newton(move, measure, hessian, 1.0)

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

    @linked
    @belonging_to(module)
    def _mean(stack: Array, weights: Vector, x: Array) -> None:
        if guess(stack, weights, x):
            improve(x, stack, weights)

    @helper
    def run(stack: Array, weights: Any, out: Any) -> Array:
        x = empty(stack.shape[1:], stack)
        _mean(stack, shares(weights, len(stack)), x)
        return deliver(x, out)

    return run
