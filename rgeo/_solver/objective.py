"""The problem's functions as solvers see them: counted, flat and Riemannian."""

import math

import numpy as np

from rgeo._bundle import space as _space
from rgeo._bundle.space import apply, norm, project, retract, transport
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, copy, largest, length, scale
from rgeo._solver import penalty
from rgeo._solver.bounds import confine
from rgeo._solver.derived import review_gradient
from rgeo._solver.differences import difference_gradient
from rgeo._solver.residual import (
    differentiate_residual,
    evaluate_residual,
    has_residual,
    is_differenced,
)
from rgeo._solver.run import (
    COST,
    COST_AND_EGRAD,
    EGRAD,
    EHESS,
    GRAD,
    HESS,
    PRECONDITIONER,
    Iterate,
    Run,
    poll,
    reach,
)
from rgeo._solver.variables import scaled_length, times_squared_scales


@helper(lean=True)
def has_cost(run: Run) -> bool:
    return has(run.problem, COST) or has(run.problem, COST_AND_EGRAD) or has_residual(run)


@linked(lean=True)
def _evaluate_both(run: Run, at: Iterate) -> None:
    run.nfev += 1
    run.ngev += 1
    at.plain = invoke(run.problem, COST_AND_EGRAD, at.x, None, None, run.arena, at.egrad)
    at.has_egrad, at.is_differenced = True, False


@linked(lean=True)
def _charge(run: Run, at: Iterate) -> float:
    """What the run adds to the user's cost."""
    if run.penalty:
        penalty.measure(run, at)
        return penalty.price(run, at)
    total = 0.0
    for k in range(len(at.x)):
        total += abs(at.x[k])
    return run.l1 * total


@linked(lean=True)
def evaluate(run: Run, at: Iterate) -> None:
    """Compute the cost at a new point. An infinite cost becomes NaN, which fails every test."""
    poll(run)
    if run.penalty:
        confine(run, at.x)
    if run.space.tests_membership and not largest(at.x) < np.inf:  # the retraction gave up
        at.fun = at.plain = np.nan
        return
    if has(run.problem, COST):
        run.nfev += 1
        at.plain = invoke(run.problem, COST, at.x, None, None, None, None)
    elif has_residual(run):
        evaluate_residual(run, at)
        at.plain = at.fun
    else:
        _evaluate_both(run, at)
    at.fun = at.plain + _charge(run, at) if run.penalty or run.l1 else at.plain
    if not abs(at.fun) < np.inf:
        at.fun = np.nan


@helper(lean=True)
def evaluate_afresh(run: Run, at: Iterate) -> None:
    """For a point that was not reached by `shift`."""
    at.has_egrad = at.has_residual = at.has_noise = at.has_terms = False
    evaluate(run, at)


@helper(lean=True)
def _has_gradient(run: Run) -> bool:
    return has(run.problem, EGRAD) or has(run.problem, GRAD) or has(run.problem, COST_AND_EGRAD)


@helper(lean=True)
def lacks_gradient(run: Run) -> bool:
    return has(run.problem, COST) and not _has_gradient(run)


@helper(lean=True)
def has_slopes(run: Run) -> bool:
    """Whether first derivatives were given, in any form."""
    return _has_gradient(run) or not is_differenced(run)


@helper(lean=True)
def has_hessian(run: Run) -> bool:
    """Whether one was given, and is of use."""
    if run.penalty:
        return has(run.problem, EHESS) and penalty.has_hessian(run)
    return has(run.problem, EHESS) or has(run.problem, HESS)


@linked(lean=True)
def differentiate(run: Run, at: Iterate) -> None:
    """Compute the Riemannian gradient and its norm."""
    _differentiate_cost(run, at)
    if run.penalty:
        penalty.add_gradient(run, at)


