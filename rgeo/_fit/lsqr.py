"""Minimises the Gauss-Newton model with nothing but products with the Jacobian and its adjoint.

This is Paige and Saunders's LSQR. Its iterates grow in length, so it stops where they leave the
trust region. It works on flat tangents in the manifold's metric, and needs no basis.
"""

import math

import numpy as np

from rgeo._bundle import space as _space
from rgeo._bundle.arena import new, numbers
from rgeo._bundle.space import apply, inner, norm, project
from rgeo._fit.model import Model, estimate_norms, least_scale, little_gain, reach_scale, weigh
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, copy, fill, largest, length, scale
from rgeo._residuals.residual import fit_of, jacobian_times, transposed_times
from rgeo._run.budget import poll
from rgeo._run.state import Run, vector


class Lsqr(metaclass=Struct):
    left: Vector  # the last vectors of the bidiagonalisation
    right: Vector
    direction: Vector
    spare: Vector
    max_iter: int
    budget: int  # of iterations; it grows when spent, since early models do not merit many
    reduction: float  # that is asked of the model's gradient
    last_grad_norm: float


@linked
def new_lsqr(run: Run, model: Model, max_iter: int) -> Lsqr:
    work = new(run.arena, Lsqr)
    work.left, work.right = numbers(run.arena, len(model.side)), vector(run)
    work.direction, work.spare, work.max_iter = vector(run), vector(run), max_iter
    work.budget = min(100, max_iter)
    return work


@linked(lean=True)
def _rescale(run: Run, model: Model, norms: Vector) -> None:
    """The scales are also the preconditioner. A floor spoils that, so it sinks with the caution.
    Small differences would spoil a clustered spectrum, so they are evened out."""
    floor = max(fit_of(run.objective).caution ** 2 * least_scale(run, largest(norms)), 1e-300)
    usual, scales = length(norms) / math.sqrt(len(norms)), model.scales
    for k in range(len(scales)):
        size = max(min(max(usual, norms[k] / 3.0), 6.0 * norms[k]), floor)
        scales[k] = min(max(size, 0.5 * scales[k]), 10.0 * size)


@linked(lean=True)
def prepare(run: Run, model: Model, work: Lsqr) -> None:
    """Take note of a new point."""
    space = run.space
    if not space.euclidean_metric:  # the metric is then the scaling; no other is self-adjoint
        fill(model.scales, reach_scale(run))
    elif space.dim < space.size:
        estimate_norms(run, model, True, work.spare)
        _rescale(run, model, work.spare)
    else:
        _rescale(run, model, model.norms)
    # Solve closely only while that pays: Eisenstat and Walker's second forcing term.
    progress = run.here.grad_norm / work.last_grad_norm
    work.reduction = min(max(progress, 0.1 * work.reduction) ** 2, 0.1)
    work.last_grad_norm = run.here.grad_norm


@linked(lean=True)
def _unscale(model: Model, z: Vector, out: Vector) -> None:
    scales = model.scales
    for k in range(len(z)):
        out[k] = z[k] / scales[k]
    for k in model.held:
        out[k] = 0.0


@helper(lean=True)
def _to_step(run: Run, model: Model, work: Lsqr, z: Vector, out: Vector) -> None:
    _unscale(model, z, work.spare)
    project(run.space, run.here.x, work.spare, out)


@linked(lean=True)
def _next_left(run: Run, model: Model, work: Lsqr, alpha: float) -> float:
    _to_step(run, model, work, work.right, model.tangent)
    jacobian_times(run, model.tangent, model.image)
    weigh(model, model.image)
    combine(1.0, model.image, -alpha, work.left, work.left)
    beta = length(work.left)
    scale(1.0 / beta if beta > 0.0 else 0.0, work.left, work.left)
    return beta


@linked(lean=True)
def _next_right(run: Run, model: Model, work: Lsqr, beta: float) -> float:
    copy(work.left, model.image)
    weigh(model, model.image)
    transposed_times(run, model.image, work.spare)
    apply(run.space, _space.FLAT_GRADIENT, run.here.x, work.spare, None, None, model.tangent)
    _unscale(model, model.tangent, work.spare)
    combine(1.0, work.spare, -beta, work.right, work.right)
    alpha = norm(run.space, run.here.x, work.right)
    scale(1.0 / alpha if alpha > 0.0 else 0.0, work.right, work.right)
    return alpha


@linked(lean=True)
def _part_inside(run: Run, z: Vector, direction: Vector, t: float, radius: float) -> float:
    """The s in [0, 1] at which z + s t direction has the length of the radius."""
    space, x = run.space, run.here.x
    size = norm(space, x, direction)
    along = math.copysign(1.0, t) * inner(space, x, z, direction) / (size * radius)
    room = max(1.0 - (norm(space, x, z) / radius) ** 2, 0.0)
    return (math.sqrt(along * along + room) - along) * radius / abs(t * size)


@linked(lean=True)
def lsqr(run: Run, model: Model, work: Lsqr, radius: float, out: Vector) -> None:
    """Propose a step. One that gains next to nothing may end the run, so it is solved closely."""
    z, direction, rest = model.z, work.direction, length(model.side)
    fill(z, 0.0)
    fill(work.right, 0.0)
    scale(-1.0 / rest, model.side, work.left)
    alpha = _next_right(run, model, work, 0.0)
    copy(work.right, direction)
    first_slope, rho_bar, top, solved = alpha * rest, alpha, alpha, alpha == 0.0
    model.fall, size, little = 0.0, 0.0, little_gain(run, model)
    for _ in range(0 if solved else work.budget):
        poll(run.budget)
        beta = _next_left(run, model, work, alpha)
        alpha = _next_right(run, model, work, beta)
        rho = math.hypot(rho_bar, beta)
        cosine, sine, top = rho_bar / rho, beta / rho, max(top, rho)
        phi, rest, rho_bar = cosine * rest, sine * rest, -cosine * alpha
        combine(1.0, z, phi / rho, direction, work.spare)
        before, size = size, norm(run.space, run.here.x, work.spare)
        if abs(phi) < 8.0 * EPS * top * (size - before):  # only rounding gives this move an image
            solved = True
            break
        if not size <= radius:
            part = _part_inside(run, z, direction, phi / rho, radius)
            combine(1.0, z, part * phi / rho, direction, z)
            model.fall += phi * phi * part * (1.0 - 0.5 * part)
            break
        copy(work.spare, z)
        model.fall += 0.5 * phi * phi
        combine(1.0, work.right, -sine * alpha / rho, direction, direction)
        reduction = work.reduction if model.fall > little else min(work.reduction, 1e-4)
        solved = abs(rho_bar) * rest <= reduction * first_slope
        # Beyond rounding, the iterates would only wander in the null space.
        solved |= abs(rho_bar) <= 8.0 * EPS * top or rest <= 0.1 * EPS * model.terms
        if solved or run.budget.expired:
            break
    else:
        work.budget = min(3 * work.budget, work.max_iter)
    _to_step(run, model, work, z, out)
    model.size = norm(run.space, run.here.x, z)
    model.promise = model.fall if solved else np.inf
    copy(out, model.leap)
