"""A smooth cost plus an l1 term, by the manifold proximal gradient method and proximal Newton-CG.

Chen, Ma, So and Zhang, "Proximal gradient method for nonsmooth optimization over the Stiefel
manifold" (2020), and Huang and Si, "A Riemannian proximal Newton-CG method" (2024).
"""

# `_iterate` is the algorithm.

from typing import Any

import numpy as np
from numba import types

from rgeo import rtr
from rgeo._bundle.arena import new
from rgeo._bundle.result import Result, Status
from rgeo._bundle.space import retract
from rgeo._l1.absolute_sum import add_l1_term, weight_of
from rgeo._l1.face_newton import Face, new_face, newton_step
from rgeo._l1.normals import add_normal, new_normals
from rgeo._l1.shrinkage import (
    Shrinkage,
    admit_the_keenest,
    measure_residual,
    new_shrinkage,
    restore,
    solve_shrinkage,
)
from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import Struct, swap
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import EPS, Point, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, copy, fill, largest, length
from rgeo._objective.differences import slope_noise
from rgeo._objective.evaluation import differentiate, evaluate_afresh, lacks_gradient, wrap
from rgeo._run.course import advance, set_status
from rgeo._run.random_tangents import draw_uniform
from rgeo._run.state import Run, Wrapper, reach
from rgeo._scaling.noise import measure_noise, rounding
from rgeo._solver.lifecycle import abandon, begin, finish, start
from rgeo._solver.repetition import is_due
from rgeo._stopping.model_verdict import ARRIVED, ELSEWHERE, report_verdict
from rgeo._stopping.rule import apply_rule
from rgeo._stopping.stalls import explain_stall

__all__ = ["solve"]

_PATIENCE = 12.0
_NEAR = 1e-2  # a step, beside x, from which Newton's method joins in


class _Method(metaclass=Struct):
    work: Shrinkage  # the proximal step
    landing: Shrinkage  # the way back to the manifold
    face: Face
    is_near: bool


def _is_complex(point: Any) -> bool:
    if isinstance(point, types.BaseTuple):
        return any(map(_is_complex, point))
    return isinstance(getattr(point, "dtype", point), types.Complex)


@generic
def _has_complex_points(problem: Any) -> Any:
    answer = _is_complex(getattr(problem, "point", None))
    return lambda problem: answer


@solver
def solve(
    problem: Any,
    x0: Point,
    gtol: float | None = None,
    max_iter: int = 5000,
    max_time: float | None = None,
    history: bool = False,
    l1: float = 0.0,
) -> Result:
    """Minimise a `Problem`'s cost plus `l1 * sum(abs(x))` from x0.

    The manifold is real, and is a Euclidean space, a sphere, an oblique, Stiefel or orthogonal
    manifold, or a product or power of those. The result's `fun` includes the l1 term, `grad_norm`
    is the length of a Riemannian subgradient, and the zeros in x are exact.

    Parameters
    ----------
    gtol : stop when `grad_norm` is at most this. Default: when each entry of that subgradient is
        below 1e-10 l1, or is rounding.
    max_iter, max_time, history : as for `rtr.solve`.
    l1 : the weight. With 0 this is `rtr.solve`.
    """
    if not 0.0 <= l1 < np.inf:
        fail("l1 must be zero or more, and finite, not {}", (l1,))
    if l1 == 0.0:
        return rtr.solve(problem, x0, gtol, max_iter, max_time, history)
    if _has_complex_points(problem):
        fail("l1 needs real points, but the manifold's are complex", ())
    run = start(problem, x0, gtol, max_iter, max_time, history)
    while is_due(run):
        _minimize(run, float(l1))
    return finish(problem, run)


@linked(on_error=abandon)
def _minimize(run: Run, l1: float) -> None:
    add_l1_term(run, l1)
    normals, method = new_normals(run), new(run.arena, _Method)
    method.work = work = new_shrinkage(run, normals)
    method.landing = new_shrinkage(run, normals)
    method.face = face = new_face(run, normals, work.multiplier)
    begin(run, _PATIENCE)
    face.radius = min(run.scaling.first_length, reach(run))
    work.t = face.radius / (run.here.grad_norm + l1 * np.sqrt(run.space.size))
    _iterate(run, method)
    if run.status == Status.STALLED.value:
        _explain_stall(run)


@linked(lean=True)
def _iterate(run: Run, method: _Method) -> None:
    """A proximal gradient step chooses the zeros, and a Newton step moves the other entries."""
    first_slope = weight_of(run) + largest(run.here.grad)
    finest = 1e-2 if lacks_gradient(run) else 1e-6  # of the Newton equation's residual
    while not _is_over(run, method.work, method.face, first_slope):
        residual = run.here.grad_norm
        moved = _shrink(run, method)
        method.is_near |= moved <= _NEAR * run.path.extent or run.nit >= 50
        if method.is_near:
            accuracy = min(max(np.sqrt(residual / first_slope), finest), 0.1)
            # The first radius may have been a guess in the wrong units.
            method.face.radius = min(max(method.face.radius, moved), reach(run))
            moved += _try_newton(run, method, accuracy)
        swap(run.here, run.trial)  # which `advance` undoes: both steps make one iteration
        advance(run, moved, True)


