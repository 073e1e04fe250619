"""The steps of a trust-region iteration: solve the subproblem, try the step, resize the region."""

import numpy as np

from rgeo._bundle.arena import new
from rgeo._bundle.result import Status
from rgeo._bundle.space import norm, project, transport
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of
from rgeo._native.routines import routine
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, copy, fill
from rgeo._objective.evaluation import differentiate, evaluate, has_slopes
from rgeo._run.course import advance, set_status
from rgeo._run.moves import move
from rgeo._run.random_tangents import draw_signs
from rgeo._run.state import InverseHessian, Run
from rgeo._scaling.noise import measure_noise, rounding
from rgeo._scaling.preconditioning import is_preconditioned, offer_model
from rgeo._steps.forcing import default_limit, forcing
from rgeo._steps.newton_equation import (
    gradient_scale,
    minimize_model,
    needed_grad_norm,
    new_newton_equation,
)
from rgeo._steps.recycling import can_recycle, learn, new_pairs, precondition, prepare
from rgeo._steps.subproblem import Stop, Subproblem, allow_average

PATIENCE = 5.0
_MARGIN = 4.0  # on the model's error. Half or twice as much makes little difference
_LEAST_DIM = 12  # below it, adapting takes longer than the products that it saves
LARGEST_RADIUS = 1e100  # its square must not overflow


class Region(metaclass=Struct):
    run: Run
    work: Subproblem
    radius: float
    max_radius: float
    kappa: float
    theta: float
    max_inner: int
    reference: float  # for `forcing`
    adapts: bool  # whether to use `solve_adaptively`
    is_on_path: bool  # whether the step is where an adaptive solve ended, and not a crossing


@helper
def new_region(run: Run, max_radius: float) -> Region:
    region = new(run.arena, Region)
    region.max_radius = min(max_radius, LARGEST_RADIUS)
    region.radius, region.max_inner = (
        min(run.scaling.first_length, region.max_radius),
        default_limit(run.space.dim),
    )
    region.kappa, region.theta, region.work = 0.1, 1.0, new_newton_equation(run)
    allow_average(run.arena, region.work)
    return region


@helper(lean=True)
def inner_target(run: Run, region: Region) -> float:
    """The residual at which truncated CG may stop."""
    size = run.here.grad_norm
    target = forcing(size, region.reference, region.kappa, region.theta)
    target = max(target, needed_grad_norm(run))
    if run.scaling.is_rescaled:  # the residual's plain norm would see only the finest variables
        region.work.reduction, target = min(max(target / size, 1e-4), 0.1), 0.0
    return target


@helper(lean=True)
def solve_subproblem(run: Run, region: Region) -> None:
    target = inner_target(run, region)
    minimize_model(run, region.work, run.here.grad, region.radius, target, region.max_inner)


@helper(lean=True)
def can_adapt(run: Run) -> bool:
    # The error of a differenced gradient would pass for the model's.
    return run.space.dim >= _LEAST_DIM and has_slopes(run) and not run.scaling.is_rescaled


@linked(lean=True)
def solve_adaptively(run: Run, region: Region) -> None:
    """Solve no further than the model can be trusted, and with what the last solves learned."""
    work, is_ready = region.work, region.work.iterations >= 2
    if (
        is_ready
        and not work.records
        and can_recycle(run.space, run.objective.problem)
        and not is_preconditioned(run)
    ):
        work.pairs, work.records = new_pairs(run.arena, run.ambient), True
        _offer_pairs(run, region)
    if work.records:
        work.recycles = prepare(work.operator, work.pairs)
        work.preconditioned = work.pairs.answer if work.recycles else work.residual
    solve_subproblem(run, region)
    region.is_on_path = True
    if work.records and work.stop <= Stop.BOUNDARY.value:
        learn(work.pairs, run.here.grad, work.step, work.residual, work.iterations)


@helper(lean=True)
def _offer_pairs(run: Run, region: Region) -> None:
    """They shorten verification's solves too."""
    offered, region.run = new(run.arena, InverseHessian), run
    offered.state, offered.times = address_of(region), routine(_times)
    offered.draw, offered.length = routine(_draw), routine(_length)
    offer_model(run, offered)


@linked(lean=True)
def _times(region: Region, u: Vector, out: Vector) -> None:
    precondition(region.work.operator, region.work.pairs, u)
    copy(region.work.pairs.answer, out)


@linked(lean=True)
def _draw(region: Region, out: Vector) -> None:
    run = region.run
    draw_signs(run, run.ambient)
    project(run.space, run.here.x, run.ambient, out)
    if not prepare(region.work.operator, region.work.pairs):
        fill(out, 0.0)


@linked(lean=True)
def _length(region: Region, u: Vector) -> float:
    return norm(region.run.space, region.run.here.x, u)


@helper(lean=True)
def _review_model(run: Run, work: Subproblem) -> None:
    """Measure how far the gradient at the trial point is from the one that the model foretold."""
    foretold = work.residual
    if not run.space.euclidean_metric:  # where even a short step may change what is long
        foretold = work.product
        transport(run.space, run.here.x, run.trial.x, work.residual, foretold)
    combine(1.0, run.trial.grad, -1.0, foretold, run.ambient)
    work.model_error = _MARGIN * norm(run.space, run.trial.x, run.ambient) / work.size / work.size


@helper(lean=True)
def has_broken_down(run: Run, work: Subproblem) -> bool:
    """Whether the very first Hessian product was not finite. That ends the run."""
    is_broken = work.stop == Stop.NOT_FINITE.value and work.size == 0.0
    if is_broken:
        set_status(run, Status.NOT_FINITE.value)
    return is_broken


@helper(lean=True)
def _try_step(run: Run, work: Subproblem, length: float) -> float:
    """Evaluate the trial point. Returns rho, the real decrease over the promised, or NaN."""
    move(run, work.step, run.trial)
    evaluate(run, run.trial)
    decrease = run.here.fun - run.trial.fun
    # With the rounding added to both terms, rho tends to 1 where both are mere rounding.
    if not decrease + rounding(run) > 0.25 * (rounding(run) - work.model):
        measure_noise(run, work.step, length)
    rho = (decrease + rounding(run)) / (rounding(run) - work.model)
    if rho > 0.1:
        differentiate(run, run.trial)
        if not run.trial.grad_norm < np.inf:
            return np.nan
    return rho


@linked(lean=True)
def try_and_resize(run: Run, region: Region) -> bool:
    """End an iteration. Returns whether its step was accepted."""
    work = region.work
    length = norm(run.space, run.here.x, work.step) if is_preconditioned(run) else work.size
    rho = _try_step(run, work, length)
    if not rho >= 0.25:  # from the step, which may have ended well inside the region
        region.radius = 0.25 * work.size if work.size > 0.0 else region.radius
    elif rho > 0.75 and work.size >= 0.999 * region.radius:
        region.radius *= min(2.0, region.max_radius / length)
    region.reference = gradient_scale(run, length)
    if region.is_on_path and rho > 0.1:
        _review_model(run, work)
    region.is_on_path = False
    advance(run, length, rho > 0.1)
    return rho > 0.1
