"""How much each variable of a fit matters now, and has mattered on the way."""

from rgeo._bundle.arena import indices, new
from rgeo._fit.model import Model, misfit
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Indices, Vector
from rgeo._numerics.vectors import fill
from rgeo._residuals.residual import fit_of
from rgeo._run.bounds import list_flat_variables
from rgeo._run.state import Run, vector
from rgeo._scaling.thresholds import CLEAR, FAINT, SAFETY

_COLLAPSE = 1e-2  # of a column in one step, after which the model said nothing of that step's end


class Influence(metaclass=Struct):
    """The norms of the columns, over the misfit."""

    last: Vector
    peak: Vector
    are_free: Vector  # to be put back alone, which would take a curved variable off its manifold
    suspects: Indices
    back: Vector  # a point at which the lost variables matter


@linked
def new_influence(run: Run) -> Influence:
    influence = new(run.arena, Influence)
    influence.last, influence.peak, influence.back = vector(run), vector(run), vector(run)
    influence.suspects = indices(run.arena, run.space.size)
    influence.are_free = list_flat_variables(run)
    if run.objective.problem.terms:
        for k in fit_of(run.objective).blocks.fixed:
            influence.are_free[k] = 0.0
    fill(influence.last, 0.0)
    fill(influence.peak, 0.0)
    return influence


@helper(lean=True)
def is_thrown(run: Run, model: Model, influence: Influence, k: int) -> bool:
    """Whether the step from the trial point to here counted on a variable, and lost it."""
    last, size = influence.last[k], misfit(run)
    has_collapsed = model.norms[k] < _COLLAPSE * last * size
    return has_collapsed and last * abs(run.here.x[k] - run.trial.x[k]) > SAFETY


@linked(lean=True)
def keeps_influence(run: Run, model: Model, influence: Influence, is_step: bool) -> bool:
    """Take note of the columns at a new point, unless the step to it has thrown a variable."""
    residual_remains = is_step and run.here.fun > FAINT * run.trial.fun
    for k in range(len(model.norms) if residual_remains else 0):
        if is_thrown(run, model, influence, k):
            return False
    for k in range(len(model.norms)):
        influence.last[k] = model.norms[k] / misfit(run)
        influence.peak[k] = max(influence.peak[k], influence.last[k])
    return True


@helper(lean=True)
def has_faded(run: Run, model: Model, influence: Influence, k: int) -> bool:
    return model.norms[k] < FAINT * influence.peak[k] * misfit(run)


@helper(lean=True)
def has_receded(run: Run, model: Model, influence: Influence) -> bool:
    """Whether some variable has faded on its way to infinity."""
    is_found = False
    for k, start in enumerate(run.path.origin):
        has_grown = 0.0 < CLEAR * abs(start) < abs(run.here.x[k])
        is_found |= has_grown and has_faded(run, model, influence, k)
    return is_found
