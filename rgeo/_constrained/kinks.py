"""A second try of a step that failed because it took rows across their limits.

The trust region's model knows only the rows that are active at the current point. Were the region
merely to shrink, x would creep up to each new row without reaching it.
"""

from rgeo._bundle.space import inner
from rgeo._constrained import penalty as _penalty
from rgeo._constrained.penalty import Penalty, levels_of
from rgeo._native.jit import helper, linked
from rgeo._numerics.vectors import scale
from rgeo._run.state import Run
from rgeo._scaling.noise import rounding
from rgeo._steps.region import Region


@helper(lean=True)
def _force(penalty: Penalty, value: float, i: int) -> float:
    shift, rate = penalty.shifts[i], penalty.rates[i]
    upper, lower = shift + rate * (value - penalty.high[i]), shift + rate * (value - penalty.low[i])
    return max(upper, 0.0) + min(lower, 0.0)


@helper(lean=True)
def _overlooked(run: Run, t: float) -> tuple[float, float]:
    """What the model lacks of the penalty, and of its slope, that part of the way to the trial."""
    penalty, here, there = _penalty.of(run), levels_of(run, run.here), levels_of(run, run.trial)
    price = slope = 0.0
    for i in range(len(here.values)):
        if here.forces[i] * there.forces[i] <= 0.0 and penalty.rates[i] > 0.0:
            change = there.values[i] - here.values[i]
            force = _force(penalty, here.values[i] + t * change, i)
            modelled = here.forces[i] + here.rates[i] * t * change
            price += 0.5 * (force - modelled) / penalty.rates[i] * (force + modelled)
            slope += (force - modelled) * change
    return price, slope


@linked(lean=True)
def shorten_to_kinks(run: Run, region: Region) -> bool:
    """Cut the step that was refused to the least of the model with those rows, at which some of
    them are active. Returns False if they were not to blame."""
    x, work, step = run.here.x, region.work, region.work.step
    has_failed = run.trial.fun - run.here.fun > 0.1 * work.model  # and is not NaN
    if not (has_failed and _overlooked(run, 1.0)[0] > -0.75 * work.model > 7.5 * rounding(run)):
        return False
    for k in range(len(run.bounds.low)):
        step[k] = min(max(step[k], run.bounds.low[k] - x[k]), run.bounds.high[k] - x[k])
    slope = inner(run.space, x, run.here.grad, step)
    curvature, short, long = 2.0 * (work.model - slope), 0.0, 1.0
    for _ in range(40):
        t = 0.5 * (short + long)
        short, long = (
            (t, long) if slope + t * curvature + _overlooked(run, t)[1] < 0.0 else (short, t)
        )
    model = short * (slope + 0.5 * short * curvature) + _overlooked(run, short)[0]
    if not model < -rounding(run):
        return False
    scale(short, step, step)
    region.radius = work.size  # the region was not too large
    work.size, work.model = short * work.size, model
    return True
