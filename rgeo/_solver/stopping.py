"""The one stopping rule, and the bookkeeping between iterations that feeds it.

With `gtol`, a run succeeds when the gradient's norm is at most that. Without it, the gradient must
have fallen by 1e-12 or have stopped falling, and must also be small beside its own change over a
step of relative length sqrt(eps). That second test is local and free of the cost's scale, so
neither a far start with a huge gradient nor a stall can pass for convergence.

That test sees only the stiffest direction, so its verdict stands only once `survey` confirms it. A
solver whose model sees every direction, as the Gauss-Newton one mostly does, reports an outlook,
which takes the place of both wherever the model can be trusted.
"""

import numpy as np

from rgeo._bundle.arena import matrix
from rgeo._bundle.result import HISTORY_ROW, Status
from rgeo._bundle.space import inner, norm, project
from rgeo._native.bridge import clock
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import pointer, swap
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import copy, length
from rgeo._solver.objective import (
    evaluate,
    gradient_change,
    has_cost,
    has_slopes,
    move_probe,
    short_length,
)
from rgeo._solver.run import CALLBACK, Run, poll, reach, shown_fun, standing
from rgeo._solver.sounding import sound_noise

_REDUCTION = 1e-12
_COLUMNS = HISTORY_ROW.itemsize // 8

# Outlooks: the model's minimum is here, gains only rounding, cannot be trusted, or lies elsewhere.
NO_MODEL, ARRIVED, NO_GAIN, UNSURE, ELSEWHERE = range(5)


@helper(lean=True)
def rounding(run: Run) -> float:
    """The change in the cost that may be nothing but rounding."""
    return 1e3 * EPS * abs(run.here.fun) + run.noise


@linked(lean=True)
def measure_noise(run: Run, step: Vector, size: float) -> None:
    """After a short step failed, find out whether rounding is to blame.

    A cost that is a small difference of large terms is far noisier than eps times itself. Over a
    thousandth of the step a smooth cost is a straight line, so second differences are noise.
    """
    if run.here.has_noise or not size <= 1e-4 * reach(run):
        return
    run.here.has_noise = True
    older, old, noise, flat = np.nan, run.here.fun, 0.0, True
    for k in range(1, 5):
        move_probe(run, 2.5e-4 * k, step)
        evaluate(run, run.probe)
        bend = abs(run.probe.fun - 2.0 * old + older)
        noise = bend if bend > noise else noise
        flat &= run.probe.fun == old
        older, old = old, run.probe.fun
    jump = abs(run.trial.fun - run.here.fun)
    if flat and jump < np.inf:  # the cost moves in coarse steps
        noise = jump
    if noise <= max(1e-7 * (run.first_fun - run.here.fun), rounding(run)):
        run.noise = max(run.noise, 8.0 * noise)
    elif size > 0.0:  # so much may be a feature of the cost that even these probes jumped over
        copy(step, run.ambient)
        sound_noise(run, run.ambient)


@linked(lean=True)
def measure_extent(run: Run) -> None:
    space, x = run.space, run.here.x
    if space.euclidean_metric:
        run.extent = length(x)
    else:
        project(space, x, x, run.ambient)
        run.extent = max(norm(space, x, run.ambient), 0.0 if space.is_cone else 1.0)
    run.largest_extent = max(run.largest_extent, run.extent)


@linked(lean=True)
def advance(run: Run, step: float, accepted: bool) -> None:
    """End an iteration that tried a step of this length. If accepted, the trial becomes current."""
    run.nit += 1
    run.step, run.accepted = step, accepted
    if accepted:
        swap(run.here, run.trial)
        measure_extent(run)


@helper(lean=True)
def stumble(run: Run) -> None:
    """End an iteration that found no step, but after which the solver has something else to try."""
    advance(run, reach(run), False)


