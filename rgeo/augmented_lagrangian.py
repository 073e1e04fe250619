"""Equalities, inequalities and bounds on any manifold, by the augmented Lagrangian method.

Liu and Boumal, "Simple algorithms for optimization on Riemannian manifolds with constraints"
(2020), with the penalty raised by Birgin and Martinez's rule, and trust regions for the inner
solves.
"""

# `_iterate` is the algorithm.

from typing import Any

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Status
from rgeo._constrained import penalty as _penalty
from rgeo._constrained import rows
from rgeo._constrained.gaps import (
    Gaps,
    are_small,
    are_stuck,
    new_gaps,
    prove_infeasible,
    review,
    stiffen,
)
from rgeo._constrained.inner_solve import Inner, descend, new_inner, verify_inner
from rgeo._constrained.penalty import levels_of
from rgeo._constrained.rates import (
    Rates,
    apply_rates,
    draw_direction,
    is_balanced,
    is_too_stiff,
    measure_rates,
    measure_terms,
    new_rates,
)
from rgeo._constrained.solution import ConstrainedResult, returnable
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, empty, swap
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import copy, fill, largest, scale
from rgeo._objective.derived import derive
from rgeo._objective.evaluation import differentiate, evaluate, evaluate_afresh, has_cost
from rgeo._run.course import has_ended, measure_extent, set_status, stumble
from rgeo._run.history import record_row
from rgeo._run.moves import move
from rgeo._run.state import Run, vector
from rgeo._scaling.noise import rounding
from rgeo._solver.given_bounds import flat_bounds
from rgeo._solver.given_options import given_or
from rgeo._solver.lifecycle import NO_COST, abandon, finish, settle, start
from rgeo._solver.repetition import is_due
from rgeo._steps.region import PATIENCE
from rgeo._stopping.corners import find_way_in
from rgeo._stopping.rule import apply_rule, set_goal

__all__ = ["solve"]

_MOST_FINISHES, _MOST_SOFTENINGS, _LARGEST_BOOST = 12, 2, 1e60  # beyond which the run has stalled


class _Outer(metaclass=Struct):
    inner: Inner
    rates: Rates
    gaps: Gaps
    target: float  # the gradient norm that exact inner solves aim for
    anchor: Vector  # where the last inner solve began
    finishes: int  # solves that were to be the last, and were not
    softenings: int
    softened_at: float  # the cost at the last of those


@solver
def solve(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 5000,
    max_time: float | None = None,
    history: bool = False,
    constraints: Any = (),
    bounds: Any = None,
    ctol: float | None = None,
) -> ConstrainedResult:
    """Minimise a `Problem` from x0, which need not be feasible.

    Success means the KKT conditions: the Lagrangian is stationary, every constraint is met, and
    only those at a limit have multipliers.

    Parameters
    ----------
    gtol, max_iter, max_time, history : as for `rtr.solve`, of the Lagrangian. An iteration is a
        step of the trust region, or an update of the multipliers.
    constraints : a triple `(problem, low, high)` or a tuple of them. Each problem is made with
        `constraint=`, whose values must lie between the limits. Those are numbers or arrays, and
        may be equal or infinite.
    bounds : `(low, high)`, each a point or one number for all entries. No function is called with a
        Euclidean variable outside them.
    ctol : how far a constraint may be from its limit. Default: its rounding, whatever its units.
    """
    listed, (low, high) = rows.listed(constraints), flat_bounds(problem, bounds)
    run = start(problem, x0, gtol, max_iter, max_time, history)
    while is_due(run):
        _minimize(run, listed, low, high, ctol is None, given_or(ctol, -1.0))
    multipliers, violation = empty((0,), np.float64), np.nan
    if run.status != Status.ERROR.value and run.here.levels:  # time may end before there are any
        multipliers, violation = rows.multipliers(run, len(low) > 0), rows.violation(run)
    x, fun, grad_norm, success, status, nit, nfev, ngev, nhev, log = finish(problem, run)
    counts = nit, nfev, ngev, nhev
    return returnable(
        ConstrainedResult(x, fun, grad_norm, success, status, *counts, log, multipliers, violation)
    )


@linked(on_error=abandon)
def _minimize(
    run: Run, constraints: rows.Listed, low: Vector, high: Vector, is_default: bool, ctol: float
) -> None:
    if not (is_default or ctol >= 0.0):
        fail("ctol must be zero or more, not {}", (ctol,))
    if not has_cost(run):
        fail(NO_COST, ())
    curved = rows.part_bounds(run, low, high) if len(low) else run.bounds.low
    settle(run, PATIENCE)
    derive(run, run.objective)
    rows.open_penalty(run, constraints, curved)
    evaluate(run, run.here)
    differentiate(run, run.here)
    if not (run.here.grad_norm < np.inf and abs(run.here.fun) < np.inf):
        apply_rule(run)
        return
    outer = new(run.arena, _Outer)
    outer.softened_at = np.nan
    set_goal(run, -1.0, 0.0)
    outer.rates = new_rates(run)  # first, since it may give the run a preconditioner
    outer.inner, outer.gaps, outer.anchor = new_inner(run), new_gaps(run, ctol), vector(run)
    _iterate(run, outer)
    if run.status <= Status.ROUNDING.value and is_default and len(curved):
        rows.land_on_bounds(run)
    if run.request.keeps_history:
        record_row(run)


