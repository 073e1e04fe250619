"""The Gauss-Newton model at the current point, in scaled variables.

It is |W J u + b|^2 / 2 for a tangent u. For plain least squares W = I and b is the residual; for a
robust loss they are chosen to match the cost's gradient and most of its curvature.
"""

import math

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._bundle.space import norm, project
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics import loss
from rgeo._numerics.annotations import EPS, Indices, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import copy, dot, fill, length
from rgeo._residuals.block_residual import blocks_squares
from rgeo._residuals.residual import (
    fit_of,
    is_differenced,
    jacobian_times,
    sample_of,
    transposed_times,
)
from rgeo._run.random_tangents import draw_tangent, draw_uniform
from rgeo._run.state import JVP, Run, reach, vector
from rgeo._scaling.noise import rounding, set_noise
from rgeo._scaling.thresholds import CLEAR
from rgeo._stopping.model_verdict import ARRIVED, ELSEWHERE, NO_GAIN, UNSURE

_PROBES = 4


class Model(metaclass=Struct):
    weights: Vector  # the diagonal of W, or empty for I
    side: Vector  # b
    held: Indices  # positions that a step must leave alone
    ftol: float
    least_image: float  # beside its columns, of a direction that a factor is to see; usually 0
    norms: Vector  # of the columns of W J, one for each number of a flat point
    terms: float  # the size of the numbers from which the residual is computed
    scales: Vector  # the variables z are the step's coordinates or entries times these
    z: Vector
    tangent: Vector
    image: Vector  # as long as the residual
    # The last step proposed
    size: float  # |z|
    fall: float  # in the model
    # The step to the model's minimum
    promise: float  # the fall in the model, or infinity if it is not known
    leap: Vector
    sees_all: bool  # whether no soft direction can be missing from that step


@linked
def new_model(run: Run, variables: int) -> Model:
    model, fit = new(run.arena, Model), fit_of(run.objective)
    m = fit.exchange.count
    model.weights = numbers(run.arena, 0 if fit.loss == loss.LINEAR else m)
    model.side, model.image = numbers(run.arena, m), numbers(run.arena, m)
    model.norms, model.tangent, model.leap = vector(run), vector(run), vector(run)
    model.scales, model.z = numbers(run.arena, variables), numbers(run.arena, variables)
    fill(model.scales, 0.0)
    return model


@helper(lean=True)
def adapt_caution(run: Run, ratio: float) -> None:
    """After a step that gained this part of what the model promised."""
    fit = fit_of(run.objective)
    if ratio > 0.75:
        fit.caution = max(0.25 * fit.caution, 1e-6)
    elif not ratio > 0.25:
        fit.caution = min(4.0 * fit.caution, 1.0)


@linked(lean=True)
def weigh(model: Model, values: Vector) -> None:
    """Multiply by W, in place."""
    weights = model.weights
    for i in range(len(weights)):
        values[i] *= weights[i]


@linked(lean=True)
def check_adjoint(run: Run, model: Model) -> None:
    """A jvp and a vjp that disagree describe no Jacobian, and would mislead every later test."""
    u, v, pulled = model.tangent, model.side, model.leap
    draw_tangent(run, 1.0, u)
    draw_uniform(run, v)
    jacobian_times(run, u, model.image)
    transposed_times(run, v, pulled)
    forward, backward = dot(model.image, v), dot(u, pulled)
    usual = length(model.image) + length(pulled) * length(u) / math.sqrt(len(u))
    if abs(forward - backward) > 1e-3 * usual:
        message = "vjp is not the adjoint of jvp: <jvp(u), v> = {:g} but <u, vjp(v)> = {:g}"
        fail(message, (forward, backward))


@linked(lean=True)
def estimate_norms(run: Run, model: Model, projected: bool, norms: Vector) -> None:
    """An entry of J'v, for random v, has its column's norm as its spread. If `projected`, J starts
    with the projection on the tangent space."""
    pulled = model.tangent
    fill(norms, 0.0)
    for _ in range(_PROBES):
        draw_uniform(run, model.image)
        weigh(model, model.image)
        transposed_times(run, model.image, run.ambient if projected else pulled)
        if projected:
            project(run.space, run.here.x, run.ambient, pulled)
        for k in range(len(norms)):
            norms[k] += 3.0 / _PROBES * pulled[k] ** 2
    for k in range(len(norms)):
        norms[k] = math.sqrt(norms[k])


@linked(lean=True)
def _sparse_norms(run: Run, model: Model) -> None:
    sample, norms = sample_of(run.here), model.norms
    data, columns, starts = sample.data, sample.indices, sample.indptr
    fill(norms, 0.0)
    for i in range(len(model.side)):
        weight = model.weights[i] if len(model.weights) else 1.0
        for k in range(starts[i], starts[i + 1]):
            norms[columns[k]] += (weight * data[k]) ** 2
    for k in range(len(norms)):
        norms[k] = math.sqrt(norms[k])


