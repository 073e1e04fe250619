"""The check of automatic derivatives at a run's end, and the second run if they fail it."""

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.evaluator import MOST_DIFFERENCES, require_python, standby_of
from rgeo._bundle.result import Status
from rgeo._native.bridge import clock, in_python, python_object
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, assign, at
from rgeo._numerics.vectors import copy
from rgeo._solver import penalty
from rgeo._solver.derived import constraint_agrees, slope_agrees, value_agrees
from rgeo._solver.lifecycle import abandon
from rgeo._solver.run import Iterate, Run, new_iterate


def _conclude(owner: int, is_confirmed: int) -> None:
    python_object(owner).conclude(bool(is_confirmed))


_conclude_in_python = in_python(_conclude)


@helper(lean=True)
def _is_confirmed(run: Run) -> bool:
    here = run.here
    if not value_agrees(run, here.x):
        return False
    if not abs(here.fun) < np.inf:
        return True
    if run.status == Status.NOT_FINITE.value and not here.grad_norm < np.inf:
        return False
    if here.is_differenced or run.status == Status.MAX_TIME.value:
        return True
    # A run that never moved has compared the values at one point only.
    return slope_agrees(run, here) and (run.nit > 0 or value_agrees(run, run.probe.x))


@helper(lean=True)
def _may_gain_by_differences(run: Run) -> bool:
    """They see across a step or a kink, and leave a start at which the exact gradient is zero."""
    is_level = run.nit == 0 and run.here.grad_norm == 0.0 and run.here.fun != 0.0
    is_stuck = run.status == Status.BAD_GRADIENT.value
    return (is_level or is_stuck) and run.space.size <= MOST_DIFFERENCES and not run.problem.terms


@helper(lean=True)
def _report(run: Run, is_confirmed: bool) -> bool:
    standby = standby_of(run.problem)
    if not (is_confirmed and standby.is_trusted):
        require_python(run.problem)
        _conclude_in_python(standby.owner, int(is_confirmed))
    return is_confirmed


@helper(lean=True)
def _stands(run: Run) -> bool:
    stands = True
    if run.is_derived:
        stands = _report(run, _is_confirmed(run)) and not _may_gain_by_differences(run)
    for j in range(len(penalty.of(run).runs) if run.penalty else 0):
        own, point = at(Run, penalty.of(run).runs[j]), new(run.arena, Iterate)
        point.x = run.here.x
        if own.is_derived:
            stands &= _report(
                own, value_agrees(own, point.x) and constraint_agrees(run, own, point)
            )
    return stands


@linked(on_error=abandon)
def _review(run: Run) -> None:
    """Unless the result stands, make the run as it was at first, but for differences."""
    if _stands(run):
        return
    if run.is_derived:
        require_python(run.problem)
    counts, left = (run.nfev, run.ngev, run.nhev), run.max_time - (clock() - run.started)
    assign(run, at(Run, run.initial))
    run.here, run.trial, run.probe = new_iterate(run), new_iterate(run), new_iterate(run)
    run.nfev, run.ngev, run.nhev = counts
    run.max_time, run.is_repeated = max(left, 0.0), True
    copy(run.origin, run.here.x)


@helper(lean=True)
def is_due(run: Run) -> bool:
    """A solver calls its core while this holds: once, and again if derivatives prove wrong."""
    if run.initial == 0:
        run.initial = address_of(new(run.arena, Run))
        assign(at(Run, run.initial), run)
        return True
    if run.is_repeated or run.status == Status.ERROR.value or not (run.is_derived or run.penalty):
        return False
    _review(run)
    return run.is_repeated and run.status != Status.ERROR.value
