"""The solvers' line searches, on their own. They look along t -> retract(x, t direction)."""

from typing import Any, NamedTuple

import numpy as np

from rgeo._bundle.manifold_methods import flatten
from rgeo._bundle.space import project
from rgeo._native.jit import helper, linked, public
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import fail
from rgeo._run.course import advance
from rgeo._run.state import Run
from rgeo._solver.lifecycle import begin, close, finish, start_at
from rgeo._steps.step_length import aim, new_line, search

__all__ = ["Search", "armijo", "wolfe"]


class Search(NamedTuple):
    """The step t, the point and cost that it leads to, and the calls made, those at t = 0 included.
    If the search failed, the step is 0."""

    step: float
    x: Point
    fun: float
    success: bool
    nfev: int
    ngev: int


@public
def armijo(
    problem: Any,
    x: Point,
    direction: Point,
    step: float = 1.0,
    c1: float = 1e-4,
    contraction: float = 0.5,
) -> Search:
    """The first t of step, step * contraction, ... with f(t) <= f(0) + c1 t f'(0).

    It compares costs alone, so it fails once their differences are rounding.
    """
    return _run(problem, x, direction, float(step), True, float(c1), float(contraction))


@public
def wolfe(
    problem: Any, x: Point, direction: Point, step: float = 1.0, c1: float = 1e-4, c2: float = 0.9
) -> Search:
    """A t with f(t) <= f(0) + c1 t f'(0) and |f'(t)| <= c2 |f'(0)|, trying `step` first.

    f'(t) is the slope along the retraction. The first condition is asked for only up to the cost's
    rounding. If 60 trials find no such t, the best decrease is returned.
    """
    return _run(problem, x, direction, float(step), False, float(c1), float(c2))


@helper
def _run(
    problem: Any, x: Point, direction: Point, step: float, backtrack: bool, c1: float, c2: float
) -> Search:
    flat = flatten(problem, direction, "direction")
    run = start_at(problem, x)
    t = _search(run, flat, step, backtrack, c1, c2)
    result = finish(problem, run)
    return Search(t, result.x, result.fun, t > 0.0, result.nfev, result.ngev)


@linked(on_error=close)
def _search(
    run: Run, direction: Vector, step: float, backtrack: bool, c1: float, second: float
) -> float:
    if not 0.0 < step < np.inf:
        fail("step must be positive and finite, not {}", (step,))
    line = new_line(run, backtrack, c1, second)
    line.is_strict = True
    if backtrack:
        if not 0.0 < second < 1.0:
            fail("contraction must lie between 0 and 1, not {}", (second,))
        line.contraction = second
    begin(run, 1.0)
    project(run.space, run.here.x, direction, line.direction)
    if not aim(run, line):
        fail("direction must lead downhill, but the slope along it is {:g}", (line.slope,))
    t = search(run, line, step)
    advance(run, t * line.length, t > 0.0)
    return t
