"""The truncated conjugate-gradient loop that trust regions, Newton and linear CG share.

Algorithm 2 of Absil, Baker and Gallivan, "Trust-region methods on Riemannian manifolds" (2004),
for the model m(eta) = <g, eta> + <eta, H eta> / 2 at the run's current point.
"""

import enum
import math

import numpy as np

from rgeo._checks import fail
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._objective import PRECONDITIONER, hessian, precondition, reach
from rgeo._run import Run, new, vector
from rgeo._space import inner, norm, project
from rgeo._types import Vector
from rgeo._vectors import advance_cg, combine, copy, fill, scale

# Directions leave the tangent space by one rounding an iteration, so this is often enough.
_REPROJECT_EVERY = 8


class Stop(enum.IntEnum):
    """Why truncated CG stopped."""

    RESIDUAL = 0
    BOUNDARY = 1
    NEGATIVE_CURVATURE = 2
    MODEL_ROSE = 3
    MAX_ITER = 4
    NOT_FINITE = 5


class Rung(metaclass=Struct):
    """Where the path crossed a smaller radius: the answer if the step is rejected."""

    step: Vector
    radius: float
    model: float
    reached: bool


class Average(metaclass=Struct):
    """The steps so far, weighted by their inverse squared residuals. The residuals are orthogonal,
    so this is the step of least residual, and meets a target some iterations before CG's own."""

    step: Vector
    weight: float  # the total, which is also its own inverse squared residual
    excess: float  # of its model value over that of the last step


class Subproblem(metaclass=Struct):
    step: Vector
    residual: Vector  # g + H step
    direction: Vector
    product: Vector  # H direction
    preconditioned: Vector
    upper: Rung
    lower: Rung
    average: Average
    averages: bool  # whether the answer may be the average; `residual` is then not its residual
    weight: float  # the region is weight <eta, inv(P) eta> <= radius^2; zero until chosen
    model: float
    size: float  # of the step, in the region's norm
    iterations: int
    stop: int


@linked
def new_subproblem(run: Run) -> Subproblem:
    work = new(run, Subproblem)
    work.step, work.residual = vector(run), vector(run)
    work.direction, work.product = vector(run), vector(run)
    work.preconditioned = vector(run) if has(run.problem, PRECONDITIONER) else work.residual
    work.upper, work.lower = new(run, Rung), new(run, Rung)
    work.upper.step, work.lower.step = vector(run), vector(run)
    return work


@linked
def allow_average(run: Run, work: Subproblem) -> None:
    if not has(run.problem, PRECONDITIONER):
        work.average, work.averages = new(run, Average), True
        work.average.step = vector(run)


@helper(lean=True)
def _settle_for_average(work: Subproblem, rr: float, gain: float, target: float) -> bool:
    """Take in a step that lowered the model by `gain`. If the average will now do, adopt it."""
    average = work.average
    average.weight += 1.0 / rr
    share = 1.0 / (rr * average.weight)
    combine(1.0 - share, average.step, share, work.step, average.step)
    average.excess = (1.0 - share) ** 2 * (average.excess + gain)
    if average.weight * target * target < 1.0:
        return False
    copy(average.step, work.step)
    work.model += average.excess
    return True


@helper(lean=True)
def _to_boundary(gap: float, cross: float, direction: float) -> float:
    """The t >= 0 with 2 t cross + t^2 direction = gap, free of cancellation."""
    return gap / (cross + math.sqrt(cross * cross + direction * gap)) if gap > 0.0 else 0.0


@linked(lean=True)
def _mark(rung: Rung, work: Subproblem, t: float, slope: float, curvature: float) -> None:
    combine(1.0, work.step, t, work.direction, rung.step)
    rung.model, rung.reached = work.model + t * (0.5 * t * curvature - slope), True


@linked(lean=True)
def _precondition(run: Run, work: Subproblem) -> float:
    """Returns <r, P r>."""
    precondition(run, work.residual, work.preconditioned)
    return inner(run.space, run.here.x, work.residual, work.preconditioned)


@helper(lean=True)
def _step_along(run: Run, work: Subproblem, g: Vector, alpha: float) -> tuple[float, float]:
    """Update the step and the residual. Returns <r, r> and the model's value."""
    space, x, eta, r = run.space, run.here.x, work.step, work.residual
    rr, twice_model = advance_cg(alpha, work.direction, work.product, g, eta, r)
    if not space.euclidean_metric:
        rr, twice_model = inner(space, x, r, r), inner(space, x, eta, g) + inner(space, x, eta, r)
    return rr, 0.5 * twice_model


