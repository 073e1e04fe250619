"""A residual as solvers see it: a cost, a Euclidean gradient, and products with the Jacobian."""

import math

import numpy as np

from rgeo._blocks.spacing import (
    FINEST,
    Stencil,
    judge,
    lay_out,
    new_searches,
    open_search,
    search_at,
    usual_step,
)
from rgeo._bundle.arena import new, numbers
from rgeo._bundle.residual_forms import Exchange, Sample, make_dense
from rgeo._bundle.space import project, retract
from rgeo._derivation.evaluator import explain_differences
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at, pointer, viewed
from rgeo._numerics import loss as _loss
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.sparse import Csr
from rgeo._numerics.sparse_products import sparse_product, sparse_transposed_product
from rgeo._numerics.vectors import combine, copy, dot, fill, length, scale
from rgeo._residuals.block_residual import (
    Blocks,
    allow_differences,
    blocks_pull_back,
    blocks_times,
    differentiate_terms,
    open_terms,
    row_count,
    terms_cost,
)
from rgeo._residuals.grouped_differences import Groups, new_groups, take_differences, unforeseen_row
from rgeo._residuals.soft_differences import Soft, correct_jacobian
from rgeo._run.basis import excess_gigabytes, require_room
from rgeo._run.bounds import confine, drop_held_slopes
from rgeo._run.budget import poll
from rgeo._run.state import JAC, JVP, RESIDUAL, VJP, Iterate, Objective, Run, count_calls, vector


class Fit(metaclass=Struct):
    exchange: Exchange
    loss: int
    loss_scale: float
    influence: Vector  # the cost's derivative with respect to each residual
    caution: float  # for outliers: 1 at first, and less while steps go well
    blocks: Blocks  # if the Jacobian is made so
    groups: Groups  # if it has a known sparsity
    # For finite differences
    soft: Soft  # once a model has been in doubt
    searches: int  # address of one for each axis
    stencil: Stencil
    curvature: Vector
    direction: Vector
    step: Vector
    moved: Vector
    behind: Vector
    attempt: Vector
    stretch: Vector  # the last step along each axis, over the usual one
    terms: float  # the size of the numbers from which the residual is computed


@linked
def new_fit(run: Run) -> Fit:
    fit, exchange = new(run.arena, Fit), new(run.arena, Exchange)
    headed = numbers(run.arena, run.space.size + 1)
    pointer(headed, np.intp)[0] = address_of(exchange)
    exchange.arena, exchange.size, exchange.point = run.arena, run.space.size, headed[1:]
    fit.exchange, fit.caution = exchange, 1.0
    return fit


@helper(lean=True)
def fit_of(objective: Objective) -> Fit:
    return at(Fit, objective.fit)


@linked(lean=True)
def set_loss(run: Run, loss: int, f_scale: float) -> None:
    if not 0.0 < f_scale < np.inf:
        fail("f_scale must be positive and finite, not {}", (f_scale,))
    if loss > _loss.ARCTAN and run.objective.problem.terms:
        fail("terms are compiled, so their loss must be one of {}", (_loss.LOSSES,))
    fit = fit_of(run.objective)
    fit.loss, fit.loss_scale = loss, f_scale


@helper(lean=True)
def sample_of(point: Iterate) -> Sample:
    return at(Sample, point.sample)


@helper(lean=True)
def has_residual(objective: Objective) -> bool:
    return has(objective.problem, RESIDUAL) or objective.problem.terms != 0


@helper(lean=True)
def has_robust_terms(run: Run) -> bool:
    """Their loss changes a point's residual when its Jacobian is taken."""
    return run.objective.problem.terms != 0 and fit_of(run.objective).blocks.is_robust


@helper(lean=True)
def is_differenced(objective: Objective) -> bool:
    if objective.problem.terms:
        return fit_of(objective).blocks.is_differenced
    return not (has(objective.problem, JAC) or has(objective.problem, JVP))


