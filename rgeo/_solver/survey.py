"""The search for descent that a solver has missed, which ends every run under the default rule.

A gradient's norm, and so a solver, sees mostly the stiffest directions. The survey finds the Newton
step in the variables' own units. The run succeeds if that step gains nothing. Otherwise the survey
takes it and goes on, whatever the solver was.

A few Hessian products clear most points. Where they do not, a small problem gets a full frame of
conjugate directions, and a large one gets conjugate gradients in rescaled variables.
"""

import math

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Status
from rgeo._bundle.space import inner, norm, project
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at, swap
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, copy, largest, scale
from rgeo._solver import stopping
from rgeo._solver.forcing import default_limit
from rgeo._solver.frame import (
    LOOSE,
    Frame,
    blur_along,
    measure_frame,
    new_frame,
    noise_of_blur,
    return_to_valley,
)
from rgeo._solver.objective import (
    differentiate,
    evaluate,
    has_slopes,
    is_preconditioned,
    lacks_gradient,
    move,
)
from rgeo._solver.run import PRECONDITIONER, Iterate, Run, new_iterate, vector
from rgeo._solver.scales import (
    Gauge,
    are_even,
    equilibrate,
    have_drifted,
    new_gauge,
    rescale_if_uneven,
    scaled_bend,
    sound_axes,
)
from rgeo._solver.sounding import sound, sound_noise
from rgeo._solver.steihaug import truncated_cg
from rgeo._solver.stopping import advance, rounding
from rgeo._solver.subproblem import Stop, Subproblem, new_subproblem
from rgeo._solver.whitening import review_whitening, start_whitening

_CHEAP_FRAME, _LARGEST_FRAME = 30, 200  # dimensions
_GLANCE = 100  # Hessian products, for a large problem that shows no sign of trouble

# What a look at the current point came to.
_MOVED, _STATIONARY, _STUCK, _UNCLEAR = range(4)


class _Survey(metaclass=Struct):
    gauge: Gauge
    work: Subproblem
    frame: Frame
    has_frame: bool
    is_by_frame: bool  # the present look
    blur: float  # along the step
    reviewed_fun: float
    step: Vector
    scaled_step: Vector
    kept: Iterate  # the best trial so far
    was_success: bool  # what the solver thought
    moves: int
    last_gain: float  # of the last step that was too small for the cost to show


@linked
def _open(run: Run) -> None:
    survey = new(run.arena, _Survey)
    survey.work, survey.kept = new_subproblem(run), new_iterate(run)
    survey.gauge = new_gauge(run, survey.work)
    survey.step, survey.scaled_step = vector(run), vector(run)
    run.survey = address_of(survey)


@helper(lean=True)
def _survey_of(run: Run) -> _Survey:
    if run.survey == 0:
        _open(run)
    return at(_Survey, run.survey)


@linked(lean=True)
def finished(run: Run) -> bool:
    """Call before each iteration. If it returns True, the run's status says why."""
    if stopping.finished(run):
        if stopping.is_doubtful(run):
            conclude(run)
        return True
    review_whitening(run)
    if _is_slow(run) and _may_rescale(run):
        run.reviews += 1
        survey = _survey_of(run)
        fall, survey.reviewed_fun = survey.reviewed_fun - run.here.fun, run.here.fun
        is_spent = run.reviews > 1 and fall <= 1e-20 * (run.first_fun - run.here.fun)
        if is_spent or _is_held_back(run, survey):
            conclude(run)
            return True
    return False


@helper(lean=True)
def _is_slow(run: Run) -> bool:
    """Whether a review is due. Each waits twice as long as the last."""
    is_long = run.nit >= run.patience * (10 << run.reviews)
    return is_long or (run.ngev + run.nhev) >> run.reviews >= 20 * run.space.dim + 600


@linked(lean=True)
def _is_held_back(run: Run, survey: _Survey) -> bool:
    """Whether a slow run suffers from something that a survey can mend."""
    noise, was_rescaled = run.noise, run.is_rescaled
    is_held_back = (was_rescaled and run.space.dim <= _CHEAP_FRAME) or have_drifted(
        run, survey.gauge
    )
    if not is_held_back and _fits_frame(run):
        _solve_newton_equation(run, survey, default_limit(run))
        is_held_back = _is_in_valley(run, survey)
    if not was_rescaled:
        run.scales = run.scales[:0]
    run.noise = noise
    return is_held_back


