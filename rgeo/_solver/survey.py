"""The search for descent that a solver has missed, which ends every run under the default rule.

A gradient's norm, and so a solver, sees mostly the stiffest directions. The survey finds the Newton
step in the variables' own units. The run succeeds if that step gains nothing. Otherwise the survey
takes it and goes on, whatever the solver was.

A few Hessian products clear most points. Where they do not, a small problem gets a full frame of
conjugate directions, and a large one gets conjugate gradients in rescaled variables. If those lead
into a valley that is too narrow for them, only a frame can end the run with success.
"""

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Status
from rgeo._bundle.space import inner, project
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at
from rgeo._numerics.annotations import EPS
from rgeo._numerics.vectors import combine, copy
from rgeo._solver import stopping
from rgeo._solver.confinement import is_confined
from rgeo._solver.forcing import default_limit
from rgeo._solver.frame import LOOSE, measure_frame, new_frame
from rgeo._solver.objective import (
    differentiate,
    has_hessian,
    has_slopes,
    is_preconditioned,
    lacks_gradient,
)
from rgeo._solver.pursuit import Pursuit, follow, new_pursuit, take_newton_step
from rgeo._solver.random_tangents import draw_tangent
from rgeo._solver.run import PRECONDITIONER, Run
from rgeo._solver.scales import (
    Gauge,
    are_even,
    equilibrate,
    have_drifted,
    new_gauge,
    scaled_bend,
    sound_axes,
)
from rgeo._solver.sounding import sound, sound_noise
from rgeo._solver.steihaug import truncated_cg
from rgeo._solver.stopping import rounding
from rgeo._solver.subproblem import Stop, Subproblem, new_subproblem
from rgeo._solver.variables import times_squared_scales

_CHEAP_FRAME, LARGEST_FRAME = 30, 200  # dimensions
_FRAME_NUMBERS = 4_000_000  # in a larger frame, for a valley that products cannot follow
_REDUCTION = 1e-4  # of the residual, at which a Newton step counts as found
_GLANCE = 100  # Hessian products, for a large problem that shows no sign of trouble
# A residual cannot fall below its part along negative curvature, which is seldom so small.
_ASIDE_REDUCTION, _ASIDE_PRODUCTS = 1e-6, 500

# What a look at the current point came to.
_MOVED, _STATIONARY, _STUCK, _UNCLEAR = range(4)


class Survey(metaclass=Struct):
    gauge: Gauge
    work: Subproblem
    pursuit: Pursuit
    has_frame: bool  # which the pursuit then holds
    was_success: bool  # what the solver thought
    is_confined: bool  # whether a run on automatic derivatives may have kept a symmetry


@linked
def _open(run: Run) -> None:
    survey = new(run.arena, Survey)
    survey.work = new_subproblem(run)
    survey.gauge = new_gauge(run, survey.work)
    survey.pursuit = new_pursuit(run, survey.gauge)
    run.survey = address_of(survey)


@helper(lean=True)
def survey_of(run: Run) -> Survey:
    if run.survey == 0:
        _open(run)
    return at(Survey, run.survey)


@linked(lean=True)
def is_held_back(run: Run) -> bool:
    """Whether a slow run suffers from something that a survey can mend."""
    survey, noise, was_rescaled = survey_of(run), run.noise, run.is_rescaled
    if run.space.dim <= _CHEAP_FRAME and (was_rescaled or run.reviews > 3):
        return True
    can_help = have_drifted(run, survey.gauge)
    if not can_help and _fits_frame(run):
        _solve_newton_equation(run, survey, default_limit(run), _REDUCTION)
        can_help = _is_in_valley(run, survey)
    if not was_rescaled:
        run.scales = run.scales[:0]
    run.noise = noise
    return can_help


@linked(lean=True)
def conclude(run: Run) -> None:
    """Confirm the run's status, or go on from here and set it anew."""
    survey, status, start = survey_of(run), run.status, run.nit
    survey.was_success, survey.pursuit.last_gain = status <= Status.ROUNDING.value, np.inf
    survey.pursuit.moves, run.status, run.difference = 0, Status.RUNNING.value, 0.0
    survey.pursuit.narrowness = np.inf
    outcome, run.is_rescaled, run.scales = _MOVED, False, run.scales[:0]
    while outcome == _MOVED and run.status == Status.RUNNING.value:
        run.noise, outcome = 0.0, _UNCLEAR
        survey.is_confined = run.is_derived and run.gtol < 0.0 and is_confined(run)
        if not _prefers_frame(run, survey):
            outcome = _look_by_products(run, survey)
        if outcome == _UNCLEAR or (outcome == _STATIONARY and _needs_frame(run)):
            outcome = _look_by_frame(run, survey)
        elif outcome == _STATIONARY and survey.is_confined:
            outcome = _look_aside(run, survey)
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
    return run.space.dim <= LARGEST_FRAME


