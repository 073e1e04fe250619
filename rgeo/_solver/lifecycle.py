"""What every solver does first and last. A public `solve` is `start`, its core, then `finish`."""

import math
import sys
import warnings
from typing import Any

import numpy as np
from numba.core.errors import TypingError

from rgeo._bundle import space as _space
from rgeo._bundle.arena import close_arena, new, open_arena
from rgeo._bundle.manifold_methods import flatten
from rgeo._bundle.result import Result, Status, report
from rgeo._derivation.evaluator import standby_of
from rgeo._native.adapter import Bundle
from rgeo._native.bridge import forget_exception, in_python, python_object
from rgeo._native.interrupts import is_in_prange
from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import address_of, at, empty, pointer
from rgeo._native.owned import OwnedType, as_point, record
from rgeo._numerics.annotations import EPS, Point, Vector
from rgeo._numerics.arguments import fail, require_fit
from rgeo._numerics.vectors import combine, copy, fill, largest, length
from rgeo._objective.derived import derive
from rgeo._objective.evaluation import (
    differentiate,
    evaluate,
    has_cost,
    open_objective,
    seems_astray,
)
from rgeo._residuals.residual import fit_of
from rgeo._run.budget import new_budget, start_clock
from rgeo._run.course import measure_extent, new_run, reset, set_status
from rgeo._run.history import first_rows, record_row, standing
from rgeo._run.state import Counts, Objective, Request, Run, reach
from rgeo._scaling.preconditioning import set_first_length
from rgeo._solver.given_options import given_or
from rgeo._solver.interruption import keep_result_so_far
from rgeo._solver.parallel_errors import becomes_status
from rgeo._stopping.rule import open_stopping, set_patience

# A start may be this far off the manifold, entry by entry: a few roundings to three decimals.
_START_TOLERANCE = 2e-3
_SLIGHT_GAP = 1e-10  # up to which a zero step is as good as the nearest point, and compiles sooner
_FEWEST_VECTORS = 12.0  # that every run writes to
# The options that `minimize` can leave with a problem, as numbers in this order. NaN is for none.
SETTINGS = "gtol", "max_iter", "max_time", "history"

NOT_TANGENT = (
    "what grad returned is not tangent to the manifold (pass a Euclidean gradient as egrad; "
    "on rotations a tangent is x @ w, not the skew matrix w)"
)
NO_COST = (
    "this solver needs a cost; newton.solve finds the zeros of a field, and stochastic.solve takes "
    "batch_egrad"
)


@generic
def _bundle(problem: Any) -> Any:
    if not (isinstance(problem, OwnedType) and problem.struct == Bundle.numba_type):
        raise TypingError(f"problem must be a rgeo.Problem, not {problem}")
    return lambda problem: record(problem)


@helper
def start(
    problem: Any, x0: Point, gtol: Any, max_iter: Any, max_time: Any, history: bool, seed: int = 0
) -> Run:
    """A run at x0. The core that takes it must be `@linked(on_error=abandon)`."""
    bundle, flat = _bundle(problem), flatten(problem, x0, "x0")
    limits = given_or(gtol, -1.0), float(max_iter), given_or(max_time, np.inf)
    return _open(bundle, flat, True, gtol is None, *limits, bool(history), seed)


@helper
def start_at(problem: Any, x: Point) -> Run:
    """The same for work at a point x that is no solve."""
    return _open(
        _bundle(problem), flatten(problem, x, "x"), False, True, -1.0, 0.0, np.inf, False, 0
    )


@linked
def _open(
    problem: Bundle,
    x0: Vector,
    is_solve: bool,
    is_default: bool,
    gtol: float,
    max_iter: float,
    max_time: float,
    history: bool,
    seed: int,
) -> Run:
    if is_solve and problem.settings:
        given = pointer(problem.settings, np.float64)
        gtol, is_default = (gtol, is_default) if math.isnan(given[0]) else (given[0], False)
        max_iter = max_iter if math.isnan(given[1]) else given[1]
        max_time, history = max_time if math.isnan(given[2]) else given[2], history or given[3] > 0
    if not (is_default or gtol >= 0.0):
        fail("gtol must be zero or more, not {}", (gtol,))
    if not (max_iter >= 0.0 and max_iter == np.floor(max_iter)):
        fail("max_iter must be a whole number from zero up, not {:g}", (max_iter,))
    if not max_time >= 0.0:
        fail("max_time must be zero or more, not {}", (max_time,))
    require_fit(_FEWEST_VECTORS * len(x0), "a solve on points of {} numbers", (len(x0),))
    arena = open_arena()
    request = new(arena, Request)
    request.problem, request.gtol, request.max_iter = problem, gtol, int(min(max_iter, 1e18))
    request.keeps_history, request.seed, request.is_solve = history, problem.seed or seed, is_solve
    run = new_run(arena, request)
    restart(run, x0, max_time, new(arena, Counts))
    return run


@linked
def restart(run: Run, x0: Vector, max_time: float, counts: Counts) -> None:
    """Make every part of the run anew, from its request."""
    problem = run.request.problem
    reset(run, x0, new_budget(run.arena, max_time))
    open_objective(run, run.objective, problem, run.bounds, counts)
    open_stopping(run)
    set_first_length(run, run.space.typical_distance / 8.0)