@linked(lean=True)
def _weigh_outliers(run: Run, model: Model) -> None:
    """Outliers are first given the curvature of a parabola that lies above their cost, which is
    safe but converges slowly. Their true curvature takes over as the caution falls."""
    fit, residual = fit_of(run.objective), sample_of(run.here).residual
    is_complex = fit.exchange.is_complex
    loss.fill_derivatives(fit.loss, fit.loss_scale, residual, is_complex, model.side, model.weights)
    for i, r in enumerate(residual):
        slope = model.side[i]
        curvature = slope if is_complex else model.weights[i]  # as it is around the circle
        model.weights[i] = math.sqrt(max(curvature, fit.caution * slope, 1e-300))
        model.side[i] = slope * r / model.weights[i]


@linked(lean=True)
def linearize(run: Run, model: Model) -> None:
    """Set W, b and the columns' norms, and tell the run how much rounding its cost carries."""
    here, sample, norms = run.here, sample_of(run.here), model.norms
    if len(model.weights):
        _weigh_outliers(run, model)
    else:
        copy(sample.residual, model.side)
    if has(run.objective.problem, JVP) or (sample.is_in_blocks and len(model.weights)):
        estimate_norms(run, model, False, norms)
    elif sample.is_in_blocks:
        blocks_squares(fit_of(run.objective).blocks, sample, norms)
        for k in range(len(norms)):
            norms[k] = math.sqrt(norms[k])
    elif sample.is_sparse:
        _sparse_norms(run, model)
    elif len(model.weights) == 0:
        for k in range(len(norms)):
            norms[k] = length(sample.transposed[k])
    else:
        for k in range(len(norms)):
            copy(sample.transposed[k], model.image)
            weigh(model, model.image)
            norms[k] = length(model.image)
    # A run towards the origin could otherwise go on gaining digits until they underflow.
    least = max(1e-8 * reach(run) - run.path.extent, 0.0)
    for k in range(len(norms)):
        model.tangent[k] = norms[k] * (abs(here.x[k]) + least)
    model.terms = length(model.tangent)
    set_noise(run, 4.0 * EPS * model.terms * misfit(run))


@helper(lean=True)
def misfit(run: Run) -> float:
    """The residual's norm, or what stands for it under a robust loss."""
    return math.sqrt(2.0 * run.here.fun)


@helper(lean=True)
def reach_scale(run: Run) -> float:
    """The scale at which a step as long as the residual moves a variable by the reach of x."""
    return max(misfit(run) / reach(run), 1e-300)


@helper(lean=True)
def least_scale(run: Run, longest_column: float) -> float:
    """Scaled by its column's norm alone, a variable that hardly matters here would be free to fly
    off to where it does not matter at all. This floor holds back all but the one that matters most.
    """
    return max(min(reach_scale(run), longest_column), 1e-300)


@helper(lean=True)
def negligible(run: Run, model: Model) -> float:
    """The fall below which the part of the residual that J can explain counts as zero."""
    tolerance = 1e-8 if is_differenced(run.objective) else 1e-10
    return 0.5 * (tolerance * misfit(run) + EPS * model.terms) ** 2


@helper(lean=True)
def little_gain(run: Run, model: Model) -> float:
    """A step that gains no more may end the run, so it must be solved for closely."""
    return max(negligible(run, model), rounding(run), model.ftol * run.here.fun)


@helper(lean=True)
def has_misfit(run: Run) -> bool:
    """Whether a residual remains that is clearly more than rounding."""
    return run.here.fun > CLEAR * rounding(run)


@helper(lean=True)
def _is_level(run: Run, model: Model) -> bool:
    """Whether no variable, moved alone, could gain much more than rounding."""
    grad, floor = run.here.grad, reach_scale(run)
    bound, level = math.sqrt(1e3 * rounding(run)), True
    for k in range(len(grad) if run.space.euclidean_metric else 0):
        level &= abs(grad[k]) <= bound * max(model.norms[k], floor)
    return level


@linked(lean=True)
def model_verdict(run: Run, model: Model) -> int:
    """What the model tells the stopping rule."""
    x, settled, floor = run.here.x, True, 1e-13 * reach(run)
    for k in range(len(x)):
        settled &= abs(model.leap[k]) <= 1e-8 * abs(x[k]) + floor
    promise = min(model.promise, run.here.fun)
    if settled and promise <= negligible(run, model):
        return ARRIVED
    if promise <= rounding(run):
        return NO_GAIN
    if model.promise < np.inf and settled:  # the residual may be noisier than it seems
        return UNSURE
    # Where the Jacobian loses rank the model's minimum runs off, even at a minimum of the cost.
    runs_off = model.promise == np.inf or norm(run.space, x, model.leap) > reach(run)
    return UNSURE if runs_off and _is_level(run, model) else ELSEWHERE