@helper(lean=True)
def _differentiate_cost(run: Run, at: Iterate) -> None:
    problem, space = run.problem, run.space
    if has(problem, GRAD):
        run.ngev += 1
        invoke(problem, GRAD, at.x, None, None, None, run.ambient)
        project(space, at.x, run.ambient, at.grad)
        at.grad_norm, at.egrad_norm = norm(space, at.x, at.grad), 0.0
        run.longest_given = max(run.longest_given, length(run.ambient))
        combine(1.0, run.ambient, -1.0, at.grad, run.ambient)
        run.longest_normal = max(run.longest_normal, length(run.ambient))
        return
    conversion = _space.GRADIENT
    at.is_differenced &= at.has_egrad
    if has(problem, EGRAD):
        if not at.has_egrad:
            run.ngev += 1
            invoke(problem, EGRAD, at.x, None, None, run.arena, at.egrad)
    elif has(problem, COST_AND_EGRAD):
        if not at.has_egrad:
            _evaluate_both(run, at)
    else:
        conversion = _space.FLAT_GRADIENT
        if not has_residual(run):
            difference_gradient(run, at)
        elif not at.has_egrad:
            differentiate_residual(run, at)
    if run.is_derived and not at.is_differenced:
        review_gradient(run, at)
    apply(space, conversion, at.x, at.egrad, None, None, at.grad)
    at.grad_norm = norm(space, at.x, at.grad)
    at.egrad_norm = length(at.egrad) if space.euclidean_metric else 0.0
    if at.grad_norm < 1e-3 * at.egrad_norm:
        # The rounding left by the normal part is no longer small beside the tangent part.
        copy(at.grad, run.ambient)
        project(space, at.x, run.ambient, at.grad)
        at.grad_norm = length(at.grad)


@helper(lean=True)
def seems_astray(run: Run) -> bool:
    """Whether the Riemannian gradients that were given are far from tangent. At a critical point
    they are mere rounding, and may seem so."""
    return run.longest_normal > 1e-3 * run.longest_given


@linked(lean=True)
def shift(run: Run, x: Vector, step: Vector, to: Iterate) -> None:
    """Put `to` where a step from x leads. Nothing is known there yet."""
    retract(run.space, x, step, to.x)
    to.has_egrad = to.has_residual = to.has_noise = to.has_terms = False


@helper(lean=True)
def move(run: Run, step: Vector, to: Iterate) -> None:
    shift(run, run.here.x, step, to)


@linked(lean=True)
def is_straight(run: Run, step: Vector, end: Iterate) -> bool:
    """Whether the retraction did no more than add the step."""
    x, y, straight = run.here.x, end.x, True
    for k in range(len(x)):
        straight &= y[k] == x[k] + step[k]
    return straight


@linked(lean=True)
def move_probe(run: Run, factor: float, direction: Vector) -> None:
    scale(factor, direction, run.nudge)
    move(run, run.nudge, run.probe)


@helper(lean=True)
def short_length(run: Run) -> float:
    """A step over which the gradient's change has about half of the gradient's own digits."""
    return (5e-6 if lacks_gradient(run) else EPS**0.5) * reach(run)


@helper(lean=True)
def _differentiate_probe(run: Run) -> None:
    if lacks_gradient(run):
        evaluate(run, run.probe)
    elif run.penalty:
        confine(run, run.probe.x)
        penalty.measure(run, run.probe)
    if run.penalty:
        penalty.keep_active_set(run, run.probe)
    differentiate(run, run.probe)


@linked(lean=True)
def gradient_change(run: Run, factor: float, direction: Vector, out: Vector) -> None:
    """The gradient a short step away, brought back, less the gradient here."""
    move_probe(run, factor, direction)
    is_cut = run.penalty != 0 and penalty.note_overshoot(run, run.probe.x)
    _differentiate_probe(run)
    if run.space.path_matters:  # retrace the step, which a boundary may have reflected
        _space.carry(run.space, run.here.x, run.nudge, run.probe.x, run.nudge, run.ambient)
        scale(-1.0, run.ambient, run.ambient)
        _space.carry(run.space, run.probe.x, run.ambient, run.here.x, run.probe.grad, out)
    else:
        transport(run.space, run.probe.x, run.here.x, run.probe.grad, out)
    if is_cut:  # what a bound cut off the step is taken backwards
        move_probe(run, -1.0, penalty.of(run).overshoot)
        _differentiate_probe(run)
    combine(1.0, out, -1.0, run.probe.grad if is_cut else run.here.grad, out)


