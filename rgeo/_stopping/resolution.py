"""Points at which no descent is left only because float64 cannot show it."""

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import copy
from rgeo._objective.evaluation import evaluate_afresh
from rgeo._residuals.residual import has_residual
from rgeo._run.course import cost_unit
from rgeo._run.random_tangents import draw_tangent
from rgeo._run.state import Run
from rgeo._scaling.noise import rounding
from rgeo._scaling.parabola_fit import change_at
from rgeo._scaling.thresholds import (
    CLEAR,
    COARSE,
    FAINT,
    MARGIN,
    NEGLIGIBLE,
    SLIGHT,
    VALLEY,
    VANISHED,
)


@helper(lean=True)
def has_run_off(run: Run) -> bool:
    """Whether x last grew tenfold for next to nothing, while the cost remains. If a direction is
    level too, the cost nears its bound only at infinity."""
    path, fun = run.path, run.here.fun
    is_far = path.extent > SLIGHT * path.largest_extent
    # On the way to a minimum, the last tenfold growth gains nearly as much as the last two.
    # A fit is wanted for its parameters, so less evidence will do.
    gain, gain_of_two = path.earlier_fun - fun, path.earliest_fun - fun
    part = FAINT if has_residual(run.objective) and 2.0 * gain < gain_of_two < np.inf else VALLEY
    return is_far and gain < part * cost_unit(run)


@linked(lean=True)
def has_blown_up(run: Run, among: Vector) -> bool:
    """Whether a variable has grown far beyond its start, and only to make up for a factor that has
    all but vanished. At the start it would then have ruined the cost."""
    x, origin, most, best = run.here.x, run.path.origin, 1.0 / VALLEY, -1
    for k in range(len(x)):
        if among[k] != 0.0 and 0.0 < most * abs(origin[k]) < abs(x[k]):
            most, best = abs(x[k] / origin[k]), k
    if best < 0:
        return False
    copy(origin, run.probe.x)
    run.probe.x[best] = x[best]
    evaluate_afresh(run, run.probe)
    return VANISHED * (run.probe.fun - run.here.fun) > run.path.first_fun - run.here.fun


@linked(lean=True)
def has_collapsed(run: Run, k: int) -> bool:
    """Whether a variable has shrunk by ten digits and is still no mere zero, as the width of a step
    that sits on a sample. From an honest start so far off, the cost would have vanished."""
    if not run.here.x[k] ** 2 < NEGLIGIBLE * run.path.origin[k] ** 2:
        return False
    copy(run.here.x, run.probe.x)
    run.probe.x[k] *= MARGIN
    evaluate_afresh(run, run.probe)
    return run.probe.fun - run.here.fun > FAINT * cost_unit(run) + CLEAR * rounding(run)


@linked(lean=True)
def is_blurred(run: Run, step: Vector) -> bool:
    """Whether the rounding of x changes the cost about as much as a tenth of the metric's own unit
    does. Far out on a hyperboloid, huge terms cancel so."""
    here, noise, plain = run.here, 0.0, 0.0
    if run.space.euclidean_metric or run.space.is_cone or run.space.is_factored:
        return False
    for k in range(len(here.x)):
        noise += EPS * abs(here.egrad[k] * here.x[k])
        plain += EPS * abs(here.egrad[k])
    if not (noise > COARSE * abs(here.fun) and (run.nit > 0 or noise > CLEAR * plain)):
        return False
    draw_tangent(run, 1.0, step)
    return noise > SLIGHT * abs(change_at(run, 1.0, step) + change_at(run, -1.0, step))
