"""The search for descent that a solver has missed, which ends every run under the default rule.

A gradient's norm, and so a solver, sees mostly the stiffest directions. Verification finds the
Newton step in the variables' own units. The run succeeds if that step gains nothing. Otherwise
verification takes it and goes on, whatever the solver was.

A few Hessian products clear most points. Where they do not, a small problem gets a full basis of
conjugate directions, and a large one gets conjugate gradients in rescaled variables. If those lead
into a valley that is too narrow for them, only a basis can end the run with success.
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
from rgeo._objective.evaluation import differentiate, has_slopes, lacks_gradient
from rgeo._objective.second_derivatives import has_hessian, set_difference_length
from rgeo._run.course import set_status
from rgeo._run.history import record_row
from rgeo._run.random_tangents import draw_tangent
from rgeo._run.state import PRECONDITIONER, Run
from rgeo._run.variables import times_squared_scales
from rgeo._scaling.noise import fit_noise, rounding, set_noise
from rgeo._scaling.parabola_fit import fit_parabola
from rgeo._scaling.preconditioning import is_preconditioned, prefer_scales, use_scales
from rgeo._scaling.scales import (
    FULL_SWEEPS,
    Scales,
    are_even,
    equilibrate,
    fit_axes,
    have_drifted,
    new_scales,
    scaled_curvature,
)
from rgeo._scaling.thresholds import CLEAR, FAINT, NEGLIGIBLE, SAFETY, VALLEY, VANISHED, VISIBLE
from rgeo._steps.forcing import default_limit
from rgeo._steps.newton_equation import minimize_model, new_newton_equation
from rgeo._steps.subproblem import Stop, Subproblem
from rgeo._stopping.confinement import is_confined
from rgeo._stopping.conjugate_basis import LOOSE, measure_conjugate_basis, new_conjugate_basis
from rgeo._stopping.model_verdict import NO_MODEL
from rgeo._stopping.stalls import explain_stall
from rgeo._stopping.verification_step import Search, follow_downhill, new_search, take_newton_step

# Dimensions up to which a basis is as cheap as products, and up to which it is affordable
_CHEAP_BASIS, LARGEST_BASIS = 30, 200
_BASIS_NUMBERS = 4_000_000  # in a larger basis, for a valley that products cannot follow
_REDUCTION = 1e-4  # of the residual, at which a Newton step counts as found
_FEW_PRODUCTS = 100  # for a large problem that shows no sign of trouble
_RETRY_FACTOR, _RETRY_PRODUCTS = 3, 20  # for three times the digits, and a few to spare
# A residual cannot fall below its part along negative curvature, which is seldom so small.
_ASIDE_REDUCTION, _ASIDE_PRODUCTS = 1e-6, 500
_MOST_REVIEWS = 3  # after which a small run has cost more than a basis would
# The least curvature, beside the variables' own, that an exact and a differenced product show
_NARROW, _NARROW_DIFFERENCED = 1e-14, 1e-8
_FIRST_NEGLIGIBLE = 1e-26  # of the fall so far: thirteen digits of the way that x has come
_NO_GAIN = 1e-10  # of the rounding: below it even the softest direction hides nothing

# What a look at the current point came to.
_MOVED, _STATIONARY, _STUCK, _UNCLEAR = range(4)


class Verification(metaclass=Struct):
    scales: Scales
    work: Subproblem
    search: Search
    has_basis: bool  # which the search then holds
    was_success: bool  # what the solver thought
    is_confined: bool  # whether a run on automatic derivatives may have kept a symmetry


@linked(lean=True)
def verify(run: Run) -> None:
    """Confirm the run's status, or go on from here and set it anew."""
    state, status, start, gtol = verification_of(run), run.status, run.nit, run.stopping.gtol
    state.was_success, outcome = status <= Status.ROUNDING.value, _MOVED
    state.search.moves, state.search.last_gain, state.search.narrowness = 0, np.inf, np.inf
    set_status(run, Status.RUNNING.value)
    set_difference_length(run, 0.0)
    use_scales(run, state.scales.sizes[:0])
    while outcome == _MOVED and run.status == Status.RUNNING.value:
        set_noise(run, 0.0)
        state.is_confined = run.objective.is_derived and gtol < 0.0 and is_confined(run)
        outcome = _UNCLEAR if _prefers_basis(run, state) else _look_by_products(run, state)
        if outcome == _UNCLEAR or (outcome == _STATIONARY and _needs_basis(run, state)):
            outcome = _look_by_basis(run, state)
        elif outcome == _STATIONARY and state.is_confined:
            outcome = _look_aside(run, state)
    use_scales(run, state.scales.sizes[:0])
    if run.status == Status.RUNNING.value:
        if run.budget.expired:
            status = Status.MAX_TIME.value
        elif outcome != _STATIONARY or run.here.grad_norm > gtol >= 0.0:
            status = explain_stall(run)
        elif not (state.was_success and run.nit == start):
            status = Status.ROUNDING.value
        set_status(run, status)
    if run.request.keeps_history:
        record_row(run)


