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
from rgeo._objective.evaluation import differentiate, evaluate, has_slopes
from rgeo._run.course import adopt_trial, has_ended, note_step, set_status
from rgeo._run.history import announce
from rgeo._run.moves import move
from rgeo._run.random_tangents import draw_signs
from rgeo._run.state import Iterate, Run, new_iterate, vector
from rgeo._run.variables import size_in_units
from rgeo._scaling.noise import rounding
from rgeo._scaling.scales import Scales, scaled_curvature
from rgeo._scaling.thresholds import CLEAR, FAINT, HUGE, SAFETY, SLIGHT, VISIBLE
from rgeo._stopping.conjugate_basis import (
    LEAST_STEP,
    ConjugateBasis,
    noise_of_rounding,
    return_to_valley,
    rounding_error_along,
)
from rgeo._stopping.stalls import slope_is_wrong
from rgeo._stopping.tolerance import count_overtime

# A parabola falls by half of its slope at its minimum. A greater fall is worth a longer step.
_BEYOND_PARABOLA = 0.55
_GROW, _SHRINK = 4.0, 0.3
_MOST_TRIALS = 60  # in which such factors cross the whole range of useful steps
_FURTHER = 1e150

# A direction is from the basis, or from Hessian products with or without the variables' scales.
BASIS, SCALED_PRODUCTS, PRODUCTS = range(3)


class Search(metaclass=Struct):
    scales: Scales
    basis: ConjugateBasis
    source: int  # of the direction
    stiffness: float  # without scales, the usual curvature over a `size_in_units` of 1
    step: Vector
    scaled_step: Vector
    rounding_error: float  # along the step
    kept: Iterate  # the best trial so far, once there is a need for it
    moves: int
    is_denied: bool  # whether the cost lacked the slope that the last Newton step counted on
    last_gain: float  # of the last step that was too small for the cost to show
    narrowness: float  # the least fall of any step, beside the curvatures of its variables alone


@helper
def new_search(run: Run, scales: Scales) -> Search:
    search = new(run.arena, Search)
    search.scales, search.step, search.scaled_step = scales, vector(run), vector(run)
    return search


@helper(lean=True)
def reset_search(search: Search) -> None:
    search.moves, search.last_gain, search.narrowness = 0, np.inf, np.inf
    search.is_denied = False


@linked(lean=True)
def take_newton_step(run: Run, search: Search, gain: float, may_polish: bool) -> bool:
    t, search.rounding_error = min(1.0, _longest(run, search)), _rounding_error(run, search)
    if gain > VISIBLE * rounding(run):
        has_moved = _search(run, search, t, 2.0 * gain, True)
        is_clear = not has_moved and FAINT * t * gain > rounding(run) and has_slopes(run)
        # Near the edge of another metric, rounding keeps the retraction from following the step.
        is_clear &= run.space.euclidean_metric and not run.objective.wrapper.has_rough_slopes
        search.is_denied = is_clear and slope_is_wrong(run, SLIGHT * t, search.step)
        return has_moved
    # The cost cannot judge so small a step. Such steps go on while each is far less than the last.
    if not (may_polish and run.nit > 0 and 0.0 < gain < SAFETY * search.last_gain):
        return False
    search.last_gain = gain
    return _fall_at(run, search, t) >= -rounding(run) and accept(run, search, t)


@linked(lean=True)
def take_level_step(run: Run, search: Search) -> bool:
    """The whole step, unless it raises the cost."""
    search.rounding_error = 0.0
    return _fall_at(run, search, 1.0) >= -rounding(run) and accept(run, search, 1.0)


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
    if search.source == PRODUCTS:  # roundings have random signs
        draw_signs(run, search.scaled_step)
        for k in range(len(search.step)):
            search.scaled_step[k] *= search.step[k]
        return LEAST_STEP * math.sqrt(search.stiffness) * size_in_units(run, search.scaled_step)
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
def _find_edge(run: Run, search: Search, level: float) -> Pair:
    """From a t at which the cost is unchanged, close in on where it first changes. Returns a t on
    either side of that, or infinity for the second if the cost does not fall there."""
    noise, changed, growth = rounding(run), np.inf, _GROW
    # Under another metric the edge of a manifold may lie as far off as the range of float64.
    longest = _longest(run, search) * (1.0 if run.space.euclidean_metric else _FURTHER)
    longest = min(longest, run.stopping.longest_step / norm(run.space, run.here.x, search.step))
    change = most = 0.0
    for _ in range(2 * _MOST_TRIALS):
        t = min(growth * level, longest)
        t = t if changed == np.inf else math.sqrt(level) * math.sqrt(changed)
        # What looks like a jump may be a valley that is narrow beside the way to it.
        is_jump = abs(change) > max(SLIGHT * most, CLEAR * noise)
        if not (1.0 + (0.0 if is_jump else SLIGHT)) * level < t < changed or run.budget.expired:
            break
        fall = _fall_at(run, search, t)
        if not abs(fall) <= noise:
            changed, change, most = t, fall, max(most, abs(fall))
        elif fall < -SLIGHT * noise and change < 0.0:
            break  # a rise has begun
        else:
            level, growth = t, growth * math.sqrt(growth)
    return level, changed if change > 0.0 else np.inf


@linked(lean=True)
def _search(run: Run, search: Search, t: float, slope: float, is_newton: bool) -> bool:
    """Move by the best multiple of the step that is found, if it lowers the cost visibly."""
    noise, longest = rounding(run), _longest(run, search)
    fall = _fall_at(run, search, t)
    level = 0.0  # steps grow from here
    if not is_newton and abs(fall) <= noise:
        level, t = _find_edge(run, search, t)
        if t == np.inf:
            return False
        fall, longest = _fall_at(run, search, t), max(longest, t)
    if fall >= (SLIGHT * t * slope if is_newton else noise):
        for _ in range(0 if is_newton and fall < _BEYOND_PARABOLA * slope else _MOST_TRIALS // 2):
            if address_of(search.kept) == 0:
                search.kept = new_iterate(run)
            further = min(level + (2.0 if is_newton else _GROW) * (t - level), longest)
            swap(run.trial, search.kept)
            next_fall = _fall_at(run, search, further)
            least = SAFETY * noise if further >= 2.0 * t else 0.0  # steps from an edge start small
            if not (next_fall > fall + least and further > t):
                # The top of the parabola through the last two falls and the start
                near, far = t - level, further - level
                curvature = (fall / near - next_fall / far) / (far - near)
                further = level + 0.5 * (fall / near / curvature + near)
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
    return fall > noise and accept(run, search, t)


@linked(lean=True)
def accept(run: Run, search: Search, t: float) -> bool:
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
    count_overtime(run)
    announce(run)
    if run.here.grad_norm <= run.stopping.gtol:
        set_status(run, Status.CONVERGED.value)
