"""Finds the directions that a differenced Jacobian may have missed, and has it taken along them."""

import numpy as np

from rgeo._blocks.spacing import FINEST
from rgeo._bundle.space import project
from rgeo._fit.linear_solvers import QR, Stepper, take_model
from rgeo._fit.model import Model
from rgeo._fit.qr_step import keep_soft_part
from rgeo._fit.sparse_step import keep_soft_coordinates
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, length, scale
from rgeo._objective.evaluation import differentiate
from rgeo._residuals.residual import fit_of, has_soft_directions, jacobian_times, sample_of
from rgeo._residuals.soft_differences import EXACT, new_soft
from rgeo._run.random_tangents import draw_uniform
from rgeo._run.state import Run
from rgeo._scaling.thresholds import CLEAR, FAINT

_MOST_SPARSE = 32  # directions, since each takes a residual's memory
_USUAL = 1e-8  # the error of a difference along a curved symmetry, with room to spare
TURNS = 3  # of inverse iteration
SOFT = 1e-4  # an image beside its columns': more than the error of even a noisy difference


@helper(lean=True)
def _most_directions(run: Run) -> int:
    """A row needs no more than it has numbers. One to spare makes up for a poor draw."""
    if not sample_of(run.here).is_in_blocks:
        return run.space.dim
    widest = 0
    for width in fit_of(run.objective).blocks.pattern.widths:
        widest = max(widest, width)
    return min(widest + 1, _MOST_SPARSE, run.space.dim)


@linked(lean=True)
def _scaled_dot(model: Model, u: Vector, v: Vector) -> float:
    total = 0.0
    for k in range(len(u)):
        total += (model.norms[k] * u[k]) * (model.norms[k] * v[k])
    return total


@linked(lean=True)
def soften(run: Run, stepper: Stepper, v: Vector) -> None:
    """Take from a tangent most of what a model with a `least_image` sees."""
    model = stepper.model
    if stepper.solver == QR:
        keep_soft_part(run, model, stepper.dense, v)
    else:
        keep_soft_coordinates(run, model, stepper.sparse, v)
    for k in range(len(v)):
        v[k] *= model.norms[k] > 1e-150
    for k in model.held:
        v[k] = 0.0


@linked(lean=True)
def draw_soft(run: Run, stepper: Stepper, v: Vector, count: int) -> bool:
    """A direction at right angles to so many that were found. Returns False if there is none."""
    model = stepper.model
    draw_uniform(run, run.ambient)
    for k in range(len(v)):
        run.ambient[k] = run.ambient[k] / model.norms[k] if model.norms[k] > 1e-150 else 0.0
    for k in model.held:
        run.ambient[k] = 0.0
    project(run.space, run.here.x, run.ambient, v)
    for _ in range(TURNS):
        soften(run, stepper, v)
        for j in range(count):
            other = fit_of(run.objective).soft.directions[j]
            combine(1.0, v, -_scaled_dot(model, v, other), other, v)
    size = np.sqrt(_scaled_dot(model, v, v))
    scale(1.0 / size, v, v)
    return FAINT < size < np.inf


@linked
def find_soft_directions(run: Run, stepper: Stepper) -> bool:
    """Returns whether there are any. If so the Jacobian is new. The model is left spoilt."""
    fit, model = fit_of(run.objective), stepper.model
    if address_of(fit.soft) == 0:
        fit.soft = new_soft(run, _most_directions(run), len(model.side))
    model.least_image, count = SOFT, 0
    take_model(run, stepper, False)
    while (
        count < len(fit.soft.directions)
        and not run.budget.expired
        and draw_soft(run, stepper, fit.soft.directions[count], count)
    ):
        count += 1
    model.least_image, fit.soft.count = 0.0, count
    if count and sample_of(run.here).is_in_blocks:
        fit.blocks.steps.enough = FINEST
    if count:
        run.here.has_egrad = run.here.has_residual = False
        differentiate(run, run.here)
    return count > 0


@helper(lean=True)
def soft_error(run: Run) -> float:
    fit = fit_of(run.objective)
    return fit.soft.error if has_soft_directions(fit) else 0.0


@linked(lean=True)
def hides_nothing(run: Run, model: Model) -> bool:
    """Whether the Jacobian is as good along its soft directions as values of the cost could be."""
    fit, error = fit_of(run.objective), soft_error(run)
    if error == 0.0 or error < (CLEAR * EXACT if fit.soft.is_hampered else _USUAL):
        return True
    for j in range(fit.soft.count):  # or else good enough for the slopes that they do have
        project(run.space, run.here.x, fit.soft.directions[j], model.tangent)
        jacobian_times(run, model.tangent, model.image)
        if not length(model.image) > CLEAR * error:
            return False
    return True