@linked
def _open(run: Run) -> None:
    state, work = new(run.arena, Verification), new_newton_equation(run)
    room = work.direction, work.product, work.residual, work.upper.step, work.lower.step
    state.work, state.scales = work, new_scales(run, room)
    state.search, run.stopping.verification = new_search(run, state.scales), address_of(state)


@helper(lean=True)
def verification_of(run: Run) -> Verification:
    if run.stopping.verification == 0:
        _open(run)
    return at(Verification, run.stopping.verification)


@linked(lean=True)
def is_held_back(run: Run) -> bool:
    """Whether a slow run suffers from something that verification can mend."""
    state, noise, was_rescaled = verification_of(run), run.scaling.noise, run.scaling.is_rescaled
    if run.space.dim <= _CHEAP_BASIS and (was_rescaled or run.stopping.reviews > _MOST_REVIEWS):
        return True
    can_help = have_drifted(run, state.scales)
    if not can_help and _fits_basis(run):
        _solve(run, state, default_limit(run.space.dim), _REDUCTION)
        can_help = _is_in_valley(run, state)
    if not was_rescaled:
        use_scales(run, state.scales.sizes[:0])
    set_noise(run, noise)
    return can_help


@helper(lean=True)
def _fits_basis(run: Run) -> bool:
    return run.space.dim <= LARGEST_BASIS


@helper(lean=True)
def _needs_basis(run: Run, state: Verification) -> bool:
    """Differences along the axes lose a valley's slope. A fit gets here only if its own model may
    have missed one. A confined run has seen nothing of some directions."""
    is_small_fit = run.stopping.verdict != NO_MODEL and run.space.dim <= _CHEAP_BASIS
    return is_small_fit or (_fits_basis(run) and (state.is_confined or not has_slopes(run)))


@helper(lean=True)
def _is_too_narrow(run: Run, state: Verification) -> bool:
    """Whether the run has gone down a valley whose curvature is lost in a product's rounding."""
    # Around a singular minimum valleys narrow as the cost falls to zero, and hide nothing.
    is_vanishing = abs(run.here.fun) < VANISHED * (run.path.first_fun - run.here.fun)
    least = _NARROW if has_hessian(run) or is_vanishing else _NARROW_DIFFERENCED
    return state.search.narrowness < least


@helper(lean=True)
def _prefers_basis(run: Run, state: Verification) -> bool:
    if _is_too_narrow(run, state):
        return _fits_basis(run) or run.space.dim * run.space.size <= _BASIS_NUMBERS
    if run.space.dim <= _CHEAP_BASIS:
        return state.has_basis or _needs_basis(run, state)
    return state.has_basis and (state.search.basis.has_valley or _needs_basis(run, state))


