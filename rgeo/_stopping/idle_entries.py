"""Entries that the cost does not show: on a plateau, at the manifold's edge, or on a ridge."""

import math

import numpy as np

from rgeo._bundle.space import norm, project
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import largest, scale
from rgeo._objective.second_derivatives import gradient_change
from rgeo._run.course import cost_unit
from rgeo._run.random_tangents import draw_signs
from rgeo._run.state import Run, reach
from rgeo._run.variables import from_variables
from rgeo._scaling.noise import rounding
from rgeo._scaling.parabola_fit import fit_parabola
from rgeo._scaling.scales import FIRST_STEP
from rgeo._scaling.thresholds import CLEAR, VALLEY
from rgeo._stopping.displacement import contradicts_gradient
from rgeo._stopping.findings import (
    CONTRADICTED,
    ESCAPED,
    MOVED,
    STATIONARY,
    Verification,
)
from rgeo._stopping.verification_step import (
    PRODUCTS,
    Search,
    follow_downhill,
    follow_forwards,
    take_level_step,
)

_SHORT = 5e-8  # a step that shows a change in the gradient
_DOWNHILL, _BACK, _ANY = range(3)  # ways to move them: by their slopes, to the start, or at random
_ROUNDS = 3  # in each of which the entries that raise the cost are left out
_SUNK, _LIFT = 1e-200, 1e120  # no one step can take so small an entry to an ordinary size


@helper(lean=True)
def _is_unmoved(run: Run, k: int) -> bool:
    return run.here.egrad[k] == 0.0 and run.here.x[k] == run.path.origin[k]


@linked(lean=True)
def has_unmoved_entry(run: Run) -> bool:
    """As a symmetric start brings about."""
    is_found = False
    for k in range(len(run.here.x)):
        is_found |= _is_unmoved(run, k)
    return is_found


@linked(lean=True)
def wake_idle_entries(run: Run, state: Verification) -> int:
    """They may matter again far from here, or the gradient may have forgotten them. So move them
    alone."""
    here, search, drawn = run.here, state.search, state.displacement.start
    draw_signs(run, state.scales.values)
    from_variables(run, state.scales.values, drawn)
    scale(reach(run) * math.sqrt(run.space.dim) / norm(run.space, here.x, drawn), drawn, drawn)
    gradient_change(run, _SHORT, drawn, search.step)
    # Near a manifold's edge an entry is too faint for a Newton step long before it is unseen.
    least = CLEAR * rounding(run) + (0.0 if run.space.euclidean_metric else VALLEY * cost_unit(run))
    for k in range(len(drawn)):
        slope = abs(here.egrad[k]) + abs(run.probe.egrad[k] - here.egrad[k]) / _SHORT
        is_held = len(run.bounds.low) > 0 and run.bounds.low[k] == run.bounds.high[k]
        is_idle = abs(drawn[k]) * slope <= least or _is_unmoved(run, k)
        drawn[k] *= is_idle and not is_held
    search.source, search.stiffness = PRODUCTS, 0.0
    if _lifts_sunk_entries(run, search):
        return MOVED
    if _aim(run, search, drawn, _DOWNHILL) and follow_forwards(run, search, 0.0):
        return ESCAPED
    for way in (_BACK, _ANY):
        outcome = _follow(run, search, drawn, way)
        if outcome != STATIONARY:
            return outcome
    return STATIONARY


@linked(lean=True)
def _lifts_sunk_entries(run: Run, search: Search) -> bool:
    x, entries = run.here.x, search.scaled_step
    for k in range(len(x)):
        entries[k] = _LIFT * x[k] if 0.0 < x[k] < _SUNK and run.here.egrad[k] < 0.0 else 0.0
    if run.space.euclidean_metric or largest(entries) == 0.0:
        return False
    project(run.space, x, entries, search.step)
    return take_level_step(run, search)


@linked(lean=True)
def _follow(run: Run, search: Search, drawn: Vector, way: int) -> int:
    """An entry that is at its minimum may mask one in a larger unit that is on a ridge."""
    if not _aim(run, search, drawn, way):
        return STATIONARY
    step, entries = search.step, search.scaled_step
    for _ in range(_ROUNDS):
        fit = fit_parabola(run, step, 0.0)
        curves_up = fit.is_found and fit.best.curvature > 0.0
        if contradicts_gradient(run, fit, step, np.inf):
            return CONTRADICTED
        if follow_downhill(run, search, fit.best.slope):
            return ESCAPED
        if not curves_up:
            break
        gradient_change(run, 1.0, step, entries)
        for k in range(len(step)):
            entries[k] = step[k] * (drawn[k] != 0.0 and not entries[k] * step[k] > 0.0)
        project(run.space, run.here.x, entries, step)
        if not 0.0 < largest(step) < np.inf:
            break
    return STATIONARY


@helper(lean=True)
def _aim(run: Run, search: Search, drawn: Vector, way: int) -> bool:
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
