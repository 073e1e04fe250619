"""Nelder and Mead's simplex method, which needs no derivative and tolerates kinks.

The simplex lies in the tangent space at its best vertex. Its moves have the sizes of Gao and Han,
"Implementing the Nelder-Mead simplex algorithm with adaptive parameters" (2012).
"""

# `_search` is the algorithm.

from typing import Any

import numpy as np

from rgeo._bundle.arena import matrix, new, numbers
from rgeo._bundle.result import Result, Status
from rgeo._direct.chart import Chart, cost_at, end_iteration, set_tangent
from rgeo._direct.evolution import evolve
from rgeo._direct.settling import SMALLEST, Searches, is_level, must_stop, open_searches, review
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, swap
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Matrix, Point, Vector
from rgeo._numerics.vectors import combine, copy, fill, largest, scale
from rgeo._run.state import Iterate, Run, new_iterate
from rgeo._solver.given_options import given_or
from rgeo._solver.lifecycle import abandon, finish, start

__all__ = ["solve"]


class _Simplex(metaclass=Struct):
    """The best vertex is the current point, at the origin. These are the others."""

    chart: Chart
    vertices: Matrix
    costs: Vector
    centre: Vector
    away: Vector  # from the worst vertex to the centre
    candidate: Vector
    best: Iterate  # of this iteration's trials, if that is below the current point
    lowest: float


@solver
def solve(
    problem: Any,
    x0: Point,
    ftol: float = 0.0,
    max_iter: int = 1_000_000,
    max_time: float | None = None,
    history: bool = False,
    step: float | None = None,
) -> Result:
    """Minimise a `Problem`'s cost from x0, by its values alone. It suits a few dimensions.

    A simplex can collapse against a kink, or crawl along one. So once it has, `cma` searches on
    from there, and success means what it does for `cma.solve`.

    Parameters
    ----------
    ftol : a change in the cost that counts as nothing. Default: rounding.
    max_iter, max_time, history : as for `rtr.solve`.
    step : the size of the first simplex. Default: from the manifold and x0. Either way, variables
        that move the cost far more or less than the others get their own.
    """
    run = start(problem, x0, None, max_iter, max_time, history)
    _minimize(run, given_or(step, 0.0), step is not None, float(ftol))
    return finish(problem, run)


@linked(on_error=abandon)
def _minimize(run: Run, step: float, has_step: bool, ftol: float) -> None:
    searches = open_searches(run, step, has_step, ftol)
    simplex, n = new(run.arena, _Simplex), run.space.dim
    simplex.vertices, simplex.costs = matrix(run.arena, n, n), numbers(run.arena, n)
    simplex.centre, simplex.candidate = numbers(run.arena, n), numbers(run.arena, n)
    simplex.chart, simplex.best, simplex.away = (
        searches.chart,
        new_iterate(run),
        numbers(run.arena, n),
    )
    if run.status == Status.RUNNING.value:
        _search(run, searches, simplex)
    review(run, searches, run.here.fun, False)
    evolve(run, searches, 0)


@linked(lean=True)
def _search(run: Run, searches: Searches, simplex: _Simplex) -> None:
    """Reflect the worst vertex through the others' centre, and go further, or less far, by the
    outcome. If nothing helps, shrink."""
    n, costs = max(run.space.dim, 2), simplex.costs
    _open(run, simplex)
    for _ in range(200 * n * n):
        worst = _end_iteration(run, simplex)
        is_spent = is_level(run, searches, costs[worst] - run.here.fun)
        if must_stop(run) or is_spent or not largest(simplex.vertices) > SMALLEST:
            return
        second = _find_centre(run, simplex, worst)
        before, reflected = costs[worst], _try(run, simplex, worst, 1.0)
        if reflected < run.here.fun:
            _try(run, simplex, worst, 1.0 + 2.0 / n)
        elif not reflected < second:
            contraction = 0.75 - 0.5 / n
            contracted = _try(
                run, simplex, worst, contraction if reflected < before else -contraction
            )
            if not contracted < min(before, reflected):
                scale(1.0 - 1.0 / n, simplex.vertices, simplex.vertices)
                _evaluate_all(run, simplex)
    _end_iteration(run, simplex)
    must_stop(run)


@helper(lean=True)
def _open(run: Run, simplex: _Simplex) -> None:
    fill(simplex.vertices, 0.0)
    for i in range(len(simplex.vertices)):
        simplex.vertices[i, i] = 1.0
    simplex.lowest = run.here.fun
    _evaluate_all(run, simplex)


@linked(lean=True)
def _cost(run: Run, simplex: _Simplex, c: Vector) -> float:
    cost = cost_at(run, simplex.chart, c)
    if cost < simplex.lowest:
        simplex.lowest = cost
        swap(run.trial, simplex.best)
    return cost


@linked(lean=True)
def _evaluate_all(run: Run, simplex: _Simplex) -> None:
    for i in range(len(simplex.costs)):
        simplex.costs[i] = (
            np.inf if run.budget.expired else _cost(run, simplex, simplex.vertices[i])
        )


@helper(lean=True)
def _find_centre(run: Run, simplex: _Simplex, worst: int) -> float:
    """Of all vertices but the worst, which is set aside. Returns the highest of their costs."""
    n, second = len(simplex.costs), run.here.fun
    fill(simplex.centre, 0.0)
    for i in range(n):
        if i != worst:
            combine(1.0, simplex.centre, 1.0 / n, simplex.vertices[i], simplex.centre)
            second = max(second, simplex.costs[i])
    combine(1.0, simplex.centre, -1.0, simplex.vertices[worst], simplex.away)
    return second


@linked(lean=True)
def _try(run: Run, simplex: _Simplex, worst: int, reach: float) -> float:
    """The cost so far beyond the centre. That point takes the worst one's place if it is lower."""
    combine(1.0, simplex.centre, reach, simplex.away, simplex.candidate)
    cost = _cost(run, simplex, simplex.candidate)
    if cost < simplex.costs[worst]:
        copy(simplex.candidate, simplex.vertices[worst])
        simplex.costs[worst] = cost
    return cost


@linked(lean=True)
def _end_iteration(run: Run, simplex: _Simplex) -> int:
    """Move the origin to the best vertex. Returns the worst."""
    vertices, costs, best, worst = simplex.vertices, simplex.costs, 0, 0
    for i in range(len(costs)):
        best = i if costs[i] < costs[best] else best
    moves = costs[best] < run.here.fun
    if moves:
        for i in range(len(costs)):
            if i != best:
                combine(1.0, vertices[i], -1.0, vertices[best], vertices[i])
        set_tangent(run, simplex.chart, vertices[best])
        scale(-1.0, vertices[best], vertices[best])
        costs[best] = run.here.fun
        swap(run.trial, simplex.best)
    end_iteration(run, simplex.chart, moves)
    simplex.lowest = run.here.fun
    for i in range(len(costs)):
        worst = i if costs[i] > costs[worst] else worst
    return worst
