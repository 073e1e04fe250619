"""The Riemannian trust-region method.

Algorithm 1 of Absil, Baker and Gallivan, "Trust-region methods on Riemannian manifolds" (2004),
with truncated CG for the subproblem.
"""

# `_iterate` is the algorithm, and `_steps.region` has its steps.

from typing import Any

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Result, Status
from rgeo._bundle.space import inner, norm
from rgeo._native.jit import linked
from rgeo._native.memory import Struct
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, scale
from rgeo._objective.evaluation import differentiate, evaluate
from rgeo._objective.second_derivatives import hessian
from rgeo._run.course import advance, set_status
from rgeo._run.moves import move
from rgeo._run.random_tangents import draw_tangent, seed_from
from rgeo._run.state import Run, reach, vector
from rgeo._scaling.noise import rounding
from rgeo._scaling.preconditioning import is_preconditioned
from rgeo._solver.given_options import count_or, given_or
from rgeo._solver.lifecycle import abandon, begin, finish, start
from rgeo._solver.repetition import is_due
from rgeo._steps.forcing import check_forcing
from rgeo._steps.newton_equation import minimize_model
from rgeo._steps.region import (
    LARGEST_RADIUS,
    PATIENCE,
    Region,
    can_adapt,
    has_broken_down,
    inner_target,
    new_region,
    solve_adaptively,
    solve_subproblem,
    try_and_resize,
)
from rgeo._steps.subproblem import Stop, retreat
from rgeo._stopping.rule import allow_restarts, limit_verification, resume
from rgeo._stopping.verification_schedule import choose_units, finished

__all__ = ["solve"]


class _RandomStart(metaclass=Struct):
    step: Vector  # the random point that the inner iteration starts from
    grad: Vector  # the model's gradient there


@solver
def solve(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 1000,
    max_time: float | None = None,
    history: bool = False,
    radius: float | None = None,
    max_radius: float | None = None,
    kappa: float | None = None,
    theta: float | None = None,
    max_inner: int | None = None,
    randomize: bool = False,
    rng: np.random.Generator | None = None,
) -> Result:
    """Minimise a `Problem` from x0.

    Parameters
    ----------
    gtol : stop when the Riemannian gradient's norm is at most this. Default: go on until no
        descent is left, whatever the cost's scale and the variables' units and origins.
    max_iter, max_time : limits on the iterations and on the seconds.
    history : whether to record each iteration in the result.
    radius : the first radius. Default: an eighth of the manifold's typical distance.
    max_radius : the longest step. Default: no limit.
    kappa, theta : give either to stop the inner iteration at the residual
        |g| min(kappa, (|g| / G)^theta), with 0.1 or 1 for the other. That is rule (11), freed from
        the cost's scale by G, the curvature met by the last step. The order of convergence is
        min(1 + theta, 2) or more. By default the iteration also stops at the error of its own
        model, and is preconditioned by what earlier ones found. That saves Hessian products.
    max_inner : limit on Hessian products in one iteration. Default: 4 dim + 10.
    randomize : start each inner iteration at a small random step, and look for negative curvature
        before stopping (section 4.3.1). The run then leaves saddle points even under `gtol`.
    rng : where that randomness comes from. Default: a fixed sequence.
    """
    limit = count_or("max_inner", given_or(max_inner, np.inf), 0)
    run = start(problem, x0, gtol, max_iter, max_time, history, seed_from(rng))
    longest = given_or(max_radius, np.inf)
    first = given_or(radius, min(run.scaling.first_length, longest))
    rule = kappa is None and theta is None, given_or(kappa, 0.1), given_or(theta, 1.0)
    while is_due(run):
        _minimize(run, first, radius is None, longest, *rule, limit, bool(randomize))
    return finish(problem, run)


