"""Stochastic gradient descent with momentum, and Adam, over mini-batches of a finite sum.

Bonnabel, "Stochastic gradient descent on Riemannian manifolds" (2013), and Becigneul and Ganea,
"Riemannian adaptive optimization methods" (2019). Each factor of a product and each member of a
power has its own second moment, and a member that a batch does not touch stays as it is.
"""

# `_iterate` is the loop, and `_steps.item_steps` has the step.

import math
from typing import Any

import numpy as np
from numba import types

from rgeo._bundle.arena import Arena, indices, new_arena, numbers, release
from rgeo._bundle.batch_forms import enter
from rgeo._bundle.result import Result, Status
from rgeo._bundle.space import norm, transport
from rgeo._native.handles import has, invoke
from rgeo._native.jit import generic, helper, linked, public
from rgeo._native.memory import address_of, empty
from rgeo._native.owned import as_point, record
from rgeo._native.solver_entry import solver
from rgeo._native.tuples import folding
from rgeo._numerics.annotations import Indices, Point, Vector
from rgeo._numerics.arguments import PartOf, choice, fail, output_of_shape, require_fit
from rgeo._numerics.vectors import combine, copy, fill, length
from rgeo._objective.evaluation import evaluate_afresh, has_cost
from rgeo._run.budget import poll, renew_grace
from rgeo._run.course import has_ended, note_step, set_status
from rgeo._run.history import announce
from rgeo._run.moves import move_probe
from rgeo._run.random_tangents import draw_uniform, seed_from
from rgeo._run.state import BATCH_EGRAD, CALLBACK, Iterate, Run, count_calls, reach
from rgeo._solver.given_options import count_or, given_or
from rgeo._solver.lifecycle import abandon, finish, settle, start
from rgeo._steps.item_steps import (
    Stepper,
    add_gradient,
    new_stepper,
    point_at,
    state_size,
    take_step,
)

__all__ = ["adam_step", "new_state", "sgd_step", "solve"]

_DRAWS_BETWEEN_POLLS = 1 << 16  # a millisecond's worth


@solver
def solve(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 100,
    max_time: float | None = None,
    history: bool = False,
    samples: int | None = None,
    batch_size: int = 32,
    method: str = "adam",
    learning_rate: float | None = None,
    schedule: str = "cosine",
    momentum: float = 0.9,
    beta2: float = 0.999,
    rng: np.random.Generator | None = None,
) -> Result:
    """Minimise the mean of `samples` terms from x0, given a `Problem`'s `batch_egrad`.

    An iteration is an epoch, which takes every term once, in a new order. `ngev` counts batches.
    Without `gtol` the run uses all its epochs, and claims no success. `fun` is NaN without a cost.

    Parameters
    ----------
    gtol : stop, with success, when the gradient of the whole mean is at most this after an epoch.
        That takes a second pass over the terms each time, as does a history. Otherwise there is
        only one, at the end, for `grad_norm`.
    max_iter, max_time, history : as for `rtr.solve`.
    samples, batch_size : the numbers of terms in all and in a batch. The last may be smaller.
    method : "adam" or "sgd". See `adam_step` and `sgd_step`, also for momentum and beta2.
    learning_rate : default for Adam: a tenth of the typical distance in one factor. For SGD: 1 -
        momentum, over the curvature of a few batches at x0.
    schedule : "cosine" lowers the rate to zero at `max_iter`; "constant" keeps it.
    rng : where the orders come from. Default: a fixed sequence.
    """
    is_adam = choice(method, "sgd, adam", "method") == 1
    decays = choice(schedule, "constant, cosine", "schedule") == 1
    count = count_or("samples", given_or(samples, np.inf), 0)
    size, rate = count_or("batch_size", float(batch_size), count), given_or(learning_rate, 1.0)
    _check_rates(rate, float(momentum), float(beta2))
    run = start(problem, x0, gtol, max_iter, max_time, history, seed_from(rng))
    rate = 0.0 if learning_rate is None else rate
    _minimize(run, count, size, is_adam, rate, decays, float(momentum), float(beta2))
    return finish(problem, run)


@linked
def _check_rates(rate: float, momentum: float, beta2: float) -> None:
    if not 0.0 < rate < np.inf:
        fail("learning_rate must be positive and finite, not {}", (rate,))
    for name, value in (("momentum", momentum), ("beta2", beta2)):
        if not 0.0 <= value < 1.0:
            fail("{} must be at least 0 and below 1, not {}", (name, value))


