"""How much of Newton's step to take: enough to shrink the field, each equation in its own unit.

That unit is how far the equation moves when the variables move as they have lately, so it depends
on no variable's unit or origin either. But a measure that changes on the way can mislead, so
a run that it fails starts again with the field's plain norm.
"""

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.space import project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, swap
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, fill, largest, length, scale
from rgeo._objective.evaluation import differentiate, evaluate, has_cost
from rgeo._run.basis import align, to_coordinates
from rgeo._run.course import advance
from rgeo._run.moves import move, shift
from rgeo._run.state import Iterate, Run
from rgeo._steps.newton_matrix import Jacobian
from rgeo._steps.step_length import Line

_HALVINGS = 200  # a step can be absurdly long where the Jacobian is nearly singular
_MEMORY = 0.5  # the part of a variable's last move that still counts in the next iteration


class Damping(metaclass=Struct):
    jacobian: Jacobian
    places: Vector  # the size of each coordinate of x, where it has one
    moves: Vector  # of the coordinates, lately
    step: Vector
    units: Vector  # of the equations
    roundings: Vector
    is_plain: bool  # whether the field's norm serves in place of the units


@linked
def new_damping(run: Run, jacobian: Jacobian) -> Damping:
    damping, n = new(run.arena, Damping), run.space.dim
    damping.jacobian, damping.places = jacobian, numbers(run.arena, n)
    damping.moves, damping.step = numbers(run.arena, n), numbers(run.arena, n)
    damping.units, damping.roundings = numbers(run.arena, n), numbers(run.arena, n)
    fill(damping.moves, 0.0)
    return damping


@linked(lean=True)
def measure_places(run: Run, damping: Damping) -> None:
    jacobian, places = damping.jacobian, damping.places
    project(run.space, run.here.x, run.here.x, jacobian.tangent)
    for k in range(run.space.size):  # any other entry is of a curved part, which has no origin
        jacobian.tangent[k] *= jacobian.tangent[k] == run.here.x[k]
    to_coordinates(run, jacobian.basis, jacobian.tangent, places)
    for j in range(len(places)):
        places[j] = abs(places[j])


@linked(lean=True)
def measure_field(run: Run, at: Iterate) -> None:
    if has_cost(run):
        evaluate(run, at)
    differentiate(run, at)
    if not has_cost(run):
        at.fun = 0.5 * at.grad_norm**2


@linked(lean=True)
def _try_step(run: Run, line: Line, t: float) -> bool:
    """Whether the field is defined there."""
    scale(t, line.direction, line.step)
    move(run, line.step, run.trial)
    measure_field(run, run.trial)
    return run.trial.grad_norm < np.inf and abs(run.trial.fun) < np.inf


@linked(lean=True)
def whole_step(run: Run, line: Line) -> float:
    """The pure method halves its step only until the field is defined."""
    t = 1.0
    for _ in range(_HALVINGS if line.length > 0.0 else 0):
        if _try_step(run, line, t):
            return t
        if run.budget.expired:
            break
        t *= 0.5
    return 0.0


@helper(lean=True)
def _measure_units(damping: Damping) -> None:
    rows, units, roundings = damping.jacobian.transposed, damping.units, damping.roundings
    fill(units, 0.0)
    fill(roundings, 0.0)
    for j in range(len(units)):
        moved = max(abs(damping.step[j]), damping.moves[j])
        for i in range(len(units)):
            units[i] += abs(rows[j, i]) * moved
            roundings[i] += abs(rows[j, i]) * EPS * damping.places[j]


@linked(lean=True)
def _merit(run: Run, damping: Damping) -> float:
    """The largest entry of the field at the current point, less its rounding, in its unit."""
    if damping.is_plain:
        return run.here.grad_norm
    values, units = damping.jacobian.values, damping.units
    to_coordinates(run, damping.jacobian.basis, run.here.grad, values)
    for i in range(len(values)):
        excess = max(abs(values[i]) - damping.roundings[i], 0.0)
        values[i] = excess / units[i] if units[i] > 0.0 else 0.0
    return largest(values)


@linked(lean=True)
def damped_step(run: Run, damping: Damping, line: Line) -> float:
    """Halve the step until the field shrinks. Returns the part of it that is left, or 0."""
    step, moves = damping.step, damping.moves
    to_coordinates(run, damping.jacobian.basis, line.direction, step)
    _measure_units(damping)
    merit, t = _merit(run, damping), 1.0
    for _ in range(_HALVINGS):
        is_visible = False
        for j in range(len(step)):
            is_visible |= t * abs(step[j]) > 0.25 * EPS * (damping.places[j] or moves[j] * (t < 1))
        if not is_visible or run.budget.expired:
            break
        if _try_step(run, line, t):
            swap(run.here, run.trial)
            reached = _merit(run, damping)
            swap(run.here, run.trial)
            if reached < (1.0 - (1e-4 if damping.is_plain else 0.25) * t) * merit or reached == 0.0:
                for j in range(len(step)):
                    moves[j] = max(t * abs(step[j]), _MEMORY * moves[j])
                return t
        t *= 0.5
    return 0.0


@linked(lean=True)
def start_again(run: Run, damping: Damping) -> bool:
    """After a stall, go back to x0 if the plain norm is yet to be tried and the limits allow."""
    if damping.is_plain or run.nit >= run.request.max_iter or run.history.is_asked_to_stop:
        return False
    damping.is_plain = True
    fill(damping.moves, 0.0)
    fill(run.nudge, 0.0)
    shift(run, run.path.origin, run.nudge, run.trial)
    measure_field(run, run.trial)
    combine(1.0, run.trial.x, -1.0, run.here.x, run.nudge)
    advance(run, length(run.nudge), True)
    align(run, damping.jacobian.basis)
    return True
