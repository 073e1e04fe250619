"""The search for a mean on a compact manifold, where there may be several local ones."""

from typing import Any

import numpy as np

from rgeo._geometry.frames import fill_irregular
from rgeo._geometry.kernels import Trusted
from rgeo._means.circular import circular_mean
from rgeo._means.karcher import newton
from rgeo._means.stacks import deliver, shares
from rgeo._native.interrupts import heed_interrupts_at
from rgeo._native.jit import belonging_to, helper, linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.vectors import combine, copy, dot, fill, length, normalize, scale

_RESTARTS = 8  # at first, and as many more for each that ends at another local mean
_MOST_RESTARTS = 256
_SAME_COST = 1e-10
_SHORTEST_HOP = 0.03  # beside the longest
_GOLDEN = 0.5 * (5.0**0.5 - 1.0)


def compact_mean(module: str, guess: Any, project: Any, exp: Any, log: Any, radius: float) -> Any:
    """Makes `run(stack, weights, out)` for a clean stack and the user's weights and `out`.

    guess(stack, weights, x) : check and mend the points, fill in a start, and return the
        manifold's dimension.
    radius : a quarter of the length of the shortest closed geodesic.

    A stationary point within `radius` of all the points is the one global minimiser (Afsari,
    "Riemannian L^p center of mass", 2011). Beyond it there may be several local ones, so the search
    starts again: near some of the points and, since local means come in crowds, near the best.
    """

    @helper
    def gather(state: Any, x: Array, pull: Array) -> tuple[float, float]:
        stack, weights, tangent, cost, furthest = state[0], state[1], state[5], 0.0, 0.0
        fill(pull, 0.0)
        for i in range(len(stack)):
            heed_interrupts_at(i, x.size)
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

    @linked
    @belonging_to(module)
    def _descend(state: Any, pull: Array, bound: float) -> float:
        return minimize(state, pull, bound)

    @linked
    @belonging_to(module)
    def _go_round(state: Any, best: Array, axis: Array) -> None:
        """Start at the best point of a circle."""
        stack, weights, x, _, _, tangent = state
        places = empty(weights.shape, weights)
        fill_irregular(0, x)
        normalize(project(best, x, Trusted(axis)))
        for i in range(len(stack)):
            places[i] = dot(axis, log(best, stack[i], Trusted(tangent)))
        go(best, circular_mean(places, weights, 4.0 * radius), axis, tangent, x)

    @linked
    @belonging_to(module)
    def _search(state: Any, best: Array, least: float, pull: Array) -> None:
        stack, _, x, _, _, tangent = state
        attempt, allowed = 0, _RESTARTS
        while attempt < min(allowed, _MOST_RESTARTS):
            # Fractions that fill (0, 1) evenly, however soon the search ends
            fraction = (attempt * _GOLDEN) % 1.0
            fill_irregular(attempt, pull)
            if attempt < _RESTARTS or attempt % 2:  # to one side, or symmetry leads to a saddle
                aside = 0.1 if attempt < len(stack) else 2.0 * radius
                go(stack[int(fraction * len(stack))], aside, pull, tangent, x)
            else:
                go(best, 2.0 * radius * _SHORTEST_HOP**fraction, pull, tangent, x)
            cost = _descend(state, pull, least * (1.0 + _SAME_COST))
            if not abs(cost - least) <= _SAME_COST * least:
                allowed += _RESTARTS
                if cost < least:
                    least = cost
                    copy(x, best)
            attempt += 1

    @linked
    @belonging_to(module)
    def _mean(stack: Array, weights: Vector, best: Array) -> None:
        dimension = guess(stack, weights, best)
        if dimension == 0:
            return
        work = empty((5,) + best.shape, best)
        x, pull = work[0], work[4]
        state = stack, weights, x, work[1], work[2], work[3]
        copy(best, x)
        if dimension == 1:
            _go_round(state, best, pull)
        cost = _descend(state, pull, np.inf)
        copy(x, best)
        if dimension > 1 and gather(state, x, pull)[1] >= radius * radius:
            _search(state, best, cost, pull)

    @helper
    def run(stack: Array, weights: Any, out: Any) -> Array:
        x = empty(stack.shape[1:], stack)
        _mean(stack, shares(weights, len(stack)), x)
        return deliver(x, out)

    return run
