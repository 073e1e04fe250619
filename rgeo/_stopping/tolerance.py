"""The right side of the one inequality that decides success: gain <= tolerance.

The gain is the most that any step which can be found lowers the cost. The tolerance is the cost's
rounding, and for a cost that is on its way to zero a part of its fall. That part is measured by
the *travel*: how the cost, as it curves here, would rise over the way from the run's start.
"""

from rgeo._native.jit import helper, linked
from rgeo._run.state import Run
from rgeo._scaling.noise import rounding, set_floor
from rgeo._scaling.thresholds import CLEAR, FAINT, MARGIN, NEGLIGIBLE, SLIGHT, VANISHED

_FIRST_PART = 1e-26  # thirteen digits of the way that x has come
_REGULAR = 0.9  # of a cost. A Newton step promises less of it near a singular minimum
_ROUNDINGS = 30.0  # of x, within which a cost that is computed from it cannot place its zero


@linked(lean=True)
def count_overtime(run: Run) -> None:
    """After a step. Near a singular minimum each falls about as far as the last."""
    progress = run.stopping.progress
    fall = progress.last_fun - run.here.fun
    if fall > CLEAR * progress.last_fall:
        progress.overtime = 0
    elif fall > SLIGHT * progress.last_fall and not progress.has_valley:
        progress.overtime += 1
    progress.last_fun, progress.last_fall = run.here.fun, fall


@helper(lean=True)
def _excused(run: Run, travel: float, overtime: int) -> float:
    """A cost that falls to zero could gain digits for ever. Each step in overtime
    excuses one more digit of the way, down to ten."""
    part = min(_FIRST_PART * CLEAR ** min(overtime, 10), NEGLIGIBLE)
    return part * max(min(travel, run.path.first_fun - run.here.fun), 0.0)


@helper(lean=True)
def is_negligible(run: Run, gain: float, travel: float) -> bool:
    """Whether a step is not worth taking, even on the gradient's word."""
    fun = abs(run.here.fun)
    overtime = run.stopping.progress.overtime if gain < _REGULAR * fun else 0
    least = NEGLIGIBLE * fun + _excused(run, travel, overtime)
    return run.stopping.gtol < 0.0 and gain <= least


@helper(lean=True)
def is_worth_trying(run: Run, gain: float, travel: float) -> bool:
    """A far start excuses no digits of a cost that is not on its way to zero."""
    is_levelling = rounding(run) < gain < SLIGHT * abs(run.here.fun)
    return is_levelling or not is_negligible(run, gain, travel)


@helper(lean=True)
def excuse_vanished(run: Run, travel: float, blur: float) -> None:
    """Count as rounding what is negligible in a cost near zero. `blur` is how the cost would curve
    over the rounding of x."""
    floor = _excused(run, travel, run.stopping.progress.overtime) + _ROUNDINGS**2 * blur
    is_near_zero = run.stopping.gtol < 0.0 and floor > SLIGHT * abs(run.here.fun)
    set_floor(run, floor if is_near_zero else 0.0)


@helper(lean=True)
def is_vanishing(run: Run) -> bool:
    return abs(run.here.fun) < VANISHED * (run.path.first_fun - run.here.fun)


@linked(lean=True)
def has_vanished(run: Run) -> bool:
    """Whether the whole cost counts as rounding, and its slope has gone too, unlike a kink's."""
    here, floor, slope = run.here, run.scaling.floor, 0.0
    if not abs(here.fun) <= floor > 0.0:
        return False
    for k in range(len(here.x)):
        slope += here.egrad[k] * (here.x[k] - run.path.origin[k])
    return not abs(slope) > FAINT * (run.path.first_fun - here.fun) + MARGIN * floor


@helper(lean=True)
def end_overtime(run: Run, travel: float, is_narrow: bool) -> None:
    """After a long step. Steps along several narrow valleys gain alike too, far from their end."""
    run.stopping.progress.overtime = 0
    run.stopping.progress.has_valley |= is_narrow
    excuse_vanished(run, travel, 0.0)