@linked(on_error=abandon)
def _minimize(
    run: Run,
    samples: int,
    batch_size: int,
    is_adam: bool,
    rate: float,
    decays: bool,
    momentum: float,
    beta2: float,
) -> None:
    if not has(run.objective.problem, BATCH_EGRAD):
        fail("this solver needs batch_egrad, the mean gradient of some terms", ())
    if samples == 0:
        fail("samples must be given: the number of terms that batch_egrad can be asked for", ())
    require_fit(float(samples), "the order of samples = {}", (samples,))
    settle(run, np.inf)
    state = numbers(run.arena, state_size(run.space))
    fill(state, 0.0)
    stepper, order = new_stepper(run.arena, run.space, state), indices(run.arena, samples)
    stepper.is_adam, stepper.momentum, stepper.memory = is_adam, momentum, beta2
    for i in range(samples):
        order[i] = i
    if rate == 0.0 and is_adam:
        rate = 0.1 * run.space.typical_distance / math.sqrt(run.space.items)
    rate = rate or (1.0 - momentum) * _stable_rate(run, stepper, order, batch_size)
    _iterate(run, stepper, order, batch_size, rate, decays)


@linked(lean=True)
def _iterate(
    run: Run, stepper: Stepper, order: Indices, size: int, rate: float, decays: bool
) -> None:
    while not _is_over(run, stepper, order, size):
        _shuffle(run, order)
        if run.request.keeps_history:  # otherwise no work in an epoch may grow with the size of x
            copy(run.here.x, run.path.origin)
        for first in range(0, len(order), size):
            progress = (run.nit + first / len(order)) / run.request.max_iter
            stepper.rate = rate * math.cos(0.5 * math.pi * progress) ** 2 if decays else rate
            _fetch(run, stepper, run.here.x, order[first : first + size])
            if not take_step(stepper):
                set_status(run, Status.NOT_FINITE.value)
            if run.budget.expired or run.status != Status.RUNNING.value:
                break
        moved, is_bad_start = 0.0, run.nit == first == 0 and stepper.has_bad_gradient
        if run.request.keeps_history:
            combine(1.0, run.here.x, -1.0, run.path.origin, run.nudge)
            moved = length(run.nudge)
        note_step(run, moved, True, 0 if is_bad_start else 1)


@helper(lean=True)
def _is_over(run: Run, stepper: Stepper, order: Indices, size: int) -> bool:
    """Cost and gradient are found only if something will look at them."""
    here, is_last = run.here, has_ended(run)
    here.fun = here.grad_norm = np.nan
    if is_last or run.stopping.gtol >= 0.0 or run.request.keeps_history:
        _take_stock(run, stepper, order, size)
    elif run.nit > 0 and has(run.objective.problem, CALLBACK) and has_cost(run):
        evaluate_afresh(run, here)
    announce(run)
    if here.grad_norm <= run.stopping.gtol:
        set_status(run, Status.CONVERGED.value)
    if run.history.is_asked_to_stop and not here.grad_norm >= 0.0:
        _take_stock(run, stepper, order, size)
    return has_ended(run)


@linked(lean=True)
def _take_stock(run: Run, stepper: Stepper, order: Indices, size: int) -> None:
    """The whole mean's gradient, unless time runs out, and its cost."""
    here = run.here
    fill(here.grad, 0.0)
    for first in range(0, len(order), size):
        if run.budget.expired:
            break
        batch = order[first : first + size]
        _fetch(run, stepper, here.x, batch)
        add_gradient(stepper, len(batch) / len(order), here.grad)
    here.grad_norm = np.nan if run.budget.expired else norm(run.space, here.x, here.grad)
    if has_cost(run):
        renew_grace(run.budget)
        evaluate_afresh(run, here)
    if not (run.budget.expired or here.grad_norm < np.inf) or (
        has_cost(run) and math.isnan(here.fun)
    ):
        set_status(run, Status.NOT_FINITE.value)


@helper(lean=True)
def _fetch(run: Run, stepper: Stepper, x: Vector, batch: Indices) -> None:
    """Put a batch's gradient at x in the ledger."""
    ledger = stepper.ledger
    poll(run.budget)
    point_at(stepper, x)
    ledger.batch, ledger.count = batch, 0
    count_calls(run.objective, gradients=1)
    invoke(run.objective.problem, BATCH_EGRAD, x, ledger, None, ledger, ledger.sums)


@linked(lean=True)
def _shuffle(run: Run, order: Indices) -> None:
    draw = run.nudge[:1]
    for i in range(len(order) - 1, 0, -1):
        if i % _DRAWS_BETWEEN_POLLS == 0:
            poll(run.budget)
            if run.budget.expired:
                return
        draw_uniform(run, draw)
        j = min(int(0.5 * (draw[0] + 1.0) * (i + 1)), i)
        order[i], order[j] = order[j], order[i]


@helper(lean=True)
def _batch_gradient(run: Run, stepper: Stepper, point: Iterate, batch: Indices) -> None:
    fill(point.grad, 0.0)
    _fetch(run, stepper, point.x, batch)
    add_gradient(stepper, 1.0, point.grad)