@helper(lean=True)
def _needs_frame(run: Run) -> bool:
    """Differences along the axes lose a valley's slope. A fit gets here only if its own model may
    have missed one. A confined run has seen nothing of some directions."""
    is_small_fit = run.outlook != stopping.NO_MODEL and run.space.dim <= _CHEAP_FRAME
    return is_small_fit or (
        _fits_frame(run) and (survey_of(run).is_confined or not has_slopes(run))
    )


@helper(lean=True)
def _is_too_narrow(run: Run, survey: Survey) -> bool:
    """Whether the run has gone down a valley whose curvature is lost in a product's rounding."""
    # Around a singular minimum valleys narrow as the cost falls to zero, and hide nothing.
    is_vanishing = abs(run.here.fun) < 1e-12 * (run.first_fun - run.here.fun)
    return survey.pursuit.narrowness < (1e-14 if has_hessian(run) or is_vanishing else 1e-8)


@helper(lean=True)
def _prefers_frame(run: Run, survey: Survey) -> bool:
    if _is_too_narrow(run, survey):
        return _fits_frame(run) or run.space.dim * run.space.size <= _FRAME_NUMBERS
    if run.space.dim <= _CHEAP_FRAME:
        return survey.has_frame or _needs_frame(run)
    return survey.has_frame and (survey.pursuit.frame.has_valley or _needs_frame(run))


@linked(lean=True)
def _solve_newton_equation(run: Run, survey: Survey, limit: int, reduction: float) -> None:
    here, work = run.here, survey.work
    work.preconditioned = survey.pursuit.scaled_step if is_preconditioned(run) else work.residual
    work.weight, work.reduction = 0.0, reduction
    target = max(0.1 * reduction * here.grad_norm, 0.5 * EPS * here.egrad_norm)
    target = 0.0 if run.is_rescaled else target
    truncated_cg(run, work, here.grad, np.inf, target, limit)
    if run.is_rescaled and has(run.problem, PRECONDITIONER):
        # The user's is usually the better one, but may know nothing of the units.
        times_squared_scales(run, here.grad, work.preconditioned)
        plain_gain = inner(run.space, here.x, here.grad, work.preconditioned) / survey.gauge.bend
        if -work.model < 1e-3 * plain_gain:
            run.prefers_scales, work.weight = True, 0.0
            truncated_cg(run, work, here.grad, np.inf, target, limit)
            run.prefers_scales = False


@helper(lean=True)
def _is_in_valley(run: Run, survey: Survey) -> bool:
    """Whether the cost bends far less along the Newton step than along its variables alone."""
    return -survey.work.model < 1e-6 * scaled_bend(run, survey.gauge, survey.work.step, np.inf)


@helper(lean=True)
def _is_negligible(run: Run, survey: Survey, gain: float, travel: float) -> bool:
    """A cost that falls to zero could gain digits for ever. So the step is also compared with the
    way that the variables have come, and more kindly once the survey has tried a few."""
    part = min(1e-26 * 1e2**survey.pursuit.moves, 1e-20)
    fall = min(travel, run.first_fun - run.here.fun)
    return run.gtol < 0.0 and gain <= 1e-20 * abs(run.here.fun) + part * max(fall, 0.0)


@helper(lean=True)
def _may_hide_more(run: Run, survey: Survey) -> bool:
    """Rounding in a stiff direction can make up nearly all of a gradient. What the Newton equation
    left of it may then gain far more, along a soft one."""
    has_vanished = _is_negligible(run, survey, abs(run.here.fun), np.inf)
    return -survey.work.model > 1e-10 * rounding(run) and not has_vanished


@linked(lean=True)
def _look_by_products(run: Run, survey: Survey) -> int:
    here, gauge, work, pursuit = run.here, survey.gauge, survey.work, survey.pursuit
    pursuit.is_by_frame = False
    if lacks_gradient(run):
        sound_axes(run, gauge)
        differentiate(run, here)
    if here.grad_norm == 0.0:
        return _STATIONARY
    if run.is_rescaled or not are_even(run, gauge):
        if run.space.dim <= _CHEAP_FRAME:
            return _UNCLEAR
        equilibrate(run, gauge, 2 if run.is_rescaled else 12)
    is_glance = survey.was_success and not (run.is_rescaled or pursuit.moves)
    limit = min(default_limit(run), _GLANCE) if is_glance else default_limit(run)
    _solve_newton_equation(run, survey, limit, _REDUCTION)
    is_plain = work.stop == Stop.RESIDUAL.value and not _is_in_valley(run, survey)
    if _fits_frame(run) and not is_plain:
        return _UNCLEAR
    outcome = _try_step(run, survey, is_glance, is_plain or run.is_rescaled)
    if outcome == _STATIONARY and work.iterations < limit and _may_hide_more(run, survey):
        _solve_newton_equation(run, survey, min(3 * work.iterations + 20, limit), 1e-12)
        if _try_step(run, survey, False, False) == _MOVED:
            return _MOVED
    return _STUCK if outcome == _STATIONARY and _is_too_narrow(run, survey) else outcome