@linked(lean=True)
def _iterate(run: Run, outer: _Outer) -> None:
    """Minimise the cost with its penalty, move the multipliers by what is left of the violation,
    and stiffen the penalty unless that has fallen fast."""
    rates, gaps, is_met = outer.rates, outer.gaps, False
    measure_rates(run, rates)
    apply_rates(run, rates)
    measure_terms(run, rates, 0.0)
    outer.target = 1e-12 * run.here.grad_norm
    while True:
        is_exact = is_met or gaps.stagnations > 0
        if not _descend(run, outer, is_met, is_exact):
            continue
        is_settled = is_exact and verify_inner(run, outer.inner, is_met)
        if _is_cut_short(run, is_exact):
            return
        was_met, is_met = is_met, review(run, gaps, rates, outer.inner.has_met_kinks)
        if was_met and is_met and is_settled and _is_over(run, outer):
            return
        outer.finishes += was_met
        set_status(run, _prospect(run, outer))
        if has_ended(run):
            return
        copy(levels_of(run, run.here).forces, _penalty.of(run).shifts)
        stiffen(gaps, rates)
        has_moved = is_exact or not are_small(gaps, rates) or run.path.step > 1e-3 * rates.span
        if are_stuck(gaps):
            _shake(run, rates)
        elif has_moved and gaps.stagnations == 0:
            measure_rates(run, rates)
        apply_rates(run, rates)
        stumble(run)


@helper(lean=True)
def _descend(run: Run, outer: _Outer, is_met: bool, is_exact: bool) -> bool:
    """An inner solve. If it strays from the constraints, undo it and return False."""
    rates, gtol = outer.rates, run.request.gtol if is_met else -1.0
    if not is_exact:
        gtol = (1e-3 if are_small(outer.gaps, rates) else 0.03) * run.here.grad_norm
    copy(run.here.x, outer.anchor)
    if descend(run, outer.inner, rates, gtol, outer.target if gtol < 0.0 else gtol):
        return True
    copy(outer.anchor, run.here.x)
    evaluate_afresh(run, run.here)
    measure_extent(run)
    scale(10.0, rates.boosts, rates.boosts)
    apply_rates(run, rates)
    return False


@helper(lean=True)
def _is_cut_short(run: Run, is_exact: bool) -> bool:
    """Whether an inner solve ended in a way that a new penalty cannot mend."""
    if run.status == Status.BAD_GRADIENT.value:
        return is_exact
    return run.status > Status.ROUNDING.value and run.status != Status.STALLED.value


@helper(lean=True)
def _is_over(run: Run, outer: _Outer) -> bool:
    """Whether the last solve's status stands. A penalty that is very stiff beside the cost makes a
    valley too narrow to follow, in which any point seems stationary. It is then softened."""
    rates, cost = outer.rates, run.here.plain
    if largest(rates.boosts) > 1e6 and not abs(cost - outer.softened_at) <= 1e2 * rounding(run):
        outer.softened_at, outer.softenings = cost, outer.softenings + 1
        if outer.softenings > _MOST_SOFTENINGS:
            set_status(run, Status.STALLED.value)
            return True
        fill(rates.boosts, 1e2)
        fill(levels_of(run, run.here).forces, 0.0)
        return False
    if is_too_stiff(run, rates):
        return False
    is_claimed = run.status <= Status.ROUNDING.value and run.stopping.gtol < 0.0
    return not is_claimed or (not _leaves_corner(run, rates) and is_balanced(run, rates))


@linked(lean=True)
def _leaves_corner(run: Run, rates: Rates) -> bool:
    holds, resting = levels_of(run, run.here).holds, rates.draw
    for k in range(len(run.bounds.low)):
        resting[k] = holds[k] == 0.0
    if not (len(run.bounds.low) and find_way_in(run, resting, rates.direction)):
        return False
    copy(run.probe.x, run.here.x)
    evaluate_afresh(run, run.here)
    return True


@helper(lean=True)
def _prospect(run: Run, outer: _Outer) -> int:
    if prove_infeasible(run, outer.gaps, outer.rates):
        return Status.INFEASIBLE.value
    if outer.finishes > _MOST_FINISHES or largest(outer.rates.boosts) > _LARGEST_BOOST:
        return Status.STALLED.value
    return Status.RUNNING.value


@linked(lean=True)
def _shake(run: Run, rates: Rates) -> None:
    """Leave what may be only a saddle of the violation."""
    draw_direction(run, rates, run.nit)
    scale(1e-3 * rates.span, rates.direction, rates.direction)
    move(run, rates.direction, run.trial)
    evaluate(run, run.trial)
    if run.trial.fun < np.inf:
        swap(run.here, run.trial)
