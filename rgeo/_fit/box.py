"""Minimises the model within bounds and fences.

Variables that a bound keeps from going downhill are held. A step of the others is followed, bent at
the bounds, as long as the model falls. Those that it brings to a bound are then held too, and the
rest go on from there. Each round lowers the model.
"""

import numpy as np

from rgeo._bundle.arena import indices, new, numbers
from rgeo._bundle.result import Status
from rgeo._fit.fences import Fences, new_fences
from rgeo._fit.linear_solvers import CHOLESKY, Stepper, minimise, take_model
from rgeo._fit.model import Model, weigh
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import EPS, Indices, Vector
from rgeo._numerics.vectors import combine, copy, dot, fill, largest
from rgeo._objective.evaluation import differentiate
from rgeo._residuals.residual import jacobian_times
from rgeo._run.bounds import is_held, is_on_bound, set_face
from rgeo._run.course import note_step, set_status
from rgeo._run.state import Run, reach, vector
from rgeo._stopping.rule import resume
from rgeo._stopping.verification import challenge, verify

_ROUNDS = 8
JUDGED = Status.CONVERGED.value, Status.ROUNDING.value, Status.STALLED.value


class Box(metaclass=Struct):
    fences: Fences
    held: Indices  # room for the model's
    side: Vector  # the model's own, which the rounds overwrite
    reached: Vector  # W J times the step so far, plus that
    leap: Vector
    direction: Vector
    attempt: Vector
    is_spoilt: bool  # whether the linear solver was last given the model of a later round
    has_clipped: bool  # the last step


@linked
def new_box(run: Run, model: Model) -> Box:
    box, m = new(run.arena, Box), len(model.side)
    box.held, box.side = indices(run.arena, run.space.size), numbers(run.arena, m)
    box.reached, box.leap = numbers(run.arena, m), vector(run)
    box.direction, box.attempt, box.fences = vector(run), vector(run), new_fences(run)
    return box


@linked(lean=True)
def enter(run: Run, stepper: Stepper, box: Box, is_new: bool) -> None:
    """`take_model`, with the variables held that cannot go downhill."""
    model, count = stepper.model, 0
    copy(model.side if is_new else box.side, box.side if is_new else model.side)
    for k in range(len(run.bounds.low)):
        box.held[count] = k
        count += is_held(run.bounds, run.here.x, k, run.here.egrad[k])
    model.held, box.is_spoilt = box.held[:count], False
    take_model(run, stepper, is_new)


@helper(lean=True)
def _room(run: Run, box: Box, k: int, upward: bool) -> float:
    """The step to a fence or a bound. The latter is a shade long, so that rounding cannot leave it
    short."""
    room = box.fences.up[k] if upward else -box.fences.down[k]
    if len(run.bounds.low) == 0:
        return room
    gap = ((run.bounds.high[k] if upward else run.bounds.low[k]) - run.here.x[k]) * (
        1.0 + 4.0 * EPS
    )
    return min(room, gap) if upward else max(room, gap)


@helper(lean=True)
def _part_inside(run: Run, box: Box, step: Vector) -> float:
    part, direction = np.inf, box.direction
    for k in range(len(step)):
        if direction[k] != 0.0:
            part = min(part, (_room(run, box, k, direction[k] > 0.0) - step[k]) / direction[k])
    return part


@linked(lean=True)
def _try(run: Run, model: Model, box: Box, step: Vector, t: float) -> float:
    """The model's fall after t times the direction more, bent at the bounds."""
    for k in range(len(step)):
        wanted = step[k] + t * box.direction[k]
        box.attempt[k] = min(max(wanted, _room(run, box, k, False)), _room(run, box, k, True))
    jacobian_times(run, box.attempt, model.image)
    weigh(model, model.image)
    return -dot(model.image, box.side) - 0.5 * dot(model.image, model.image)


