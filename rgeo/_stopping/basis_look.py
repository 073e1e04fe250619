"""The Newton step by a conjugate basis, the search along its other directions, and BFGS from it."""

import numpy as np

from rgeo._bundle.result import Status
from rgeo._bundle.space import project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of
from rgeo._numerics.vectors import combine, fill, largest
from rgeo._objective.evaluation import has_slopes
from rgeo._run.course import adopt_trial, has_ended
from rgeo._run.random_tangents import draw_signs
from rgeo._run.state import Run
from rgeo._scaling.noise import rounding, set_noise
from rgeo._scaling.thresholds import CLEAR, SAFETY, SLIGHT, VISIBLE
from rgeo._steps.secant import (
    add_direction,
    aim_secant,
    forget,
    learn_step,
    new_secant,
    search_secant,
)
from rgeo._steps.step_length import usual_line
from rgeo._stopping.conjugate_basis import (
    LEVEL_VALLEY,
    LOOSE,
    ConjugateBasis,
    measure_conjugate_basis,
    new_conjugate_basis,
)
from rgeo._stopping.findings import (
    CONTRADICTED,
    MOVED,
    STATIONARY,
    STUCK,
    Verification,
    work_done,
)
from rgeo._stopping.tolerance import excuse_vanished, has_vanished, is_negligible, is_worth_trying
from rgeo._stopping.verification_step import BASIS, end_iteration, follow_downhill, take_newton_step

_TRIAL = 4  # BFGS is judged each time that it has spent this part of what the basis did
_IDLE_STEPS = 3  # without a visible fall, after which BFGS has ended


@helper(lean=True)
def open_basis(run: Run, state: Verification) -> ConjugateBasis:
    if not state.has_basis:
        state.search.basis, state.has_basis = new_conjugate_basis(run), True
    return state.search.basis


@linked(lean=True)
def look_by_basis(run: Run, state: Verification) -> int:
    search, fun, work = state.search, run.here.fun, work_done(run)
    basis, search.source = open_basis(run, state), BASIS
    set_noise(run, 0.0)
    gain = measure_conjugate_basis(run, basis, search.step)
    if run.budget.expired:
        return STUCK
    if basis.is_contradicted:
        return CONTRADICTED
    is_over = is_negligible(run, gain, basis.travel)
    has_moved = is_worth_trying(run, gain, basis.travel) and take_newton_step(
        run, search, gain, True
    )
    excuse_vanished(run, basis.travel, basis.blur)
    is_over |= gain <= VISIBLE * rounding(run)
    loose = _follow_loose(run, state)
    if has_moved or loose == MOVED:
        if fun - run.here.fun > CLEAR * rounding(run) and run.stopping.longest_step == np.inf:
            _go_on_by_secants(run, state, work_done(run) - work, fun - run.here.fun)
        return MOVED
    is_smooth = not basis.has_kink or (state.was_success and has_slopes(run))
    is_smooth &= not basis.has_edge or (state.was_success and run.here.grad_norm > 0.0)
    return (
        STATIONARY
        if ((is_over and loose == STATIONARY) or has_vanished(run)) and is_smooth
        else STUCK
    )


@linked(lean=True)
def _follow_loose(run: Run, state: Verification) -> int:
    """Search along the directions without a convex parabola. Those of a level valley are tried at
    once, as a random sum."""
    search, basis, level = state.search, state.search.basis, state.displacement.start
    has_moved, are_level = False, True
    fill(level, 0.0)
    for k in range(run.space.dim + 1):
        slope, curvature, direction = 0.0, 0.0, level
        if k < run.space.dim:
            slope, curvature, direction = basis.slopes[k], basis.curvatures[k], basis.directions[k]
            if basis.kinds[k] == LEVEL_VALLEY:
                draw_signs(run, basis.couplings[:1])
                combine(1.0, level, basis.couplings[0], direction, level)
            if basis.kinds[k] != LOOSE:
                continue
        if largest(direction) > 0.0 and run.status == Status.RUNNING.value:
            project(run.space, run.here.x, direction, search.step)
            has_moved |= follow_downhill(run, search, slope)
            is_level = abs(slope) <= CLEAR * rounding(run) + SAFETY * abs(curvature)
            are_level &= is_level or not has_slopes(run)
    return MOVED if has_moved else STATIONARY if are_level else STUCK


@linked
def _go_on_by_secants(run: Run, state: Verification, price: int, fall: float) -> None:
    """A basis is dear, and a few evaluations a step keep what it has measured up to date. BFGS goes
    on while it earns its evaluations about as well as the basis, whose step made this fall."""
    if address_of(state.secant) == 0:
        state.secant, state.line = new_secant(run, 0), usual_line(run)
    model, line, basis = state.secant, state.line, state.search.basis
    forget(run, model)
    for k in range(run.space.dim):
        size = max(abs(basis.curvatures[k]), abs(basis.slopes[k]) * (basis.kinds[k] == LOOSE))
        if size > 0.0:
            add_direction(run, model, basis.directions[k], size)
    while model.pairs and not has_ended(run):
        fun = run.here.fun
        is_over = _take_secant_steps(run, state, work_done(run) + price // _TRIAL)
        earned = fun - run.here.fun
        # One that converges earns less and less, but has less and less left to earn.
        if is_over or (_TRIAL * earned < fall and -line.slope > SLIGHT * earned):
            return


@linked(lean=True)
def _take_secant_steps(run: Run, state: Verification, limit: int) -> bool:
    """One iteration, of the steps that this work allows. Returns whether they are at rest."""
    model, line, length, idle, t = state.secant, state.line, 0.0, 0, 1.0
    while t > 0.0 and (work_done(run) < limit or length == 0.0):
        is_aimed = aim_secant(run, line, model)
        is_over = idle >= _IDLE_STEPS or is_negligible(run, -line.slope, state.search.basis.travel)
        is_over |= run.here.grad_norm <= run.stopping.gtol
        t = search_secant(run, line, model) if is_aimed and not is_over else 0.0
        if t > 0.0:
            idle, length = (
                0 if model.last_fall > rounding(run) else idle + 1,
                length + t * line.length,
            )
            adopt_trial(run)
            learn_step(run, line, model, t)
    if length > 0.0:
        end_iteration(run, state.search, length)
    return t == 0.0 or idle > 0
