"""The cost and the gradient as solvers see them: counted, flat and Riemannian."""

import numpy as np

from rgeo._bundle import space as _space
from rgeo._bundle.arena import new
from rgeo._bundle.space import Space, apply, norm, project
from rgeo._native.adapter import Bundle
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, at
from rgeo._native.routines import call, is_set
from rgeo._numerics.vectors import combine, copy, largest, length
from rgeo._objective.derived import review_gradient
from rgeo._objective.differences import difference_gradient
from rgeo._residuals.residual import (
    differentiate_residual,
    evaluate_residual,
    has_residual,
    is_differenced,
    new_fit,
)
from rgeo._run.budget import poll
from rgeo._run.state import (
    COST,
    COST_AND_EGRAD,
    EGRAD,
    GRAD,
    Bounds,
    Counts,
    Differences,
    Iterate,
    Objective,
    Run,
    Wrapper,
    count_calls,
    vector,
)


@helper
def open_objective(
    run: Run, objective: Objective, problem: Bundle, bounds: Bounds, counts: Counts
) -> None:
    """Fill in one that is all zeros."""
    objective.problem = objective.plain = problem
    objective.space, objective.bounds, objective.counts = at(Space, problem.space), bounds, counts
    objective.differences, objective.wrapper = new(run.arena, Differences), new(run.arena, Wrapper)
    objective.terms = vector(run)
    if has_residual(objective):
        objective.fit = address_of(new_fit(run))


@helper(lean=True)
def wrap(run: Run, wrapper: Wrapper) -> None:
    """From now on the run minimises the wrapper."""
    run.objective.wrapper = wrapper


@helper(lean=True)
def has_cost(run: Run) -> bool:
    problem = run.objective.problem
    return has(problem, COST) or has(problem, COST_AND_EGRAD) or has_residual(run.objective)


@helper(lean=True)
def has_gradient(run: Run) -> bool:
    problem = run.objective.problem
    return has(problem, EGRAD) or has(problem, GRAD) or has(problem, COST_AND_EGRAD)


@helper(lean=True)
def lacks_gradient(run: Run) -> bool:
    return has(run.objective.problem, COST) and not has_gradient(run)


@helper(lean=True)
def has_slopes(run: Run) -> bool:
    """Whether first derivatives were given, in any form."""
    return has_gradient(run) or not is_differenced(run.objective)


@linked(lean=True)
def evaluate(run: Run, at: Iterate) -> None:
    """Compute the cost at a new point. An infinite cost becomes NaN, which fails every test."""
    if is_set(run.objective.wrapper.evaluate):
        call(run.objective.wrapper.evaluate, run, at)
    else:
        evaluate_plain(run, at)


@helper(lean=True)
def evaluate_afresh(run: Run, at: Iterate) -> None:
    """For a point that was not reached by `shift`."""
    at.has_egrad = at.has_residual = at.has_noise = at.has_terms = False
    evaluate(run, at)


@helper(lean=True)
def evaluate_plain(run: Run, at: Iterate) -> bool:
    """Returns False, and calls nothing, if the retraction gave up on the point."""
    objective = run.objective
    poll(run.budget)
    if run.space.tests_membership and not largest(at.x) < np.inf:
        at.fun = at.plain = np.nan
        return False
    if has(objective.problem, COST):
        count_calls(objective, costs=1)
        at.plain = invoke(objective.problem, COST, at.x, None, None, None, None)
    elif has_residual(objective):
        evaluate_residual(run, objective, at)
        at.plain = at.fun
    else:
        _evaluate_both(run, at)
    set_cost(at, at.plain)
    return True


@helper(lean=True)
def set_cost(at: Iterate, cost: float) -> None:
    at.fun = cost if abs(cost) < np.inf else np.nan


@linked(lean=True)
def _evaluate_both(run: Run, at: Iterate) -> None:
    count_calls(run.objective, costs=1, gradients=1)
    at.plain = invoke(run.objective.problem, COST_AND_EGRAD, at.x, None, None, run.arena, at.egrad)
    at.has_egrad, at.is_differenced = True, False


@linked(lean=True)
def differentiate(run: Run, at: Iterate) -> None:
    """Compute the Riemannian gradient and its norm."""
    at.grad_norm = np.nan  # in case the run ends meanwhile
    if is_set(run.objective.wrapper.differentiate):
        call(run.objective.wrapper.differentiate, run, at)
    else:
        differentiate_plain(run, at)


@helper(lean=True)
def differentiate_plain(run: Run, at: Iterate) -> None:
    objective, space = run.objective, run.space
    problem, conversion = objective.problem, _space.GRADIENT
    if has(problem, GRAD):
        _take_grad(run, at)
        return
    at.is_differenced &= at.has_egrad
    if has(problem, EGRAD):
        if not at.has_egrad:
            count_calls(objective, gradients=1)
            invoke(problem, EGRAD, at.x, None, None, run.arena, at.egrad)
    elif has(problem, COST_AND_EGRAD):
        if not at.has_egrad:
            _evaluate_both(run, at)
    else:
        conversion = _space.FLAT_GRADIENT
        if not has_residual(objective):
            difference_gradient(run, at)
        elif not at.has_egrad:
            differentiate_residual(run, at)
    if objective.is_derived and not at.is_differenced:
        review_gradient(run, at)
    apply(objective.space, conversion, at.x, at.egrad, None, None, at.grad)
    at.grad_norm = norm(space, at.x, at.grad)
    at.egrad_norm = length(at.egrad) if space.euclidean_metric else 0.0
    if at.grad_norm < 1e-3 * at.egrad_norm:
        # The rounding left by the normal part is no longer small beside the tangent part.
        copy(at.grad, run.ambient)
        project(space, at.x, run.ambient, at.grad)
        at.grad_norm = length(at.grad)


@linked(lean=True)
def _take_grad(run: Run, at: Iterate) -> None:
    """The user's Riemannian gradient, projected, with a note of how much that took away."""
    objective, given = run.objective, run.ambient
    count_calls(objective, gradients=1)
    invoke(objective.problem, GRAD, at.x, None, None, None, given)
    project(run.space, at.x, given, at.grad)
    at.grad_norm, at.egrad_norm = norm(run.space, at.x, at.grad), 0.0
    objective.longest_given = max(objective.longest_given, length(given))
    combine(1.0, given, -1.0, at.grad, given)
    objective.longest_normal = max(objective.longest_normal, length(given))


@helper(lean=True)
def seems_astray(run: Run) -> bool:
    """Whether the Riemannian gradients that were given are far from tangent. At a critical point
    they are mere rounding, and may seem so."""
    return run.objective.longest_normal > 1e-3 * run.objective.longest_given
