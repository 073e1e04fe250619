"""The problem's functions as solvers see them: counted, flat and Riemannian."""

import numpy as np

from rgeo._bundle import space as _space
from rgeo._bundle.space import apply, norm, project, retract, transport
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, copy, fill, length, scale
from rgeo._solver.residual import RESIDUAL, differentiate_residual, evaluate_residual
from rgeo._solver.run import Iterate, Run, poll

COST, EGRAD, EHESS, GRAD, HESS, COST_AND_EGRAD, PRECONDITIONER, CALLBACK = range(8)

_MOST_DIFFERENCES = 1000
_TOO_MANY_DIFFERENCES = (
    f"a point of {{}} numbers is too large for finite differences, which serve up to "
    f"{_MOST_DIFFERENCES}; give egrad, or pass autodiff='pytensor', 'jax' or 'autograd'"
)


@helper(lean=True)
def has_cost(run: Run) -> bool:
    return has(run.problem, COST) or has(run.problem, COST_AND_EGRAD) or has(run.problem, RESIDUAL)


@linked(lean=True)
def _evaluate_both(run: Run, at: Iterate) -> None:
    run.nfev += 1
    run.ngev += 1
    at.fun = invoke(run.problem, COST_AND_EGRAD, at.x, None, None, run.arena, at.egrad)
    at.has_egrad = True


@linked(lean=True)
def evaluate(run: Run, at: Iterate) -> None:
    """Compute the cost at a new point. An infinite cost becomes NaN, which fails every test."""
    poll(run)
    if has(run.problem, COST):
        run.nfev += 1
        at.fun = invoke(run.problem, COST, at.x, None, None, None, None)
    elif has(run.problem, RESIDUAL):
        evaluate_residual(run, at)
    else:
        _evaluate_both(run, at)
    if not abs(at.fun) < np.inf:
        at.fun = np.nan


@helper(lean=True)
def lacks_gradient(run: Run) -> bool:
    problem = run.problem
    given = has(problem, EGRAD) or has(problem, GRAD) or has(problem, COST_AND_EGRAD)
    return has(problem, COST) and not given


@linked(lean=True)
def _cost_along(run: Run, at: Iterate, h: float, direction: Vector) -> float:
    # Without a gradient there is no Hessian either, so the room for its terms is free.
    poll(run)
    scale(h, direction, at.grad)
    retract(run.space, at.x, at.grad, run.terms)
    run.nfev += 1
    return invoke(run.problem, COST, run.terms, None, None, None, None)


@linked(lean=True)
def _difference_gradient(run: Run, at: Iterate) -> None:
    """Central differences along the projection of each axis, so as never to leave the manifold."""
    space, direction = run.space, run.ambient
    if space.size > _MOST_DIFFERENCES:
        fail(_TOO_MANY_DIFFERENCES, (space.size,))
    for k in range(space.size):
        fill(at.grad, 0.0)
        at.grad[k] = 1.0
        project(space, at.x, at.grad, direction)
        if space.euclidean_metric:
            h = EPS ** (1 / 3) * max(abs(at.x[k]), min(reach(run), 1.0))
        else:
            h = EPS ** (1 / 3) / (norm(space, at.x, direction) or 1.0)
        for _ in range(3):
            rise = _cost_along(run, at, h, direction) - _cost_along(run, at, -h, direction)
            at.egrad[k] = rise / (2.0 * h)
            if abs(rise) < np.inf:
                break
            h *= 1e-3  # the edge of the cost's domain is near