@helper(lean=True)
def _may_rescale(run: Run) -> bool:
    is_plain = run.outlook == stopping.NO_MODEL and not has(run.problem, PRECONDITIONER)
    return run.gtol < 0.0 and is_plain and stopping.can_survey(run)


@linked(lean=True)
def choose_units(run: Run) -> None:
    """Call before a solver claims its memory. If the variables have very uneven scales at the
    start, these become the run's preconditioner, unless the manifold has one."""
    if run.space.preconditions and not has(run.problem, PRECONDITIONER):
        start_whitening(run)
        return
    if run.space.block_count == 1 and not run.space.euclidean_metric:
        return  # such a metric is made to be free of units
    grad, least = run.here.grad, np.inf
    for k in range(len(grad)):
        least = min(least, abs(grad[k]))
    is_suspect = least < 1e-3 * largest(grad) < np.inf and abs(run.here.fun) < np.inf
    if is_suspect and run.max_iter > 0 and _may_rescale(run):
        survey = _survey_of(run)
        rescale_if_uneven(run, survey.gauge)


@linked(lean=True)
def conclude(run: Run) -> None:
    """Confirm the run's status, or go on from here and set it anew."""
    survey, status, start = _survey_of(run), run.status, run.nit
    survey.was_success, survey.last_gain = status <= Status.ROUNDING.value, np.inf
    survey.moves, run.status, run.difference = 0, Status.RUNNING.value, 0.0
    outcome, run.is_rescaled, run.scales = _MOVED, False, run.scales[:0]
    while outcome == _MOVED and run.status == Status.RUNNING.value:
        run.noise, outcome = 0.0, _UNCLEAR
        if not _prefers_frame(run, survey):
            outcome = _look_by_products(run, survey)
        if outcome == _UNCLEAR or (outcome == _STATIONARY and _needs_frame(run)):
            outcome = _look_by_frame(run, survey)
    run.scales, run.is_rescaled = run.scales[:0], False
    if run.status == Status.RUNNING.value:
        if run.expired:
            run.status = Status.MAX_TIME.value
        elif outcome != _STATIONARY or run.here.grad_norm > run.gtol >= 0.0:
            run.status = stopping.explain_stall(run)
        elif survey.was_success and run.nit == start:
            run.status = status
        else:
            run.status = Status.ROUNDING.value
    if run.keeps_history:
        stopping.record(run)


@helper(lean=True)
def _fits_frame(run: Run) -> bool:
    return run.space.dim <= _LARGEST_FRAME


@helper(lean=True)
def _needs_frame(run: Run) -> bool:
    """Differences along the axes lose a valley's slope. A fit gets here only if its own model may
    have missed one."""
    is_small_fit = run.outlook != stopping.NO_MODEL and run.space.dim <= _CHEAP_FRAME
    return is_small_fit or (_fits_frame(run) and not has_slopes(run))


@helper(lean=True)
def _prefers_frame(run: Run, survey: _Survey) -> bool:
    if run.space.dim <= _CHEAP_FRAME:
        return survey.has_frame or _needs_frame(run)
    return survey.has_frame and (survey.frame.has_valley or _needs_frame(run))


@linked(lean=True)
def _solve_newton_equation(run: Run, survey: _Survey, limit: int) -> None:
    here, work = run.here, survey.work
    work.preconditioned = survey.scaled_step if is_preconditioned(run) else work.residual
    work.weight, work.reduction = 0.0, 1e-4
    target = 0.0 if run.is_rescaled else 1e-5 * here.grad_norm
    truncated_cg(run, work, here.grad, np.inf, target, limit)


@helper(lean=True)
def _is_in_valley(run: Run, survey: _Survey) -> bool:
    """Whether the cost bends far less along the Newton step than along its variables alone."""
    return -survey.work.model < 1e-6 * scaled_bend(run, survey.gauge, survey.work.step, np.inf)


