"""From constraints and bounds as they were given to the rows of a penalty, and back."""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core.errors import TypingError

from rgeo._bundle.arena import indices, new, numbers
from rgeo._bundle.space import Space
from rgeo._constrained import penalty as _penalty
from rgeo._constrained.lagrangian import penalize
from rgeo._constrained.penalty import Penalty, first_bound_row, levels_of
from rgeo._native.adapter import Bundle
from rgeo._native.handles import has
from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import address_of, array_at, at, empty
from rgeo._native.owned import OwnedType, record
from rgeo._numerics.annotations import Indices, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import copy, fill
from rgeo._objective.derived import derive, residual_agrees, revert
from rgeo._objective.evaluation import evaluate_afresh, open_objective
from rgeo._residuals.residual import evaluate_residual, fit_of
from rgeo._run.bounds import confine, lasting_bounds, list_flat_variables, set_bounds
from rgeo._run.state import RESIDUAL, Counts, Iterate, Objective, Run, vector
from rgeo._solver.given_bounds import refuse_bound


class Listed(NamedTuple):
    """Any number of constraints in one type. Their problems must be kept alive elsewhere."""

    entries: Indices  # for each, its problem's address and the counts of its low and high limits
    limits: Vector  # all of those in turn


@generic
def _as_limits(side: Any) -> Any:
    def number(side: float) -> Vector:
        limits = empty((1,), np.float64)
        limits[0] = side
        return limits

    if isinstance(side, types.Float | types.Integer):
        return number
    if isinstance(side, types.Array) and not isinstance(side.dtype, types.Complex):
        return lambda side: side.astype(np.float64).ravel()
    raise TypingError(f"each limit must be a real number or array, not {side}")


@linked(result=lambda rest, *_: rest)
def _prepended(rest: Listed, address: int, low: Vector, high: Vector) -> Listed:
    entries = np.concatenate((np.array([address, len(low), len(high)]), rest.entries))
    return Listed(entries, np.concatenate((low, high, rest.limits)))


def _is_constraint(kind: Any) -> bool:
    is_triple = isinstance(kind, types.BaseTuple) and len(kind) == 3
    return is_triple and isinstance(kind[0], OwnedType) and kind[0].struct == Bundle.numba_type


@generic
def listed(constraints: Any) -> Any:
    def first_and_rest(constraints: Any) -> Listed:
        problem, low, high = constraints[0]
        address = address_of(record(problem))
        return _prepended(listed(constraints[1:]), address, _as_limits(low), _as_limits(high))

    if getattr(constraints, "instance_class", None) is Listed:
        return lambda constraints: constraints
    if _is_constraint(constraints):
        return lambda constraints: listed((constraints,))
    if not (isinstance(constraints, types.BaseTuple) and all(map(_is_constraint, constraints))):
        raise TypingError("constraints must be a tuple of triples (problem, low, high)")
    if len(constraints):
        return first_and_rest
    return lambda constraints: Listed(array_at(0, (0,), np.intp), array_at(0, (0,), np.float64))


@linked
def part_bounds(run: Run, given_low: Vector, given_high: Vector) -> Vector:
    """Give the run the bounds on flat variables, and bring its start within them. Returns the low
    and then the high bounds on the others, or nothing if they have none."""
    n, are_flat, low, high = run.space.size, list_flat_variables(run), vector(run), vector(run)
    curved, has_curved, has_flat = numbers(run.arena, 2 * n), False, False
    for k in range(n):
        low[k] = given_low[min(k, len(given_low) - 1)]
        high[k] = given_high[min(k, len(given_high) - 1)]
        if not (low[k] <= high[k] and low[k] < np.inf and high[k] > -np.inf):
            refuse_bound(run, k, False, low, high)
        curved[k], curved[n + k] = -np.inf, np.inf
        if low[k] > -np.inf or high[k] < np.inf:
            has_flat, has_curved = has_flat or are_flat[k] > 0.0, has_curved or are_flat[k] == 0.0
            if are_flat[k] == 0.0:
                curved[k], curved[n + k], low[k], high[k] = low[k], high[k], -np.inf, np.inf
    if has_flat:
        set_bounds(run, low, high, False)
        confine(run.bounds, run.here.x)
        confine(run.bounds, run.path.origin)
    return curved[: 2 * n * has_curved]


