"""A problem's cost and Riemannian derivatives at one point, exactly as solvers see them."""

import math
from typing import Any

import numpy as np

from rgeo._bundle.manifold_methods import flatten
from rgeo._bundle.result import Status
from rgeo._bundle.space import Space, project
from rgeo._derivation.evaluator import standby_of
from rgeo._native.flat_calls import on_points
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import at
from rgeo._native.owned import part_of, record
from rgeo._numerics.annotations import Point, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import fill
from rgeo._objective.derived import derive, revert, trust_slopes
from rgeo._objective.evaluation import differentiate, evaluate, has_cost, has_gradient, seems_astray
from rgeo._objective.second_derivatives import hessian
from rgeo._run.state import Run
from rgeo._solver.lifecycle import abandon, close, exported, settle, start_at
from rgeo._solver.repetition import is_due


@helper(lean=True)
def _is_trusted(run: Run) -> bool:
    """Whether an earlier evaluation within the same call from Python has checked a derivation."""
    return run.request.problem.derivation != 0 and standby_of(run.request.problem).is_trusted


@linked(on_error=abandon)
def _evaluate(run: Run) -> None:
    if not has_cost(run):
        fail("this problem has no cost", ())
    if _is_trusted(run):
        derive(run, run.objective)
    evaluate(run, run.here)
    if run.objective.is_derived and math.isnan(run.here.plain):  # its tapes may have failed
        revert(run.objective)
        evaluate(run, run.here)


@on_points
def cost_at(problem: Any, x: Point) -> float:
    run = start_at(problem, x)
    _evaluate(run)
    value = run.here.plain
    close(run)
    return value


@linked(on_error=abandon)
def _differentiate(run: Run) -> None:
    if not (has_cost(run) or has_gradient(run)):
        fail("this problem has only batch_egrad, and so no whole gradient", ())
    settle(run, np.inf)
    is_trusted = _is_trusted(run)
    derive(run, run.objective)
    if is_trusted:
        trust_slopes(run.objective)
    if not has_gradient(run) or (run.objective.is_derived and not is_trusted):
        evaluate(run, run.here)
    differentiate(run, run.here)


@helper
def differentiated_at(problem: Any, x: Point) -> Run:
    """A run that has the gradient at x."""
    run = start_at(problem, x)
    while is_due(run):
        is_trusted = _is_trusted(run)
        _differentiate(run)
        if is_trusted and _is_trusted(run) and run.here.grad_norm < np.inf:
            break
    return run


@helper
def _answer(problem: Any, run: Run, vector: Vector) -> Point:
    if run.status == Status.ERROR.value:
        fill(vector, np.nan)
    answer = exported(problem, vector)
    close(run)
    return answer


@on_points
def gradient_at(problem: Any, x: Point) -> Point:
    run = differentiated_at(problem, x)
    return _answer(problem, run, run.here.grad)


@linked(on_error=abandon)
def _multiply(run: Run, u: Vector) -> None:
    project(run.space, run.here.x, u, run.trial.x)
    hessian(run, run.trial.x, run.trial.grad)


@on_points
def hessian_at(problem: Any, x: Point, u: Point) -> Point:
    direction = flatten(problem, u, "u")
    run = differentiated_at(problem, x)
    if run.status != Status.ERROR.value:
        _multiply(run, direction)
    return _answer(problem, run, run.trial.grad)


@on_points
def normal_part_at(problem: Any, x: Point) -> float:
    """How far what `grad` returns is from tangent, or 0 if that is little beside its length."""
    run = differentiated_at(problem, x)
    size = run.objective.longest_normal if seems_astray(run) else 0.0
    close(run)
    return size


@public
def manifold_of(problem: Any) -> Any:
    return part_of(problem, at(Space, record(problem).space))