@linked
def close(run: Run) -> None:
    """Free the run and all that was claimed from its arena."""
    close_arena(run.arena)


@helper(lean=True)
def ends_in_status(run: Run) -> bool:
    """For an exception that is passing: whether it has become the run's status instead."""
    if run.budget.is_overdue and forget_exception():
        set_status(run, Status.MAX_TIME.value)
        if run.request.keeps_history:
            record_row(run)
        return True
    if not becomes_status():
        keep_result_so_far(run)
        return False
    set_status(run, Status.ERROR.value)
    run.request.keeps_history = False
    run.here.fun = run.here.plain = run.here.grad_norm = np.nan
    return True


@linked
def abandon(run: Run) -> bool:
    """After an exception, free the run, unless that `ends_in_status`."""
    if ends_in_status(run):
        return True
    close(run)
    return False


def _refuse_start(owner: int, address: int, is_solve: int) -> None:
    raise ValueError(python_object(owner)._describe_fault(address, "x0" if is_solve else "x"))


_refuse_start_in_python = in_python(_refuse_start)


@linked(lean=True)
def _mend_start(run: Run) -> None:
    space, x, mended = run.space, run.here.x, run.trial.x
    top = largest(x)
    if not top < np.inf:
        fail("x{} holds NaN or infinity", ("0" if run.request.is_solve else "",))
    gap = 0.0 if _space.contains(space, x) else np.inf
    if gap == 0.0:
        fill(run.nudge, 0.0)
        _space.retract(space, x, run.nudge, mended)
        floor = max(min(top, 1.0), 1e-6 * top, 1e-300)
        for i in range(len(x)):
            own = abs(mended[i] - x[i]) / max(abs(x[i]), floor)
            gap = max(gap, own) if own < np.inf else np.inf
    if gap > _START_TOLERANCE:
        _refuse_start_in_python(space.owner, address_of(x), int(run.request.is_solve))
    if gap > _SLIGHT_GAP:
        _space.apply(space, _space.NEAREST, x, run.nudge, None, None, mended)
    if gap > 4.0 * EPS:
        copy(mended, x)


@linked(lean=True)
def settle(run: Run, patience: float) -> None:
    """Check and mend the start. The run stalls after `patience` iterations without progress."""
    set_patience(run, patience)
    _mend_start(run)
    measure_extent(run)
    if run.space.is_cone and not run.space.euclidean_metric:
        set_first_length(run, reach(run) / 8.0)
    start_clock(run.budget)


@helper(lean=True)
def begin(run: Run, patience: float) -> None:
    """`settle`, then compute the cost and the gradient."""
    if not has_cost(run):
        fail(NO_COST, ())
    settle(run, patience)
    derive(run, run.objective)
    evaluate(run, run.here)
    differentiate(run, run.here)


def _warn_of_grad() -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rgeo."):
        frame, level = frame.f_back, level + 1
    warnings.warn(f"{NOT_TANGENT}; it was projected", RuntimeWarning, stacklevel=level)


def _leave_note(owner: int, nfev: int) -> None:
    python_object(owner).leave_note(nfev)


_warn_of_grad_in_python, _leave_note_in_python = in_python(_warn_of_grad), in_python(_leave_note)


@helper(lean=True)
def may_remark(run: Run) -> bool:
    problem = run.request.problem
    has_note = problem.derivation != 0 and standby_of(problem).has_note
    return has_note or seems_astray(run) or len(run.objective.wrapper.others) > 0


@helper(lean=True)
def remark(run: Run) -> None:
    """Warn of a gradient that is not tangent, and have the result's message say why differences
    stood in for automatic derivatives."""
    if seems_astray(run) and has_cost(run) and not is_in_prange():
        combine(1.0, run.here.x, -1.0, run.path.origin, run.nudge)
        is_stuck = run.status in (Status.STALLED.value, Status.BAD_GRADIENT.value)
        if is_stuck or length(run.nudge) > 1e-6 * reach(run):  # a start may be critical
            _warn_of_grad_in_python()
    others, nfev = run.objective.wrapper.others, run.objective.counts.nfev
    for j in range(-1, len(others)):
        objective = run.objective if j < 0 else at(Objective, others[j])
        problem, is_empty = objective.plain, j >= 0 and fit_of(objective).exchange.is_empty
        if problem.derivation and standby_of(problem).has_note and nfev and not is_empty:
            _leave_note_in_python(standby_of(problem).owner, nfev)


@linked(on_error=close)
def _remark(run: Run) -> None:
    remark(run)


@helper
def exported(owner: Any, vector: Vector) -> Point:
    """A copy of a flat vector that outlives the run, as a point of a problem."""
    kept = empty(vector.shape, vector)
    copy(vector, kept)
    return as_point(owner, kept)


@helper
def result_of(owner: Any, run: Run) -> Result:
    history = first_rows(run, run.nit + 1 if run.request.keeps_history else 0)
    return report(standing(run), exported(owner, run.here.x), history)


@helper
def finish(problem: Any, run: Run) -> Result:
    """The result of a run, which is then closed."""
    if may_remark(run):
        _remark(run)
    result = result_of(problem, run)
    close(run)
    return result