@linked(lean=True)
def _solve(run: Run, state: Verification, limit: int, reduction: float) -> None:
    """The Newton equation."""
    here, work, is_rescaled = run.here, state.work, run.scaling.is_rescaled
    work.preconditioned = state.search.scaled_step if is_preconditioned(run) else work.residual
    work.weight, work.reduction = 0.0, reduction
    target = max(SAFETY * reduction * here.grad_norm, 0.5 * EPS * here.egrad_norm)
    minimize_model(run, work, here.grad, np.inf, 0.0 if is_rescaled else target, limit)
    if is_rescaled and has(run.objective.problem, PRECONDITIONER):
        # The user's is usually the better one, but may know nothing of the units.
        times_squared_scales(run, here.grad, work.preconditioned)
        gain = inner(run.space, here.x, here.grad, work.preconditioned) / state.scales.curvature
        if -work.model < FAINT * gain:
            prefer_scales(run, True)
            work.weight = 0.0
            minimize_model(run, work, here.grad, np.inf, 0.0, limit)
            prefer_scales(run, False)


@helper(lean=True)
def _is_in_valley(run: Run, state: Verification) -> bool:
    """Whether the cost curves far less along the Newton step than along its variables alone."""
    return -state.work.model < VALLEY * scaled_curvature(run, state.scales, state.work.step, np.inf)


@helper(lean=True)
def _is_negligible(run: Run, state: Verification, gain: float, travel: float) -> bool:
    """A cost that falls to zero could gain digits for ever. So the step is also compared with the
    way that the variables have come, and by a digit more kindly after each move."""
    part = min(_FIRST_NEGLIGIBLE * CLEAR**state.search.moves, NEGLIGIBLE)
    fall = max(min(travel, run.path.first_fun - run.here.fun), 0.0)
    return run.stopping.gtol < 0.0 and gain <= NEGLIGIBLE * abs(run.here.fun) + part * fall


@helper(lean=True)
def _may_hide_more(run: Run, state: Verification) -> bool:
    """Rounding in a stiff direction can make up nearly all of a gradient. What the Newton equation
    left of it may then gain far more, along a soft one."""
    has_vanished = _is_negligible(run, state, abs(run.here.fun), np.inf)
    return -state.work.model > _NO_GAIN * rounding(run) and not has_vanished


@linked(lean=True)
def _look_by_products(run: Run, state: Verification) -> int:
    here, scales, work, search = run.here, state.scales, state.work, state.search
    search.is_by_basis, limit = False, default_limit(run.space.dim)
    if lacks_gradient(run):
        fit_axes(run, scales)
        differentiate(run, here)
    if here.grad_norm == 0.0:
        return _STATIONARY
    if run.scaling.is_rescaled or not are_even(run, scales):
        if run.space.dim <= _CHEAP_BASIS:
            return _UNCLEAR
        equilibrate(run, scales, 2 if run.scaling.is_rescaled else FULL_SWEEPS)
    is_brief = state.was_success and not (run.scaling.is_rescaled or search.moves)
    limit = min(limit, _FEW_PRODUCTS) if is_brief else limit
    _solve(run, state, limit, _REDUCTION)
    is_plain = work.stop == Stop.RESIDUAL.value and not _is_in_valley(run, state)
    if _fits_basis(run) and not is_plain:
        return _UNCLEAR
    outcome = _try_step(run, state, is_brief, is_plain or run.scaling.is_rescaled)
    if outcome == _STATIONARY and work.iterations < limit and _may_hide_more(run, state):
        _solve(run, state, min(_RETRY_FACTOR * work.iterations + _RETRY_PRODUCTS, limit), VANISHED)
        if _try_step(run, state, False, False) == _MOVED:
            return _MOVED
    return _STUCK if outcome == _STATIONARY and _is_too_narrow(run, state) else outcome