@linked(lean=True)
def _stable_rate(run: Run, stepper: Stepper, order: Indices, size: int) -> float:
    """One over the greatest curvature that the power method finds in a few batches, or less if a
    step would then go far beyond the manifold's own scale."""
    space, here, direction, curvature = run.space, run.here, run.trial.grad, 0.0
    furthest = max(space.typical_distance, reach(run)) * (10.0 if space.is_cone else 1.0)
    _shuffle(run, order)
    for first in range(0, min(len(order), 8 * size), size):
        _batch_gradient(run, stepper, here, order[first : first + size])
        copy(here.grad, direction)
        change, h = norm(space, here.x, direction), 1e-6 * reach(run)
        curvature = max(curvature, change / furthest)
        for _ in range(4):
            if not 0.0 < change < np.inf:
                break
            move_probe(run, h / change, direction)
            _batch_gradient(run, stepper, run.probe, order[first : first + size])
            transport(space, run.probe.x, here.x, run.probe.grad, direction)
            combine(1.0, direction, -1.0, here.grad, direction)
            change = norm(space, here.x, direction)
            curvature = max(curvature, change / h)
    return 1.0 / curvature if 0.0 < curvature < np.inf else 1.0


@public
def new_state(manifold: Any) -> Vector:
    """What `sgd_step` or `adam_step` remembers of a run: a plain array, for them alone."""
    state = empty((state_size(record(manifold)),), np.float64)
    fill(state, 0.0)
    return state


@public
def sgd_step(
    x: Point, egrad: Any, state: Vector, manifold: Any, learning_rate: float, momentum: float = 0.9
) -> None:
    """Move x in place by `-learning_rate m`, where `m = momentum m + grad`, and carry m along.

    egrad is in any form that `batch_egrad` may return, and `state` is from `new_state`.
    """
    _step(x, egrad, state, manifold, False, float(learning_rate), float(momentum), 0.0)


@public
def adam_step(
    x: Point,
    egrad: Any,
    state: Vector,
    manifold: Any,
    learning_rate: float,
    momentum: float = 0.9,
    beta2: float = 0.999,
) -> None:
    """Move x in place by `-learning_rate m / sqrt(v)`, and carry m along. m and v are the running
    means of grad and of its squared norm, whose weights decay by momentum and beta2.

    egrad is in any form that `batch_egrad` may return, and `state` is from `new_state`.
    """
    _step(x, egrad, state, manifold, True, float(learning_rate), float(momentum), float(beta2))


@generic
def _list_arrays(x: Any, like: Any, addresses: Any, name: Any, first: Any) -> Any:
    """Note where the arrays of x are, once they are known to be fit for writing. Returns their
    count."""

    def array(x: Any, like: Any, addresses: Indices, name: Any, first: int) -> int:
        addresses[first] = address_of(output_of_shape(like.shape, like, x, name))
        return first + 1

    def refuse(x: Any, like: Any, addresses: Indices, name: Any, first: int) -> int:
        fail("{} must be a tuple of {} parts, one for each part of a point", (name, len(like)))
        return first

    if not isinstance(like, types.BaseTuple):
        return array
    if not (isinstance(x, types.BaseTuple) and len(x) == len(like)):
        return refuse
    return lambda x, like, addresses, name, first: _list_parts(x, like, addresses, name, first)


@helper
def _list_part(x: Any, like: Any, place: int, addresses: Indices, name: Any, first: int) -> int:
    return _list_arrays(x, like, addresses, PartOf(name, place), first)


_list_parts = folding(_list_part, 2)


@helper
def _step(
    x: Point,
    egrad: Any,
    state: Vector,
    manifold: Any,
    is_adam: bool,
    rate: float,
    momentum: float,
    beta2: float,
) -> None:
    _check_rates(rate or 1.0, momentum, beta2)  # a schedule may end at zero
    clean = output_of_shape((state_size(record(manifold)),), np.float64, state, "state")
    arena = new_arena()
    _step_within(arena, x, egrad, clean, manifold, is_adam, rate, momentum, beta2)
    release(arena)


@linked(on_error=release)
def _step_within(
    arena: Arena,
    x: Point,
    egrad: Any,
    state: Vector,
    manifold: Any,
    is_adam: bool,
    rate: float,
    momentum: float,
    beta2: float,
) -> None:
    stepper = new_stepper(arena, record(manifold), state)
    stepper.is_adam, stepper.rate, stepper.momentum, stepper.memory = is_adam, rate, momentum, beta2
    sums = as_point(manifold, stepper.ledger.sums)
    _list_arrays(x, sums, stepper.points, "x", 0)
    enter(egrad, sums, stepper.ledger, 0, "egrad")
    if not take_step(stepper):
        fail("the step is NaN or infinite; check x, egrad and learning_rate", ())
