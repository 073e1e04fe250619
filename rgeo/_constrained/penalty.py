"""The penalty of an augmented Lagrangian: its value and its gradient at a point.

A row is one number c(x) with its limits. Its penalty is d (y + r d / 2) while y + r d pushes
towards a limit, where d is c less that limit, y the row's shift and r its rate. The rows are those
of each constraint, and then the entries of x if curved variables have bounds. Bounds on flat
variables need no penalty: points are brought within them.
"""

import numpy as np

from rgeo._bundle import space as _space
from rgeo._bundle.arena import indices, new, numbers
from rgeo._bundle.space import apply, norm, project
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at
from rgeo._numerics.annotations import Indices, Vector
from rgeo._numerics.vectors import combine, copy, fill, largest, length
from rgeo._residuals.residual import evaluate_residual, pull_back, sample_of, take_jacobian
from rgeo._run.bounds import is_held
from rgeo._run.state import VJP, Iterate, Objective, Run, vector


class Levels(metaclass=Struct):
    """The rows at one point."""

    values: Vector
    forces: Vector  # y + r d, or 0: minus the multipliers
    rates: Vector  # r, or 0 where the row is slack
    push: Vector  # the penalty's Euclidean gradient
    holds: Vector  # the slopes that bounds on flat variables hold
    points: Indices  # for each constraint, the address of its own iterate
    is_frozen: bool  # whether the active set is that of the current point


class Penalty(metaclass=Struct):
    constraints: Indices  # for each, the address of an objective whose residual it is
    starts: Indices  # of their rows, and of the rows for bounds
    low: Vector
    high: Vector
    shifts: Vector
    rates: Vector  # a row with none is left out
    direction: Vector
    overshoot: Vector


@helper(lean=True)
def of(run: Run) -> Penalty:
    return at(Penalty, run.objective.wrapper.state)


@linked
def _new_levels(run: Run, point: Iterate) -> None:
    levels, arena, rows = new(run.arena, Levels), run.arena, len(of(run).low)
    levels.values, levels.forces = numbers(arena, rows), numbers(arena, rows)
    levels.rates, levels.push, levels.holds = numbers(arena, rows), vector(run), vector(run)
    levels.points = indices(arena, len(of(run).constraints))
    for j in range(len(levels.points)):
        levels.points[j] = address_of(new(arena, Iterate))
    point.levels = address_of(levels)


@helper(lean=True)
def levels_of(run: Run, point: Iterate) -> Levels:
    if point.levels == 0:
        _new_levels(run, point)
    return at(Levels, point.levels)


@helper(lean=True)
def first_bound_row(run: Run) -> int:
    return of(run).starts[len(of(run).constraints)]


@linked(lean=True)
def measure(run: Run, point: Iterate) -> None:
    """Compute the rows' values."""
    penalty, levels = of(run), levels_of(run, point)
    for j in range(len(penalty.constraints)):
        own = at(Iterate, levels.points[j])
        own.x = point.x
        evaluate_residual(run, at(Objective, penalty.constraints[j]), own)
        copy(sample_of(own).residual, levels.values[penalty.starts[j] :])
    if first_bound_row(run) < len(levels.values):
        copy(point.x, levels.values[first_bound_row(run) :])


@linked(lean=True)
def price(run: Run, point: Iterate) -> float:
    """The penalty on the values that were measured. It also sets their forces."""
    penalty, levels, total = of(run), levels_of(run, point), 0.0
    levels.is_frozen = False
    for i in range(len(levels.values)):
        value, shift, rate = levels.values[i], penalty.shifts[i], penalty.rates[i]
        excess = value - penalty.high[i]
        is_active = shift + rate * excess > 0.0 or penalty.low[i] == penalty.high[i]
        if not is_active:
            excess = value - penalty.low[i]
            is_active = shift + rate * excess < 0.0
        levels.forces[i] = levels.rates[i] = 0.0
        if not abs(value) < np.inf:
            total = np.nan
        elif rate > 0.0 and is_active:
            levels.forces[i], levels.rates[i] = shift + rate * excess, rate
            total += excess * (shift + 0.5 * rate * excess)
        elif rate > 0.0:
            total -= 0.5 * shift / rate * shift
    return total


@linked(lean=True)
def keep_active_set(run: Run, point: Iterate) -> None:
    """Set the forces as if no row had come or gone since the current point, so that a difference of
    gradients crosses no kink."""
    here, levels = levels_of(run, run.here), levels_of(run, point)
    levels.is_frozen = True
    for i in range(len(levels.values)):
        levels.forces[i] = here.forces[i] + here.rates[i] * (levels.values[i] - here.values[i])


@helper(lean=True)
def _find_push(run: Run, levels: Levels) -> float:
    """Returns the sum of the lengths of its terms."""
    penalty, size = of(run), 0.0
    fill(levels.push, 0.0)
    if first_bound_row(run) < len(levels.forces):
        copy(levels.forces[first_bound_row(run) :], levels.push)
        size = length(levels.push)
    for j in range(len(penalty.constraints)):
        forces = levels.forces[penalty.starts[j] : penalty.starts[j + 1]]
        if largest(forces) != 0.0:
            constraint, own = at(Objective, penalty.constraints[j]), at(Iterate, levels.points[j])
            if not has(constraint.problem, VJP):
                take_jacobian(run, constraint, own)
            pull_back(run, constraint, own, forces, run.ambient)
            combine(1.0, levels.push, 1.0, run.ambient, levels.push)
            size += length(run.ambient)
    return size


@linked(lean=True)
def add_gradient(run: Run, point: Iterate) -> None:
    space, levels, grad = run.space, levels_of(run, point), point.grad
    size = _find_push(run, levels)
    if size != 0.0:
        apply(space, _space.FLAT_GRADIENT, point.x, levels.push, None, None, run.ambient)
        combine(1.0, grad, 1.0, run.ambient, run.ambient)
        project(space, point.x, run.ambient, grad)  # the two may have cancelled to their rounding
        point.egrad_norm += size if space.euclidean_metric else 0.0
    for k in range(0 if levels.is_frozen else len(run.bounds.low)):
        levels.holds[k] = grad[k] if is_held(run.bounds, point.x, k, grad[k]) else 0.0
        grad[k] -= levels.holds[k]
    if levels.is_frozen:
        drop_held(run, grad)
    point.grad_norm = norm(space, point.x, grad)


@linked(lean=True)
def drop_held(run: Run, u: Vector) -> None:
    """Zero the entries of the variables that are held at the current point."""
    holds = levels_of(run, run.here).holds
    for k in range(len(run.bounds.low)):
        u[k] = 0.0 if holds[k] != 0.0 or run.bounds.low[k] == run.bounds.high[k] else u[k]