@helper(lean=True)
def has_soft_directions(fit: Fit) -> bool:
    return address_of(fit.soft) != 0 and fit.soft.count > 0


@helper(lean=True)
def jacobian_error(objective: Objective) -> float:
    """About that in the image of a soft direction, beside the columns that it combines."""
    fit = fit_of(objective)
    if not is_differenced(objective):
        return 4.0 * EPS
    return min(max(0.1 * fit.soft.error, 4.0 * EPS), 1e-10) if has_soft_directions(fit) else 1e-10


@linked(lean=True)
def _call_residual(objective: Objective, x: Vector, out: Vector) -> None:
    exchange = fit_of(objective).exchange
    count_calls(objective, costs=1)
    exchange.values = out
    invoke(objective.problem, RESIDUAL, x, None, None, None, exchange)


@linked
def _open_terms(run: Run, fit: Fit, x: Vector) -> None:
    """Terms apply the loss themselves, each to its whole residual."""
    fit.blocks = open_terms(run, x, fit.loss, fit.loss_scale or 1.0)
    fit.exchange.count, fit.loss = row_count(fit.blocks), _loss.LINEAR


@linked
def evaluate_residual(run: Run, objective: Objective, point: Iterate) -> None:
    fit = fit_of(objective)
    if objective.problem.terms and fit.exchange.count == 0:
        _open_terms(run, fit, point.x)
    if point.sample == 0:
        point.sample = address_of(new(run.arena, Sample))
        sample_of(point).residual = numbers(run.arena, fit.exchange.count)
    sample, point.has_residual = sample_of(point), True
    if len(objective.bounds.low) and not confine(objective.bounds, point.x):
        point.fun = np.nan
        return
    if objective.problem.terms:
        point.fun = terms_cost(run, fit.blocks, point.x, sample.residual)
        return
    _call_residual(objective, point.x, sample.residual)
    sample.residual = fit.exchange.values  # the first call has to claim the room itself
    point.fun = _loss.cost(fit.loss, fit.loss_scale, sample.residual, fit.exchange.is_complex)


@linked(lean=True)
def _change_along(run: Run, objective: Objective, point: Iterate, h: float, out: Vector) -> float:
    """The residual's change over a step in the fit's direction. Returns its length."""
    fit = fit_of(objective)
    poll(run.budget)
    scale(h, fit.direction, fit.step)
    retract(run.space, point.x, fit.step, fit.moved)
    _call_residual(objective, fit.moved, out)
    combine(1.0, out, -1.0, sample_of(point).residual, out)
    return length(out)


@helper(lean=True)
def _central(run: Run, objective: Objective, point: Iterate, out: Vector) -> tuple[float, float]:
    """The difference along the fit's direction. Returns the residual's change and its curvature
    over the steps. If one is undefined it takes the other, and the curvature is NaN."""
    fit = fit_of(objective)
    stencil, behind = fit.stencil, fit.behind
    rise = _change_along(run, objective, point, stencil.first, out)
    fall = _change_along(run, objective, point, stencil.second, behind)
    if not rise + fall < np.inf:
        h = stencil.first if rise < np.inf else stencil.second
        scale(1.0 / h, out if rise < np.inf else behind, out)
        return rise if rise < np.inf else fall, np.nan
    combine(stencil.curvature_first, out, stencil.curvature_second, behind, fit.curvature)
    combine(stencil.slope_first, out, stencil.slope_second, behind, out)
    return rise + fall, length(fit.curvature)


