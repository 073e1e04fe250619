"""Truncated CG on the Hessian at a run's current point."""

from rgeo._bundle.arena import new
from rgeo._bundle.space import inner, project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of
from rgeo._native.routines import routine
from rgeo._numerics.annotations import EPS, Vector
from rgeo._objective.second_derivatives import hessian
from rgeo._run.state import Run, reach
from rgeo._scaling.preconditioning import is_preconditioned, precondition, uses_users
from rgeo._steps.steihaug import truncated_cg
from rgeo._steps.subproblem import Subproblem, allow_crossings, new_subproblem
from rgeo._steps.symmetric_operator import Operator


@linked(lean=True)
def _project(run: Run, u: Vector, out: Vector) -> None:
    project(run.space, run.here.x, u, out)


@linked(lean=True)
def _inner(run: Run, u: Vector, v: Vector) -> float:
    return inner(run.space, run.here.x, u, v)


@linked
def new_newton_equation(run: Run) -> Subproblem:
    operator = new(run.arena, Operator)
    operator.state, operator.budget = address_of(run), run.budget
    operator.times, operator.project = routine(hessian), routine(_project)
    if not run.space.euclidean_metric:
        operator.inner = routine(_inner)
    operator.is_preconditioned = is_preconditioned(run)
    work = new_subproblem(run.arena, operator, run.space.size)
    allow_crossings(run.arena, work)
    return work


@linked(lean=True)
def minimize_model(
    run: Run, work: Subproblem, g: Vector, radius: float, target: float, max_iter: int
) -> None:
    """`truncated_cg`, with the preconditioner that the run has now."""
    operator, work.loosest = work.operator, 0.5 * run.here.grad_norm
    operator.is_preconditioned = is_preconditioned(run)
    if operator.is_preconditioned:
        operator.precondition = routine(precondition)
        operator.blames_preconditioner = uses_users(run)
    truncated_cg(work, g, radius, target, max_iter)


@helper(lean=True)
def gradient_scale(run: Run, step: float) -> float:
    """The next reference for `forcing`: what the gradient would be a fair way off, to judge by a
    step of this length. Inner solves then tighten only as the steps become short, so that a small
    gradient on a flat stretch is not mistaken for being near the end."""
    return 0.25 * reach(run) * run.here.grad_norm / step


@helper(lean=True)
def needed_grad_norm(run: Run) -> float:
    """No inner solve need aim lower than this."""
    stopping = run.stopping
    share = 0.9 if stopping.gtol >= 0.0 else 0.05
    return max(share * stopping.target, 0.5 * EPS * run.here.egrad_norm)
