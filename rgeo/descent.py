"""Steepest descent, with a line search or with Barzilai-Borwein steps."""

from typing import Any

from rgeo._bundle.arena import numbers
from rgeo._bundle.result import Result
from rgeo._bundle.space import carry, inner
from rgeo._native.jit import helper, linked
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import choice
from rgeo._numerics.vectors import combine, fill
from rgeo._solver.lifecycle import abandon, begin, finish, start
from rgeo._solver.objective import precondition
from rgeo._solver.oversight import choose_units, finished
from rgeo._solver.repetition import is_due
from rgeo._solver.run import Run, vector
from rgeo._solver.step_length import (
    LINE_SEARCHES,
    SLOW_PATIENCE,
    Line,
    aim_downhill,
    backtrack,
    first_step,
    give_up,
    new_line,
    search,
)
from rgeo._solver.stopping import advance

__all__ = ["solve"]

_WINDOW = 10  # iterations over which a Barzilai-Borwein run must lower the cost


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
    run = start(problem, x0, gtol, max_iter, max_time, history)
    while is_due(run):
        _minimize(run, armijo, bool(barzilai_borwein), float(c1), float(c2))
    return finish(problem, run)


@linked(on_error=abandon)
def _minimize(run: Run, armijo: bool, barzilai_borwein: bool, c1: float, c2: float) -> None:
    line = new_line(run, armijo, c1, c2)
    begin(run, SLOW_PATIENCE)
    choose_units(run)
    if barzilai_borwein:
        _iterate_barzilai_borwein(run, line, numbers(run.arena, _WINDOW), vector(run))
    else:
        _iterate(run, line)


@linked(lean=True)
def _iterate(run: Run, line: Line) -> None:
    t = 0.0
    while not finished(run):
        if not aim_downhill(run, line):
            give_up(run)
            continue
        # Backtracking can only shorten a step, so it starts from a longer one.
        t = search(run, line, t * (2.0 if line.armijo else 1.0) if t else first_step(run, line))
        advance(run, t * line.length, t > 0.0)


@linked(lean=True)
def _iterate_barzilai_borwein(run: Run, line: Line, costs: Vector, change: Vector) -> None:
    here, t = run.here, 0.0
    fill(costs, here.fun)
    while not finished(run):
        if not aim_downhill(run, line):
            give_up(run)
            continue
        costs[run.nit % _WINDOW] = worst = here.fun
        for cost in costs:
            worst = max(worst, cost)
        taken = backtrack(run, line, t or first_step(run, line), worst - here.fun, True)
        if taken > 0.0:
            t = taken * _next_step_factor(run, line, change)
        advance(run, taken * line.length, taken > 0.0)


@helper(lean=True)
def _next_step_factor(run: Run, line: Line, change: Vector) -> float:
    """Barzilai and Borwein's long step over the last one, or their short step when the two differ
    much (Zhou, Gao and Dai's choice). It uses up the line's vectors."""
    space, here, trial = run.space, run.here, run.trial
    carry(space, here.x, line.step, trial.x, here.grad, change)
    combine(1.0, trial.grad, -1.0, change, change)
    carry(space, here.x, line.step, trial.x, line.direction, line.carried)
    bend = inner(space, trial.x, line.carried, change)
    if not bend > 0.0:
        return 4.0
    precondition(run, change, line.carried)
    long, short = -line.slope / bend, bend / inner(space, trial.x, change, line.carried)
    return min(short if 0.0 < short < 0.5 * long else long, 1e6)
