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
from rgeo._numerics.vectors import combine, copy, dot, fill, length, scale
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
    attempt: Vector
    stretch: Vector  # the last step along each axis, over the usual one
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


@helper(lean=True)
def _central(run: Run, fit: Fit, point: Iterate, h: float, out: Vector) -> tuple[float, float]:
    """The central difference along the fit's direction. Returns the residual's change and its bend
    over that step. If one side is undefined it takes the other, and the bend is NaN."""
    middle, behind = sample_of(point).residual, fit.behind
    _residual_along(run, fit, point.x, h, out)
    _residual_along(run, fit, point.x, -h, behind)
    combine(1.0, out, -1.0, middle, out)
    combine(1.0, behind, -1.0, middle, behind)
    rise, fall = length(out), length(behind)
    if not rise + fall < np.inf:
        scale(1.0 / h if rise < np.inf else -1.0 / h, out if rise < np.inf else behind, out)
        return rise if rise < np.inf else fall, np.nan
    combine(1.0, out, 1.0, behind, behind)
    combine(1.0 / h, out, -0.5 / h, behind, out)
    return rise + fall, length(behind)


@linked(lean=True)
def _difference(run: Run, fit: Fit, point: Iterate, k: int, size: float, out: Vector) -> None:
    """The derivative along the projection of axis k, in which x has this size. The step seeks the
    balance between rounding, which a longer one lessens, and the residual's bend over it."""
    x, usual = point.x[k], _DIFFERENCE * (size if size > 0.0 else 1.0)
    noise = EPS * (length(sample_of(point).residual) + fit.terms)
    shortest, longest = 8.0 * EPS * size, 1e-2 * max(size, 1.0)
    h, least_error = min(max(fit.stretch[k] * usual, shortest), longest), np.inf
    too_long, old_bend, old_curve = np.inf, 0.0, 0.0
    for attempt in range(12):
        h = (x + h) - x or h  # a step that x can take exactly
        signal, bend = _central(run, fit, point, h, fit.attempt)
        curve = bend / signal
        if h < 0.5 * too_long < np.inf and not curve <= 2.0 * old_curve and old_curve < 0.3:
            noise = max(noise, old_bend)  # a bend that a shorter step does not lessen is noise
            least_error = min(least_error, 2.0 * old_curve)
        blur = noise / signal if signal > 0.0 else 1.0
        bias = (max(bend - 4.0 * noise, 0.0) / signal) ** 2 if signal > 0.0 else 0.0
        error = min(blur, 0.5) + bias if bend < np.inf else 1.0 if signal < np.inf else 2.0
        if error < least_error:
            least_error, fit.stretch[k] = error, h / usual
            copy(fit.attempt, out)
        if bend < np.inf:
            factor = min((blur / bias) ** (1 / 3), 1e10 * blur, 1e6) if bias > 0.0 else 1e10 * blur
            factor = max(min(factor, 1e-2) if bias > 0.1 else factor, 1e-6)
        else:  # the edge of the domain is near
            factor = 1e-3 if attempt < 2 or not signal < np.inf else 1.0
        if factor < 1.0:
            too_long, old_bend, old_curve = h, bend, curve
        following = min(max(factor * h, shortest), longest)
        if following >= too_long and noise < old_bend:
            following = math.sqrt(h * too_long)
        if error <= 1e-9 or 0.3 * h < following < 3.0 * h:
            return
        h = following


@linked
def _difference_jacobian(run: Run, fit: Fit, point: Iterate) -> None:
    """Differentiate along the projection of each axis, so as never to leave the manifold."""
    sample, terms = sample_of(point), 0.0
    if len(fit.behind) == 0:
        entries = float(fit.exchange.count) * run.space.size
        require_room(run, 3.0 * entries, "give a sparse jac, or jvp and vjp, or autodiff")
        fit.direction, fit.step, fit.moved = vector(run), vector(run), vector(run)
        fit.behind = numbers(run.arena, fit.exchange.count)
        fit.attempt, fit.stretch = numbers(run.arena, fit.exchange.count), vector(run)
        fill(fit.stretch, 1.0)
    make_dense(fit.exchange, sample)
    for k in range(run.space.size):
        fill(fit.step, 0.0)
        fit.step[k] = 1.0
        project(run.space, point.x, fit.step, fit.direction)
        size = 0.0
        for i in range(run.space.size):
            size = max(size, abs(point.x[i] * fit.direction[i]))
        _difference(run, fit, point, k, size, sample.transposed[k])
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