@linked
def record(run: Run) -> None:
    if run.nit >= len(run.history):
        longer = matrix(run.arena, 2 * run.nit + 32, _COLUMNS)
        copy_rows, written = pointer(run.history, np.int64), pointer(longer, np.int64)
        for i in range(run.history.size):
            written[i] = copy_rows[i]
        run.history = longer
    row = run.history[run.nit]
    row[0], row[1] = shown_fun(run), run.here.grad_norm
    row[2], row[3] = run.step if run.accepted else 0.0, clock() - run.started
    counts = pointer(row, np.int64)
    counts[4], counts[5], counts[6] = run.nfev, run.ngev, run.nhev


@linked(lean=True)
def _resolution(run: Run) -> float:
    """The gradient norm below which a stationary point is within rounding's reach."""
    here, change = run.here, run.nudge
    gradient_change(run, -short_length(run) / here.grad_norm, here.grad, change)
    # A tenth, because across a kink the gradient changes by twice its own size.
    resolution = 0.1 * norm(run.space, here.x, change)
    return resolution if resolution < np.inf else 0.0


@linked(lean=True)
def _needed_here(run: Run) -> float:
    """The resolution, or less if the cost itself could tell finer. Soft directions matter in a
    stiff problem, unless the cost is mere rounding beside its stiffest terms."""
    resolution, size, fun = _resolution(run), reach(run), abs(run.here.fun)
    stiffest = 10.0 * resolution / short_length(run) * size * size
    return resolution if fun <= 10.0 * EPS * stiffest else min(resolution, 1e-7 * fun / size)


@linked(lean=True)
def slope_is_wrong(run: Run, factor: float, direction: Vector) -> bool:
    """Whether the cost, a short step to either side, contradicts the gradient."""
    here = run.here
    move_probe(run, factor, direction)
    evaluate(run, run.probe)
    ahead = run.probe.fun
    move_probe(run, -factor, direction)
    evaluate(run, run.probe)
    promised = 2.0 * inner(run.space, here.x, here.grad, run.nudge)
    error = abs(run.probe.fun - ahead - promised)
    # At a kink the cost rises on both sides, and the gradient is not at fault.
    bend = abs(ahead - 2.0 * here.fun + run.probe.fun)
    is_coarse = ahead == here.fun == run.probe.fun and abs(promised) < 1e-7 * abs(here.fun)
    return not is_coarse and error > 0.25 * abs(promised) + 2.0 * bend + rounding(run)


@linked(lean=True)
def explain_stall(run: Run) -> int:
    here = run.here
    may_be_wrong = has_cost(run) and has_slopes(run) and here.grad_norm > _resolution(run)
    if may_be_wrong and slope_is_wrong(run, 1e-5 * reach(run) / here.grad_norm, here.grad):
        return Status.BAD_GRADIENT.value
    return Status.STALLED.value


@linked(lean=True)
def _judge_stall(run: Run) -> int:
    if run.outlook == ARRIVED or run.outlook == NO_GAIN:
        stationary = True
    else:
        stationary = run.outlook != ELSEWHERE and run.here.grad_norm <= _resolution(run)
    if stationary:
        return Status.ROUNDING.value if run.gtol < 0.0 else Status.STALLED.value
    return Status.STALLED.value if can_survey(run) else explain_stall(run)


@helper(lean=True)
def _has_stalled(run: Run) -> bool:
    here = run.here
    if here.fun < run.best_fun - rounding(run):
        run.best_fun, run.best_grad_norm, run.idle = here.fun, here.grad_norm, 0.0
        return False
    if not run.step > EPS * (run.extent + EPS):
        return True
    if here.grad_norm < (1.0 - 1.5 / max(run.patience, 3.0)) * run.best_grad_norm:
        run.best_grad_norm, run.idle = here.grad_norm, 0.0
    elif run.accepted:
        # A long step may be crossing ground where the cost is too coarse to show progress.
        is_tiny = run.step < 1e-9 * reach(run) and run.gtol < 0.0 and can_survey(run)
        run.idle += 0.1 if run.step > 1e-3 * reach(run) else 3.0 if is_tiny else 1.0
    return run.idle >= run.patience * (1.0 + run.nit / 200.0)  # a slow run has long plateaus


