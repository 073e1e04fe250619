"""A residual as solvers see it: a cost, a Euclidean gradient, and products with the Jacobian."""

import math

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.residual_forms import Exchange, Sample, make_dense
from rgeo._bundle.space import project, retract
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at, pointer, viewed
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.sparse import Csr, sparse_product, sparse_transposed_product
from rgeo._numerics.vectors import combine, dot, fill, length, scale
from rgeo._solver import loss as _loss
from rgeo._solver.basis import require_room
from rgeo._solver.run import Iterate, Run, poll, vector

RESIDUAL, JAC, JVP, VJP = range(8, 12)  # they follow the roles in `_solver.objective`

_DIFFERENCE = EPS ** (1 / 3)  # balances the rounding of a central difference against its bias


class Fit(metaclass=Struct):
    exchange: Exchange
    loss: int
    loss_scale: float
    influence: Vector  # the cost's derivative with respect to each residual
    # For finite differences
    direction: Vector
    step: Vector
    moved: Vector
    behind: Vector
    terms: float  # the size of the numbers from which the residual is computed


@linked
def _new_fit(run: Run) -> None:
    fit, exchange, headed = (
        new(run.arena, Fit),
        new(run.arena, Exchange),
        numbers(run.arena, run.space.size + 1),
    )
    pointer(headed, np.intp)[0] = address_of(exchange)
    exchange.arena, exchange.size, exchange.point = run.arena, run.space.size, headed[1:]
    fit.exchange = exchange
    run.fit = address_of(fit)


@helper(lean=True)
def fit_of(run: Run) -> Fit:
    if run.fit == 0:
        _new_fit(run)
    return at(Fit, run.fit)


@helper(lean=True)
def sample_of(point: Iterate) -> Sample:
    return at(Sample, point.sample)


@helper(lean=True)
def is_differenced(run: Run) -> bool:
    return not (has(run.problem, JAC) or has(run.problem, JVP))


@linked(lean=True)
def _call_residual(run: Run, x: Vector, out: Vector) -> None:
    exchange = fit_of(run).exchange
    run.nfev += 1
    exchange.values = out
    invoke(run.problem, RESIDUAL, x, None, None, None, exchange)


@linked
def evaluate_residual(run: Run, point: Iterate) -> None:
    fit = fit_of(run)
    if point.sample == 0:
        point.sample = address_of(new(run.arena, Sample))
        sample_of(point).residual = numbers(run.arena, fit.exchange.count)
    sample = sample_of(point)
    _call_residual(run, point.x, sample.residual)
    sample.residual = fit.exchange.values  # the first call has to claim the room itself
    point.fun, point.has_residual = _loss.cost(fit.loss, fit.loss_scale, sample.residual), True


@linked(lean=True)
def _residual_along(run: Run, fit: Fit, x: Vector, h: float, out: Vector) -> None:
    poll(run)
    scale(h, fit.direction, fit.step)
    retract(run.space, x, fit.step, fit.moved)
    _call_residual(run, fit.moved, out)


@linked(lean=True)
def _difference(run: Run, fit: Fit, point: Iterate, size: float, out: Vector) -> None:
    """The derivative along the fit's direction, in which x has this size. The step is relative to
    that, but grows if rounding hides its effect and shrinks if the residual bends over it."""
    middle, behind = sample_of(point).residual, fit.behind
    noise = EPS * (length(middle) + fit.terms)
    h, longest = _DIFFERENCE * (size if size > 1e-30 else 1.0), 1e-2 * max(size, 1.0)
    for attempt in range(4):
        _residual_along(run, fit, point.x, h, out)
        _residual_along(run, fit, point.x, -h, behind)
        combine(1.0, out, -1.0, middle, out)
        combine(1.0, behind, -1.0, middle, behind)
        rise, fall = length(out), length(behind)
        if not rise + fall < np.inf:  # the edge of the domain is near
            if attempt == 0:
                h *= 1e-3
                continue
            scale(1.0 / h if rise < np.inf else -1.0 / h, out if rise < np.inf else behind, out)
            return
        combine(1.0, out, 1.0, behind, behind)
        combine(1.0 / h, out, -0.5 / h, behind, out)
        signal, bend = rise + fall, length(behind)
        if signal < 1e9 * noise and h < longest and bend <= max(1e-5 * signal, 4.0 * noise):
            h = min(h * 1e10 * noise / max(signal, noise), longest)
        elif bend > 1e-3 * signal and signal > 1e10 * noise:
            h *= 1e-2
        else:
            return


