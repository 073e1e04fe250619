"""The check of automatic derivatives at a run's end, and the second run if they fail it."""

import numpy as np

from rgeo._bundle.result import Status
from rgeo._derivation.evaluator import MOST_DIFFERENCES, require_python, standby_of
from rgeo._native.bridge import clock, in_python, python_object
from rgeo._native.jit import helper, linked
from rgeo._native.memory import at
from rgeo._objective.derived import residual_agrees, slope_agrees, value_agrees
from rgeo._run.course import is_abandoned
from rgeo._run.state import Objective, Run
from rgeo._solver.lifecycle import abandon, restart


def _conclude(owner: int, is_confirmed: int) -> None:
    python_object(owner).conclude(bool(is_confirmed))


_conclude_in_python = in_python(_conclude)


@helper(lean=True)
def _is_confirmed(run: Run) -> bool:
    here, objective = run.here, run.objective
    if not value_agrees(objective, here.x):
        return False
    if not abs(here.fun) < np.inf:
        return True
    if run.status == Status.NOT_FINITE.value and not here.grad_norm < np.inf:
        return False
    if here.is_differenced or run.status == Status.MAX_TIME.value:
        return True
    # A run that never moved has compared the values at one point only.
    return slope_agrees(run, here) and (run.nit > 0 or value_agrees(objective, run.probe.x))


@helper(lean=True)
def _may_gain_by_differences(run: Run) -> bool:
    """They see across a step or a kink, and leave a start at which the exact gradient is zero."""
    is_level = run.nit == 0 and run.here.grad_norm == 0.0 and run.here.fun != 0.0
    is_stuck = run.request.is_solve and (is_level or run.status == Status.BAD_GRADIENT.value)
    return is_stuck and run.space.size <= MOST_DIFFERENCES and not run.request.problem.terms


@helper(lean=True)
def _report(objective: Objective, is_confirmed: bool) -> bool:
    standby = standby_of(objective.problem)
    if not (is_confirmed and standby.is_trusted):
        require_python(objective.problem)
        _conclude_in_python(standby.owner, int(is_confirmed))
    return is_confirmed


@helper(lean=True)
def _stands(run: Run) -> bool:
    stands = True
    if run.objective.is_derived:
        stands = _report(run.objective, _is_confirmed(run)) and not _may_gain_by_differences(run)
    for address in run.objective.wrapper.others:
        other = at(Objective, address)
        if other.is_derived:
            stands &= _report(
                other, value_agrees(other, run.here.x) and residual_agrees(run, other)
            )
    return stands


@helper(lean=True)
def needs_review(run: Run) -> bool:
    is_derived = run.objective.is_derived or len(run.objective.wrapper.others) > 0
    return is_derived and not (run.request.is_repeated or is_abandoned(run))


@helper(lean=True)
def review_derivatives(run: Run) -> None:
    """Unless the result stands, make the run as it was at first, but for differences."""
    if _stands(run):
        return
    if run.objective.is_derived:
        require_python(run.objective.problem)
    left = run.budget.max_time - (clock() - run.budget.started)
    restart(run, run.path.origin, max(left, 0.0), run.objective.counts)
    run.request.is_repeated = True


@linked(on_error=abandon)
def _review(run: Run) -> None:
    review_derivatives(run)


@helper(lean=True)
def is_due(run: Run) -> bool:
    """A solver calls its core while this holds: once, and again if derivatives prove wrong."""
    if not run.request.has_begun:
        run.request.has_begun = True
        return True
    if not needs_review(run):
        return False
    _review(run)
    return run.request.is_repeated and not is_abandoned(run)