@helper
def _open_constraint(run: Run, problem: Bundle, number: int) -> Objective:
    """An objective whose residual it is. Its first value shows how many rows it has."""
    if not has(problem, RESIDUAL):
        fail("constraints[{}] must be a Problem that was given constraint=", (number,))
    if at(Space, problem.space).size != run.space.size:
        fail("constraints[{}] is on a manifold of another size than the cost's", (number,))
    constraint, start = new(run.arena, Objective), new(run.arena, Iterate)
    open_objective(run, constraint, problem, lasting_bounds(run), new(run.arena, Counts))
    fit_of(constraint).exchange.may_be_empty = True
    derive(run, constraint)
    if constraint.is_derived and not residual_agrees(run, constraint):
        revert(constraint)
    start.x = run.here.x
    evaluate_residual(run, constraint, start)
    if fit_of(constraint).exchange.is_complex:
        fail("constraints[{}] must be real; give its real and imaginary parts", (number,))
    for value in fit_of(constraint).exchange.values:
        if not abs(value) < np.inf:
            fail("constraints[{}] is NaN or infinite at x0", (number,))
    return constraint


@linked(lean=True)
def _spread(given: Vector, out: Vector, number: int) -> None:
    if len(given) != 1 and len(given) != len(out):
        fail("constraints[{}] has {} rows, but {} limits", (number, len(out), len(given)))
    for i in range(len(out)):
        out[i] = given[min(i, len(given) - 1)]


@linked
def open_penalty(run: Run, constraints: Listed, curved: Vector) -> None:
    """Give the run a penalty whose rates are all zero."""
    arena, entries, count = run.arena, constraints.entries, len(constraints.entries) // 3
    penalty = new(arena, Penalty)
    penalty.constraints, penalty.starts = indices(arena, count), indices(arena, count + 1)
    starts, limits = penalty.starts, constraints.limits
    starts[0] = 0
    for j in range(count):
        constraint = _open_constraint(run, at(Bundle, entries[3 * j]), j)
        penalty.constraints[j] = address_of(constraint)
        starts[j + 1] = starts[j] + fit_of(constraint).exchange.count
    rows = starts[count] + len(curved) // 2
    penalty.low, penalty.high = low, high = numbers(arena, rows), numbers(arena, rows)
    for j in range(count):
        middle, end = entries[3 * j + 1], entries[3 * j + 1] + entries[3 * j + 2]
        _spread(limits[:middle], low[starts[j] : starts[j + 1]], j)
        _spread(limits[middle:end], high[starts[j] : starts[j + 1]], j)
        limits = limits[end:]
        for i in range(starts[j], starts[j + 1]):
            if not (low[i] <= high[i] and low[i] < np.inf and high[i] > -np.inf):
                message = "the limits of row {} of constraints[{}] leave no room: {} and {}"
                fail(message, (i - starts[j], j, low[i], high[i]))
    _spread(curved[: len(curved) // 2], low[starts[count] :], count)
    _spread(curved[len(curved) // 2 :], high[starts[count] :], count)
    penalty.shifts, penalty.rates = numbers(arena, rows), numbers(arena, rows)
    penalty.direction, penalty.overshoot = vector(run), vector(run)
    fill(penalty.shifts, 0.0)
    fill(penalty.rates, 0.0)
    penalize(run, penalty)


@helper(lean=True)
def excess(penalty: Penalty, value: float, i: int) -> float:
    """How far a row's value is outside its limits, or minus how far inside."""
    return max(penalty.low[i] - value, value - penalty.high[i])


@linked(lean=True)
def violation(run: Run) -> float:
    values, worst = levels_of(run, run.here).values, 0.0
    for i in range(len(values)):
        worst = max(worst, excess(_penalty.of(run), values[i], i))
    return worst


@linked
def multipliers(run: Run, has_bounds: bool) -> Vector:
    """A new array, as `ConstrainedResult` has it."""
    levels, first = levels_of(run, run.here), first_bound_row(run)
    found = empty((first + has_bounds * run.space.size,), np.float64)
    for i in range(len(found)):
        found[i] = 0.0 - levels.forces[i] if i < len(levels.forces) else 0.0
        if i >= first and len(run.bounds.low):
            found[i] += levels.holds[i - first] if run.here.grad_norm >= 0.0 else np.nan
    return found


@linked(lean=True)
def land_on_bounds(run: Run) -> None:
    """Curved variables are within rounding of the bounds that hold them. Make that exact."""
    penalty, x, y, first = _penalty.of(run), run.here.x, run.trial.x, first_bound_row(run)
    forces = levels_of(run, run.here).forces[first:]
    for k in range(len(x)):
        low, high = penalty.low[first + k], penalty.high[first + k]
        y[k] = low if forces[k] < 0.0 else high if forces[k] > 0.0 else min(max(x[k], low), high)
    evaluate_afresh(run, run.trial)
    if run.trial.fun < np.inf:  # the multipliers stay those of the point before
        copy(y, x)
        copy(levels_of(run, run.trial).values, levels_of(run, run.here).values)
        run.here.plain = run.trial.plain
