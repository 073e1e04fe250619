"""The truncated conjugate-gradient loop that trust regions, Newton and linear CG share.

Algorithm 2 of Absil, Baker and Gallivan, "Trust-region methods on Riemannian manifolds" (2004),
for the model m(eta) = <g, eta> + <eta, H eta> / 2 at the run's current point. `truncated_cg` is
the algorithm, and the functions after it are its steps.
"""

import math

import numpy as np

from rgeo._bundle.space import inner, norm, project
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import advance_cg, combine, copy, dot, fill, length, scale
from rgeo._solver import recycling
from rgeo._solver.objective import hessian, is_preconditioned, precondition
from rgeo._solver.run import PRECONDITIONER, Run
from rgeo._solver.subproblem import (
    Stop,
    Subproblem,
    crossing,
    mark_rungs,
    set_rungs,
    settle_for_average,
    start_average,
)

# Directions leave the tangent space by one rounding an iteration, so this is often enough.
_REPROJECT_EVERY = 8
_GOING = Stop.MAX_ITER.value  # no other reason to stop has come up


@linked(lean=True)
def truncated_cg(
    run: Run, work: Subproblem, g: Vector, radius: float, target: float, max_iter: int
) -> None:
    """Lower the model within the radius, until the residual's norm is at most `target`."""
    work.stop = _start(run, work, g, radius)  # eta = 0, r = g, d = -P r
    loosest = 0.5 * run.here.grad_norm
    while work.stop == _GOING and work.iterations < max_iter and not run.expired:
        hessian(run, work.direction, work.product)
        work.iterations += 1
        curvature = inner(run.space, run.here.x, work.direction, work.product)
        if not abs(curvature) < np.inf:
            work.stop = Stop.NOT_FINITE.value
            break
        alpha = reached = np.inf  # the step along d, and the squared size that it leads to
        if curvature > 0.0:
            alpha = work.rz / curvature
            reached = work.eta_eta + alpha * (2.0 * work.eta_d + alpha * work.d_d)
        mark_rungs(work, reached, curvature)
        if reached >= radius * radius:
            work.stop = _end_on_boundary(work, radius, curvature)
            break
        rr, model = _step_along(run, work, g, alpha)  # eta += alpha d, r += alpha H d
        if model > work.model * (1.0 - 1e-12):
            work.stop = _take_back(work, alpha)
            break
        work.model, work.eta_eta = model, reached
        if work.records:
            recycling.follow(
                work.pairs, alpha * work.unit, work.step, work.residual, work.iterations
            )
        enough = max(target, min(work.bend * reached, loosest))  # the model is no better than that
        if rr <= enough * enough or settle_for_average(work, rr, alpha, target):
            work.stop = Stop.RESIDUAL.value
            break
        work.stop = _turn(run, work, rr, alpha)  # d = -P r + beta d
    work.size = math.sqrt(work.eta_eta)


@helper(lean=True)
def _start(run: Run, work: Subproblem, g: Vector, radius: float) -> int:
    fill(work.step, 0.0)
    copy(g, work.residual)
    work.model, work.eta_eta, work.eta_d, work.iterations = 0.0, 0.0, 0.0, 0
    set_rungs(work, radius)
    rz = inner(run.space, run.here.x, work.residual, work.residual)
    if rz == 0.0:
        return Stop.RESIDUAL.value
    start_average(work, rz)
    z_norm, weight = math.sqrt(rz), 1.0
    if work.recycles:
        rz = _precondition(run, work)
        z_norm = length(work.preconditioned)
        weight = z_norm / rz * z_norm
    elif is_preconditioned(run):
        rz = _precondition(run, work)
        if rz <= 0.0:
            if has(run.problem, PRECONDITIONER) and not run.prefers_scales:
                fail("preconditioner must be positive definite, but <u, P u> = {:g}", (rz,))
            return Stop.MODEL_ROSE.value  # rgeo's own has been lost in rounding
        z_norm = norm(run.space, run.here.x, work.preconditioned)
        if work.weight == 0.0:  # measure the first direction alike in both norms
            work.weight = z_norm / rz * z_norm
        weight = work.weight
    work.unit = 1.0 / z_norm
    scale(-work.unit, work.preconditioned, work.direction)
    work.rz, work.unit_weight = rz * work.unit, work.unit * weight
    work.d_d, work.least_rz = work.unit_weight * work.rz, work.reduction**2 * work.rz
    return _GOING


@linked(lean=True)
def _precondition(run: Run, work: Subproblem) -> float:
    """Returns <r, P r>."""
    if work.recycles:
        recycling.precondition(run, work.pairs, work.residual)
    else:
        precondition(run, work.residual, work.preconditioned)
    return inner(run.space, run.here.x, work.residual, work.preconditioned)


@helper(lean=True)
def _end_on_boundary(work: Subproblem, radius: float, curvature: float) -> int:
    if radius < np.inf:
        t, work.model = crossing(work, radius, curvature)
        combine(1.0, work.step, t, work.direction, work.step)
        combine(1.0, work.residual, t, work.product, work.residual)
        work.eta_eta = radius * radius
    return Stop.BOUNDARY.value if curvature > 0.0 else Stop.NEGATIVE_CURVATURE.value


@helper(lean=True)
def _step_along(run: Run, work: Subproblem, g: Vector, alpha: float) -> tuple[float, float]:
    """Update the step and the residual. Returns <r, r> and the model's value."""
    space, x, eta, r = run.space, run.here.x, work.step, work.residual
    rr, twice_model = advance_cg(alpha, work.direction, work.product, g, eta, r)
    if not space.euclidean_metric:
        rr, twice_model = inner(space, x, r, r), inner(space, x, eta, g) + inner(space, x, eta, r)
    return rr, 0.5 * twice_model


@helper(lean=True)
def _take_back(work: Subproblem, alpha: float) -> int:
    """The model rose, so H is not quite linear or symmetric, as with finite differences."""
    combine(1.0, work.step, -alpha, work.direction, work.step)
    combine(1.0, work.residual, -alpha, work.product, work.residual)
    return Stop.MODEL_ROSE.value


@helper(lean=True)
def _turn(run: Run, work: Subproblem, rr: float, alpha: float) -> int:
    """Make the next direction conjugate to the last."""
    rz = work.unit * (_precondition(run, work) if work.recycles or is_preconditioned(run) else rr)
    if not rz > 0.0:  # the preconditioner is not definite on what is left
        return Stop.MODEL_ROSE.value if rz <= 0.0 else Stop.NOT_FINITE.value
    if rz < work.least_rz:
        return Stop.RESIDUAL.value
    beta, d = rz / work.rz, work.direction
    if work.iterations % _REPROJECT_EVERY:
        combine(-work.unit, work.preconditioned, beta, d, d)
    else:
        combine(-work.unit, work.preconditioned, beta, d, work.product)
        project(run.space, run.here.x, work.product, d)
    work.rz, work.eta_d = rz, beta * (work.eta_d + alpha * work.d_d)
    work.d_d = work.unit_weight * rz + beta * beta * work.d_d
    if work.recycles:  # those recurrences hold only in the preconditioner's own norm
        work.eta_d, work.d_d = dot(work.step, d), dot(d, d)
    return _GOING
