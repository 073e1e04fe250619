"""BFGS, dense and with limited memory.

Section 8.2.2 of Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix Manifolds" (2008).

Both forms work in the coordinates of an orthonormal basis that follows the point. Keeping
coordinates fixed is an isometric transport, so nothing that is stored has to be moved.
"""

# `_iterate` is the algorithm, and `_steps.secant` has its steps.

from typing import Any

from rgeo._bundle.result import Result, Status
from rgeo._native.jit import linked
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Point
from rgeo._run.basis import require_room
from rgeo._run.course import advance, stumble
from rgeo._run.state import Run
from rgeo._solver.given_options import count_or
from rgeo._solver.lifecycle import abandon, begin, finish, start
from rgeo._solver.repetition import is_due
from rgeo._steps.secant import (
    Secant,
    aim_afresh,
    aim_secant,
    forget,
    learn_step,
    new_secant,
    offer_secant,
    promise_of,
    search_secant,
)
from rgeo._steps.step_length import SLOW_PATIENCE, Line, give_up, new_line
from rgeo._stopping.model_verdict import report_promise
from rgeo._stopping.rule import allow_restarts
from rgeo._stopping.verification import LARGEST_BASIS
from rgeo._stopping.verification_schedule import choose_units, finished

__all__ = ["solve"]

_PATIENCE = 6.0  # and one more for each dimension, in which a whole matrix is learned


@solver
def solve(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 20_000,
    max_time: float | None = None,
    history: bool = False,
    memory: int = 10,
    dense: bool = False,
    c1: float = 1e-4,
    c2: float = 0.9,
) -> Result:
    """Minimise a `Problem` from x0 by BFGS. A preconditioner serves as the first approximation.

    Parameters
    ----------
    gtol, max_iter, max_time, history : as for `rtr.solve`.
    memory : the pairs of steps and gradient changes that L-BFGS keeps.
    dense : keep the whole dim by dim matrix instead, which converges superlinearly.
    c1, c2 : as for `linesearch.wolfe`.
    """
    pairs = count_or("memory", float(memory), 0)
    run = start(problem, x0, gtol, max_iter, max_time, history)
    while is_due(run):
        _minimize(run, min(pairs, run.request.max_iter + 1), bool(dense), float(c1), float(c2))
    return finish(problem, run)


@linked(on_error=abandon)
def _minimize(run: Run, memory: int, dense: bool, c1: float, c2: float) -> None:
    line, dim = new_line(run, False, c1, c2), run.space.dim
    if dense:
        require_room(run, float(dim) * dim, "use L-BFGS: method='lbfgs', or dense=False")
    begin(run, min(_PATIENCE + dim, SLOW_PATIENCE) if dense else SLOW_PATIENCE)
    allow_restarts(run)
    if not dense or run.space.preconditions:  # a whole matrix learns the units as cheaply
        choose_units(run)
    model = new_secant(run, 0 if dense else memory)
    if dense and run.stopping.gtol < 0.0 and dim <= LARGEST_BASIS:
        offer_secant(run, model)
    while run.status == Status.RUNNING.value:
        _iterate(run, line, model)


@linked(lean=True)
def _iterate(run: Run, line: Line, model: Secant) -> None:
    """Search along -H grad, then make H agree with the gradient's change over that step."""
    forget(run, model)
    while not finished(run):
        if not (aim_secant(run, line, model) or aim_afresh(run, line, model)):
            give_up(run)
            continue
        t = search_secant(run, line, model)
        if t == 0.0 and model.pairs:
            model.pairs = 0
            stumble(run)
            continue
        advance(run, t * line.length, t > 0.0)
        if t > 0.0:
            learn_step(run, line, model, t)
            if model.dense and run.here.grad_norm <= run.stopping.target:
                report_promise(run, *promise_of(run, model))
