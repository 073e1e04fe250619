"""How a run is made, how it moves from point to point, and how it ends."""

import numpy as np

from rgeo._bundle.arena import Arena, new
from rgeo._bundle.result import Standing, Status
from rgeo._bundle.space import Space, norm, project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import at, swap
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import copy, length
from rgeo._run.budget import Budget, poll
from rgeo._run.state import (
    Bounds,
    History,
    Objective,
    Path,
    Request,
    Run,
    Scaling,
    Stopping,
    new_iterate,
    reach,
    vector,
)

_HARDLY = 1e-6  # of a cost, which near a minimum leaves x three digits
_BASIS_NUMBERS = 4_000_000  # that verification may take for a basis of the tangent space


@helper(lean=True)
def set_status(run: Run, status: int) -> None:
    run.status = status


@helper(lean=True)
def new_run(arena: Arena, request: Request) -> Run:
    """A run that has yet to be `reset`."""
    run = new(arena, Run)
    run.arena, run.request, run.space = arena, request, at(Space, request.problem.space)
    return run


@helper(lean=True)
def does_basis_fit(run: Run) -> bool:
    return run.space.dim * run.space.size <= _BASIS_NUMBERS


@helper
def reset(run: Run, x0: Vector, budget: Budget) -> None:
    """Put the run at x0, with nothing known. The parts of other packages are left all zeros."""
    arena = run.arena
    run.here, run.trial, run.probe = new_iterate(run), new_iterate(run), new_iterate(run)
    run.nudge, run.ambient, run.nit, run.seed = vector(run), vector(run), 0, run.request.seed
    run.path, run.history, run.bounds = new(arena, Path), new(arena, History), new(arena, Bounds)
    run.path.origin, run.history.standing, run.budget = vector(run), new(arena, Standing), budget
    run.objective = new(arena, Objective)
    run.scaling, run.stopping = new(arena, Scaling), new(arena, Stopping)
    if does_basis_fit(run):  # only then are valleys followed
        run.path.arrival, run.path.arrival_fun = vector(run), np.inf
    run.here.fun = run.here.plain = run.here.grad_norm = np.nan
    copy(x0, run.here.x)
    copy(x0, run.path.origin)
    set_status(run, Status.RUNNING.value)


@helper(lean=True)
def note_first_cost(run: Run, cost: float) -> None:
    run.path.first_fun = cost


@helper(lean=True)
def cost_unit(run: Run) -> float:
    """A far start inflates the fall, and an offset the cost, so this is the less of them."""
    return min(run.path.first_fun - run.here.fun, abs(run.here.fun))


@linked(lean=True)
def measure_extent(run: Run) -> None:
    space, x, path = run.space, run.here.x, run.path
    if space.euclidean_metric:
        path.extent = length(x)
    else:
        project(space, x, x, run.ambient)
        path.extent = max(norm(space, x, run.ambient), 0.0 if space.is_cone else 1.0)
    path.largest_extent = max(path.largest_extent, path.extent)
    if path.extent > 10.0 * path.marked_extent:
        path.earliest_fun = path.earlier_fun if path.marked_extent > 0.0 else np.inf
        path.earlier_fun = path.marked_fun if path.marked_extent > 0.0 else np.inf
        path.marked_extent, path.marked_fun = path.extent, run.here.fun if run.nit else np.inf
    has_arrived = abs(path.arrival_fun - run.here.fun) <= _HARDLY * cost_unit(run)
    if len(path.arrival) and not has_arrived:
        path.arrival_fun = run.here.fun
        copy(x, path.arrival)


@helper(lean=True)
def note_step(run: Run, step: float, accepted: bool, iterations: int) -> None:
    """For a solver that has moved the current point itself."""
    run.path.step, run.path.accepted = step, accepted
    run.nit += iterations


@linked(lean=True)
def advance(run: Run, step: float, accepted: bool) -> None:
    """End an iteration that tried a step of this length. If accepted, the trial becomes current."""
    note_step(run, step, accepted, 1)
    if accepted:
        adopt_trial(run)


@helper(lean=True)
def adopt_trial(run: Run) -> None:
    swap(run.here, run.trial)
    measure_extent(run)


@helper(lean=True)
def stumble(run: Run) -> None:
    """End an iteration that found no step, but after which the solver has something else to try."""
    advance(run, reach(run), False)


@helper(lean=True)
def is_abandoned(run: Run) -> bool:
    """Whether an exception has become its status, and left its parts in any state."""
    return run.status == Status.ERROR.value or run.budget.is_overdue


@helper(lean=True)
def has_ended(run: Run) -> bool:
    """Whether the run has ended, or a limit forbids another iteration. The status says which."""
    if run.status == Status.RUNNING.value:
        if not run.budget.expired:
            poll(run.budget)
        if run.history.is_asked_to_stop:
            set_status(run, Status.CALLBACK.value)
        elif run.nit >= run.request.max_iter:
            set_status(run, Status.MAX_ITER.value)
        elif run.budget.expired:
            set_status(run, Status.MAX_TIME.value)
    return run.status != Status.RUNNING.value