@linked(lean=True)
def differentiate(run: Run, at: Iterate) -> None:
    """Compute the Riemannian gradient and its norm."""
    problem, space = run.problem, run.space
    if has(problem, GRAD):
        run.ngev += 1
        invoke(problem, GRAD, at.x, None, None, None, run.ambient)
        project(space, at.x, run.ambient, at.grad)
        at.grad_norm, at.egrad_norm = norm(space, at.x, at.grad), 0.0
        return
    conversion = _space.GRADIENT
    if has(problem, EGRAD):
        if not at.has_egrad:
            run.ngev += 1
            invoke(problem, EGRAD, at.x, None, None, run.arena, at.egrad)
    elif has(problem, COST_AND_EGRAD):
        if not at.has_egrad:
            _evaluate_both(run, at)
    else:
        conversion = _space.FLAT_GRADIENT
        if not has(problem, RESIDUAL):
            _difference_gradient(run, at)
        elif not at.has_egrad:
            differentiate_residual(run, at)
    apply(space, conversion, at.x, at.egrad, None, None, at.grad)
    at.grad_norm = norm(space, at.x, at.grad)
    at.egrad_norm = length(at.egrad) if space.euclidean_metric else 0.0
    if at.grad_norm < 1e-3 * at.egrad_norm:
        # The rounding left by the normal part is no longer small beside the tangent part.
        copy(at.grad, run.ambient)
        project(space, at.x, run.ambient, at.grad)
        at.grad_norm = length(at.grad)


@linked(lean=True)
def move(run: Run, step: Vector, to: Iterate) -> None:
    """Put `to` where a step from the current point leads. Nothing is known there yet."""
    retract(run.space, run.here.x, step, to.x)
    to.has_egrad = to.has_residual = to.has_noise = to.has_terms = False


@linked(lean=True)
def move_probe(run: Run, factor: float, direction: Vector) -> None:
    scale(factor, direction, run.nudge)
    move(run, run.nudge, run.probe)


@helper(lean=True)
def reach(run: Run) -> float:
    """The length beside which a step counts as short. It stays positive as x nears the origin."""
    scale = max(run.extent, min(run.largest_extent, 1.0))
    return scale if scale > 0.0 else 1.0


@helper(lean=True)
def short_length(run: Run) -> float:
    """A step over which the gradient's change has about half of the gradient's own digits."""
    return (5e-6 if lacks_gradient(run) else EPS**0.5) * reach(run)


@linked(lean=True)
def gradient_change(run: Run, factor: float, direction: Vector, out: Vector) -> None:
    """The gradient a short step away, brought back, less the gradient here."""
    move_probe(run, factor, direction)
    differentiate(run, run.probe)
    if run.space.path_matters:  # retrace the step, which a boundary may have reflected
        _space.carry(run.space, run.here.x, run.nudge, run.probe.x, run.nudge, run.ambient)
        scale(-1.0, run.ambient, run.ambient)
        _space.carry(run.space, run.probe.x, run.ambient, run.here.x, run.probe.grad, out)
    else:
        transport(run.space, run.probe.x, run.here.x, run.probe.grad, out)
    combine(1.0, out, -1.0, run.here.grad, out)


@linked(lean=True)
def _difference_hessian(run: Run, u: Vector, out: Vector) -> None:
    size = norm(run.space, run.here.x, u)
    factor = (run.difference or 7.0 * short_length(run)) / size if size > 0.0 else 1.0
    gradient_change(run, factor, u, out)
    if not run.probe.grad_norm < np.inf:  # the edge of the cost's domain is near
        factor *= -1e-3
        gradient_change(run, factor, u, out)
    scale(1.0 / factor, out, out)


@linked(lean=True)
def hessian(run: Run, u: Vector, out: Vector) -> None:
    """The Riemannian Hessian at the current point, applied to u."""
    problem, space, here = run.problem, run.space, run.here
    poll(run)
    if has(problem, EHESS):
        run.nhev += 1
        if not here.has_terms:
            apply(space, _space.HESSIAN_TERMS, here.x, here.egrad, None, None, run.terms)
            here.has_terms = True
        invoke(problem, EHESS, here.x, u, None, run.arena, run.ambient)
        apply(space, _space.HESSIAN, here.x, run.terms, run.ambient, u, out)
    elif has(problem, HESS):
        run.nhev += 1
        invoke(problem, HESS, here.x, u, None, None, run.ambient)
        project(space, here.x, run.ambient, out)
    else:
        _difference_hessian(run, u, out)


@linked(lean=True)
def precondition(run: Run, u: Vector, out: Vector) -> None:
    """The preconditioner at the current point, or else the identity, applied to u."""
    if has(run.problem, PRECONDITIONER):
        invoke(run.problem, PRECONDITIONER, run.here.x, u, None, None, run.ambient)
        project(run.space, run.here.x, run.ambient, out)
    else:
        copy(u, out)
