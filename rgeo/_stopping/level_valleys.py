"""Whether a level valley is a symmetry, or a tail on which variables cease to matter together.

Nothing near x tells the two apart. But under a symmetry a run has no reason to go far along the
valley, nor to go on once the cost has settled. If it has done either, the `profiles` decide.
"""

import math

import numpy as np

from rgeo._bundle.space import project
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine
from rgeo._run.basis import from_coordinates
from rgeo._run.course import cost_unit
from rgeo._run.state import Run
from rgeo._run.variables import can_rescale, to_variables
from rgeo._scaling.parabola_fit import change_at
from rgeo._scaling.thresholds import COARSE, FAINT, MARGIN, SLIGHT, VANISHED
from rgeo._stopping.findings import ESCAPED, STATIONARY, UNRESOLVED, Verification
from rgeo._stopping.profiles import follow_profiles
from rgeo._stopping.resolution import has_collapsed
from rgeo._stopping.tails import probe_way, way_to_start
from rgeo._stopping.tolerance import is_vanishing
from rgeo._stopping.verification_step import accept

# Times the number of variables: by so much one's factor seldom outdoes the next by chance.
_APART = 0.75
_CHANGED = 2.0  # a factor by which a variable is no longer near its start


@helper(lean=True)
def _find_suspects(run: Run, way: Vector, curvatures: Vector) -> tuple[int, int]:
    """The variable that has changed by the largest factor, and the one that has come furthest for
    the least gain, each or else -1. Also estimates the curvature along every axis."""
    x, path, top, grown, furthest = run.here.x, run.path, 0.0, -1, -1
    factor = next_factor = 1.0
    whole, late = MARGIN * (path.first_fun - run.here.fun), FAINT * cost_unit(run)
    for k in range(len(x)):
        far, late_part = abs(path.origin[k] - x[k]), abs(path.arrival[k] - x[k])
        way[k] = far + math.sqrt(whole / late) * late_part * (far > 0.0)
    if not (whole > 0.0 and probe_way(run, way, curvatures)):
        return -1, -1
    for k in range(len(x)):
        curvatures[k] = abs(curvatures[k] / (COARSE * way[k]))
        if 0.0 < curvatures[k] < np.inf:
            ratio = max(abs(x[k] / path.origin[k]), abs(path.origin[k] / x[k]))
            if curvatures[k] * way[k] ** 2 > top:
                top, furthest = curvatures[k] * way[k] ** 2, k
            if factor < ratio < np.inf:
                next_factor, factor, grown = factor, ratio, k
            elif ratio < np.inf:
                next_factor = max(next_factor, ratio)
    if top > whole:
        return -1 if grown == furthest else grown, furthest
    is_apart = factor > max(_CHANGED**2, _APART * len(x) * next_factor)
    is_faint = factor > _CHANGED and len(x) * curvatures[grown] * way[grown] ** 2 < SLIGHT * whole
    return grown if is_apart or is_faint else -1, -1


@helper(lean=True)
def _is_quadratic(run: Run, way: Vector) -> bool:
    """Over the whole way from the start, as a linear regression is, which has no tails."""
    way_to_start(run, run.here.x, way)
    fall = run.path.first_fun - run.here.fun
    misfit = change_at(run, 0.5, way) / 0.25 - fall
    return abs(misfit) < FAINT * cost_unit(run) + VANISHED * fall


@helper(lean=True)
def _take_scales_from_basis(run: Run, state: Verification) -> None:
    basis = state.search.basis
    for k in range(run.space.dim):
        basis.couplings[k] = 1.0 / basis.roots[k] if basis.roots[k] > 0.0 else 0.0
    from_coordinates(run, basis.axes, basis.couplings, basis.first)
    to_variables(run, basis.first, state.scales.sizes)


@linked(lean=True)
def follow_valley(run: Run, state: Verification, by_basis: bool) -> int:
    """At a point that a basis, or else products, found stationary. If the valley leads down further
    on, x goes there."""
    search = state.search
    if is_vanishing(run) or not can_rescale(run):
        return STATIONARY
    grown, furthest = _find_suspects(run, search.step, search.scaled_step)
    if max(grown, furthest) < 0 or _is_quadratic(run, search.step):
        return STATIONARY
    if by_basis:
        _take_scales_from_basis(run, state)
    outcome = follow_profiles(run, state, grown, furthest)
    if outcome == ESCAPED:
        combine(1.0, run.trial.x, -1.0, run.here.x, run.nudge)
        project(run.space, run.here.x, run.nudge, search.step)
        return ESCAPED if accept(run, search, 1.0) else UNRESOLVED
    return UNRESOLVED if has_collapsed(run, furthest if grown < 0 else grown) else outcome