@helper(lean=True)
def _is_negligible(run: Run, survey: _Survey, gain: float, travel: float) -> bool:
    """A cost that falls to zero could gain digits for ever. So the step is also compared with the
    way that the variables have come, and more kindly once the survey has tried a few."""
    part = min(1e-26 * 1e2**survey.moves, 1e-20)
    fall = min(travel, run.first_fun - run.here.fun)
    return run.gtol < 0.0 and gain <= 1e-20 * abs(run.here.fun) + part * max(fall, 0.0)


@linked(lean=True)
def _look_by_products(run: Run, survey: _Survey) -> int:
    here, gauge, work, survey.is_by_frame = run.here, survey.gauge, survey.work, False
    if lacks_gradient(run):
        sound_axes(run, gauge)
        differentiate(run, here)
    if here.grad_norm == 0.0:
        return _STATIONARY
    if run.is_rescaled or not are_even(run, gauge):
        if run.space.dim <= _CHEAP_FRAME:
            return _UNCLEAR
        equilibrate(run, gauge, 2 if run.is_rescaled else 12)
    is_glance = survey.was_success and not (run.is_rescaled or survey.moves)
    limit = min(default_limit(run), _GLANCE) if is_glance else default_limit(run)
    _solve_newton_equation(run, survey, limit)
    gain, is_solved = -work.model, work.stop == Stop.RESIDUAL.value
    is_plain = is_solved and not _is_in_valley(run, survey)
    if _fits_frame(run) and not is_plain:
        return _UNCLEAR

    combine(1.0, here.x, -1.0, run.origin, survey.scaled_step)
    project(run.space, here.x, survey.scaled_step, survey.step)
    is_over = _is_negligible(run, survey, gain, scaled_bend(run, gauge, survey.step, 1.0))
    if not is_over and gain > 0.0:
        copy(work.step, survey.step)
        if gain > rounding(run):
            sound_noise(run, work.step)
        may_polish = is_plain or run.is_rescaled
        if _take_newton_step(run, survey, gain, may_polish):
            return _MOVED
    if work.stop == Stop.NEGATIVE_CURVATURE.value and not (is_over and is_glance):
        copy(work.direction, survey.step)
        bend = sound(run, survey.step, 0.0).best.bend
        slope = inner(run.space, here.x, here.grad, survey.step)
        if _follow(run, survey, slope, bend):
            return _MOVED
        is_over &= abs(slope) <= 1e2 * rounding(run)
    if is_over or (0.0 < gain <= 4.0 * rounding(run) and (is_solved or survey.was_success)):
        return _STATIONARY
    return _UNCLEAR if _fits_frame(run) else _STUCK


@linked(lean=True)
def _look_by_frame(run: Run, survey: _Survey) -> int:
    if not survey.has_frame:
        survey.frame, survey.has_frame = new_frame(run), True
    frame, run.noise, survey.is_by_frame = survey.frame, 0.0, True
    gain = measure_frame(run, frame, survey.step)
    if run.expired:
        return _STUCK
    is_over = _is_negligible(run, survey, gain, frame.travel)
    has_moved = not is_over and _take_newton_step(run, survey, gain, True)
    is_over |= gain <= 4.0 * rounding(run)
    for k in range(run.space.dim):
        slope, bend = frame.slopes[k], frame.bends[k]
        # A start on a saddle is stationary.
        is_worth_trying = abs(slope) > 1e-3 * rounding(run) or (
            run.nit > 0 and (bend < 0.0 or frame.has_valley)
        )
        if frame.kinds[k] == LOOSE and is_worth_trying and run.status == Status.RUNNING.value:
            project(run.space, run.here.x, frame.directions[k], survey.step)
            has_moved |= _follow(run, survey, slope, bend)
            is_over &= not has_slopes(run) or abs(slope) <= 1e2 * rounding(run) + 0.1 * abs(bend)
    if has_moved:
        return _MOVED
    is_smooth = not frame.has_kink or (survey.was_success and has_slopes(run))
    is_smooth &= survey.was_success or not frame.has_edge
    return _STATIONARY if is_over and is_smooth else _STUCK