@linked(lean=True, sums=True)
def _difference_step(run: Run, u: Vector, size: float) -> float:
    """The multiple of u over which to difference the gradient. It goes by the variables that u
    moves: by their scales where those are known, and else by their sizes."""
    if run.difference > 0.0:
        return run.difference / size
    if len(run.scales):
        return (1.0 if lacks_gradient(run) else 0.1) / scaled_length(run, u)
    x, now, at_first, squares = run.here.x, 0.0, 0.0, 0.0
    if lacks_gradient(run):
        for k in range(len(u)):
            squares += (u[k] / run.spacing[k]) ** 2
        return 6.0 / math.sqrt(squares)
    for k in range(len(u)):
        part = abs(u[k]) * (1.0 / size)
        now, at_first = now + part * abs(x[k]), at_first + part * abs(run.origin[k])
        squares += part * part
    now, at_first, most = now / squares, at_first / squares, min(reach(run), 1.0)
    # A large size may be a unit or only an origin, so the step lies between those for each.
    unit = min(max(now, at_first, 1e-4 * most), most)
    part = 1e-5 if run.has_rough_slopes else 1e-7
    return max(part * math.sqrt(unit * max(unit, now)), 1e-11 * now) / size


@linked(lean=True)
def _difference_hessian(run: Run, u: Vector, out: Vector) -> None:
    here, size = run.here, norm(run.space, run.here.x, u)
    factor = _difference_step(run, u, size) if size > 0.0 else 1.0
    gradient_change(run, factor, u, out)
    if run.probe.grad_norm < np.inf:
        for _ in range(2 if size > 0.0 and run.difference == 0.0 and has_slopes(run) else 0):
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


@linked(lean=True)
def _penalised_hessian(run: Run, direction: Vector, out: Vector) -> None:
    """That of the cost and the penalty, among the variables that no bound holds."""
    space, here, u = run.space, run.here, penalty.of(run).direction
    copy(direction, u)
    penalty.drop_held(run, u)
    is_exact = has_hessian(run) and not here.is_differenced
    if is_exact:
        run.nhev += 1
        if not here.has_terms:
            penalty.whole_egrad(run, out)
            apply(space, _space.HESSIAN_TERMS, here.x, out, None, None, run.terms)
            here.has_terms = True
        invoke(run.problem, EHESS, here.x, u, None, run.arena, run.ambient)
        penalty.add_ehess(run, u, run.ambient)
        apply(space, _space.HESSIAN, here.x, run.terms, run.ambient, u, out)
    if not is_exact or (run.is_derived and not largest(out) < np.inf):
        _difference_hessian(run, u, out)
    penalty.drop_held(run, out)


@linked(lean=True)
def hessian(run: Run, u: Vector, out: Vector) -> None:
    """The Riemannian Hessian at the current point, applied to u."""
    problem, space, here = run.problem, run.space, run.here
    poll(run)
    if run.penalty:
        _penalised_hessian(run, u, out)
    elif has(problem, EHESS) and not here.is_differenced:
        run.nhev += 1
        if not here.has_terms:
            apply(space, _space.HESSIAN_TERMS, here.x, here.egrad, None, None, run.terms)
            here.has_terms = True
        invoke(problem, EHESS, here.x, u, None, run.arena, run.ambient)
        apply(space, _space.HESSIAN, here.x, run.terms, run.ambient, u, out)
        # The chain rule can fail where the cost is smooth, as at equal eigenvalues.
        if run.is_derived and not largest(out) < np.inf:
            _difference_hessian(run, u, out)
    elif has(problem, HESS):
        run.nhev += 1
        invoke(problem, HESS, here.x, u, None, None, run.ambient)
        project(space, here.x, run.ambient, out)
    else:
        _difference_hessian(run, u, out)


@helper(lean=True)
def is_preconditioned(run: Run) -> bool:
    return has(run.problem, PRECONDITIONER) or run.is_rescaled or len(run.whitening) > 0


@linked(lean=True)
def precondition(run: Run, u: Vector, out: Vector) -> None:
    """Apply the user's preconditioner at the current point to u. Failing that use the variables'
    scales, the manifold's preconditioner or the identity."""
    if has(run.problem, PRECONDITIONER) and not run.prefers_scales:
        invoke(run.problem, PRECONDITIONER, run.here.x, u, None, None, run.ambient)
        project(run.space, run.here.x, run.ambient, out)
    elif run.is_rescaled:
        times_squared_scales(run, u, out)
    elif run.is_whitened:
        _space.precondition(run.space, run.here.x, u, out)
    else:
        copy(u, out)
    if run.penalty:
        penalty.drop_held(run, out)
