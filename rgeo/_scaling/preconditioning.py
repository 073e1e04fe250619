"""The run's preconditioner: the solver's model, the user's, the scales, the manifold's, or none."""

from rgeo._bundle import space as _space
from rgeo._bundle.space import project
from rgeo._native.handles import has, invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of
from rgeo._native.routines import call, is_set
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import copy
from rgeo._run.state import PRECONDITIONER, InverseHessian, Run
from rgeo._run.variables import times_squared_scales


@helper(lean=True)
def is_preconditioned(run: Run) -> bool:
    has_own = run.scaling.uses_model or run.scaling.is_rescaled or len(run.scaling.whitening) > 0
    return has_own or has(run.objective.problem, PRECONDITIONER)


@helper(lean=True)
def uses_users(run: Run) -> bool:
    is_outdone = run.scaling.prefers_scales or run.scaling.uses_model
    return has(run.objective.problem, PRECONDITIONER) and not is_outdone


@linked(lean=True)
def precondition(run: Run, u: Vector, out: Vector) -> None:
    if uses_users(run):
        invoke(run.objective.problem, PRECONDITIONER, run.here.x, u, None, None, run.ambient)
        project(run.space, run.here.x, run.ambient, out)
    elif run.scaling.uses_model:
        call(run.scaling.model.times, run.scaling.model.state, u, out)
    elif run.scaling.is_rescaled:
        times_squared_scales(run, u, out)
    elif run.scaling.is_whitened:
        _space.precondition(run.space, run.here.x, u, out)
    else:
        copy(u, out)
    if is_set(run.objective.wrapper.restrict):
        call(run.objective.wrapper.restrict, run, out)


@helper(lean=True)
def use_scales(run: Run, scales: Vector) -> None:
    """Precondition by these, or with an empty vector by none."""
    run.scaling.scales, run.scaling.is_rescaled = scales, len(scales) > 0


@helper(lean=True)
def offer_model(run: Run, model: InverseHessian) -> None:
    run.scaling.model = model


@helper(lean=True)
def use_model(run: Run, is_used: bool) -> None:
    run.scaling.uses_model = is_used and address_of(run.scaling.model) != 0


@helper(lean=True)
def prefer_scales(run: Run, is_preferred: bool) -> None:
    """To the user's preconditioner."""
    run.scaling.prefers_scales = is_preferred


@helper(lean=True)
def set_first_length(run: Run, size: float) -> None:
    run.scaling.first_length = size
