"""Variables that have ceased to matter, in a cost that has no residual to tell by.

A cost may be truly flat around its least value, as a hinge is, and then rises as a power from where
that ends. But a smooth one is only too nearly flat for float64. Its tail takes about as far for
each further digit, and has no minimum in it.
"""

import numpy as np

from rgeo._native.jit import linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import largest
from rgeo._objective.second_derivatives import gradient_change
from rgeo._residuals.residual import has_residual
from rgeo._run.bounds import mark_flat_variables
from rgeo._run.random_tangents import draw_signs
from rgeo._run.state import Run
from rgeo._scaling.noise import rounding
from rgeo._scaling.parabola_fit import change_at
from rgeo._scaling.thresholds import CLEAR, COARSE, SAFETY, VANISHED
from rgeo._stopping.findings import ESCAPED, STATIONARY, UNRESOLVED
from rgeo._stopping.resolution import has_blown_up
from rgeo._stopping.tolerance import is_vanishing
from rgeo._stopping.verification_step import PRODUCTS, Search, take_level_step

_UNSETTLED = 1e-5  # a Newton step beside the way that a variable has come. On a tail none shrinks
DIGITS = 1e2  # between three changes in the cost
# Ratios of the two gaps between them. A power p has 100^(1/p), and exp(-1/x) has less than 2.
_POWER_11, POWER_5 = 1.5, 2.5


@linked(lean=True)
def _part_that_changes(run: Run, step: Vector, level: float, far: float) -> float:
    """The part of a step at which the cost has changed by about so much. At `far` it is more."""
    near, t = 0.0, 0.5 * far
    while near < t < far and not run.budget.expired:
        change = abs(change_at(run, t, step))
        if abs(change - level) < 0.5 * SAFETY * level:
            return t
        near, far = (t, far) if change < level else (near, t)
        t = 0.5 * (near + far)
    return far


@linked(lean=True)
def way_to_start(run: Run, x: Vector, way: Vector) -> None:
    """Of the flat variables alone."""
    mark_flat_variables(run, way)
    for k in range(len(way)):
        way[k] *= run.path.origin[k] - x[k]


@linked(lean=True)
def probe_way(run: Run, way: Vector, spare: Vector) -> bool:
    """Keep the free flat variables of a way, in random parts, and put the gradient's change over
    `COARSE` times that in `spare`. Returns whether any are left."""
    low, high = run.bounds.low, run.bounds.high
    mark_flat_variables(run, spare)
    for k in range(len(way)):
        way[k] *= spare[k] * (len(low) == 0 or low[k] < high[k])
    if not 0.0 < largest(way) < np.inf:
        return False
    draw_signs(run, spare)  # for sizes, since slopes may cancel along the way itself
    for k in range(len(way)):
        way[k] *= abs(spare[k])
    gradient_change(run, COARSE, way, spare)
    return True


@linked(lean=True)
def _aim_back(run: Run, back: Vector, spare: Vector) -> bool:
    """The way to the start, of the flat variables whose derivatives say that it changes nothing, or
    that they have not settled. Returns whether there are any."""
    x, least = run.here.x, CLEAR**2 * rounding(run)
    way_to_start(run, x, back)
    if not probe_way(run, back, spare):
        return False
    for k in range(len(x)):
        slope, change = abs(run.here.grad[k]), abs(spare[k]) / COARSE
        is_faint = abs(back[k]) * (slope + change) <= least or slope > _UNSETTLED * change
        # From very far off a start is no better a guess than zero, and may be on the tail itself.
        aim = run.path.origin[k] * (abs(run.path.origin[k]) > VANISHED * abs(x[k]))
        back[k] = aim - x[k] if is_faint and back[k] != 0.0 else 0.0
    return largest(back) > 0.0


@linked(lean=True)
def _is_tail(run: Run, back: Vector, level: float) -> bool:
    far = _part_that_changes(run, back, DIGITS**2 * level, 1.0)
    middle = _part_that_changes(run, back, DIGITS * level, far)
    near = _part_that_changes(run, back, level, middle)
    if far - middle <= _POWER_11 * (middle - near):
        return True
    # A high power is told by its other side.
    is_bowl = level < change_at(run, -far, back) < DIGITS**4 * level
    return far - middle <= POWER_5 * (middle - near) and not is_bowl


@linked(lean=True)
def look_back(run: Run, search: Search) -> int:
    """At a point that seems stationary. If the way back leads down, x takes it."""
    back, level = search.step, CLEAR * rounding(run)
    if has_residual(run.objective) or is_vanishing(run):  # a fit looks after its own plateaus
        return STATIONARY
    mark_flat_variables(run, back)
    # A huge factor makes dips of the rounding in the tiny one that it multiplies.
    if rounding(run) > COARSE * abs(run.here.fun) and has_blown_up(run, back):
        return UNRESOLVED
    if not _aim_back(run, back, search.scaled_step):
        return STATIONARY
    change, search.source = change_at(run, 1.0, back), PRODUCTS
    is_seen = not abs(change) <= DIGITS**2 * level
    if is_seen and change < 0.0 and take_level_step(run, search):
        return ESCAPED
    is_lost = has_blown_up(run, back) or (is_seen and _is_tail(run, back, level))
    return UNRESOLVED if is_lost else STATIONARY