@linked(lean=True)
def _try_step(run: Run, state: Verification, is_brief: bool, may_polish: bool) -> int:
    """Move by what the Newton equation gave, or say why not."""
    here, work, search = run.here, state.work, state.search
    gain, is_solved = -work.model, work.stop == Stop.RESIDUAL.value
    combine(1.0, here.x, -1.0, run.path.origin, search.scaled_step)
    project(run.space, here.x, search.scaled_step, search.step)
    travel = scaled_curvature(run, state.scales, search.step, 1.0)
    is_over = _is_negligible(run, state, gain, travel)
    if not is_over and gain > 0.0:
        copy(work.step, search.step)
        if gain > rounding(run):
            fit_noise(run, work.step)
        if take_newton_step(run, search, gain, may_polish):
            return _MOVED
    if work.stop == Stop.NEGATIVE_CURVATURE.value and not (is_over and is_brief):
        if _follow_curvature(run, state):
            return _MOVED
        is_over &= abs(inner(run.space, here.x, here.grad, search.step)) <= CLEAR * rounding(run)
    if is_over or (0.0 < gain <= VISIBLE * rounding(run) and (is_solved or state.was_success)):
        return _STATIONARY
    return _UNCLEAR if _fits_basis(run) else _STUCK


@linked(lean=True)
def _look_aside(run: Run, state: Verification) -> int:
    """Follow any negative curvature that conjugate gradients meet from a random direction."""
    work, search = state.work, state.search
    draw_tangent(run, 1.0, search.step)
    work.preconditioned = search.scaled_step if is_preconditioned(run) else work.residual
    work.weight, work.reduction, search.is_by_basis = 0.0, _ASIDE_REDUCTION, False
    minimize_model(run, work, search.step, np.inf, _ASIDE_REDUCTION, _ASIDE_PRODUCTS)
    if work.stop != Stop.NEGATIVE_CURVATURE.value:
        return _STATIONARY
    return _MOVED if _follow_curvature(run, state) else _STATIONARY


@helper(lean=True)
def _follow_curvature(run: Run, state: Verification) -> bool:
    step = state.search.step
    copy(state.work.direction, step)
    fit_parabola(run, step, 0.0)  # for the step's length
    return follow_downhill(run, state.search, inner(run.space, run.here.x, run.here.grad, step))


@linked(lean=True)
def _look_by_basis(run: Run, state: Verification) -> int:
    search = state.search
    if not state.has_basis:
        search.basis, state.has_basis = new_conjugate_basis(run), True
    basis, search.is_by_basis = search.basis, True
    set_noise(run, 0.0)
    gain = measure_conjugate_basis(run, basis, search.step)
    if run.budget.expired:
        return _STUCK
    is_over = _is_negligible(run, state, gain, basis.travel)
    # A far start excuses no digits of a cost that is not on its way to zero.
    is_levelling = NEGLIGIBLE * abs(run.here.fun) < gain < VALLEY * abs(run.here.fun)
    has_moved = (is_levelling or not is_over) and take_newton_step(run, search, gain, True)
    is_over |= gain <= VISIBLE * rounding(run)
    for k in range(run.space.dim):
        slope, curvature = basis.slopes[k], basis.curvatures[k]
        # A start on a saddle is stationary.
        may_fall = run.nit > 0 and (curvature < 0.0 or basis.has_valley)
        is_worth_trying = abs(slope) > FAINT * rounding(run) or may_fall
        if basis.kinds[k] == LOOSE and is_worth_trying and run.status == Status.RUNNING.value:
            project(run.space, run.here.x, basis.directions[k], search.step)
            has_moved |= follow_downhill(run, search, slope)
            is_level = abs(slope) <= CLEAR * rounding(run) + SAFETY * abs(curvature)
            is_over &= is_level or not has_slopes(run)
    if has_moved:
        return _MOVED
    is_smooth = not basis.has_kink or (state.was_success and has_slopes(run))
    is_smooth &= not basis.has_edge or (state.was_success and run.here.grad_norm > 0.0)
    return _STATIONARY if is_over and is_smooth else _STUCK
