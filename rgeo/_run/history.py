"""What the user sees of a run: its numbers now, a row for each iteration, and the callback."""

import numpy as np
from numba import typeof

from rgeo._bundle.arena import matrix
from rgeo._bundle.result import HISTORY_ROW, NO_HISTORY, Standing
from rgeo._native.bridge import clock, forget_stop
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import empty, pointer
from rgeo._numerics.annotations import Array
from rgeo._run.state import CALLBACK, Run

_COLUMNS = HISTORY_ROW.itemsize // 8


@helper(lean=True)
def standing(run: Run) -> Standing:
    """What a result would say now."""
    now, counts = run.history.standing, run.objective.counts
    now.fun = run.here.plain if run.objective.wrapper.is_hidden else run.here.fun
    now.grad_norm, now.status, now.nit = run.here.grad_norm, run.status, run.nit
    now.nfev, now.ngev, now.nhev = counts.nfev, counts.ngev, counts.nhev
    return now


@linked
def record_row(run: Run) -> None:
    history, now = run.history, standing(run)
    if run.nit >= len(history.rows):
        longer = matrix(run.arena, 2 * run.nit + 32, _COLUMNS)
        old, written = pointer(history.rows, np.int64), pointer(longer, np.int64)
        for i in range(history.rows.size):
            written[i] = old[i]
        history.rows = longer
    row, history.count = history.rows[run.nit], run.nit + 1
    row[0], row[1] = now.fun, now.grad_norm
    row[2], row[3] = run.path.step if run.path.accepted else 0.0, clock() - run.budget.started
    counts = pointer(row, np.int64)
    counts[4], counts[5], counts[6] = now.nfev, now.ngev, now.nhev


@linked(result=lambda *_: typeof(NO_HISTORY))
def first_rows(run: Run, count: int) -> Array:
    """A table that outlives the run."""
    table = empty((count,), HISTORY_ROW)
    source, target = pointer(run.history.rows, np.int64), pointer(table, np.int64)
    for i in range(count * _COLUMNS):
        target[i] = source[i]
    return table


@linked(lean=True)
def _is_told_to_stop(run: Run) -> bool:
    """As in SciPy, a callback may raise `StopIteration`."""
    run.history.is_asked_to_stop = forget_stop() != 0
    return run.history.is_asked_to_stop


@linked(on_error=_is_told_to_stop, lean=True)
def _call_back(run: Run) -> None:
    answer = invoke(run.objective.problem, CALLBACK, run.here.x, standing(run), None, None, None)
    run.history.is_asked_to_stop = answer > 0.0


@helper(lean=True)
def announce(run: Run) -> None:
    """Show the current point to the history and the callback."""
    if run.request.keeps_history:
        record_row(run)
    if run.nit > 0 and has(run.objective.problem, CALLBACK):
        _call_back(run)
