"""A run that a user's solver drives, one operation at a time and in any order.

Each operation holds a lock. An exception leaves it held, since the run may be half way through
anything, and no later operation begins. The memory lasts until the last reference has gone.
"""

import math

import numpy as np

from rgeo._bundle.arena import claim, new
from rgeo._bundle.result import Status
from rgeo._bundle.space import carry, inner, norm, project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._native.pool import clear, exchange
from rgeo._native.scratch import count_runs
from rgeo._numerics.annotations import Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.counting import ints
from rgeo._numerics.vectors import combine, copy, fill, largest
from rgeo._objective.evaluation import differentiate, evaluate
from rgeo._objective.second_derivatives import hessian
from rgeo._run.course import advance, is_abandoned, set_status
from rgeo._run.moves import move
from rgeo._run.state import Iterate, Run, reach
from rgeo._scaling.preconditioning import precondition
from rgeo._solver.lifecycle import begin, close, ends_in_status, may_remark, remark
from rgeo._solver.repetition import needs_review, review_derivatives
from rgeo._steps.step_length import (
    SLOW_PATIENCE,
    Line,
    aim,
    aim_downhill,
    backtrack,
    check_conditions,
    first_step,
    usual_line,
    wolfe,
)
from rgeo._stopping.verification_schedule import choose_units, finished

# The phases of an iteration: before the stopping rule has seen its point, before a trial, with one,
# and when there will be no other.
_UNJUDGED, _READY, _TRIED, _OVER = range(4)
# What is known at the trial point. A line search that fails leaves none.
_NO_POINT, _UNDEFINED, _COST, _GRADIENT = range(4)
_MOST_IDLE_CALLS = 10_000  # of `finished` in a row, which only an endless loop makes


class OwnRun(metaclass=Struct):
    owner: int  # 0: see `OwnedType`
    layout: int
    manifold: int  # its id
    run: Run
    line: Line  # its step leads to the trial point
    lock: int  # the address of a word
    phase: int
    known: int
    step_length: float
    has_moved: bool  # whether the last iteration did, and left its old point in the trial
    is_aimed: bool  # whether the line's direction is the steepest at the current point
    is_downhill: bool  # whether it leads downhill
    idle_calls: int


@helper(lean=True)
def has_failed(own: OwnRun) -> bool:
    """Under prange, or long after its time. All operations then do nothing."""
    return is_abandoned(own.run)


@linked(lean=True)
def _interrupt(own: OwnRun) -> bool:
    return ends_in_status(own.run)


_operation = linked(on_error=_interrupt, lean=True)


@helper(lean=True)
def _enter(own: OwnRun) -> bool:
    if has_failed(own):
        return False
    if exchange(own.lock, 1):
        fail("the run is in use, or an exception has interrupted it; start another from its x", ())
    return True


@helper(lean=True)
def _leave(own: OwnRun) -> None:
    clear(own.lock)


@linked(lean=True)
def _refuse(own: OwnRun, message: str) -> None:
    """For a misuse that leaves the run as it was."""
    _leave(own)
    fail(message, ())


@linked(on_error=close)
def new_own_run(run: Run) -> OwnRun:
    """It may outlast this call, and be freed by any thread. So it keeps none of its temporaries."""
    own = new(run.arena, OwnRun)
    own.run, own.layout, own.manifold = run, run.space.layout, run.space.owner
    own.lock = claim(run.arena, 8)
    _leave(own)
    count_runs(-1)
    return own


@linked(lean=True)
def _begin(own: OwnRun) -> None:
    own.line, own.has_moved = usual_line(own.run), False
    begin(own.run, SLOW_PATIENCE)
    choose_units(own.run)


@_operation
def begin_own_run(own: OwnRun) -> None:
    _begin(own)


@linked(lean=True)
def _repeats(own: OwnRun) -> bool:
    review_derivatives(own.run)
    if own.run.request.is_repeated:
        _begin(own)
    return own.run.request.is_repeated


@helper(lean=True)
def _end_iteration(own: OwnRun, moves: bool) -> None:
    advance(own.run, own.step_length, moves)
    own.phase, own.has_moved, own.is_aimed = _UNJUDGED, moves, False


@linked(lean=True)
def _judge(own: OwnRun) -> None:
    """Apply the stopping rule, once to each point. A trial that is still open is rejected."""
    if own.phase == _TRIED:
        _end_iteration(own, False)
    while own.phase == _UNJUDGED:
        if not finished(own.run):
            own.phase = _READY
        elif not (needs_review(own.run) and _repeats(own)):
            own.phase = _OVER


@helper(lean=True)
def _require_unfinished(own: OwnRun) -> None:
    if own.phase == _UNJUDGED:
        _judge(own)
    if own.phase == _OVER:
        _refuse(own, "the run has finished, and takes no more steps")


@_operation
def is_finished(own: OwnRun) -> bool:
    if _enter(own):
        own.idle_calls = own.idle_calls + 1 if own.phase == _READY else 0
        if own.idle_calls > _MOST_IDLE_CALLS:
            _refuse(own, "the solver keeps asking whether the run has finished, but tries no step")
        _judge(own)
        _leave(own)
    return own.phase == _OVER


@linked(lean=True)
def _remark(run: Run) -> None:
    remark(run)


@_operation
def end(own: OwnRun) -> None:
    if _enter(own):
        _judge(own)
        if own.run.status == Status.RUNNING.value:
            set_status(own.run, Status.STOPPED.value)
        own.phase = _OVER
        if may_remark(own.run):
            _remark(own.run)
        _leave(own)