@linked(lean=True)
def _fall_at(run: Run, survey: _Survey, t: float) -> float:
    """The fall in the cost over t steps, or NaN. It leaves that point in the trial."""
    scale(t, survey.step, survey.scaled_step)
    move(run, survey.scaled_step, run.trial)
    if not largest(run.trial.x) < np.inf:
        return np.nan
    evaluate(run, run.trial)
    if survey.is_by_frame and survey.frame.has_valley and run.trial.fun < np.inf:
        return_to_valley(run, survey.frame, rounding(run))
    return run.here.fun - run.trial.fun - noise_of_blur(run, t * survey.blur)


@helper(lean=True)
def _blur(run: Run, survey: _Survey) -> float:
    if survey.is_by_frame:
        return blur_along(run, survey.frame, survey.step)
    return 8.0 * EPS * math.sqrt(scaled_bend(run, survey.gauge, survey.step, np.inf))


@helper(lean=True)
def _longest(run: Run, survey: _Survey) -> float:
    return min(run.longest_step, 1e150) / norm(run.space, run.here.x, survey.step)


@linked(lean=True)
def _take_newton_step(run: Run, survey: _Survey, gain: float, may_polish: bool) -> bool:
    t, survey.blur = min(1.0, _longest(run, survey)), _blur(run, survey)
    if gain > 4.0 * rounding(run):
        return _search(run, survey, t, 2.0 * gain, True)
    # The cost cannot judge so small a step. Such steps go on while each is far less than the last.
    if not (may_polish and run.nit > 0 and 0.0 < gain < 0.1 * survey.last_gain):
        return False
    survey.last_gain = gain
    return _fall_at(run, survey, t) >= -rounding(run) and _accept(run, survey, t)


@linked(lean=True)
def _follow(run: Run, survey: _Survey, slope: float, bend: float) -> bool:
    """Search downhill along a direction that has no parabola to say how far."""
    scale(-1.0 if slope > 0.0 else 1.0, survey.step, survey.step)
    t, survey.blur = min(1.0, _longest(run, survey)), _blur(run, survey)
    if _search(run, survey, t, abs(slope), False):
        return True
    scale(-1.0, survey.step, survey.step)  # the slope may have been noise
    return abs(slope) <= rounding(run) and _search(run, survey, t, abs(slope), False)


@linked(lean=True)
def _search(run: Run, survey: _Survey, t: float, slope: float, is_newton: bool) -> bool:
    """Move by the best multiple of the step that is found, if it lowers the cost visibly."""
    noise, longest = rounding(run), _longest(run, survey)
    fall = _fall_at(run, survey, t)
    if fall >= (1e-2 * t * slope if is_newton else -noise):
        for _ in range(0 if is_newton and fall < 0.55 * slope else 30):
            further = min((2.0 if is_newton else 4.0) * t, longest)
            swap(run.trial, survey.kept)
            next_fall = _fall_at(run, survey, further)
            if not (next_fall >= fall - (noise if fall <= noise else 0.0) and further > t):
                # The top of the parabola through the last two falls and the start
                bend = (fall / t - next_fall / further) / (further - t)
                further = 0.5 * (fall / t / bend + t)
                if not (fall > noise and _fall_at(run, survey, further) > fall):
                    swap(run.trial, survey.kept)
                else:
                    t = further
                break
            t, fall = further, next_fall
    else:
        for _ in range(60):
            t *= 0.3
            if t * slope <= 0.1 * noise or run.expired:
                return False
            fall = _fall_at(run, survey, t)
            if fall >= 1e-2 * t * slope:
                break
    if fall > noise:
        survey.last_gain = np.inf
    return fall > noise and _accept(run, survey, t)


@linked(lean=True)
def _accept(run: Run, survey: _Survey, t: float) -> bool:
    """End an iteration at the trial point, unless the run's limits forbid that."""
    if stopping.is_out_of_bounds(run):
        return True
    differentiate(run, run.trial)
    if not run.trial.grad_norm < np.inf:
        return False
    advance(run, t * norm(run.space, run.here.x, survey.step), True)
    survey.moves += 1
    stopping.announce(run)
    if run.here.grad_norm <= run.gtol:
        run.status = Status.CONVERGED.value
    return True