@linked(lean=True)
def truncated_cg(
    run: Run, work: Subproblem, g: Vector, radius: float, target: float, max_iter: int
) -> None:
    """Lower the model within the radius, until the residual's norm is at most `target`."""
    space, x, preconditioned = run.space, run.here.x, has(run.problem, PRECONDITIONER)
    eta, r, z, d, hd = work.step, work.residual, work.preconditioned, work.direction, work.product
    upper, lower = work.upper, work.lower
    fill(eta, 0.0)
    copy(g, r)
    work.model, work.size, work.iterations, work.stop = 0.0, 0.0, 0, Stop.RESIDUAL.value
    upper.radius, lower.radius = radius / 4.0, radius / 16.0
    upper.reached = lower.reached = False
    rz = inner(space, x, r, r)
    if rz == 0.0:
        return
    if work.averages:
        fill(work.average.step, 0.0)
        work.average.weight, work.average.excess = 1.0 / rz, 0.0
    z_norm = math.sqrt(rz)
    if preconditioned:
        rz = _precondition(run, work)
        if rz <= 0.0:
            fail("preconditioner must be positive definite, but <u, P u> = {:g}", (rz,))
        z_norm = norm(space, x, z)
        if work.weight == 0.0:  # measure the first direction alike in both norms
            work.weight = z_norm / rz * z_norm
    # Directions start at length 1, so that no product overflows with the cost's scale.
    unit = 1.0 / z_norm
    weight = unit * (work.weight if preconditioned else 1.0)
    scale(-unit, z, d)
    rz *= unit
    eta_eta, eta_d, d_d = 0.0, 0.0, weight * rz  # in the region's norm, by recurrence

    work.stop = Stop.MAX_ITER.value
    while work.iterations < max_iter and not run.expired:
        hessian(run, d, hd)
        work.iterations += 1
        curvature = inner(space, x, d, hd)
        if not abs(curvature) < np.inf:
            work.stop = Stop.NOT_FINITE.value
            break
        alpha = rz / curvature if curvature > 0.0 else np.inf
        reached = eta_eta + alpha * (2.0 * eta_d + alpha * d_d) if curvature > 0.0 else np.inf
        for rung in (lower, upper):
            if not rung.reached and reached > rung.radius * rung.radius:
                t = _to_boundary(rung.radius * rung.radius - eta_eta, eta_d, d_d)
                _mark(rung, work, t, rz, curvature)
        if reached >= radius * radius:
            work.stop = Stop.BOUNDARY.value if curvature > 0.0 else Stop.NEGATIVE_CURVATURE.value
            if radius < np.inf:
                t = _to_boundary(radius * radius - eta_eta, eta_d, d_d)
                combine(1.0, eta, t, d, eta)
                combine(1.0, r, t, hd, r)
                work.model, eta_eta = work.model + t * (0.5 * t * curvature - rz), radius * radius
            break

        rr, model = _step_along(run, work, g, alpha)
        if model > work.model * (1.0 - 1e-12):
            # H is not quite linear or symmetric, as with finite differences. Take the step back.
            combine(1.0, eta, -alpha, d, eta)
            combine(1.0, r, -alpha, hd, r)
            work.stop = Stop.MODEL_ROSE.value
            break
        work.model, eta_eta = model, reached

        if rr <= target * target or (
            work.averages and _settle_for_average(work, rr, 0.5 * alpha * rz, target)
        ):
            work.stop = Stop.RESIDUAL.value
            break
        previous, rz = rz, unit * (_precondition(run, work) if preconditioned else rr)
        if not rz > 0.0:  # the preconditioner is not definite on what is left
            work.stop = Stop.MODEL_ROSE.value if rz <= 0.0 else Stop.NOT_FINITE.value
            break
        beta = rz / previous
        if work.iterations % _REPROJECT_EVERY:
            combine(-unit, z, beta, d, d)
        else:
            combine(-unit, z, beta, d, hd)
            project(space, x, hd, d)
        eta_d, d_d = beta * (eta_d + alpha * d_d), weight * rz + beta * beta * d_d
    work.size = math.sqrt(eta_eta)


@linked(lean=True)
def retreat(work: Subproblem, radius: float) -> bool:
    """After a rejection, go back to a rung near the new radius if there is one. It costs nothing,
    since the solution for a smaller radius lies on the same path."""
    for rung in (work.upper, work.lower):
        if rung.reached and 0.5 * radius <= rung.radius <= 2.0 * radius:
            copy(rung.step, work.step)
            work.model, work.size, work.stop = rung.model, rung.radius, Stop.BOUNDARY.value
            rung.reached = False
            return True
    return False


@helper(lean=True)
def forcing(size: float, reference: float, kappa: float, theta: float) -> float:
    """The residual to aim for: rule (11), with the gradient measured against a reference."""
    ratio = size / reference if reference > 0.0 else 1.0
    return size * min(ratio if theta == 1.0 else ratio**theta, kappa)


@helper(lean=True)
def gradient_scale(run: Run, step: float) -> float:
    """The next reference for `forcing`: what the gradient would be a fair way off, to judge by a
    step of this length. Inner solves then tighten only as the steps become short, so that a small
    gradient on a flat stretch is not mistaken for being near the end."""
    return 0.25 * reach(run) * run.here.grad_norm / step


@linked
def check_forcing(kappa: float, theta: float) -> None:
    if not 0.0 <= kappa < 1.0:
        fail("kappa must be at least 0 and below 1, not {}", (kappa,))
    if not theta >= 0.0:
        fail("theta must be zero or more, not {}", (theta,))


@helper(lean=True)
def default_limit(run: Run) -> int:
    """In floating point, CG needs more than `dim` steps on an ill-conditioned operator."""
    return 4 * run.space.dim + 10
