"""How verification moves along a direction that it has found."""

import math

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Status
from rgeo._bundle.space import norm
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, swap
from rgeo._numerics.annotations import Pair, Vector
from rgeo._numerics.vectors import largest, scale
from rgeo._objective.evaluation import differentiate, evaluate
from rgeo._run.course import adopt_trial, has_ended, note_step, set_status
from rgeo._run.history import announce
from rgeo._run.moves import move
from rgeo._run.state import Iterate, Run, new_iterate, vector
from rgeo._scaling.noise import rounding
from rgeo._scaling.scales import Scales, scaled_curvature
from rgeo._scaling.thresholds import FAINT, HUGE, SAFETY, SLIGHT, VISIBLE
from rgeo._stopping.conjugate_basis import (
    LEAST_STEP,
    ConjugateBasis,
    noise_of_rounding,
    return_to_valley,
    rounding_error_along,
)

# A parabola falls by half of its slope at its minimum. A greater fall is worth a longer step.
_BEYOND_PARABOLA = 0.55
_GROW, _SHRINK = 4.0, 0.3
_MOST_TRIALS = 60  # in which such factors cross the whole range of useful steps
_MOST_HALVINGS = 16  # of the logarithm of a step, in which that range narrows to a few per cent

# A direction is from the basis, or from Hessian products with or without the variables' scales.
BASIS, SCALED_PRODUCTS, PRODUCTS = range(3)


class Search(metaclass=Struct):
    scales: Scales
    basis: ConjugateBasis
    source: int  # of the direction
    step: Vector
    scaled_step: Vector
    rounding_error: float  # along the step
    kept: Iterate  # the best trial so far, once there is a need for it
    moves: int
    last_gain: float  # of the last step that was too small for the cost to show
    narrowness: float  # the least fall of any step, beside the curvatures of its variables alone


@helper
def new_search(run: Run, scales: Scales) -> Search:
    search = new(run.arena, Search)
    search.scales, search.step, search.scaled_step = scales, vector(run), vector(run)
    return search


@linked(lean=True)
def take_newton_step(run: Run, search: Search, gain: float, may_polish: bool) -> bool:
    t, search.rounding_error = min(1.0, _longest(run, search)), _rounding_error(run, search)
    if gain > VISIBLE * rounding(run):
        return _search(run, search, t, 2.0 * gain, True)
    # The cost cannot judge so small a step. Such steps go on while each is far less than the last.
    if not (may_polish and run.nit > 0 and 0.0 < gain < SAFETY * search.last_gain):
        return False
    search.last_gain = gain
    return _fall_at(run, search, t) >= -rounding(run) and _accept(run, search, t)


@linked(lean=True)
def follow_downhill(run: Run, search: Search, slope: float) -> bool:
    """Search along a direction that has no parabola to say how far."""
    scale(-1.0 if slope > 0.0 else 1.0, search.step, search.step)
    for _ in range(2 if abs(slope) <= rounding(run) else 1):  # the slope may be noise
        if follow_forwards(run, search, abs(slope)):
            return True
        scale(-1.0, search.step, search.step)
    return False


@linked(lean=True)
def follow_forwards(run: Run, search: Search, slope: float) -> bool:
    t, search.rounding_error = min(1.0, _longest(run, search)), _rounding_error(run, search)
    return t > 0.0 and _search(run, search, t, slope, False)


@helper(lean=True)
def _rounding_error(run: Run, search: Search) -> float:
    if search.source == PRODUCTS:
        return 0.0
    if search.source == BASIS:
        return rounding_error_along(run, search.basis, search.step)
    return LEAST_STEP * math.sqrt(scaled_curvature(run, search.scales, search.step))


@helper(lean=True)
def _longest(run: Run, search: Search) -> float:
    return min(run.stopping.longest_step, HUGE) / norm(run.space, run.here.x, search.step)


