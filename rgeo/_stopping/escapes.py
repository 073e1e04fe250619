"""Ways down that no Newton step shows: negative curvature, and very soft directions."""

import numpy as np

from rgeo._bundle.space import norm
from rgeo._native.jit import linked
from rgeo._numerics.vectors import combine, copy, fill, largest, scale
from rgeo._objective.second_derivatives import central_change
from rgeo._run.moves import way_come
from rgeo._run.state import Run, reach, vector
from rgeo._run.variables import size_in_units
from rgeo._scaling.noise import rounding
from rgeo._scaling.parabola_fit import fit_parabola
from rgeo._scaling.scales import FIRST_STEP
from rgeo._scaling.thresholds import CLEAR, FAINT, MARGIN, SLIGHT, VALLEY
from rgeo._steps.subproblem import Stop
from rgeo._stopping.displacement import displace, undo
from rgeo._stopping.findings import (
    CONTRADICTED,
    ESCAPED,
    LEVEL,
    MOVED,
    NOTHING,
    SLOPING,
    STATIONARY,
    UNCLEAR,
    Verification,
    is_too_narrow,
)
from rgeo._stopping.idle_entries import has_unmoved_entry
from rgeo._stopping.tolerance import end_overtime, excuse_vanished, has_vanished, is_vanishing
from rgeo._stopping.verification_step import (
    PRODUCTS,
    follow_downhill,
    take_newton_step,
)

# Curvatures beside the usual one: that which the rounding of a direction causes, and that under
# which a direction may be a sum of several, of which one masks another
_LEVEL, _MASKING = 1e-26, 1e-11
_LONG = 1e-4  # of the way that x has come: such a step is not the tail of a singular minimum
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
    return ESCAPED if _leaves_saddle(run, state) else _follow_what_is_left(run, state, may_step)


@linked(lean=True)
def _leaves_saddle(run: Run, state: Verification) -> bool:
    """By any negative curvature that CG has met. If not, the step is left as it was."""
    if state.work.stop != Stop.NEGATIVE_CURVATURE.value:
        return False
    copy(state.search.step, state.displacement.start)
    has_left = follow_curvature(run, state)
    copy(state.displacement.start, state.search.step)
    return has_left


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
    narrowness, most = np.inf, 0.0
    for refinement in range(_REFINEMENTS + 1):
        fit = fit_parabola(run, step, run.scaling.noise if test.is_brief else 0.0)
        slope, curvature, before = fit.best.slope, fit.best.curvature, narrowness
        is_sloping = abs(slope) > MARGIN * fit.best.misfit
        if not (fit.is_found and curvature > 0.0):
            return ESCAPED if follow_downhill(run, search, slope * is_sloping) else STATIONARY
        narrowness = curvature / (test.stiffness * size_in_units(run, step) ** 2)
        state.left = SLOPING if is_sloping else state.left
        most = max(most, 0.5 * slope / curvature * slope * is_sloping)
        if is_sloping and not may_step:
            return UNCLEAR
        if not is_sloping:
            is_plain = narrowness < _LEVEL or _MASKING < narrowness < VALLEY
            # Yet it may hide a saddle among idle entries, or a valley that holds all that is left.
            is_plain &= refinement > 0 or not (is_vanishing(run) or has_unmoved_entry(run))
            if is_plain or has_vanished(run):
                return STATIONARY
            if SLIGHT * before < narrowness < _MASKING:  # a valley, and this sum is at its foot
                search.narrowness = min(search.narrowness, narrowness)
                return STATIONARY
        if refinement == _REFINEMENTS or not _refine(run, state):
            break
        if _leaves_saddle(run, state):
            return ESCAPED
    if is_sloping:  # a refinement by noisy products may have lost the gain that was seen
        outcome = _step_along_valley(run, state, slope, curvature, narrowness)
        return UNCLEAR if outcome == STATIONARY and most > CLEAR * rounding(run) else outcome
    test.is_borne_out &= test.has_returned or narrowness < VALLEY  # or else CG has broken down
    return STATIONARY


@linked(lean=True)
def _refine(run: Run, state: Verification) -> bool:
    """Undo the stiff part of what is left once more. Returns whether anything else remains."""
    test, step, spare = state.displacement, state.search.step, state.search.scaled_step
    copy(step, test.start)
    central_change(run, test.start, step, spare)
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
        end_overtime(run, state.displacement.travel, narrowness < _MASKING)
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