@linked(lean=True)
def _difference(
    run: Run, objective: Objective, point: Iterate, k: int, size: float, out: Vector
) -> None:
    """The derivative along the projection of axis k, in which x has this size."""
    fit = fit_of(objective)
    search, usual = search_at(fit.searches, k), usual_step(size)
    misfit = length(sample_of(point).residual)
    bounds = objective.bounds
    low, high = (bounds.low[k], bounds.high[k]) if len(bounds.low) else (-np.inf, np.inf)
    enough = FINEST if has_soft_directions(fit) or objective.differences.is_fine else 1e-9
    open_search(search, fit.stretch[k] * usual, size, enough)
    while not search.is_over:
        lay_out(fit.stencil, search.h, point.x[k], low, high)
        signal, curvature = _central(run, objective, point, fit.attempt)
        own = 0.5 * size * signal / search.h if curvature < signal else 0.0  # `terms` is 0 at first
        if judge(search, signal, curvature, EPS * (misfit + max(fit.terms, own)), enough):
            fit.stretch[k] = search.best / usual
            copy(fit.attempt, out)


@linked
def _difference_jacobian(run: Run, objective: Objective, point: Iterate) -> None:
    """Differentiate along the projection of each axis, so as never to leave the manifold."""
    fit = fit_of(objective)
    sample, terms = sample_of(point), 0.0
    if len(fit.behind) == 0:
        entries = float(fit.exchange.count) * run.space.size
        if excess_gigabytes(run, 3.0 * entries):
            explain_differences(objective.problem)
        require_room(run, 3.0 * entries, "give a sparse jac, or jvp and vjp")
        fit.direction, fit.step, fit.moved = vector(run), vector(run), vector(run)
        fit.behind = numbers(run.arena, fit.exchange.count)
        fit.attempt, fit.stretch = numbers(run.arena, fit.exchange.count), vector(run)
        fit.searches, fit.stencil = new_searches(run.arena, run.space.size), new(run.arena, Stencil)
        fit.curvature = numbers(run.arena, fit.exchange.count)
        fill(fit.stretch, 1.0)
    make_dense(fit.exchange, sample)
    for k in range(run.space.size):
        fill(fit.step, 0.0)
        fit.step[k] = 1.0
        project(run.space, point.x, fit.step, fit.direction)
        size = 0.0
        for i in range(run.space.size):
            size = max(size, abs(point.x[i] * fit.direction[i]))
        _difference(run, objective, point, k, size, sample.transposed[k])
        terms = math.hypot(terms, size * length(sample.transposed[k]))
    fit.terms = terms if terms < np.inf else 0.0


@linked
def _difference_groups(run: Run, fit: Fit, point: Iterate) -> None:
    is_first = address_of(fit.groups) == 0
    if is_first:
        fit.groups = new_groups(run, fit.exchange)
        fit.blocks = fit.groups.blocks
    take_differences(run, fit.groups, point.x, sample_of(point))
    if is_first:
        check_sparsity(run, point)


@linked
def check_sparsity(run: Run, point: Iterate) -> None:
    row = unforeseen_row(run, fit_of(run.objective).groups, point.x, sample_of(point))
    if row >= 0:
        fail("residual {} depends on a variable that jac_sparsity does not list for it", (row,))


@linked
def _find_influence(run: Run, fit: Fit, residual: Vector) -> None:
    if len(fit.influence) == 0:
        fit.influence = numbers(run.arena, len(residual))
    slopes, is_complex = fit.influence, fit.exchange.is_complex
    _loss.fill_derivatives(fit.loss, fit.loss_scale, residual, is_complex, slopes, slopes)
    for i in range(len(residual)):
        slopes[i] *= residual[i]


@helper
def take_jacobian(run: Run, objective: Objective, point: Iterate) -> None:
    """Compute it, unless products stand in for it."""
    fit = fit_of(objective)
    if has(objective.problem, JAC):
        fit.exchange.sample = sample_of(point)
        invoke(objective.problem, JAC, point.x, None, None, None, fit.exchange.point)
    elif objective.problem.sparsity:
        _difference_groups(run, fit, point)
    elif is_differenced(objective):
        _difference_jacobian(run, objective, point)


@linked
def differentiate_residual(run: Run, point: Iterate) -> None:
    """Compute the Jacobian, if it is a matrix, and the cost's Euclidean gradient."""
    if not point.has_residual:
        evaluate_residual(run, run.objective, point)
    fit, point.has_egrad = fit_of(run.objective), True
    if not point.fun < np.inf:
        fill(point.egrad, np.nan)
        return
    count_calls(run.objective, gradients=1)
    if not run.objective.problem.terms:
        take_jacobian(run, run.objective, point)
    _find_gradient(run, fit, point)