@linked(lean=True)
def _fall_at(run: Run, search: Search, t: float) -> float:
    """The fall in the cost over t steps, or NaN. It leaves that point in the trial."""
    scale(t, search.step, search.scaled_step)
    move(run, search.scaled_step, run.trial)
    if not largest(run.trial.x) < np.inf:
        return np.nan
    evaluate(run, run.trial)
    if search.source == BASIS and search.basis.has_valley and run.trial.fun < np.inf:
        return_to_valley(run, search.basis, rounding(run))
    return run.here.fun - run.trial.fun - noise_of_rounding(run, t * search.rounding_error)


@linked(lean=True)
def _cross_plateau(run: Run, search: Search, t: float) -> Pair:
    """From a t at which the cost is unchanged, find one at which it has fallen, and that fall.
    The step grows ever faster, and once the cost has risen it closes in on where that begins."""
    noise, longest, beyond, growth, fall = rounding(run), _longest(run, search), np.inf, _GROW, 0.0
    for _ in range(2 * _MOST_HALVINGS):
        further = min(growth * t, longest) if beyond == np.inf else math.sqrt(t) * math.sqrt(beyond)
        if not further > (1.0 + SAFETY * SAFETY) * t or run.budget.expired:
            break
        change = _fall_at(run, search, further)
        if change > noise:
            return further, change
        if change >= -noise:
            t, growth, fall = further, growth * growth**0.5, change
            if fall < -FAINT * noise and beyond < np.inf:  # the rise has begun
                break
        else:
            beyond = further
    return t, fall


@linked(lean=True)
def _search(run: Run, search: Search, t: float, slope: float, is_newton: bool) -> bool:
    """Move by the best multiple of the step that is found, if it lowers the cost visibly."""
    noise, longest = rounding(run), _longest(run, search)
    fall = _fall_at(run, search, t)
    if not is_newton and abs(fall) <= noise:
        t, fall = _cross_plateau(run, search, t)
        if not fall > noise:
            return False
    if fall >= (SLIGHT * t * slope if is_newton else noise):
        for _ in range(0 if is_newton and fall < _BEYOND_PARABOLA * slope else _MOST_TRIALS // 2):
            if address_of(search.kept) == 0:
                search.kept = new_iterate(run)
            further = min((2.0 if is_newton else _GROW) * t, longest)
            swap(run.trial, search.kept)
            next_fall = _fall_at(run, search, further)
            if not (next_fall >= fall and further > t):
                # The top of the parabola through the last two falls and the start
                curvature = (fall / t - next_fall / further) / (further - t)
                further = 0.5 * (fall / t / curvature + t)
                if not (fall > noise and _fall_at(run, search, further) > fall):
                    swap(run.trial, search.kept)
                else:
                    t = further
                break
            t, fall = further, next_fall
    else:
        for _ in range(_MOST_TRIALS):
            t *= _SHRINK
            if t * slope <= SAFETY * noise or run.budget.expired:
                return False
            fall = _fall_at(run, search, t)
            if fall >= SLIGHT * t * slope:
                break
    if fall > noise:
        search.last_gain = np.inf
    if fall > VISIBLE * noise and search.rounding_error > 0.0:
        narrowness = fall * (LEAST_STEP / (t * search.rounding_error)) ** 2
        search.narrowness = min(search.narrowness, narrowness)
    return fall > noise and _accept(run, search, t)


@linked(lean=True)
def _accept(run: Run, search: Search, t: float) -> bool:
    """End an iteration at the trial point, unless the run's limits forbid that."""
    if has_ended(run):
        return True
    differentiate(run, run.trial)
    if not run.trial.grad_norm < np.inf:
        return False
    length = t * norm(run.space, run.here.x, search.step)
    adopt_trial(run)
    end_iteration(run, search, length)
    return True


@linked(lean=True)
def end_iteration(run: Run, search: Search, length: float) -> None:
    """After x has moved so far."""
    note_step(run, length, True, 1)
    search.moves += 1
    run.stopping.overtime += 1
    announce(run)
    if run.here.grad_norm <= run.stopping.gtol:
        set_status(run, Status.CONVERGED.value)