@linked
def _difference_jacobian(run: Run, fit: Fit, point: Iterate) -> None:
    """Differentiate along the projection of each axis, so as never to leave the manifold."""
    sample, terms = sample_of(point), 0.0
    if len(fit.behind) == 0:
        entries = float(fit.exchange.count) * run.space.size
        require_room(run, 3.0 * entries, "give a sparse jac, or jvp and vjp")
        fit.direction, fit.step, fit.moved = vector(run), vector(run), vector(run)
        fit.behind = numbers(run.arena, fit.exchange.count)
    make_dense(fit.exchange, sample)
    for k in range(run.space.size):
        fill(fit.step, 0.0)
        fit.step[k] = 1.0
        project(run.space, point.x, fit.step, fit.direction)
        size = 0.0
        for i in range(run.space.size):
            size = max(size, abs(point.x[i] * fit.direction[i]))
        _difference(run, fit, point, size, sample.transposed[k])
        terms = math.hypot(terms, size * length(sample.transposed[k]))
    fit.terms = terms if terms < np.inf else 0.0


@linked
def differentiate_residual(run: Run, point: Iterate) -> None:
    """Compute the Jacobian, if it is a matrix, and the cost's Euclidean gradient."""
    if not point.has_residual:
        evaluate_residual(run, point)
    fit, sample = fit_of(run), sample_of(point)
    point.has_egrad, influence = True, sample.residual
    if not point.fun < np.inf:
        fill(point.egrad, np.nan)
        return
    run.ngev += 1
    if has(run.problem, JAC):
        fit.exchange.sample = sample
        invoke(run.problem, JAC, point.x, None, None, None, fit.exchange.point)
    elif is_differenced(run):
        _difference_jacobian(run, fit, point)
    if fit.loss != _loss.LINEAR:
        if len(fit.influence) == 0:
            fit.influence = numbers(run.arena, len(influence))
        influence = fit.influence
        for i, r in enumerate(sample.residual):
            influence[i] = r * _loss.derivatives(fit.loss, fit.loss_scale, r)[0]
    _pull_back(run, point, influence, point.egrad)


@linked
def _sparse_times(sample: Sample, transposed: bool, u: Vector, out: Vector) -> None:
    m, n = (len(u), len(out)) if transposed else (len(out), len(u))
    a = Csr(sample.data, sample.indices, sample.indptr, (m, n))
    if transposed:
        sparse_transposed_product(a, viewed(u, (m, 1), u), viewed(out, (n, 1), out))
    else:
        sparse_product(a, viewed(u, (n, 1), u), viewed(out, (m, 1), out))


@linked(lean=True)
def _pull_back(run: Run, point: Iterate, v: Vector, out: Vector) -> None:
    sample, exchange = sample_of(point), fit_of(run).exchange
    if has(run.problem, VJP):
        exchange.values = v
        invoke(run.problem, VJP, point.x, exchange, None, None, out)
    elif sample.is_sparse:
        _sparse_times(sample, True, v, out)
    else:
        for k in range(len(out)):
            out[k] = dot(sample.transposed[k], v)


@helper(lean=True)
def transposed_times(run: Run, v: Vector, out: Vector) -> None:
    """The Euclidean gradient of <v, residual> at the current point."""
    run.nhev += has(run.problem, VJP)
    _pull_back(run, run.here, v, out)


@linked(lean=True)
def jacobian_times(run: Run, u: Vector, out: Vector) -> None:
    """The derivative of the residual along the tangent u at the current point."""
    sample, exchange = sample_of(run.here), fit_of(run).exchange
    if has(run.problem, JVP):
        run.nhev += 1
        exchange.values = out
        invoke(run.problem, JVP, run.here.x, u, None, None, exchange)
    elif sample.is_sparse:
        _sparse_times(sample, False, u, out)
    else:
        fill(out, 0.0)
        for k in range(len(u)):
            if u[k] != 0.0:  # a basis vector is mostly zeros
                combine(1.0, out, u[k], sample.transposed[k], out)