@linked
def difference_residual(run: Run, point: Iterate) -> None:
    """`differentiate_residual` once more, with differences in place of derived Jacobians."""
    fit = fit_of(run.objective)
    if run.objective.problem.terms:
        evaluate_residual(run, run.objective, point)  # a robust loss has changed it
        was_differenced = fit.blocks.is_differenced
        allow_differences(run, fit.blocks)
        fit.blocks.avoids_tapes = True
        _find_gradient(run, fit, point)
        fit.blocks.is_differenced, fit.blocks.avoids_tapes = was_differenced, False
    else:
        _difference_jacobian(run, run.objective, point)
        _find_gradient(run, fit, point)


@linked
def _find_gradient(run: Run, fit: Fit, point: Iterate) -> None:
    sample = sample_of(point)
    if run.objective.problem.terms:
        differentiate_terms(run, fit.blocks, point.x, sample, fit.caution, point.egrad)
    if has_soft_directions(fit):
        correct_jacobian(run, fit.soft, fit.blocks, fit.exchange, point.x, sample, fit.searches)
    if has_soft_directions(fit) or not run.objective.problem.terms:
        if fit.loss != _loss.LINEAR:
            _find_influence(run, fit, sample.residual)
        pull_back(
            run,
            run.objective,
            point,
            fit.influence if len(fit.influence) else sample.residual,
            point.egrad,
        )
    if run.bounds.hold_slopes:
        drop_held_slopes(run.bounds, point.x, point.egrad)


@linked
def _sparse_times(sample: Sample, transposed: bool, u: Vector, out: Vector) -> None:
    m, n = (len(u), len(out)) if transposed else (len(out), len(u))
    a = Csr(sample.data, sample.indices, sample.indptr, (m, n))
    if transposed:
        sparse_transposed_product(a, viewed(u, (m, 1), u), viewed(out, (n, 1), out))
    else:
        sparse_product(a, viewed(u, (n, 1), u), viewed(out, (m, 1), out))


@linked(lean=True)
def pull_back(run: Run, objective: Objective, point: Iterate, v: Vector, out: Vector) -> None:
    sample, exchange = sample_of(point), fit_of(objective).exchange
    if has(objective.problem, VJP):
        exchange.values = v
        invoke(objective.problem, VJP, point.x, exchange, None, None, out)
    elif sample.is_in_blocks:
        blocks_pull_back(fit_of(objective).blocks, sample, v, out)
    elif sample.is_sparse:
        _sparse_times(sample, True, v, out)
    else:
        for k in range(len(out)):
            out[k] = dot(sample.transposed[k], v)


@helper(lean=True)
def transposed_times(run: Run, v: Vector, out: Vector) -> None:
    """The Euclidean gradient of <v, residual> at the current point."""
    count_calls(run.objective, products=int(has(run.objective.problem, VJP)))
    pull_back(run, run.objective, run.here, v, out)


@linked(lean=True)
def jacobian_times(run: Run, u: Vector, out: Vector) -> None:
    """The derivative of the residual along the tangent u at the current point."""
    sample, exchange = sample_of(run.here), fit_of(run.objective).exchange
    if has(run.objective.problem, JVP):
        count_calls(run.objective, products=1)
        exchange.values = out
        invoke(run.objective.problem, JVP, run.here.x, u, None, None, exchange)
    elif sample.is_in_blocks:
        blocks_times(fit_of(run.objective).blocks, sample, u, out)
    elif sample.is_sparse:
        _sparse_times(sample, False, u, out)
    else:
        fill(out, 0.0)
        for k in range(len(u)):
            if u[k] != 0.0:  # a basis vector is mostly zeros
                combine(1.0, out, u[k], sample.transposed[k], out)
