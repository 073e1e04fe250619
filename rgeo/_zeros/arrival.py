"""When the search for a zero stops: once each entry of the field is within its own rounding.

That rounding is measured, as what the last digits of x do to the entry. No norm takes part, so no
variable or equation can hide another, whatever their units and origins.
"""

import math

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Status
from rgeo._bundle.space import contains, norm, project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, swap
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, copy, dot, fill, largest, length
from rgeo._objective.differences import slope_noise
from rgeo._objective.second_derivatives import gradient_change
from rgeo._run.course import has_ended, note_first_cost, set_status
from rgeo._run.history import announce
from rgeo._run.moves import shift
from rgeo._run.random_tangents import draw_uniform
from rgeo._run.state import Run, vector
from rgeo._zeros.damping import measure_field

_PROBES = 6  # all of them miss an entry's rounding only by rare chance
_DIGITS = 8.0 * EPS  # the most that a probe changes an entry of x by
_VANISHED = 1e-10  # the part of its earlier size at which a number may stand for zero
_CLEAR = 1e3  # a field over the change in one probe, which no further probe will make up
_ASIDE = 1e-6  # beside x: a step over which a field that is alive changes
_LEFT = 1e-5  # of the first field: more than rounding leaves, unless x is far off
_SHRINKAGE = 0.9  # of an entry, which counts as progress
_STUCK, _PATIENCE = 3, 80  # iterations without any. The pure method may wander for long


class Arrival(metaclass=Struct):
    first: Vector  # the field at the start
    least: Vector  # the size of each of its entries, at best and at worst
    most: Vector
    second: Vector  # the point after the first step
    sizes: Vector  # of the entries of x, at most
    low: Vector  # of the field's changes in the probes
    high: Vector
    direction: Vector
    change: Vector
    last_norm: float
    least_norm: float
    first_step: int
    idle: int
    is_at_zero: bool


@linked
def new_arrival(run: Run) -> Arrival:
    """At the start, where the field is known."""
    arrival = new(run.arena, Arrival)
    arrival.first, arrival.least, arrival.sizes = vector(run), vector(run), vector(run)
    arrival.most, arrival.low, arrival.high = vector(run), vector(run), vector(run)
    arrival.second, arrival.direction, arrival.change = vector(run), vector(run), vector(run)
    arrival.first_step = run.nit + 1
    copy(run.here.grad, arrival.first)
    fill(arrival.least, np.inf)
    fill(arrival.most, 0.0)
    fill(arrival.sizes, 0.0)
    arrival.last_norm = arrival.least_norm = np.inf
    note_first_cost(run, run.here.fun)
    return arrival


@linked(lean=True)
def _probe(run: Run, arrival: Arrival, count: int, part: float) -> None:
    """Widen `low` and `high` by random steps in the last digits of x, plus this part of the way
    that it has come. Every second step is the reverse of the last."""
    x, low, high, change = run.here.x, arrival.low, arrival.high, arrival.change
    for probe in range(count):
        if probe % 2 == 0 or part == 0.0:
            draw_uniform(run, change)
            for k in range(len(x)):
                change[k] *= _DIGITS * abs(x[k]) + part * abs(x[k] - run.path.origin[k])
            project(run.space, x, change, arrival.direction)
        gradient_change(run, -1.0 if probe % 2 else 1.0, arrival.direction, change)
        for k in range(len(x) if largest(change) < np.inf else 0):
            low[k], high[k] = min(low[k], change[k]), max(high[k], change[k])