@_operation
def try_tangent(own: OwnRun, u: Vector) -> float:
    if not _enter(own):
        return np.inf
    _require_unfinished(own)
    run, step = own.run, own.line.step
    own.phase, own.known, own.has_moved, own.step_length = _TRIED, _UNDEFINED, False, reach(run)
    if largest(u) < np.inf:
        project(run.space, run.here.x, u, step)
        own.step_length = norm(run.space, run.here.x, step)
        move(run, step, run.trial)
        if largest(run.trial.x) < np.inf:
            evaluate(run, run.trial)
            own.known = _COST if run.trial.fun < np.inf else _UNDEFINED
    _leave(own)
    return run.trial.fun if own.known == _COST else np.inf


@helper(lean=True)
def _differentiate_trial(own: OwnRun) -> None:
    if own.known == _COST:
        differentiate(own.run, own.run.trial)
        own.known = _GRADIENT if own.run.trial.grad_norm < np.inf else _UNDEFINED


@_operation
def decide(own: OwnRun, accepts: bool) -> None:
    if not _enter(own):
        return
    if own.phase == _OVER:
        _refuse(own, "the run has finished, and takes no more steps")
    if own.phase != _TRIED:
        _refuse(own, "there is no trial to accept or reject; call try_step or a line search first")
    if accepts:
        _differentiate_trial(own)
        if own.known == _UNDEFINED:
            set_status(own.run, Status.NOT_FINITE.value)
    _end_iteration(own, accepts and own.known == _GRADIENT)
    _leave(own)


@_operation
def find_downhill(own: OwnRun, out: Vector) -> None:
    if _enter(own):
        _require_unfinished(own)
        own.is_downhill, own.is_aimed = aim_downhill(own.run, own.line), True
        copy(own.line.direction, out)
        _leave(own)


@helper(lean=True)
def _aim(own: OwnRun, u: Vector) -> None:
    """The run's own direction is tangent, and its slope is known."""
    given, known, changes = ints(u), ints(own.line.direction), int(not own.is_aimed)
    for k in range(len(u)):
        changes |= given[k] ^ known[k]
    if changes:
        project(own.run.space, own.run.here.x, u, own.line.direction)
        own.is_downhill, own.is_aimed = aim(own.run, own.line), False


@_operation
def search_line(
    own: OwnRun, u: Vector, armijo: bool, t: float, c1: float, c2: float, ceiling: float
) -> float:
    """`ceiling` is NaN for the cost itself."""
    check_conditions(armijo, c1, c2)
    if not t >= 0.0:
        fail("step must be zero or more, not {}", (t,))
    if not _enter(own):
        return 0.0
    _require_unfinished(own)
    _aim(own, u)
    run, line = own.run, own.line
    line.decrease, line.flatness, t = c1, c2, t or first_step(run, line)
    if not own.is_downhill:
        t = 0.0
    elif not armijo:
        t = wolfe(run, line, t)
    elif math.isnan(ceiling):
        t = backtrack(run, line, t, 0.0, False)
    else:
        t = backtrack(run, line, t, ceiling - run.here.fun, True)
    own.phase, own.has_moved = _TRIED, False
    own.known, own.step_length = (_GRADIENT, t * line.length) if t > 0.0 else (_NO_POINT, 0.0)
    _leave(own)
    return t


@_operation
def apply_hessian(own: OwnRun, u: Vector, out: Vector) -> None:
    if _enter(own):
        project(own.run.space, own.run.here.x, u, own.line.carried)
        hessian(own.run, own.line.carried, out)
        _leave(own)


@_operation
def apply_preconditioner(own: OwnRun, u: Vector, out: Vector) -> None:
    if _enter(own):
        precondition(own.run, u, out)
        _leave(own)


@helper(lean=True)
def _has_trial(own: OwnRun) -> bool:
    return own.phase == _TRIED and own.known >= _COST


@_operation
def inner_at(own: OwnRun, u: Vector, v: Vector, at_trial: bool) -> float:
    """It changes nothing, and so needs no lock."""
    if at_trial and not _has_trial(own):
        fail("at_trial needs a trial point that has a cost", ())
    return inner(own.run.space, (own.run.trial if at_trial else own.run.here).x, u, v)


@helper(lean=True)
def _ends(own: OwnRun) -> tuple[Iterate, Iterate]:
    """Those of the last step."""
    if own.phase == _OVER:
        _refuse(own, "the run has finished, and its last step is gone")
    run = own.run
    return (run.trial, run.here) if own.has_moved else (run.here, run.trial)


@_operation
def carry_along(own: OwnRun, u: Vector, out: Vector) -> None:
    if _enter(own):
        old, new = _ends(own)
        if own.has_moved or _has_trial(own):
            carry(own.run.space, old.x, own.line.step, new.x, u, out)
        else:
            copy(u, out)
        _leave(own)


@_operation
def find_gradient_change(own: OwnRun, out: Vector) -> None:
    if _enter(own):
        old, new = _ends(own)
        if _has_trial(own):
            _differentiate_trial(own)
        if own.has_moved or _has_trial(own):
            carry(own.run.space, old.x, own.line.step, new.x, old.grad, out)
            combine(1.0, new.grad, -1.0, out, out)
        else:
            fill(out, np.nan if own.phase == _TRIED and own.known == _UNDEFINED else 0.0)
        _leave(own)
