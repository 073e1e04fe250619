"""What every solver does first and last. A public `solve` is `start`, its core, then `finish`."""

import sys
import warnings
from typing import Any

import numpy as np
from numba import typeof, types
from numba.core.errors import TypingError

from rgeo._bundle import space as _space
from rgeo._bundle.evaluator import standby_of
from rgeo._bundle.manifold_methods import flatten
from rgeo._bundle.result import HISTORY_ROW, NO_HISTORY, Result, Status, report
from rgeo._bundle.space import Space
from rgeo._native.adapter import Bundle
from rgeo._native.bridge import forget_exception, in_python, python_object
from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import address_of, at, empty, pointer
from rgeo._native.owned import OwnedType, as_point, record
from rgeo._native.threads import is_pool_thread
from rgeo._numerics.annotations import EPS, Array, Point, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, copy, fill, largest, length
from rgeo._solver import penalty
from rgeo._solver.derived import derive
from rgeo._solver.objective import differentiate, evaluate, has_cost, seems_astray
from rgeo._solver.run import Run, close, new_iterate, new_run, reach, standing, start_clock, vector
from rgeo._solver.stopping import measure_extent

# A start may be this far off the manifold, entry by entry: a few roundings in float32.
_START_TOLERANCE = 4e-6

NOT_TANGENT = (
    "what grad returned is not tangent to the manifold (pass a Euclidean gradient as egrad; "
    "on rotations a tangent is x @ w, not the skew matrix w)"
)
NO_COST = (
    "this solver needs a cost; newton.solve finds the zeros of a field, and stochastic.solve takes "
    "batch_egrad"
)


@generic
def given_or(value: Any, default: Any) -> Any:
    """An optional number, as a float."""
    if isinstance(value, types.NoneType):
        return lambda value, default: float(default)
    return lambda value, default: float(default) if value is None else float(value + 0)


@linked
def count_or(name: str, value: float, default: int) -> int:
    """A count that the user gave, checked. Infinity stands for none."""
    if value == np.inf:
        return default
    if not (value >= 1.0 and value == np.floor(value)):
        fail("{} must be a whole number from 1 up, not {:g}", (name, value))
    return int(min(value, 1e18))


@generic
def _bundle(problem: Any) -> Any:
    if not (isinstance(problem, OwnedType) and problem.struct == Bundle.numba_type):
        raise TypingError(f"problem must be a rgeo.Problem, not {problem}")
    return lambda problem: record(problem)


@linked
def _open(
    problem: Bundle, x0: Vector, gtol: float, default: bool, limit: float, seconds: float, log: bool
) -> Run:
    if not (default or gtol >= 0.0):
        fail("gtol must be zero or more, not {}", (gtol,))
    if not (limit >= 0.0 and limit == np.floor(limit)):
        fail("max_iter must be a whole number from zero up, not {:g}", (limit,))
    if not seconds >= 0.0:
        fail("max_time must be zero or more, not {}", (seconds,))
    run = new_run()
    run.problem, run.space = problem, at(Space, problem.space)
    run.gtol, run.max_iter, run.max_time = gtol, int(min(limit, 1e18)), seconds
    run.keeps_history, run.status, run.longest_step = log, Status.RUNNING.value, np.inf
    run.here, run.trial, run.probe = new_iterate(run), new_iterate(run), new_iterate(run)
    run.terms, run.ambient, run.nudge = vector(run), vector(run), vector(run)
    run.origin, run.first_length = vector(run), run.space.typical_distance / 8.0
    copy(x0, run.here.x)
    copy(x0, run.origin)
    return run


@helper
def start(problem: Any, x0: Point, gtol: Any, max_iter: Any, max_time: Any, history: bool) -> Run:
    """A run at x0. The core that takes it must be `@linked(on_error=abandon)`."""
    bundle, flat = _bundle(problem), flatten(problem, x0, "x0")
    tolerance, seconds = given_or(gtol, -1.0), given_or(max_time, np.inf)
    return _open(bundle, flat, tolerance, gtol is None, float(max_iter), seconds, bool(history))


