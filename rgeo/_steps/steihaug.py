"""The truncated conjugate-gradient loop that every solver shares.

Algorithm 2 of Absil, Baker and Gallivan, "Trust-region methods on Riemannian manifolds" (2004),
for the model m(eta) = <g, eta> + <eta, H eta> / 2, where H is the subproblem's operator.
`truncated_cg` is the algorithm, and the functions after it are its steps.
"""

import math

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.routines import call, is_set
from rgeo._numerics.annotations import Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import advance_cg, combine, copy, dot, fill, length, scale
from rgeo._steps import recycling
from rgeo._steps.subproblem import (
    Stop,
    Subproblem,
    boundary_crossing,
    mark_crossings,
    reset_crossings,
    settle_for_average,
    start_average,
)
from rgeo._steps.symmetric_operator import induced_norm, inner_product

# Directions leave the tangent space by one rounding an iteration, so this is often enough.
_REPROJECT_EVERY = 8
_GOING = Stop.MAX_ITER.value  # no other reason to stop has come up


@linked(lean=True)
def truncated_cg(work: Subproblem, g: Vector, radius: float, target: float, max_iter: int) -> None:
    """Lower the model within the radius, until the residual's norm is at most `target`."""
    operator, work.stop = work.operator, _start(work, g, radius)  # eta = 0, r = g, d = -P r
    while work.stop == _GOING and work.iterations < max_iter and not operator.budget.expired:
        call(operator.times, operator.state, work.direction, work.product)
        work.iterations += 1
        curvature = inner_product(operator, work.direction, work.product)
        if not abs(curvature) < np.inf:
            work.stop = Stop.NOT_FINITE.value
            break
        alpha = reached = np.inf  # the step along d, and the squared size that it leads to
        if curvature > 0.0:
            alpha = work.rz / curvature
            reached = work.eta_eta + alpha * (2.0 * work.eta_d + alpha * work.d_d)
        mark_crossings(work, reached, curvature)
        if reached >= radius * radius:
            work.stop = _end_on_boundary(work, radius, curvature)
            break
        rr, model = _step_along(work, g, alpha)  # eta += alpha d, r += alpha H d
        if model > work.model * (1.0 - 1e-12):
            work.stop = _take_back(work, alpha)
            break
        work.model, work.eta_eta = model, reached
        if work.records:
            recycling.follow(
                work.pairs, alpha * work.unit, work.step, work.residual, work.iterations
            )
        enough = max(target, min(work.model_error * reached, work.loosest))
        is_enough = work.watcher != 0 and call(work.watch, work.watcher, alpha * work.unit) == 0.0
        if is_enough or rr <= enough * enough or settle_for_average(work, rr, alpha, target):
            work.stop = Stop.RESIDUAL.value
            break
        work.stop = _turn(work, rr, alpha)  # d = -P r + beta d
    work.size = math.sqrt(work.eta_eta)


@helper(lean=True)
def _start(work: Subproblem, g: Vector, radius: float) -> int:
    operator = work.operator
    fill(work.step, 0.0)
    copy(g, work.residual)
    work.model, work.eta_eta, work.eta_d, work.iterations = 0.0, 0.0, 0.0, 0
    reset_crossings(work, radius)
    rz = inner_product(operator, work.residual, work.residual)
    if rz == 0.0:
        return Stop.RESIDUAL.value
    start_average(work, rz)
    z_norm, weight = math.sqrt(rz), 1.0
    if work.recycles:
        rz = _precondition(work)
        z_norm = length(work.preconditioned)
        weight = z_norm / rz * z_norm
    elif operator.is_preconditioned:
        rz = _precondition(work)
        if rz <= 0.0:
            if operator.blames_preconditioner:
                fail("preconditioner must be positive definite, but <u, P u> = {:g}", (rz,))
            return Stop.MODEL_ROSE.value  # rgeo's own has been lost in rounding
        z_norm = induced_norm(operator, work.preconditioned)
        if work.weight == 0.0:  # measure the first direction alike in both norms
            work.weight = z_norm / rz * z_norm
        weight = work.weight
    work.unit = 1.0 / z_norm
    scale(-work.unit, work.preconditioned, work.direction)
    work.rz, work.unit_weight = rz * work.unit, work.unit * weight
    work.d_d, work.least_rz = work.unit_weight * work.rz, work.reduction**2 * work.rz
    if len(work.offset):
        work.eta_eta = min(dot(work.offset, work.offset), radius * radius)
        work.eta_d = dot(work.offset, work.direction)
    return _GOING


@linked(lean=True)
def _precondition(work: Subproblem) -> float:
    """Returns <r, P r>."""
    operator = work.operator
    if work.recycles:
        recycling.precondition(operator, work.pairs, work.residual)
    else:
        call(operator.precondition, operator.state, work.residual, work.preconditioned)
    return inner_product(operator, work.residual, work.preconditioned)


@helper(lean=True)
def _end_on_boundary(work: Subproblem, radius: float, curvature: float) -> int:
    if radius < np.inf:
        t, work.model = boundary_crossing(work, radius, curvature)
        combine(1.0, work.step, t, work.direction, work.step)
        combine(1.0, work.residual, t, work.product, work.residual)
        work.eta_eta = radius * radius
    return Stop.BOUNDARY.value if curvature > 0.0 else Stop.NEGATIVE_CURVATURE.value


@helper(lean=True)
def _step_along(work: Subproblem, g: Vector, alpha: float) -> tuple[float, float]:
    """Update the step and the residual. Returns <r, r> and the model's value."""
    operator, eta, r = work.operator, work.step, work.residual
    rr, twice_model = advance_cg(alpha, work.direction, work.product, g, eta, r)
    if is_set(operator.inner):
        rr = inner_product(operator, r, r)
        twice_model = inner_product(operator, eta, g) + inner_product(operator, eta, r)
    return rr, 0.5 * twice_model


@helper(lean=True)
def _take_back(work: Subproblem, alpha: float) -> int:
    """The model rose, so H is not quite linear or symmetric, as with finite differences."""
    combine(1.0, work.step, -alpha, work.direction, work.step)
    combine(1.0, work.residual, -alpha, work.product, work.residual)
    return Stop.MODEL_ROSE.value


@helper(lean=True)
def _turn(work: Subproblem, rr: float, alpha: float) -> int:
    """Make the next direction conjugate to the last."""
    operator = work.operator
    rz = work.unit * (_precondition(work) if work.recycles or operator.is_preconditioned else rr)
    if not rz > 0.0:  # the preconditioner is not definite on what is left
        return Stop.MODEL_ROSE.value if rz <= 0.0 else Stop.NOT_FINITE.value
    if rz < work.least_rz:
        return Stop.RESIDUAL.value
    beta, d = rz / work.rz, work.direction
    if work.iterations % _REPROJECT_EVERY or not is_set(operator.project):
        combine(-work.unit, work.preconditioned, beta, d, d)
    else:
        combine(-work.unit, work.preconditioned, beta, d, work.product)
        call(operator.project, operator.state, work.product, d)
    work.rz, work.eta_d = rz, beta * (work.eta_d + alpha * work.d_d)
    work.d_d = work.unit_weight * rz + beta * beta * work.d_d
    if work.recycles:  # those recurrences hold only in the preconditioner's own norm
        work.eta_d, work.d_d = dot(work.step, d), dot(d, d)
    elif len(work.offset):  # and only from the centre
        work.eta_d = dot(work.step, d) + dot(work.offset, d)
    return _GOING