@helper(lean=True)
def _judge(run: Run) -> int:
    here = run.here
    if not (here.grad_norm < np.inf and abs(here.fun) < np.inf):
        return Status.NOT_FINITE.value
    if run.nit == 0:
        run.first_fun = here.fun
        aim_afresh(run)
    if here.grad_norm <= max(run.gtol, 0.0) or run.space.dim == 0:
        return Status.CONVERGED.value
    if run.gtol >= 0.0:
        if here.grad_norm <= 0.1 * EPS * here.egrad_norm:
            return Status.STALLED.value
    elif here.grad_norm <= 4.0 * EPS * here.egrad_norm:
        return Status.ROUNDING.value
    elif run.outlook == ARRIVED:
        return Status.CONVERGED.value
    elif run.outlook == NO_MODEL and here.grad_norm <= run.target:
        needed = _needed_here(run)
        if here.grad_norm <= needed:
            return Status.CONVERGED.value
        run.target = max(0.05 * needed, _REDUCTION * here.grad_norm)
    if run.nit > 0 and not run.expired and _has_stalled(run):
        return _judge_stall(run)
    return Status.RUNNING.value


@helper(lean=True)
def aim_afresh(run: Run) -> None:
    """Take the current point as the start against which progress is judged."""
    here = run.here
    run.target = run.gtol if run.gtol >= 0.0 else _REDUCTION * here.grad_norm
    run.best_fun, run.best_grad_norm, run.idle = here.fun, here.grad_norm, 0.0


@helper(lean=True)
def needed_grad_norm(run: Run) -> float:
    """No inner solve need aim lower than this."""
    return max((0.9 if run.gtol >= 0.0 else 0.05) * run.target, 0.5 * EPS * run.here.egrad_norm)


@helper(lean=True)
def announce(run: Run) -> None:
    """Show the current point to the history and the callback."""
    if run.keeps_history:
        record(run)
    if run.nit > 0 and has(run.problem, CALLBACK):
        answer = invoke(run.problem, CALLBACK, run.here.x, standing(run), None, None, None)
        run.is_asked_to_stop = answer > 0.0


@helper(lean=True)
def is_out_of_bounds(run: Run) -> bool:
    """Whether the run is over, or a limit forbids another iteration. The status says which."""
    if run.status == Status.RUNNING.value:
        poll(run)
        if run.is_asked_to_stop:
            run.status = Status.CALLBACK.value
        elif run.nit >= run.max_iter:
            run.status = Status.MAX_ITER.value
        elif run.expired:
            run.status = Status.MAX_TIME.value
    return run.status != Status.RUNNING.value


@helper(lean=True)
def can_survey(run: Run) -> bool:
    return run.longest_step > 0.0 and run.space.dim > 0


@helper(lean=True)
def is_doubtful(run: Run) -> bool:
    """Whether the run's status needs a survey."""
    if run.status == Status.STALLED.value:
        return can_survey(run)
    if run.status > Status.ROUNDING.value or not can_survey(run):
        return False
    if run.here.grad_norm == 0.0:
        may_be_confined = run.is_derived and run.nit > 0 and run.gtol < 0.0
        is_exact_fit = run.here.fun == 0.0 and run.fit != 0
        return (may_be_confined or not has_slopes(run)) and not is_exact_fit
    return run.gtol < 0.0 and not run.is_trusted


@linked(lean=True)
def finished(run: Run) -> bool:
    """Call before each iteration. If it returns True, the run's status says why."""
    announce(run)
    if run.status == Status.RUNNING.value:
        run.status = _judge(run)
    return is_out_of_bounds(run)
