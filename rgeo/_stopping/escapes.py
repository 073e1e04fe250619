"""Ways down that no Newton step shows: negative curvature, very soft directions, and plateaus."""

import math

import numpy as np

from rgeo._bundle.space import norm, project
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, copy, fill, largest, scale
from rgeo._objective.second_derivatives import gradient_change
from rgeo._run.moves import way_come
from rgeo._run.random_tangents import draw_signs
from rgeo._run.state import Run, reach, vector
from rgeo._run.variables import from_variables, size_in_units
from rgeo._scaling.noise import rounding
from rgeo._scaling.parabola_fit import change_at, fit_parabola
from rgeo._scaling.scales import FIRST_STEP
from rgeo._scaling.thresholds import CLEAR, FAINT, MARGIN, SLIGHT, VALLEY, VANISHED
from rgeo._steps.subproblem import Stop
from rgeo._stopping.displacement import contradicts_gradient, displace, undo
from rgeo._stopping.findings import (
    CONTRADICTED,
    ESCAPED,
    LEVEL,
    MOVED,
    NOTHING,
    SLOPING,
    STATIONARY,
    UNCLEAR,
    UNRESOLVED,
    Verification,
    is_too_narrow,
)
from rgeo._stopping.tolerance import end_overtime, excuse_vanished, has_vanished
from rgeo._stopping.verification_step import (
    PRODUCTS,
    Search,
    follow_downhill,
    follow_forwards,
    take_newton_step,
)

# Curvatures beside the usual one: that which the rounding of a direction causes, and that under
# which a direction may be a sum of several, of which one masks another
_LEVEL, _MASKING = 1e-26, 1e-11
_LONG = 1e-4  # of the way that x has come: such a step is not the tail of a singular minimum
_SHORT = 5e-8  # a step that shows a change in the gradient
_DOWNHILL, _BACK, _ANY = range(3)  # for idle entries: by their slopes, to the start, or at random
_REFINEMENTS = 2  # of a soft direction, each of which removes seven more digits of the stiff ones


@linked(lean=True)
def look_aside(run: Run, state: Verification, may_step: bool) -> int:
    """Displace x, and follow what does not lead back. Sets `left`. Along a soft direction it moves
    only if it `may_step`."""
    test, search = state.displacement, state.search
    state.left, state.tested_fun, search.source = NOTHING, run.here.fun, PRODUCTS
    displace(run, test, state.scales, search.step, search.scaled_step)
    if test.is_contradicted:
        return CONTRADICTED
    excuse_vanished(run, test.travel, 0.0)
    search.stiffness = test.stiffness
    if test.has_returned:
        return STATIONARY
    state.left = LEVEL
    if state.work.stop == Stop.NEGATIVE_CURVATURE.value:
        copy(search.step, test.start)
        if follow_curvature(run, state):
            return ESCAPED
        copy(test.start, search.step)
    return _follow_what_is_left(run, state, may_step)


@linked(lean=True)
def follow_curvature(run: Run, state: Verification) -> bool:
    """Along the direction at which CG stopped."""
    step = state.search.step
    copy(state.work.direction, step)
    scale(FIRST_STEP * reach(run) / norm(run.space, run.here.x, step), step, step)
    fit = fit_parabola(run, step, 0.0)  # for the step's length
    slope = fit.best.slope if abs(fit.best.slope) > abs(fit.best.curvature) else 0.0
    return follow_downhill(run, state.search, slope)


@linked(lean=True)
def _follow_what_is_left(run: Run, state: Verification, may_step: bool) -> int:
    """The cost's values along it say whether it leads down."""
    test, search, step = state.displacement, state.search, state.search.step
    longest = SLIGHT * reach(run) / norm(run.space, run.here.x, step)
    scale(min(test.step / FAINT / size_in_units(run, step), longest), step, step)
    if not 0.0 < largest(step) < np.inf:
        test.is_borne_out = False
        return STATIONARY
    _note_valley(run, state)
    narrowness = np.inf
    for refinement in range(_REFINEMENTS + 1):
        fit = fit_parabola(run, step, 0.0)
        slope, curvature, before = fit.best.slope, fit.best.curvature, narrowness
        is_sloping = abs(slope) > MARGIN * fit.best.misfit
        if not (fit.is_found and curvature > 0.0):
            return ESCAPED if follow_downhill(run, search, slope * is_sloping) else STATIONARY
        narrowness = curvature / (test.stiffness * size_in_units(run, step) ** 2)
        state.left = SLOPING if is_sloping else state.left
        if is_sloping and not may_step:
            return UNCLEAR
        if not is_sloping:
            if has_vanished(run) or narrowness < _LEVEL or _MASKING < narrowness < VALLEY:
                return STATIONARY
            if SLIGHT * before < narrowness < _MASKING:  # a valley, and this sum is at its foot
                search.narrowness = min(search.narrowness, narrowness)
                return STATIONARY
        if refinement < _REFINEMENTS and not _refine(run, state):
            break
    if is_sloping:
        return _step_along_valley(run, state, slope, curvature, narrowness)
    test.is_borne_out &= test.has_returned or narrowness < VALLEY  # or else CG has broken down
    return STATIONARY