@linked(lean=True)
def _follow(run: Run, model: Model, box: Box, step: Vector, fall: float, inside: float) -> float:
    """Move the step along the direction, at least as far as it is inside. Returns the new fall."""
    t, least = 1.0, min(inside * (1.0 + 4.0 * EPS), 1.0)
    to_beat = max(_try(run, model, box, step, least), fall)
    while t > max(least, 1e-2) and not _try(run, model, box, step, t) > to_beat:
        t *= 0.25
    fall = _try(run, model, box, step, t if t > max(least, 1e-2) else least)
    copy(box.attempt, step)
    combine(1.0, box.side, 1.0, model.image, box.reached)
    return fall


@helper(lean=True)
def _hold_those_stopped(run: Run, model: Model, box: Box, step: Vector) -> None:
    count = len(model.held)
    for k in range(len(step)):
        if box.direction[k] != 0.0 and step[k] == _room(run, box, k, box.direction[k] > 0.0):
            box.held[count] = k
            count += 1
    model.held = box.held[:count]


@helper(lean=True)
def _free_step(run: Run, stepper: Stepper, box: Box, radius: float) -> None:
    minimise(run, stepper, radius, box.direction)
    for k in stepper.model.held:
        box.direction[k] = stepper.model.leap[k] = 0.0


@linked(lean=True)
def bounded_step(run: Run, stepper: Stepper, box: Box, radius: float, step: Vector) -> None:
    """`minimise`. What the model says of its minimum is what the first round found."""
    model = stepper.model
    if box.is_spoilt:
        enter(run, stepper, box, False)
    _free_step(run, stepper, box, radius)
    fill(step, 0.0)
    inside = _part_inside(run, box, step)
    box.has_clipped = inside < 1.0
    if not box.has_clipped:
        copy(box.direction, step)
        return
    fall, size, promise, sees_all = 0.0, model.size, model.promise, model.sees_all
    damping = stepper.sparse.damping if stepper.solver == CHOLESKY else 0.0
    copy(model.leap, box.leap)
    for turn in range(_ROUNDS):
        fall = _follow(run, model, box, step, fall, inside)
        if not inside < 1.0 or turn + 1 == _ROUNDS or run.budget.expired:
            break
        _hold_those_stopped(run, model, box, step)
        copy(box.reached, model.side)
        box.is_spoilt = True
        take_model(run, stepper, False)
        _free_step(run, stepper, box, radius)
        if not 0.0 < largest(box.direction) < np.inf:
            break
        inside = _part_inside(run, box, step)
    model.fall, model.size, model.promise, model.sees_all = fall, size, promise, sees_all
    copy(box.leap, model.leap)
    if stepper.solver == CHOLESKY:
        stepper.sparse.damping = damping


@linked(lean=True)
def verify_face(run: Run, box: Box, is_brief: bool) -> None:
    """Verification knows no bounds. So for its time, variables that are on one are fixed there, and
    the cost is undefined beyond the others. The run must go on if, after its moves, a bound no
    longer holds its variable."""
    x, low, high = run.here.x, run.bounds.low, run.bounds.high
    if len(low) == 0:
        _verify(run, is_brief)
        return
    was_success, count = run.status <= Status.ROUNDING.value, 0
    for k in range(len(x)):
        is_on = is_on_bound(run, k)
        count += is_on
        box.direction[k], box.attempt[k] = (x[k], x[k]) if is_on else (low[k], high[k])
    if was_success and count == len(x):
        return
    is_narrowed = count > 0 and not is_brief  # the model's inverse holds those variables itself
    set_face(run, box.direction, box.attempt, True)
    if is_narrowed:
        _differentiate_again(run)
    start = run.nit
    _verify(run, is_brief)
    set_face(run, low, high, False)
    on_face = run.here.grad_norm
    if is_narrowed or run.nit > start:
        _differentiate_again(run)
    is_released = run.here.grad_norm > (1.0 + 1e-9) * on_face
    if is_released and run.nit > start and run.status in JUDGED:
        note_step(run, reach(run), True, 0)
        resume(run)
    elif is_released and not was_success and run.status <= Status.ROUNDING.value:
        set_status(run, Status.STALLED.value)


@helper(lean=True)
def _verify(run: Run, is_brief: bool) -> None:
    if is_brief:
        challenge(run)
    else:
        verify(run)


@helper(lean=True)
def _differentiate_again(run: Run) -> None:
    run.here.has_egrad = run.here.has_residual = False
    differentiate(run, run.here)