@linked(on_error=abandon)
def _minimize(
    run: Run,
    radius: float,
    is_default: bool,
    max_radius: float,
    adapts: bool,
    kappa: float,
    theta: float,
    max_inner: int,
    randomize: bool,
) -> None:
    if not max_radius > 0.0:
        fail("max_radius must be positive, not {}", (max_radius,))
    if not 0.0 < radius <= min(max_radius, LARGEST_RADIUS):
        fail("radius must be positive, finite and at most max_radius, not {}", (radius,))
    check_forcing(kappa, theta)
    random_start = new(run.arena, _RandomStart)
    limit_verification(run, max_radius)
    begin(run, PATIENCE)
    allow_restarts(run)
    choose_units(run)
    region = new_region(run, max_radius)
    region.kappa, region.theta, region.max_inner = kappa, theta, max_inner or region.max_inner
    region.radius = region.radius if is_default else radius
    region.adapts = adapts and not randomize and can_adapt(run)
    if randomize:
        random_start.step, random_start.grad = vector(run), vector(run)
    _iterate(run, region, random_start)
    while run.status == Status.RUNNING.value or (
        randomize and run.stopping.gtol >= 0.0 and _leave_saddle(run, region, random_start)
    ):
        region.radius = max(region.radius, min(run.scaling.first_length, region.max_radius))
        _iterate(run, region, random_start)


@linked(lean=True)
def _iterate(run: Run, region: Region, random_start: _RandomStart) -> None:
    """Minimise the model in the region, try that step, and resize the region by the outcome."""
    work, accepted = region.work, True
    while not finished(run):
        if not accepted and retreat(work, region.radius):
            region.radius = work.size
        elif len(random_start.step):
            _solve_from_random_start(run, region, random_start, inner_target(run, region))
            _prefer_cauchy_point(run, region)
        elif region.adapts:
            solve_adaptively(run, region)
        else:
            solve_subproblem(run, region)
        if has_broken_down(run, work):
            return
        accepted = try_and_resize(run, region)


@linked(lean=True)
def _solve_from_random_start(
    run: Run, region: Region, random_start: _RandomStart, target: float
) -> None:
    """Truncated CG from a random step, so short that the region may be centred on it. A negative
    target asks for a search of the curvature alone."""
    space, here, work = run.space, run.here, region.work
    offset, grad = random_start.step, random_start.grad
    draw_tangent(run, 1e-6 * min(region.radius, reach(run)), offset)
    hessian(run, offset, grad)
    model = inner(space, here.x, offset, here.grad) + 0.5 * inner(space, here.x, offset, grad)
    if target < 0.0:
        target = 1e-8 * norm(space, here.x, grad)
    else:
        combine(1.0, grad, 1.0, here.grad, grad)
    minimize_model(run, work, grad, region.radius, target, region.max_inner)
    combine(1.0, work.step, 1.0, offset, work.step)
    work.model += model
    work.upper.reached = work.lower.reached = False


@linked(lean=True)
def _prefer_cauchy_point(run: Run, region: Region) -> None:
    """Fall back on the best step along the gradient, which global convergence rests on."""
    here, work = run.here, region.work
    if is_preconditioned(run):  # the region has another shape
        if not work.model < 0.0:
            minimize_model(run, work, here.grad, region.radius, 0.0, 1)
        return
    scale(-1.0 / here.grad_norm, here.grad, work.direction)
    hessian(run, work.direction, work.product)
    curvature = inner(run.space, here.x, work.direction, work.product)
    size = min(here.grad_norm / curvature, region.radius) if curvature > 0.0 else region.radius
    model = size * (0.5 * size * curvature - here.grad_norm)
    if model < work.model:
        scale(size, work.direction, work.step)
        work.model, work.size = model, size


@linked(lean=True)
def _leave_saddle(run: Run, region: Region, random_start: _RandomStart) -> bool:
    """At a stationary point, step along negative curvature if that really lowers the cost."""
    here, work = run.here, region.work
    if run.status > Status.ROUNDING.value or run.space.dim == 0:
        return False
    region.radius = min(run.space.typical_distance / 8.0, region.max_radius)
    _solve_from_random_start(run, region, random_start, -1.0)
    if work.stop != Stop.NEGATIVE_CURVATURE.value:
        return False
    if inner(run.space, here.x, work.step, here.grad) > 0.0:
        scale(-1.0, work.step, work.step)
    for _ in range(20):
        if not -work.model > rounding(run):
            break
        move(run, work.step, run.trial)
        evaluate(run, run.trial)
        if here.fun - run.trial.fun > rounding(run) - 0.1 * work.model:
            if run.nit >= run.request.max_iter:
                set_status(run, Status.MAX_ITER.value)
                return False
            differentiate(run, run.trial)
            advance(run, norm(run.space, here.x, work.step), True)
            resume(run)
            return True
        scale(0.25, work.step, work.step)
        work.model, region.radius = work.model / 16.0, region.radius / 4.0
    return False
