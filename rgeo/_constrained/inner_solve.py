"""Trust regions on the cost and its penalty, within the bounds on flat variables."""

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.result import Status
from rgeo._bundle.space import inner
from rgeo._constrained import penalty as _penalty
from rgeo._constrained.kinks import shorten_to_kinks
from rgeo._constrained.penalty import levels_of
from rgeo._constrained.rates import Rates, note_travel
from rgeo._constrained.rows import excess
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import copy, scale
from rgeo._objective.evaluation import differentiate
from rgeo._objective.second_derivatives import hessian
from rgeo._run.bounds import set_face
from rgeo._run.course import set_status
from rgeo._run.state import Run, reach, vector
from rgeo._scaling.noise import rounding
from rgeo._scaling.preconditioning import use_scales
from rgeo._scaling.whitening import review_whitening
from rgeo._steps.region import Region, has_broken_down, new_region, solve_subproblem, try_and_resize
from rgeo._stopping.rule import apply_rule, is_doubtful, resume, set_goal
from rgeo._stopping.verification import verify

_LONGEST = 100  # iterations, after which the multipliers are due again, or verification


class Inner(metaclass=Struct):
    region: Region
    scales: Vector  # the run's, which verification discards
    low: Vector  # the bounds during verification
    high: Vector
    has_met_kinks: bool  # whether the last solve had to shorten a step for new rows
    confirmed: float  # the least cost, with its penalty, that verification has vouched for


@linked
def new_inner(run: Run) -> Inner:
    inner_solve = new(run.arena, Inner)
    inner_solve.region = new_region(run, np.inf)
    inner_solve.low, inner_solve.high, inner_solve.confirmed = vector(run), vector(run), np.nan
    inner_solve.scales = numbers(
        run.arena, len(run.scaling.scales) if run.scaling.is_rescaled else 0
    )
    copy(run.scaling.scales[: len(inner_solve.scales)], inner_solve.scales)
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
        room = (run.bounds.high[k] if step[k] > 0.0 else run.bounds.low[k]) - x[k]
        if abs(step[k]) > abs(room) and step[k] != 0.0:
            first_hit, is_cut = min(first_hit, room / step[k] or 1.0), True
    t = 1.0
    for _ in range(30 if is_cut else 0):
        for k in range(len(x)):
            cut[k] = min(max(t * step[k], run.bounds.low[k] - x[k]), run.bounds.high[k] - x[k])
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
    resume(run)
    set_goal(run, gtol, target)
    leash = 10.0 * max(_distance_outside(run, rates), reach(run))
    region.radius = max(region.radius, 1e-3 * run.scaling.first_length)
    is_retry = solve.has_met_kinks = False
    while not apply_rule(run):
        if run.nit - start >= _LONGEST:
            set_status(run, Status.STALLED.value)
            break
        if not is_retry:
            review_whitening(run)
            solve_subproblem(run, region)
            if has_broken_down(run, work):
                break
            if len(run.bounds.low):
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
def verify_inner(run: Run, solve: Inner, is_last: bool) -> bool:
    """Confirm or mend what `descend` found. Returns whether that is the last word on this penalty.

    Verification's own small moves disturb the constraints. So once one has confirmed a value, that
    stands while further solves only meet the constraints again.
    """
    if not is_doubtful(run):
        return True
    if (
        is_last
        and run.stopping.gtol < 0.0
        and abs(run.here.fun - solve.confirmed) <= 4.0 * rounding(run)
    ):
        set_status(run, min(run.status, Status.ROUNDING.value))
        return True
    are_held = _verify_face(run, solve)
    is_confirmed = is_last and are_held and run.status <= Status.ROUNDING.value
    solve.confirmed = run.here.fun if is_confirmed else np.nan
    return are_held


@helper(lean=True)
def _verify_face(run: Run, solve: Inner) -> bool:
    """Verification, with the variables that bounds hold fixed. Returns whether they still do."""
    low, high, holds = run.bounds.low, run.bounds.high, levels_of(run, run.here).holds
    for k in range(len(low)):
        is_held = holds[k] != 0.0
        solve.low[k] = run.here.x[k] if is_held else low[k]
        solve.high[k] = run.here.x[k] if is_held else high[k]
    set_face(run, solve.low[: len(low)], solve.high[: len(low)], False)
    start = run.nit
    verify(run)
    set_face(run, low, high, False)
    use_scales(run, solve.scales)
    if len(low) == 0 or run.nit == start:
        return True
    differentiate(run, run.here)
    are_held = True
    for k in range(len(low)):
        are_held &= solve.low[k] < solve.high[k] or run.here.grad[k] == 0.0
    return are_held