@linked(lean=True)
def _try_step(run: Run, survey: Survey, is_glance: bool, may_polish: bool) -> int:
    """Move by what the Newton equation gave, or say why not."""
    here, gauge, work, pursuit = run.here, survey.gauge, survey.work, survey.pursuit
    gain, is_solved = -work.model, work.stop == Stop.RESIDUAL.value
    combine(1.0, here.x, -1.0, run.origin, pursuit.scaled_step)
    project(run.space, here.x, pursuit.scaled_step, pursuit.step)
    is_over = _is_negligible(run, survey, gain, scaled_bend(run, gauge, pursuit.step, 1.0))
    if not is_over and gain > 0.0:
        copy(work.step, pursuit.step)
        if gain > rounding(run):
            sound_noise(run, work.step)
        if take_newton_step(run, pursuit, gain, may_polish):
            return _MOVED
    if work.stop == Stop.NEGATIVE_CURVATURE.value and not (is_over and is_glance):
        if _follow_curvature(run, survey):
            return _MOVED
        is_over &= abs(inner(run.space, here.x, here.grad, pursuit.step)) <= 1e2 * rounding(run)
    if is_over or (0.0 < gain <= 4.0 * rounding(run) and (is_solved or survey.was_success)):
        return _STATIONARY
    return _UNCLEAR if _fits_frame(run) else _STUCK


@linked(lean=True)
def _look_aside(run: Run, survey: Survey) -> int:
    """Follow any negative curvature that conjugate gradients meet from a random direction."""
    work, pursuit = survey.work, survey.pursuit
    draw_tangent(run, 1.0, pursuit.step)
    work.preconditioned = pursuit.scaled_step if is_preconditioned(run) else work.residual
    work.weight, work.reduction, pursuit.is_by_frame = 0.0, _ASIDE_REDUCTION, False
    truncated_cg(run, work, pursuit.step, np.inf, _ASIDE_REDUCTION, _ASIDE_PRODUCTS)
    if work.stop != Stop.NEGATIVE_CURVATURE.value:
        return _STATIONARY
    return _MOVED if _follow_curvature(run, survey) else _STATIONARY


@helper(lean=True)
def _follow_curvature(run: Run, survey: Survey) -> bool:
    step = survey.pursuit.step
    copy(survey.work.direction, step)
    bend = sound(run, step, 0.0).best.bend
    return follow(run, survey.pursuit, inner(run.space, run.here.x, run.here.grad, step), bend)


@linked(lean=True)
def _look_by_frame(run: Run, survey: Survey) -> int:
    pursuit = survey.pursuit
    if not survey.has_frame:
        pursuit.frame, survey.has_frame = new_frame(run), True
    frame, run.noise, pursuit.is_by_frame = pursuit.frame, 0.0, True
    gain = measure_frame(run, frame, pursuit.step)
    if run.expired:
        return _STUCK
    is_over = _is_negligible(run, survey, gain, frame.travel)
    # A far start excuses no digits of a cost that is not on its way to zero.
    is_levelling = 1e-20 * abs(run.here.fun) < gain < 1e-6 * abs(run.here.fun)
    has_moved = (is_levelling or not is_over) and take_newton_step(run, pursuit, gain, True)
    is_over |= gain <= 4.0 * rounding(run)
    for k in range(run.space.dim):
        slope, bend = frame.slopes[k], frame.bends[k]
        # A start on a saddle is stationary.
        is_worth_trying = abs(slope) > 1e-3 * rounding(run) or (
            run.nit > 0 and (bend < 0.0 or frame.has_valley)
        )
        if frame.kinds[k] == LOOSE and is_worth_trying and run.status == Status.RUNNING.value:
            project(run.space, run.here.x, frame.directions[k], pursuit.step)
            has_moved |= follow(run, pursuit, slope, bend)
            is_over &= not has_slopes(run) or abs(slope) <= 1e2 * rounding(run) + 0.1 * abs(bend)
    if has_moved:
        return _MOVED
    is_smooth = not frame.has_kink or (survey.was_success and has_slopes(run))
    is_smooth &= not frame.has_edge or (survey.was_success and run.here.grad_norm > 0.0)
    return _STATIONARY if is_over and is_smooth else _STUCK