@linked(lean=True)
def _is_within(run: Run, arrival: Arrival, is_stuck: bool) -> bool:
    """A field may round more coarsely than x, as where it adds an origin of its own. So for a run
    that is stuck it is enough that an entry changes its sign very near by."""
    field, low, high = run.here.grad, arrival.low, arrival.high
    fill(low, 0.0)
    fill(high, 0.0)
    _probe(run, arrival, 1, 0.0)
    if length(field) > _CLEAR * (length(low) + length(high)) > 0.0 and not is_stuck:
        return False
    for attempt in range(_PROBES):
        is_within = True
        for k in range(len(field)):
            is_within &= abs(field[k]) <= 2.0 * (high[k] - low[k]) + slope_noise(run, k)
        if is_within:
            return True
        _probe(run, arrival, 1 + attempt // 4, 0.0)
    if not is_stuck:
        return False
    for k in range(len(field)):
        if abs(field[k]) <= 2.0 * (high[k] - low[k]) + slope_noise(run, k):
            low[k], high[k] = -np.inf, np.inf
        elif abs(field[k]) > _LEFT * arrival.most[k]:  # that would be a jump
            return False
    _probe(run, arrival, 2 * _PROBES, _VANISHED)
    is_within = True
    for k in range(len(field)):
        is_within &= low[k] <= -field[k] <= high[k]
    return is_within


@linked(lean=True)
def _is_zero(run: Run, arrival: Arrival, is_stuck: bool) -> bool:
    """An entry of x that tends to zero has no last digits. So the point with those entries at zero
    is tried too, and becomes the current one if it passes."""
    if _is_within(run, arrival, is_stuck):
        return True
    x, rounded, has_changed = run.here.x, arrival.change, False
    for k in range(len(x)):
        rounded[k] = x[k] if abs(x[k]) > _VANISHED * arrival.sizes[k] else 0.0
        has_changed |= rounded[k] != x[k]
    if not (has_changed and contains(run.space, rounded)):
        return False
    fill(run.nudge, 0.0)
    shift(run, rounded, run.nudge, run.trial)
    measure_field(run, run.trial)
    swap(run.here, run.trial)
    if abs(run.here.fun) + run.here.grad_norm < np.inf and _is_within(run, arrival, False):
        return True
    swap(run.here, run.trial)
    return False


@linked(lean=True)
def _has_drowned(run: Run, arrival: Arrival) -> bool:
    """Whether the field is rounding only because x has run far off: to the rim of a ball, where its
    last digits are a long way, or to where what is left of an entry would have stood well clear of
    rounding at the start. If the first step went that far, only the largest entries can tell."""
    first, origin, x, field = arrival.first, run.path.origin, run.here.x, run.here.grad
    if norm(run.space, x, arrival.direction) > max(_ASIDE, _CLEAR * length(arrival.direction)):
        return True
    is_far = has_strayed = False
    for k in range(len(x)):
        is_far |= abs(x[k]) > _CLEAR * abs(origin[k])
        has_strayed |= _LEFT * abs(x[k] - origin[k]) > abs(arrival.second[k] - origin[k]) > 0.0
    least = 0.0 if has_strayed else 0.1 * largest(first) if is_far else np.inf
    is_measured = is_drowned = False
    for k in range(len(x)):
        left = abs(field[k]) - _CLEAR * slope_noise(run, k)
        if abs(first[k]) > least and left > _LEFT * abs(first[k]):
            if not is_measured:
                _measure_beside_start(run, arrival)
            is_measured = True
            is_drowned |= abs(run.trial.grad[k] - first[k]) < min(left, 0.1 * abs(first[k]))
    return is_drowned


@helper(lean=True)
def _measure_beside_start(run: Run, arrival: Arrival) -> None:
    origin = run.path.origin
    draw_uniform(run, arrival.change)
    for k in range(len(origin)):
        arrival.change[k] = math.copysign(1e2 * _DIGITS, arrival.change[k]) * origin[k]
    project(run.space, origin, arrival.change, run.nudge)
    shift(run, origin, run.nudge, run.trial)
    measure_field(run, run.trial)


@linked(lean=True)
def _has_underflowed(run: Run, arrival: Arrival) -> bool:
    """Whether an entry has become exactly zero, and stays so all around and further on."""
    x, field, is_dead, change = run.here.x, run.here.grad, arrival.low, arrival.change
    # On a curved manifold an entry that is normal stays zero too, so there all must.
    needed = 1 if run.space.dim == run.space.size else len(x)
    for k in range(len(x)):
        is_dead[k] = field[k] == 0.0 and (arrival.first[k] != 0.0 or needed > 1)
    for attempt in range(3):
        if dot(is_dead, is_dead) < needed:
            return False
        if attempt == 0:
            draw_uniform(run, change)
            for k in range(len(x)):
                change[k] *= _ASIDE * arrival.sizes[k]
            project(run.space, x, change, arrival.direction)
        elif attempt == 2:
            combine(-2.0, x, 2.0, run.path.origin, change)
            project(run.space, x, change, arrival.direction)
        gradient_change(run, -1.0 if attempt else 1.0, arrival.direction, change)
        for k in range(len(x)):
            is_dead[k] *= change[k] == 0.0 and run.nit > 0
    return dot(is_dead, is_dead) >= needed


@helper(lean=True)
def _note_progress(run: Run, arrival: Arrival) -> tuple[bool, bool]:
    """Returns whether every entry of the field has vanished, and whether x has come to rest."""
    here, has_vanished, is_short = run.here, True, run.nit > 0
    if run.nit <= arrival.first_step:
        copy(here.x, arrival.second)
    arrival.idle += 1
    if here.grad_norm < (1.0 - _ASIDE) * arrival.least_norm:
        arrival.least_norm, arrival.idle = here.grad_norm, 0
    for k in range(len(here.x)):
        size, arrival.sizes[k] = abs(here.grad[k]), max(arrival.sizes[k], abs(here.x[k]))
        arrival.most[k] = max(arrival.most[k], size)
        has_vanished &= size <= _VANISHED * arrival.most[k] or arrival.first[k] == 0.0
        is_short &= abs(here.x[k] - run.trial.x[k]) <= _LEFT * arrival.sizes[k]
        if size < _SHRINKAGE * arrival.least[k]:
            arrival.least[k], arrival.idle = size, 0
    return has_vanished, is_short or here.grad_norm == 0.0


@helper(lean=True)
def _judge(run: Run, arrival: Arrival) -> int:
    here, gtol = run.here, run.request.gtol
    if not (here.grad_norm < np.inf and abs(here.fun) < np.inf):
        return Status.NOT_FINITE.value
    if here.grad_norm <= gtol or run.space.dim == 0:
        return Status.CONVERGED.value
    has_vanished, is_at_rest = _note_progress(run, arrival)
    is_spent = (run.nit > 0 and not run.path.accepted) or arrival.idle >= _PATIENCE
    is_slow, arrival.last_norm = here.grad_norm >= 0.5 * arrival.last_norm, here.grad_norm
    is_small = gtol < 0.0 and here.grad_norm <= _VANISHED * length(arrival.first)
    was_at_zero, is_stuck = arrival.is_at_zero, is_spent or arrival.idle >= _STUCK
    is_due = is_slow or is_small or was_at_zero
    arrival.is_at_zero = is_due and not run.budget.expired and _is_zero(run, arrival, is_stuck)
    # More steps may yet gain digits, where an entry's rounding is that of a far origin.
    is_spent |= here.grad_norm == 0.0
    is_final = is_spent or (was_at_zero and is_slow) or (has_vanished and is_at_rest and gtol < 0.0)
    if arrival.is_at_zero and is_final:
        if here.grad_norm <= gtol:
            return Status.CONVERGED.value
        arrival.is_at_zero = not (_has_drowned(run, arrival) or _has_underflowed(run, arrival))
        if gtol >= 0.0 or not arrival.is_at_zero:
            return Status.STALLED.value
        return Status.CONVERGED.value if has_vanished else Status.ROUNDING.value
    return Status.STALLED.value if is_spent and not run.budget.expired else Status.RUNNING.value


@linked(lean=True)
def has_arrived(run: Run, arrival: Arrival) -> bool:
    """Call before each iteration. If it returns True, the run's status says why it is to stop."""
    status = _judge(run, arrival)
    announce(run)
    set_status(run, status)
    return has_ended(run)
