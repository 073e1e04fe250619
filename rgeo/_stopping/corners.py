"""Variables that rest on a bound without pressing against it, as factors that start at zero do.

Whether the cost curves down from there depends on which of them move, and a displacement to both
sides cannot tell. So they move inwards, all at once and then in groups. Wherever that leads, those
with a slope downhill join in, and the others fall back.
"""

from rgeo._native.jit import linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import largest, scale
from rgeo._objective.evaluation import differentiate, evaluate_afresh
from rgeo._run.random_tangents import draw_signs
from rgeo._run.state import Run
from rgeo._scaling.noise import rounding
from rgeo._scaling.thresholds import CLEAR, FAINT, SAFETY, SLIGHT, VISIBLE

_MOST_TRIALS = 12  # of a step's length, which reach any unit from 1e-12 to 1e12
_GROUPS, _ROUNDS = 8, 4
_FALL_BACK = 0.3


@linked(lean=True)
def _change_at(run: Run, factor: float, step: Vector) -> float:
    x, low, high = run.here.x, run.bounds.low, run.bounds.high
    for k in range(len(x)):
        room = SAFETY * (high[k] - low[k])
        run.probe.x[k] = x[k] + min(max(factor * step[k], -room), room)
    evaluate_afresh(run, run.probe)
    return run.probe.fun - run.here.fun


@linked(lean=True)
def _fair_length(run: Run, step: Vector) -> float:
    """The multiple of a step that changes the cost a little, or 0. The probe is left there."""
    factor, has_shrunk, least = 1.0, False, CLEAR * rounding(run)
    for _ in range(_MOST_TRIALS):
        change = abs(_change_at(run, factor, step))
        is_long = not change <= FAINT * abs(run.here.fun) + CLEAR * least
        if not is_long and (change > least or has_shrunk):
            return factor
        has_shrunk |= is_long
        factor *= SLIGHT if is_long else CLEAR
    return 0.0


@linked(lean=True)
def _leads_down(run: Run, inwards: Vector, step: Vector) -> bool:
    for _ in range(_ROUNDS):
        if _fair_length(run, step) and run.probe.fun < run.here.fun - VISIBLE * rounding(run):
            return True
        _change_at(run, 1.0, step)
        differentiate(run, run.probe)
        is_falling = False
        for k in range(len(step)):
            if run.probe.grad[k] * inwards[k] < 0.0:
                step[k], is_falling = step[k] or inwards[k], True
            elif run.probe.grad[k] != 0.0:
                step[k] *= _FALL_BACK
        if not is_falling or run.budget.expired:
            break
    return False


@linked(lean=True)
def find_way_in(run: Run, resting: Vector, step: Vector) -> bool:
    """Whether there is a lower point nearby, which the probe then is. `resting` is 1 for the
    variables to try and otherwise 0, and is overwritten."""
    x, low, high, inwards = run.here.x, run.bounds.low, run.bounds.high, resting
    draw_signs(run, step)
    count = 0
    for k in range(len(x)):
        side = (x[k] < high[k]) - 1.0 * (x[k] > low[k])
        inwards[k] = resting[k] * side * abs(step[k]) * FAINT * (abs(x[k]) or 1.0)
        count += inwards[k] != 0.0
    if count == 0:
        return False
    scale(_fair_length(run, inwards), inwards, inwards)
    groups = min(count, _GROUPS) if count > 1 else 0
    for group in range(-1, groups if largest(inwards) > 0.0 else -1):
        place = 0
        for k in range(len(x)):
            step[k] = inwards[k] * (group < 0 or place % groups == group)
            place += inwards[k] != 0.0
        if not run.budget.expired and _leads_down(run, inwards, step):
            return True
    return False