@helper(lean=True)
def _is_over(run: Run, work: Shrinkage, face: Face, first_slope: float) -> bool:
    """Solve for the proximal step, whose multiplier shows how near to stationary the point is."""
    here = run.here
    if here.grad_norm < np.inf:
        solve_shrinkage(run, work)
        here.grad_norm, here.egrad_norm = measure_residual(run, work), 0.0
        verdict = ARRIVED
        for k in range(len(here.x)):
            noise = min(slope_noise(run, k), 1e-4 * first_slope) if here.x[k] != 0.0 else 0.0
            if not abs(work.residual[k]) <= 1e-10 * weight_of(run) + noise:
                verdict = ELSEWHERE
        report_verdict(run, verdict, False)
    if not apply_rule(run):
        return False
    is_stalled = run.status == Status.STALLED.value and run.stopping.gtol < 0.0
    if is_stalled and _is_rounding(run, work.residual, face.spare, first_slope):
        set_status(run, Status.ROUNDING.value)
    return True


@linked(lean=True)
def _is_rounding(run: Run, residual: Vector, noise: Vector, first_slope: float) -> bool:
    """Whether each entry is within what the last digits of x do to the gradient."""
    here, probe = run.here, run.probe
    fill(noise, 0.0)
    for _ in range(4):
        draw_uniform(run, probe.x)
        for k in range(len(noise)):
            probe.x[k] = here.x[k] * (1.0 + 1e2 * EPS * probe.x[k])
        evaluate_afresh(run, probe)
        differentiate(run, probe)
        for k in range(len(noise)):
            noise[k] = max(noise[k], abs(probe.grad[k] - here.grad[k]))
            noise[k] = max(noise[k], slope_noise(run, k) if here.x[k] != 0.0 else 0.0)
    is_within = True
    for k in range(len(noise)):
        allowed = 1e-7 * weight_of(run) + min(10.0 * noise[k], 1e-4 * first_slope)
        is_within &= abs(residual[k]) <= allowed
    return is_within


@linked(lean=True)
def _land(run: Run, method: _Method, step: Vector) -> float:
    """Bring the trial, which is x + step, to the manifold, with its zeros if that is worth it.
    Returns the fall in the cost."""
    y, spare = run.trial.x, method.face.spare
    if method.work.normals.width <= 1:  # a zero step then only scales
        copy(y, spare)
        fill(run.nudge, 0.0)
        retract(run.space, spare, run.nudge, y)
    elif not (method.is_near and restore(run, method.landing, method.work, y)):
        retract(run.space, run.here.x, step, y)
    evaluate_afresh(run, run.trial)
    return run.here.fun - run.trial.fun


@helper(lean=True)
def _has_gradient(run: Run) -> bool:
    differentiate(run, run.trial)
    return run.trial.grad_norm < np.inf


@linked(lean=True)
def _shrink(run: Run, method: _Method) -> float:
    """Take the proximal step, with t cut until the cost falls. Returns the step's length."""
    work = method.work
    for _ in range(200):
        admit_the_keenest(work)
        size = length(work.step)
        if not size > 0.0 or run.budget.expired:
            break
        copy(work.end, run.trial.x)
        fall = _land(run, method, work.step)
        if fall < -rounding(run):
            measure_noise(run, work.step, size)
        if fall + rounding(run) >= 1e-4 * size / work.t * size and _has_gradient(run):
            if size > 1e-7 * run.path.extent:
                _adapt(run, work, method.face.spare)
            swap(run.here, run.trial)
            return size
        work.t *= 0.25
        solve_shrinkage(run, work)
    return 0.0


@helper(lean=True)
def _adapt(run: Run, work: Shrinkage, change: Vector) -> None:
    """Take t from the curvature that the step met."""
    combine(1.0, run.trial.grad, -1.0, run.here.grad, change)
    add_normal(work.normals, work.step, -1.0, work.multiplier, change)
    work.t = min(length(work.step) / length(change), 10.0 * work.t)


@linked(lean=True)
def _try_newton(run: Run, method: _Method, accuracy: float) -> float:
    """Take the Newton step if the cost falls, and resize its region. Returns the length taken."""
    face = method.face
    promise, size = newton_step(run, face, accuracy), length(face.step)
    if not size > 0.0:
        return 0.0
    combine(1.0, run.here.x, 1.0, face.step, run.trial.x)
    fall = _land(run, method, face.step)
    if fall < -rounding(run):
        measure_noise(run, face.step, size)
    rho = (fall + rounding(run)) / (abs(promise) + rounding(run))
    if not rho >= 0.25:
        face.radius = 0.25 * size
    elif rho > 0.75 and face.is_on_boundary:
        face.radius = min(2.0 * face.radius, 1e100)
    if not (rho > 0.0 and _has_gradient(run)):
        return 0.0
    swap(run.here, run.trial)
    return size


@linked(lean=True)
def _explain_stall(run: Run) -> None:
    """Test the gradient against the smooth cost alone."""
    here, wrapper = run.here, run.objective.wrapper
    fun, residual = here.fun, here.grad_norm
    here.fun, here.grad_norm = here.plain, length(here.grad)
    wrap(run, new(run.arena, Wrapper))
    set_status(run, explain_stall(run))
    wrap(run, wrapper)
    here.fun, here.grad_norm = fun, residual
