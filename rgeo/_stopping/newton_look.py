"""The Newton step by conjugate gradients, in the variables' own units, and what it gains."""

import numpy as np

from rgeo._bundle.space import inner
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import EPS
from rgeo._numerics.vectors import copy
from rgeo._objective.evaluation import differentiate, lacks_gradient
from rgeo._run.moves import way_come
from rgeo._run.state import PRECONDITIONER, Run
from rgeo._run.variables import times_squared_scales
from rgeo._scaling.noise import fit_noise, rounding
from rgeo._scaling.preconditioning import is_preconditioned, prefer_scales
from rgeo._scaling.scales import are_even, equilibrate, fit_axes, scaled_curvature
from rgeo._scaling.thresholds import CLEAR, FAINT, SAFETY, VALLEY, VISIBLE
from rgeo._steps.forcing import default_limit
from rgeo._steps.newton_equation import minimize_model
from rgeo._steps.subproblem import Stop
from rgeo._stopping.escapes import follow_curvature
from rgeo._stopping.findings import (
    LEVEL,
    MOVED,
    STATIONARY,
    UNCLEAR,
    UNTESTED,
    Verification,
    is_tested,
)
from rgeo._stopping.tolerance import excuse_vanished, has_vanished, is_negligible, is_worth_trying
from rgeo._stopping.verification_step import PRODUCTS, SCALED_PRODUCTS, take_newton_step

_REDUCTION = 1e-4  # of the residual, at which a Newton step counts as found
_FEW_PRODUCTS = 100  # for a large problem that shows no sign of trouble


@linked(lean=True)
def _solve(run: Run, state: Verification, limit: int) -> None:
    """The Newton equation."""
    here, work, is_rescaled = run.here, state.work, run.scaling.is_rescaled
    work.preconditioned = state.search.scaled_step if is_preconditioned(run) else work.residual
    work.weight, work.reduction = 0.0, _REDUCTION
    target = max(SAFETY * _REDUCTION * here.grad_norm, 0.5 * EPS * here.egrad_norm)
    target = 0.0 if is_rescaled or run.scaling.uses_model else target
    minimize_model(run, work, here.grad, np.inf, target, limit)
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
    return -state.work.model < VALLEY * scaled_curvature(run, state.scales, state.work.step)


@linked(lean=True)
def leads_into_valley(run: Run, state: Verification) -> bool:
    _solve(run, state, default_limit(run.space.dim))
    return _is_in_valley(run, state)


@linked(lean=True)
def polish(run: Run, state: Verification) -> int:
    """Where a displacement has come back, its units serve and no direction is soft."""
    test, work, search = state.displacement, state.work, state.search
    excuse_vanished(run, test.travel, 0.0)
    if run.here.grad_norm == 0.0:
        return STATIONARY
    _solve(run, state, default_limit(run.space.dim))
    gain, search.source = -work.model, PRODUCTS
    copy(work.step, search.step)
    if (
        gain > 0.0
        and is_worth_trying(run, gain, test.travel)
        and take_newton_step(run, search, gain, True)
    ):
        return MOVED
    is_over = is_negligible(run, gain, test.travel) and work.stop == Stop.RESIDUAL.value
    is_over |= has_vanished(run)
    return STATIONARY if is_over or 0.0 < gain <= VISIBLE * rounding(run) else UNCLEAR


@linked(lean=True)
def look_by_products(run: Run, state: Verification, has_rival: bool) -> int:
    """With a rival method at hand, anything but a plain case is left to that."""
    here, scales, work, search = run.here, state.scales, state.work, state.search
    search.source, limit = SCALED_PRODUCTS, default_limit(run.space.dim)
    if lacks_gradient(run):
        fit_axes(run, scales)
        differentiate(run, here)
    if run.scaling.is_rescaled or not are_even(run, scales):
        if has_rival:
            return UNCLEAR
        if not run.scaling.is_rescaled:
            state.left = UNTESTED  # in these units
        equilibrate(run, scales)
    test = state.displacement
    is_level = state.left == LEVEL and is_tested(run, state) and test.is_borne_out
    if here.grad_norm == 0.0 or (is_level and not is_worth_trying(run, test.gain, test.travel)):
        return STATIONARY
    is_brief = state.was_success and not (run.scaling.is_rescaled or search.moves)
    _solve(run, state, min(limit, _FEW_PRODUCTS) if is_brief else limit)
    is_plain = work.stop == Stop.RESIDUAL.value and not _is_in_valley(run, state)
    if has_rival and not (is_plain or (is_level and -work.model <= rounding(run))):
        return UNCLEAR
    return _try_step(run, state, is_level, is_plain or run.scaling.is_rescaled)


@linked(lean=True)
def _try_step(run: Run, state: Verification, is_level: bool, may_polish: bool) -> int:
    """Move by what the Newton equation gave, or say why not."""
    here, work, search, test = run.here, state.work, state.search, state.displacement
    gain, is_solved = -work.model, work.stop == Stop.RESIDUAL.value
    way_come(run, search.step)
    travel = scaled_curvature(run, state.scales, search.step)
    is_over = is_negligible(run, gain, travel)
    if gain > 0.0 and is_worth_trying(run, gain, travel):
        copy(work.step, search.step)
        if gain > rounding(run):
            fit_noise(run, work.step)
        if take_newton_step(run, search, gain, may_polish):
            return MOVED
    is_measured = not run.scaling.is_rescaled and (state.left == UNTESTED or test.is_borne_out)
    for k in range(len(here.x)):  # an idle entry has the others' scale, but blurs nothing
        search.step[k] = EPS * here.x[k] * (is_measured and here.egrad[k] != 0.0)
    excuse_vanished(run, travel, scaled_curvature(run, state.scales, search.step))
    is_over |= has_vanished(run)
    if is_level:  # along such directions the equation holds only rounding
        is_over |= test.gain <= VISIBLE * rounding(run)
    elif work.stop == Stop.NEGATIVE_CURVATURE.value:
        if follow_curvature(run, state):
            return MOVED
        is_over &= abs(inner(run.space, here.x, here.grad, search.step)) <= CLEAR * rounding(run)
    if is_over or (0.0 < gain <= VISIBLE * rounding(run) and (is_solved or state.was_success)):
        return STATIONARY
    return UNCLEAR