@linked
def abandon(run: Run) -> bool:
    """After an exception, free the run. Under prange Numba would drop the exception in silence,
    with the rest of that thread's items, so there it becomes the run's status instead."""
    if not ((run.problem.in_prange or is_pool_thread()) and forget_exception()):
        close(run)
        return False
    run.status, run.keeps_history = Status.ERROR.value, False
    run.here.fun = run.here.plain = run.here.grad_norm = np.nan
    return True


def _refuse_start(owner: int, address: int) -> None:
    raise ValueError(python_object(owner)._describe_fault(address, "x0"))


_refuse_start_in_python = in_python(_refuse_start)


@linked(lean=True)
def _mend_start(run: Run) -> None:
    space, x, mended = run.space, run.here.x, run.trial.x
    top = largest(x)
    if not top < np.inf:
        fail("x0 holds NaN or infinity", ())
    valid, changed = _space.contains(space, x), False
    if valid:
        fill(run.nudge, 0.0)
        _space.retract(space, x, run.nudge, mended)
        floor = max(min(top, 1.0), 1e-6 * top)
        for i in range(len(x)):
            gap, size = abs(mended[i] - x[i]), max(abs(x[i]), floor)
            valid &= gap <= _START_TOLERANCE * size
            changed |= gap > 4.0 * EPS * size
    if not valid:
        _refuse_start_in_python(space.owner, address_of(x))
    if changed:
        copy(mended, x)


@linked(lean=True)
def settle(run: Run, patience: float) -> None:
    """Check and mend the start. The run stalls after `patience` iterations without progress."""
    run.patience = patience
    _mend_start(run)
    measure_extent(run)
    if run.space.is_cone and not run.space.euclidean_metric:
        run.first_length = reach(run) / 8.0
    start_clock(run)


@helper(lean=True)
def begin(run: Run, patience: float) -> None:
    """`settle`, then compute the cost and the gradient."""
    if not has_cost(run):
        fail(NO_COST, ())
    settle(run, patience)
    derive(run, run.here.x)
    evaluate(run, run.here)
    differentiate(run, run.here)


@linked(result=lambda *_: typeof(NO_HISTORY))
def _history(run: Run, rows: int) -> Array:
    table = empty((rows,), HISTORY_ROW)
    source, target = pointer(run.history, np.int64), pointer(table, np.int64)
    for i in range(rows * run.history.shape[1]):
        target[i] = source[i]
    return table


def _warn_of_grad() -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("rgeo."):
        frame, level = frame.f_back, level + 1
    warnings.warn(f"{NOT_TANGENT}; it was projected", RuntimeWarning, stacklevel=level)


_warn_of_grad_in_python = in_python(_warn_of_grad)


@linked(on_error=close)
def _review_grad(run: Run) -> None:
    combine(1.0, run.here.x, -1.0, run.origin, run.nudge)
    is_stuck = run.status in (Status.STALLED.value, Status.BAD_GRADIENT.value)
    has_left_start = length(run.nudge) > 1e-6 * reach(run)  # which may be critical
    if has_cost(run) and not run.problem.in_prange and (is_stuck or has_left_start):
        _warn_of_grad_in_python()


def _leave_note(owner: int, nfev: int) -> None:
    python_object(owner).leave_note(nfev)


_leave_note_in_python = in_python(_leave_note)


@linked(on_error=close)
def _note_differences(run: Run) -> None:
    """Have the result's message say why they stood in for automatic derivatives."""
    for j in range(-1, len(penalty.of(run).runs) if run.penalty else 0):
        own = run if j < 0 else at(Run, penalty.of(run).runs[j])
        if own.problem.derivation and standby_of(own.problem).has_note and run.nfev:
            _leave_note_in_python(standby_of(own.problem).owner, run.nfev)


@helper
def finish(problem: Any, run: Run) -> Result:
    """The result of a run, which is then closed."""
    if seems_astray(run):
        _review_grad(run)
    if run.penalty or (run.problem.derivation and standby_of(run.problem).has_note):
        _note_differences(run)
    x = empty(run.here.x.shape, np.float64)
    copy(run.here.x, x)
    history = _history(run, run.nit + 1 if run.keeps_history else 0)
    result = report(standing(run), as_point(problem, x), history)
    close(run)
    return result
