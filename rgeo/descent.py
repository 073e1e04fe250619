"""Steepest descent, with a line search or with Barzilai-Borwein steps.

Its two loops use only `iteration.Run`, and compile as they are under a plain `@njit`.
"""

from typing import Any

from rgeo import iteration
from rgeo._bundle.arena import numbers
from rgeo._bundle.result import Result
from rgeo._native.jit import linked
from rgeo._native.owned import as_flat, record
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import choice
from rgeo._run.state import vector
from rgeo._steps.step_length import LINE_SEARCHES, check_conditions

__all__ = ["solve"]

_WINDOW = 10  # iterations over which a Barzilai-Borwein run must lower the cost
_FLAT_GROWTH, _MOST_GROWTH = 4.0, 1e6  # of the step: where no curvature was met, and at all


@solver
def solve(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 100_000,
    max_time: float | None = None,
    history: bool = False,
    line_search: str = "wolfe",
    barzilai_borwein: bool = False,
    c1: float = 1e-4,
    c2: float = 0.9,
) -> Result:
    """Minimise a `Problem` from x0 along the negative gradient, preconditioned if it can be.

    Parameters
    ----------
    gtol, max_iter, max_time, history : as for `rtr.solve`.
    line_search : "wolfe" or "armijo". See `linesearch`, also for c1 and c2.
    barzilai_borwein : take each step's length from the curvature met by the last, and let the cost
        rise for up to ten iterations. It is usually much faster, and replaces `line_search`.
    """
    armijo = choice(line_search, LINE_SEARCHES, "line_search") == 1
    check_conditions(armijo, float(c1), float(c2))
    run = iteration.start(problem, x0, gtol, max_iter, max_time, history)
    # Each loop compiles once for all manifolds, and counts no references: its arrays are the run's.
    flat, state = as_flat(run), record(run).run
    if barzilai_borwein:
        room = vector(state), vector(state), vector(state)
        _barzilai_borwein(flat, room, numbers(state.arena, _WINDOW), float(c1))
    else:
        _steepest(flat, vector(state), armijo, float(c1), float(c2))
    return run.result()


@linked(lean=True)
def _steepest(run: iteration.Run, direction: Point, armijo: bool, c1: float, c2: float) -> None:
    t = 0.0
    while not run.finished():
        t = t if run.nit else 0.0
        run.downhill(direction)
        # Backtracking can only shorten a step, so it starts from a longer one.
        t = run.armijo(direction, 2.0 * t, c1) if armijo else run.wolfe(direction, t, c1, c2)
        run.accept()


@linked(lean=True)
def _barzilai_borwein(
    run: iteration.Run, room: tuple[Point, ...], costs: Vector, c1: float
) -> None:
    """Their long step, or their short one when the two differ much (Zhou, Gao and Dai's choice)."""
    (direction, change, spare), t = room, 0.0
    while not run.finished():
        t = t if run.nit else 0.0
        costs[run.nit % _WINDOW] = worst = run.fun
        for k in range(min(run.nit + 1, _WINDOW)):
            worst = max(worst, costs[k])
        taken = run.armijo(run.downhill(direction), t, c1, worst)
        if taken > 0.0:
            run.gradient_change(change)
            curvature = run.inner(run.transport(direction, spare), change, at_trial=True)
            factor = _FLAT_GROWTH
            if curvature > 0.0:
                squares = run.inner(change, run.precondition(change, spare), at_trial=True)
                long, short = -run.slope(direction) / curvature, curvature / squares
                factor = min(short if 0.0 < short < 0.5 * long else long, _MOST_GROWTH)
            t = taken * factor
        run.accept()
