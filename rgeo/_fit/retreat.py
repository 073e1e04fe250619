"""How a fit draws back from a plateau, an edge of the residual, or a corner of its box."""

import numpy as np

from rgeo._bundle.result import Status
from rgeo._fit.box import JUDGED, new_box
from rgeo._fit.fences import Fences, fence, fence_edge
from rgeo._fit.influence import has_receded, is_thrown
from rgeo._fit.linear_solvers import has_whole_factor, outdoes_verification, start_afresh
from rgeo._fit.method import Method, has_clipped, is_boxed, release_fences
from rgeo._fit.model import has_misfit, linearize, misfit, weigh
from rgeo._fit.plateau import are_forgotten, find_lost, list_suspects
from rgeo._fit.ridges import has_lost_rank, visit
from rgeo._native.jit import helper, linked
from rgeo._native.memory import swap
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import copy, fill, scale
from rgeo._residuals.residual import transposed_times
from rgeo._run.bounds import is_on_bound
from rgeo._run.course import measure_extent, note_step, set_status
from rgeo._run.history import record_row
from rgeo._run.state import Run, reach, vector
from rgeo._scaling.noise import rounding
from rgeo._scaling.parabola_fit import change_at
from rgeo._scaling.thresholds import CLEAR, COARSE, MARGIN, SAFETY, VALLEY
from rgeo._stopping.corners import find_way_in
from rgeo._stopping.model_verdict import ELSEWHERE, UNSURE, report_verdict
from rgeo._stopping.rule import resume

RETREATS = 3
_SLOW, _FIRST_LOOK = 1e-5, 15  # a gain beside the cost, and an iteration


@linked
def _fences(run: Run, method: Method) -> Fences:
    if not is_boxed(method):
        method.box = new_box(run, method.model)
    return method.box.fences


@linked(lean=True)
def take_back(run: Run, method: Method) -> None:
    """Undo the last step, and fence the variables that it has thrown."""
    model, fences, is_fenced = method.model, _fences(run, method), False
    for k in range(run.space.size):
        if is_thrown(run, model, method.influence, k):
            is_fenced |= fence(fences, k, run.here.x[k] - run.trial.x[k], 0.5)
    if not is_fenced:
        method.radius = 0.25 * model.size
    swap(run.here, run.trial)
    measure_extent(run)
    note_step(run, run.path.step, False, 0)
    linearize(run, model)


@linked(lean=True)
def is_at_edge(run: Run, method: Method, part: float) -> bool:
    """Call when this part of the step proposed is too long. A smooth cost nears its model as steps
    shorten. If it does not, while the run moves on, the variables to blame are fenced."""
    line, here = method.line, run.here
    if method.stepper.is_damped:
        excess = run.trial.fun - here.fun + method.model.fall
    else:
        excess = change_at(run, part, line.direction) - part * (1.0 - 0.5 * part) * line.slope
    excess, size = excess if excess < np.inf else np.inf, part * line.length
    is_abrupt = 0.5 * method.failed_excess <= excess <= MARGIN * method.failed_excess
    is_abrupt &= excess > CLEAR * rounding(run)
    if not is_abrupt or (excess < np.inf and size > method.failed_length):
        method.failed_length, method.failed_excess, method.failed_fun = size, excess, here.fun
    is_shorter = size < SAFETY * method.failed_length or excess == np.inf
    if not (is_abrupt and is_shorter and (here.fun < method.failed_fun or has_clipped(method))):
        return False
    method.failed_fun = here.fun
    scale(part, line.direction, line.step)
    method.is_stale = fence_edge(run, method.model, _fences(run, method), line.step, excess)
    return method.is_stale


@helper(lean=True)
def is_drifting(run: Run, method: Method) -> bool:
    """A variable may take hundreds of steps to run off. So a run that gains little, though its
    model's minimum lies elsewhere, looks for a plateau each time that its length has doubled."""
    is_slow = method.gain < _SLOW * run.here.fun and run.stopping.verdict in (UNSURE, ELSEWHERE)
    may_retreat = run.status == Status.RUNNING.value and method.retreats < RETREATS
    is_due = (
        is_slow
        and may_retreat
        and 2 * method.last_look + _FIRST_LOOK < run.nit < run.request.max_iter
    )
    if is_due:
        method.last_look = run.nit
    return is_due


