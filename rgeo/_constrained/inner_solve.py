"""Trust regions on the cost and its penalty, within the bounds on flat variables."""

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.result import Status
from rgeo._bundle.space import inner
from rgeo._constrained.kinks import shorten_to_kinks
from rgeo._constrained.rates import Rates, note_travel
from rgeo._constrained.rows import excess
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import copy, scale
from rgeo._solver import penalty as _penalty
from rgeo._solver.objective import differentiate, hessian
from rgeo._solver.penalty import levels_of
from rgeo._solver.region import (
    Region,
    has_broken_down,
    new_region,
    solve_subproblem,
    try_and_resize,
)
from rgeo._solver.run import Run, reach, vector
from rgeo._solver.stopping import aim_afresh, finished, is_doubtful, rounding
from rgeo._solver.survey import conclude
from rgeo._solver.whitening import review_whitening

_LONGEST = 100  # iterations, after which the multipliers are due again, or the survey


class Inner(metaclass=Struct):
    region: Region
    scales: Vector  # the run's, which a survey discards
    low: Vector  # the bounds during a survey
    high: Vector
    has_met_kinks: bool  # whether the last solve had to shorten a step for new rows
    confirmed: float  # the least cost, with its penalty, that a survey has vouched for


@linked
def new_inner(run: Run) -> Inner:
    inner_solve = new(run.arena, Inner)
    inner_solve.region = new_region(run, np.inf)
    inner_solve.low, inner_solve.high, inner_solve.confirmed = vector(run), vector(run), np.nan
    inner_solve.scales = numbers(run.arena, len(run.scales) if run.is_rescaled else 0)
    copy(run.scales[: len(inner_solve.scales)], inner_solve.scales)
    return inner_solve


@linked(lean=True)
def _distance_outside(run: Run, rates: Rates) -> float:
    values, worst = levels_of(run, run.here).values, 0.0
    for i in range(len(values)):
        worst = max(worst, excess(_penalty.of(run), values[i], i) / rates.slopes[i])
    return worst


@linked(lean=True)
def _search_projected_path(run: Run, region: Region) -> None:
    """Shorten a step that bounds would cut, until what is left of it lowers the model."""
    x, work, first_hit, is_cut = run.here.x, region.work, 1.0, False
    step, cut = work.step, work.direction
    for k in range(len(x)):
        room = (run.high[k] if step[k] > 0.0 else run.low[k]) - x[k]
        if abs(step[k]) > abs(room) and step[k] != 0.0:
            first_hit, is_cut = min(first_hit, room / step[k] or 1.0), True
    t = 1.0
    for _ in range(30 if is_cut else 0):
        for k in range(len(x)):
            cut[k] = min(max(t * step[k], run.low[k] - x[k]), run.high[k] - x[k])
        hessian(run, cut, work.product)
        slope = inner(run.space, x, run.here.grad, cut)
        work.model = slope + 0.5 * inner(run.space, x, cut, work.product)
        if work.model <= 0.01 * slope < 0.0:
            break
        # Stop at the first bound on the way, or the variable would only ever approach it.
        t = max(0.3 * t, (1.0 + 1e-9) * first_hit) if t > 1.01 * first_hit else 0.3 * t
    if is_cut:
        scale(t, step, step)
        work.size, work.model = t * work.size, min(work.model, 0.0)


@linked(lean=True)
def descend(run: Run, solve: Inner, rates: Rates, gtol: float, target: float) -> bool:
    """Iterate under the stopping rule with this gtol, or under the default one with this target.
    Returns False if the run strayed from the constraints."""
    region, work, start = solve.region, solve.region.work, run.nit
    run.gtol, run.status = gtol, Status.RUNNING.value
    aim_afresh(run)
    leash = 10.0 * max(_distance_outside(run, rates), reach(run))
    run.target, region.radius = target, max(region.radius, 1e-3 * run.first_length)
    is_retry = solve.has_met_kinks = False
    while not finished(run):
        if run.nit - start >= _LONGEST:
            run.status = Status.STALLED.value
            break
        if not is_retry:
            review_whitening(run)
            solve_subproblem(run, region)
            if has_broken_down(run, work):
                break
            if len(run.low):
                _search_projected_path(run, region)
        is_accepted = try_and_resize(run, region)
        if is_accepted and _distance_outside(run, rates) > leash:
            region.radius *= 0.1
            return False
        note_travel(run, rates)
        is_retry = not (is_retry or is_accepted) and shorten_to_kinks(run, region)
        solve.has_met_kinks |= is_retry
    return True


@linked(lean=True)
def survey(run: Run, solve: Inner, is_last: bool) -> bool:
    """Confirm or mend what `descend` found. Returns whether that is the last word on this penalty.

    A survey's own small moves disturb the constraints. So once one has confirmed a value, that
    stands while further solves only meet the constraints again.
    """
    if not is_doubtful(run):
        return True
    if is_last and run.gtol < 0.0 and abs(run.here.fun - solve.confirmed) <= 4.0 * rounding(run):
        run.status = min(run.status, Status.ROUNDING.value)
        return True
    are_held = _survey_face(run, solve)
    is_confirmed = is_last and are_held and run.status <= Status.ROUNDING.value
    solve.confirmed = run.here.fun if is_confirmed else np.nan
    return are_held


@helper(lean=True)
def _survey_face(run: Run, solve: Inner) -> bool:
    """The survey, with the variables that bounds hold fixed. Returns whether they still do."""
    low, high, holds = run.low, run.high, levels_of(run, run.here).holds
    for k in range(len(low)):
        is_held = holds[k] != 0.0
        solve.low[k] = run.here.x[k] if is_held else low[k]
        solve.high[k] = run.here.x[k] if is_held else high[k]
    run.low, run.high, start = solve.low[: len(low)], solve.high[: len(low)], run.nit
    conclude(run)
    run.low, run.high = low, high
    run.scales, run.is_rescaled = solve.scales, len(solve.scales) > 0
    if len(low) == 0 or run.nit == start:
        return True
    differentiate(run, run.here)
    are_held = True
    for k in range(len(low)):
        are_held &= solve.low[k] < solve.high[k] or run.here.grad[k] == 0.0
    return are_held
