"""The one stopping rule.

With `gtol`, a run succeeds when the gradient's norm is at most that. Without it, the gradient must
have fallen by 1e-12 or have stopped falling, and must also be small beside its own change over a
step of relative length sqrt(eps). That second test is local and free of the cost's scale, so
neither a far start with a huge gradient nor a stall can pass for convergence.

That test sees only the stiffest direction, so it stands only once `verification` confirms it. A
solver whose model sees every direction, as the Gauss-Newton one mostly does, reports a verdict,
which takes the place of both, and which verification need only `challenge`.
"""

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Status
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import EPS
from rgeo._objective.evaluation import has_slopes
from rgeo._objective.second_derivatives import short_length
from rgeo._residuals.residual import has_residual
from rgeo._run.course import has_ended, note_first_cost, set_status
from rgeo._run.history import announce
from rgeo._run.state import Progress, Run, reach
from rgeo._scaling.thresholds import COARSE, MARGIN, SAFETY, VANISHED, VISIBLE
from rgeo._stopping.model_verdict import ARRIVED, NO_MODEL
from rgeo._stopping.stalls import can_verify, has_stalled, judge_stall, resolution
from rgeo._stopping.tolerance import count_overtime, is_negligible


@helper(lean=True)
def open_stopping(run: Run) -> None:
    run.stopping.gtol, run.stopping.longest_step = run.request.gtol, np.inf
    run.stopping.progress = new(run.arena, Progress)


@helper(lean=True)
def set_patience(run: Run, patience: float) -> None:
    """The run stalls after so many iterations without progress."""
    run.stopping.patience = patience


@helper(lean=True)
def limit_verification(run: Run, longest_step: float) -> None:
    """With 0 there is none."""
    run.stopping.longest_step = longest_step


@helper(lean=True)
def allow_restarts(run: Run) -> None:
    """The run may then still be RUNNING when it has `finished`, at a point that verification found
    by leaving a saddle or a plateau. The solver begins again there."""
    run.stopping.may_restart = True


@helper(lean=True)
def set_goal(run: Run, gtol: float, target: float) -> None:
    """For an inner solve: a gtol of its own, or under the default rule a gradient norm to reach."""
    run.stopping.gtol, run.stopping.target = gtol, target


@helper(lean=True)
def resume(run: Run) -> None:
    """Go on, with the current point as the start against which progress is judged."""
    here, stopping = run.here, run.stopping
    stopping.target = stopping.gtol if stopping.gtol >= 0.0 else VANISHED * here.grad_norm
    stopping.best_fun, stopping.best_grad_norm, stopping.idle = here.fun, here.grad_norm, 0.0
    stopping.progress.overtime, stopping.progress.promise = 0, 0.0
    set_status(run, Status.RUNNING.value)


@linked(lean=True)
def apply_rule(run: Run) -> bool:
    """Call before each iteration. If it returns True, the run's status says why it is to stop."""
    announce(run)
    if run.status == Status.RUNNING.value:
        set_status(run, _judge(run))
    return has_ended(run)


@helper(lean=True)
def _judge(run: Run) -> int:
    here, stopping = run.here, run.stopping
    if not (here.grad_norm < np.inf and abs(here.fun) < np.inf):
        return Status.NOT_FINITE.value
    if run.nit == 0:
        note_first_cost(run, here.fun)
        resume(run)
    if here.grad_norm <= max(stopping.gtol, 0.0) or run.space.dim == 0:
        return Status.CONVERGED.value
    if stopping.gtol >= 0.0:
        if here.grad_norm <= SAFETY * EPS * here.egrad_norm:
            return Status.STALLED.value
    elif here.grad_norm <= VISIBLE * EPS * here.egrad_norm:
        return Status.ROUNDING.value
    elif stopping.verdict == ARRIVED or (
        stopping.verdict == NO_MODEL and here.grad_norm <= stopping.target and _has_arrived(run)
    ):
        return Status.CONVERGED.value
    if run.nit > 0 and not run.budget.expired and has_stalled(run):
        return judge_stall(run)
    return Status.RUNNING.value


@linked(lean=True)
def _has_arrived(run: Run) -> bool:
    """At a gradient that has reached its target. If not, the target may be lowered."""
    here, stopping = run.here, run.stopping
    if not is_negligible(run, stopping.progress.promise, SAFETY * stopping.progress.travel):
        count_overtime(run)
        return False
    needed = _needed_here(run)
    if here.grad_norm > needed:
        stopping.target = max(0.5 * SAFETY * needed, VANISHED * here.grad_norm)
    return here.grad_norm <= needed


@helper(lean=True)
def _needed_here(run: Run) -> float:
    """The resolution, or less if the cost itself could tell finer. Soft directions matter in a
    stiff problem, unless the cost is mere rounding beside its stiffest terms."""
    finest, size, fun = resolution(run), reach(run), abs(run.here.fun)
    stiffest = MARGIN * finest / short_length(run) * size * size
    return finest if fun <= MARGIN * EPS * stiffest else min(finest, COARSE * fun / size)


@helper(lean=True)
def is_doubtful(run: Run) -> bool:
    """Whether the run's status needs verification."""
    if run.status == Status.STALLED.value:
        return can_verify(run)
    if run.status > Status.ROUNDING.value or not can_verify(run):
        return False
    is_default = run.stopping.gtol < 0.0
    if run.here.fun == 0.0 and has_residual(run.objective):
        return False
    is_blind = run.here.grad_norm == 0.0 and not has_slopes(run)
    return is_blind or is_default