@linked(lean=True)
def begin_afresh(run: Run, method: Method) -> None:
    """After a move that was no step, forget what earlier points have taught."""
    fill(method.influence.peak, 0.0)
    start_afresh(method.stepper)
    method.radius = method.least_promise = method.gain = np.inf
    method.is_fresh = method.is_stale = True
    report_verdict(run, ELSEWHERE, False)


@helper(lean=True)
def _is_any_lost(run: Run, method: Method, suspects: int, may_recede: bool) -> bool:
    """Alone, or together with others."""
    stepper, influence = method.stepper, method.influence
    if suspects:
        method.is_stale = True
        if find_lost(run, stepper, influence, suspects, method.retreats < RETREATS):
            return True
    if run.stopping.is_trusted or run.status == Status.RUNNING.value or not has_misfit(run):
        return False
    if (may_recede and method.model.ftol > 0.0) or not has_whole_factor(stepper):
        return False
    method.is_stale = True
    release_fences(run, method)
    return has_lost_rank(run, stepper, influence, may_recede)


@linked
def leave_plateau(run: Run, method: Method) -> bool:
    """Returns whether a variable is lost. If so the run goes on, with it put back and fenced, or
    after a few such tries has stalled."""
    influence = method.influence
    # The points of a bundle recede along ridges, and may: one try is all that it is worth.
    is_last = method.retreats > 0 or run.status == Status.RUNNING.value
    may_recede = outdoes_verification(run, method.stepper) and (
        method.model.ftol > 0.0 or (is_last and has_receded(run, method.model, influence))
    )
    count = list_suspects(run, method.model, influence, may_recede)
    if count and are_forgotten(run, method.model, influence, count):
        set_status(run, Status.BAD_GRADIENT.value)
        return True
    if not _is_any_lost(run, method, count, may_recede):
        return False
    if method.retreats == 0:
        method.best, method.best_fun = vector(run), np.inf
    if run.here.fun < method.best_fun:
        method.best_fun = run.here.fun
        copy(run.here.x, method.best)
    method.retreats += 1
    set_status(run, Status.STALLED.value)
    fences, x, back = _fences(run, method), run.here.x, influence.back
    if method.retreats > RETREATS or run.nit >= run.request.max_iter:
        return True
    for k in range(len(x)):
        if back[k] != x[k]:
            size = min(abs(x[k] - back[k]), abs(back[k]) or np.inf)
            fence(fences, k, size, SAFETY**method.retreats)
            fence(fences, k, -size, SAFETY**method.retreats)
    _go_on_from(run, method, back)
    return True


@linked(lean=True)
def _go_on_from(run: Run, method: Method, x: Vector) -> None:
    if visit(run, x):
        measure_extent(run)
        note_step(run, reach(run), True, 1)
        begin_afresh(run, method)
        resume(run)


@linked
def leave_corner(run: Run, method: Method) -> bool:
    """Returns whether there is a way down into the box. If so the run goes on there."""
    model, resting, is_any = method.model, method.influence.back, False
    for k in range(len(resting)):
        is_any |= is_on_bound(run, k)
    if not (is_any and has_misfit(run)):
        return False
    linearize(run, model)
    copy(model.side, model.image)
    weigh(model, model.image)
    transposed_times(run, model.image, resting)  # the gradient lacks the slopes that bounds hold
    for k in range(len(resting)):
        is_level = abs(resting[k]) <= COARSE * model.norms[k] * misfit(run)
        resting[k] = is_level * method.influence.are_free[k]
    if not find_way_in(run, resting, model.tangent):
        return False
    set_status(run, Status.MAX_ITER.value)
    if run.nit < run.request.max_iter:
        _go_on_from(run, method, run.probe.x)
    return True


@linked(lean=True)
def return_to_best(run: Run, method: Method) -> None:
    """A run that ends above a plateau that it has left has failed."""
    slack = max(method.model.ftol, VALLEY) * method.best_fun + CLEAR * rounding(run)
    if run.here.fun > method.best_fun + slack and visit(run, method.best):
        set_status(run, Status.STALLED.value if run.status in JUDGED else run.status)
        if run.request.keeps_history:
            record_row(run)