@linked(lean=True)
def _refine(run: Run, state: Verification) -> bool:
    """Undo the stiff part of what is left once more. Returns whether anything else remains."""
    test, step, spare = state.displacement, state.search.step, state.search.scaled_step
    copy(step, test.start)
    gradient_change(run, 1.0, test.start, step)
    gradient_change(run, -1.0, test.start, spare)
    combine(0.5, step, -0.5, spare, step)
    test.size = size_in_units(run, test.start)
    undo(run, test, step, spare)
    if test.has_returned:
        copy(test.start, step)
    return not test.has_returned


@linked(lean=True)
def _step_along_valley(
    run: Run, state: Verification, slope: float, curvature: float, narrowness: float
) -> int:
    search, step = state.search, state.search.step
    search.narrowness = min(search.narrowness, narrowness)
    _note_valley(run, state)
    state.is_one_valley = False  # until a fresh displacement leaves the same
    scale(-slope / curvature, step, step)
    way_come(run, search.scaled_step)
    if size_in_units(run, step) > _LONG * size_in_units(run, search.scaled_step):
        end_overtime(run, state.displacement.travel)
    gain = 0.5 * slope / curvature * slope
    return MOVED if take_newton_step(run, search, gain, False) else STATIONARY


@linked
def _note_valley(run: Run, state: Verification) -> None:
    """Two random sums of soft directions are parallel only if there is one such direction."""
    step = state.search.step
    if not is_too_narrow(run, state):
        return
    if len(state.valley) == 0:
        state.valley = vector(run)
        fill(state.valley, 0.0)
    size, gap = size_in_units(run, step), np.inf
    for sign in (1.0, -1.0):
        combine(sign / size, step, 1.0, state.valley, run.nudge)
        gap = min(gap, size_in_units(run, run.nudge))
    state.is_one_valley = gap < SLIGHT
    scale(1.0 / size, step, state.valley)


@linked(lean=True)
def wake_idle_entries(run: Run, state: Verification) -> int:
    """Entries that the cost no longer shows, as on a plateau or at the manifold's edge, may matter
    again far from here. So may one that the gradient has forgotten. Move them alone."""
    here, search, drawn = run.here, state.search, state.displacement.start
    draw_signs(run, state.scales.values)
    from_variables(run, state.scales.values, drawn)
    scale(reach(run) * math.sqrt(run.space.dim) / norm(run.space, here.x, drawn), drawn, drawn)
    gradient_change(run, _SHORT, drawn, search.step)
    for k in range(len(drawn)):
        slope = abs(here.egrad[k]) + abs(run.probe.egrad[k] - here.egrad[k]) / _SHORT
        is_held = len(run.bounds.low) > 0 and run.bounds.low[k] == run.bounds.high[k]
        drawn[k] *= abs(drawn[k]) * slope <= CLEAR * rounding(run) and not is_held
    search.source, search.stiffness = PRODUCTS, 0.0
    for way in (_DOWNHILL, _BACK, _ANY):
        if not _aim_idle_entries(run, search, drawn, way):
            continue
        if way == _DOWNHILL:
            has_moved = follow_forwards(run, search, 0.0)
        else:
            fit = fit_parabola(run, search.step, 0.0)
            if contradicts_gradient(run, fit, search.step, np.inf):
                return CONTRADICTED
            has_moved = follow_downhill(run, search, fit.best.slope)
        if has_moved:
            return ESCAPED
    return UNRESOLVED if _are_lost(run, search.step, drawn) else STATIONARY


@linked(lean=True)
def _are_lost(run: Run, back: Vector, drawn: Vector) -> bool:
    """Whether idle entries were thrown so far that no step could find the place where they matter,
    which is near their start."""
    x, origin = run.here.x, run.path.origin
    for k in range(len(x)):
        back[k] = (origin[k] - x[k]) * (
            drawn[k] != 0.0 and 0.0 < abs(origin[k]) < VANISHED * abs(x[k])
        )
    is_far = run.space.euclidean_metric and largest(back) > 0.0
    return is_far and not abs(change_at(run, 1.0, back)) <= rounding(run)


@helper(lean=True)
def _aim_idle_entries(run: Run, search: Search, drawn: Vector, way: int) -> bool:
    """Returns whether that moves any. The others are 0 in `drawn`."""
    here, entries = run.here, search.scaled_step
    for k in range(len(drawn)):
        if way == _BACK:
            entries[k] = (run.path.origin[k] - here.x[k]) * (drawn[k] != 0.0)
        elif here.egrad[k] == 0.0:
            entries[k] = drawn[k] * (way == _ANY)
        else:
            entries[k] = math.copysign(drawn[k], -here.egrad[k]) * (way == _DOWNHILL)
    project(run.space, here.x, entries, search.step)
    size = norm(run.space, here.x, search.step)
    scale(FIRST_STEP * min(reach(run) / size, 1.0), search.step, search.step)
    return 0.0 < size < np.inf
