"""Products with the Riemannian Hessian at the current point: given, derived or by differences."""

import math

import numpy as np

from rgeo._bundle import space as _space
from rgeo._bundle.space import apply, carry, norm, project, transport
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._native.routines import call, is_set
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, largest, scale
from rgeo._objective.evaluation import differentiate, evaluate, has_slopes, lacks_gradient
from rgeo._run.budget import poll
from rgeo._run.moves import move_probe
from rgeo._run.state import EHESS, HESS, Run, count_calls, reach
from rgeo._run.variables import scaled_length, size_in_units


@helper(lean=True)
def has_hessian(run: Run) -> bool:
    """Whether one was given, and is of use."""
    problem = run.objective.problem
    return (has(problem, EHESS) or has(problem, HESS)) and not run.objective.wrapper.lacks_hessian


@linked(lean=True)
def hessian(run: Run, u: Vector, out: Vector) -> None:
    objective, here = run.objective, run.here
    poll(run.budget)
    if is_set(objective.wrapper.hessian):
        call(objective.wrapper.hessian, run, u, out)
    elif has(objective.problem, EHESS) and not here.is_differenced:
        take_ehess(run, here.egrad, u)
        convert_ehess(run, u, out)
    elif has(objective.problem, HESS):
        count_calls(objective, products=1)
        invoke(objective.problem, HESS, here.x, u, None, None, run.ambient)
        project(run.space, here.x, run.ambient, out)
    else:
        difference_hessian(run, u, out)


@helper(lean=True)
def take_ehess(run: Run, egrad: Vector, u: Vector) -> None:
    """Leave the Euclidean product in `run.ambient`. `egrad` is read once at each point."""
    objective, here = run.objective, run.here
    count_calls(objective, products=1)
    if not here.has_terms:
        apply(objective.space, _space.HESSIAN_TERMS, here.x, egrad, None, None, objective.terms)
        here.has_terms = True
    invoke(objective.problem, EHESS, here.x, u, None, run.arena, run.ambient)


@helper(lean=True)
def convert_ehess(run: Run, u: Vector, out: Vector) -> None:
    objective = run.objective
    apply(objective.space, _space.HESSIAN, run.here.x, objective.terms, run.ambient, u, out)
    # The chain rule can fail where the cost is smooth, as at equal eigenvalues.
    if objective.is_derived and not largest(out) < np.inf:
        difference_hessian(run, u, out)


@linked(lean=True)
def gradient_change(run: Run, factor: float, direction: Vector, out: Vector) -> None:
    """The gradient a short step away, brought back, less the gradient here."""
    if is_set(run.objective.wrapper.gradient_change):
        call(run.objective.wrapper.gradient_change, run, factor, direction, out)
        return
    move_probe(run, factor, direction)
    if lacks_gradient(run):
        evaluate(run, run.probe)
    differentiate(run, run.probe)
    bring_back(run, out)
    combine(1.0, out, -1.0, run.here.grad, out)


@helper(lean=True)
def central_change(run: Run, step: Vector, out: Vector, spare: Vector) -> None:
    """`gradient_change` over a step, from both sides, so that its even terms cancel."""
    gradient_change(run, 1.0, step, out)
    gradient_change(run, -1.0, step, spare)
    combine(0.5, out, -0.5, spare, out)


@helper(lean=True)
def bring_back(run: Run, out: Vector) -> None:
    """The probe's gradient, as a tangent at the current point."""
    space, x, probe = run.space, run.here.x, run.probe
    if space.path_matters:  # retrace the step, which a boundary may have reflected
        carry(space, x, run.nudge, probe.x, run.nudge, run.ambient)
        scale(-1.0, run.ambient, run.ambient)
        carry(space, probe.x, run.ambient, x, probe.grad, out)
    else:
        transport(space, probe.x, x, probe.grad, out)


@helper(lean=True)
def short_length(run: Run) -> float:
    """A step over which the gradient's change has about half of the gradient's own digits."""
    return (5e-6 if lacks_gradient(run) else EPS**0.5) * reach(run)


@helper(lean=True)
def set_difference_length(run: Run, size: float, is_in_units: bool = False) -> None:
    """Of the steps over which the gradient is differenced, or 0 for the default."""
    run.objective.differences.length, run.objective.differences.is_in_units = size, is_in_units


@linked(lean=True, sums=True)
def _difference_step(run: Run, u: Vector, size: float) -> float:
    """The multiple of u over which to difference the gradient. It goes by the variables that u
    moves: by their scales where those are known, and else by their sizes."""
    steps = run.objective.differences
    if steps.length > 0.0:
        return steps.length / (size_in_units(run, u) if steps.is_in_units else size)
    if len(run.scaling.scales):
        return (1.0 if lacks_gradient(run) else 0.1) / scaled_length(run, u)
    x, now, at_first, squares = run.here.x, 0.0, 0.0, 0.0
    if lacks_gradient(run):
        for k in range(len(u)):
            squares += (u[k] / steps.spacing[k]) ** 2
        return 6.0 / math.sqrt(squares)
    for k in range(len(u)):
        part = abs(u[k]) * (1.0 / size)
        now, at_first = now + part * abs(x[k]), at_first + part * abs(run.path.origin[k])
        squares += part * part
    now, at_first, most = now / squares, at_first / squares, min(reach(run), 1.0)
    # A large size may be a unit or only an origin, so the step lies between those for each.
    unit = min(max(now, at_first, 1e-4 * most), most)
    part = 1e-5 if steps.have_stood_in or run.objective.wrapper.has_rough_slopes else 1e-7
    return max(part * math.sqrt(unit * max(unit, now)), 1e-11 * now) / size


@linked(lean=True)
def difference_hessian(run: Run, u: Vector, out: Vector) -> None:
    here, size = run.here, norm(run.space, run.here.x, u)
    factor = _difference_step(run, u, size) if size > 0.0 else 1.0
    gradient_change(run, factor, u, out)
    if run.probe.grad_norm < np.inf:
        may_grow = size > 0.0 and run.objective.differences.length == 0.0 and has_slopes(run)
        for _ in range(2 if may_grow else 0):
            is_lost = norm(run.space, here.x, out) < 1e2 * EPS * here.grad_norm
            if not (is_lost and factor * size < 1e-5 * max(reach(run), 1.0)):
                break
            factor *= 1e3
            gradient_change(run, factor, u, out)
    for _ in range(4):
        if run.probe.grad_norm < np.inf:
            break
        factor *= -1e-3  # the edge of the cost's domain is near
        gradient_change(run, factor, u, out)
    scale(1.0 / factor, out, out)
