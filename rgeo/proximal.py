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
from rgeo._l1.entry_scales import (
    EntryScales,
    length_in,
    new_entry_scales,
    reach_in,
    review_scales,
    stretch,
)
from rgeo._l1.face_newton import Face, find_negative_curvature, new_face, newton_step
from rgeo._l1.normals import add_normal, drop_rounding, new_normals
from rgeo._l1.shrinkage import (
    Shrinkage,
    admit_the_keenest,
    measure_residual,
    new_shrinkage,
    restore,
    solve_shrinkage,
)
from rgeo._l1.slope_check import is_gradient_wrong
from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import Struct, swap
from rgeo._native.solver_entry import solver
from rgeo._numerics.annotations import EPS, Point, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import combine, copy, fill, largest, length
from rgeo._objective.differences import slope_noise
from rgeo._objective.evaluation import differentiate, evaluate_afresh, lacks_gradient
from rgeo._run.course import advance, has_ended, set_status
from rgeo._run.random_tangents import draw_uniform
from rgeo._run.state import Run, reach
from rgeo._scaling.noise import measure_noise, rounding
from rgeo._solver.lifecycle import abandon, begin, finish, start
from rgeo._solver.repetition import is_due
from rgeo._stopping.model_verdict import ARRIVED, ELSEWHERE, report_progress, report_verdict
from rgeo._stopping.rule import apply_rule

__all__ = ["solve"]

_PATIENCE = 12.0
_NEAR = 1e-2  # a step, beside x, from which Newton's method joins in
_FIRST_REVIEW = 10  # the iteration at which scales are measured, and again whenever that doubles
_SLOW = 80  # iterations, from which such a review tests the gradient too
_RETRIES = 5  # of a run that has ended in the wrong scales
_HELD = 1.0 - 1e-6  # the part of the weight from which a slope all but frees a zero
_SADDLE_TRIALS = 80  # to either side in turn, unless their fall would be rounding before that


class _Method(metaclass=Struct):
    work: Shrinkage  # the proximal step
    landing: Shrinkage  # the way back to the manifold
    face: Face
    scales: EntryScales
    first_slope: float
    next_review: int  # of the scales
    retries: int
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
        below 1e-10 l1, or is rounding, and the nonzero entries show no negative curvature.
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
    method = new(run.arena, _Method)
    method.scales = scales = new_entry_scales(run, new_normals(run))
    method.work = work = new_shrinkage(run, scales)
    method.landing = new_shrinkage(run, scales)
    method.face = face = new_face(run, scales, work.multiplier)
    begin(run, _PATIENCE)
    face.radius = min(run.scaling.first_length, reach(run))
    work.t = face.radius / (run.here.grad_norm + l1 * np.sqrt(run.space.size))
    method.first_slope, method.next_review = l1 + largest(run.here.grad), _FIRST_REVIEW
    _iterate(run, method)


@linked(lean=True)
def _iterate(run: Run, method: _Method) -> None:
    """A proximal gradient step chooses the zeros, and a Newton step moves the other entries."""
    finest = 1e-2 if lacks_gradient(run) else 1e-6  # of the Newton equation's residual
    while not _is_over(run, method):
        residual = run.here.grad_norm
        moved = _shrink(run, method)
        method.is_near |= moved <= _NEAR * length_in(method.scales, run.here.x) or run.nit >= 50
        if method.is_near:
            accuracy = min(max(np.sqrt(residual / method.first_slope), finest), 0.1)
            # The first radius may have been a guess in the wrong units.
            method.face.radius = min(max(method.face.radius, moved), reach_in(run, method.scales))
            moved += _try_newton(run, method, accuracy)
        swap(run.here, run.trial)  # which `advance` undoes: both steps make one iteration
        advance(run, moved, True)


@linked(lean=True)
def _is_over(run: Run, method: _Method) -> bool:
    """A run that would stop goes on if its scales were wrong, or from beyond a saddle."""
    while _meets_rule(run, method):
        is_stalled, is_default = run.status == Status.STALLED.value, run.request.gtol < 0.0
        if not (is_stalled or (is_default and run.status <= Status.ROUNDING.value)):
            return True
        was_rescaled = _rescale(run, method)
        if _blames_gradient(run, method):
            return True
        if was_rescaled and not _is_stationary(run, method) and method.retries < _RETRIES:
            method.retries += 1
            return not _goes_on(run)
        if is_stalled and is_default and _is_rounding(run, method):
            set_status(run, Status.ROUNDING.value)
        size = _leave_saddle(run, method) if is_default else 0.0
        if run.budget.expired and not _goes_on(run):  # the checks were cut short
            return True
        if size == 0.0 or not _goes_on(run):
            return True
        advance(run, size, True)
    if run.nit >= method.next_review:
        method.next_review *= 2
        _rescale(run, method)
        return run.nit >= _SLOW and run.request.gtol < 0.0 and _blames_gradient(run, method)
    return False


@helper(lean=True)
def _blames_gradient(run: Run, method: _Method) -> bool:
    is_wrong = is_gradient_wrong(run, method.scales, method.face.step, method.face.spare)
    if is_wrong:
        set_status(run, Status.BAD_GRADIENT.value)
    return is_wrong


@helper(lean=True)
def _goes_on(run: Run) -> bool:
    set_status(run, Status.RUNNING.value)
    report_progress(run)
    return not has_ended(run)


@helper(lean=True)
def _meets_rule(run: Run, method: _Method) -> bool:
    """Solve for the proximal step, whose multiplier shows how near to stationary the point is."""
    here = run.here
    if here.grad_norm < np.inf:
        solve_shrinkage(run, method.work)
        here.grad_norm, here.egrad_norm = measure_residual(run, method.work), 0.0
        report_verdict(run, ARRIVED if _is_stationary(run, method) else ELSEWHERE, False)
    return apply_rule(run)


@linked(lean=True)
def _is_stationary(run: Run, method: _Method) -> bool:
    """For an entry along which the cost is very flat, a slope of 1e-10 l1 is still too much."""
    x, scales, weight, is_within = run.here.x, method.scales, weight_of(run), True
    slope = 1e-8 * scales.curvature * reach_in(run, scales) if scales.is_uneven else np.inf
    for k in range(len(x)):
        allowed = min(1e-10 * weight, max(slope / scales.sizes[k], 1e2 * EPS * weight))
        noise = min(slope_noise(run, k), 1e-4 * method.first_slope) if x[k] != 0.0 else 0.0
        is_within &= abs(method.work.residual[k]) <= allowed + noise
    return is_within


@linked(lean=True)
def _rescale(run: Run, method: _Method) -> bool:
    """Returns whether the scales have changed. The steps' lengths then start afresh."""
    work, face, scales = method.work, method.face, method.scales
    room = face.step, face.start, face.product
    if not review_scales(run, scales, work.multiplier, work.residual, room):
        return False
    work.t, face.radius = 1.0 / scales.curvature, reach_in(run, scales)
    solve_shrinkage(run, work)
    return True


@linked(lean=True)
def _leave_saddle(run: Run, method: _Method) -> float:
    """Look for negative curvature among the nonzero entries, and then with the zeros that the l1
    term only just holds. Returns the length of a step along it to a lower trial, or 0."""
    x, face, pull = run.here.x, method.face, method.work.pull
    for has_zeros in range(2 if face.normals.width <= 1 else 1):
        is_new = not has_zeros
        for k in range(len(x)):
            is_loose = has_zeros > 0 and x[k] == 0.0 and abs(pull[k]) >= _HELD * weight_of(run)
            face.signs[k], is_new = np.sign(-pull[k] if is_loose else x[k]), is_new or is_loose
        if not (is_new and find_negative_curvature(run, face)):
            continue
        size = 0.5 * reach_in(run, method.scales)
        for _ in range(_SADDLE_TRIALS):
            for k in range(len(x)):
                step = size * face.step[k]
                face.start[k] = step if face.signs[k] * (x[k] + step) >= 0.0 else -x[k]
                run.trial.x[k] = x[k] + face.start[k]
            if _land(run, method, face.start) > rounding(run) and _has_gradient(run):
                face.radius = abs(size)
                method.work.t = max(method.work.t, 0.1 / (method.scales.curvature or np.inf))
                return abs(size)
            size *= -1.0 if size > 0.0 else -0.25
            if 0.0 < method.scales.curvature * size * size < rounding(run) or run.budget.expired:
                break
    return 0.0


@linked(lean=True)
def _is_rounding(run: Run, method: _Method) -> bool:
    """Whether each entry is within what the last digits of x do to the gradient, or would move its
    entry of x only in the ninth digit."""
    here, probe, residual, noise = run.here, run.probe, method.work.residual, method.face.spare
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
        allowed = 1e-7 * weight_of(run) + min(10.0 * noise[k], 1e-4 * method.first_slope)
        allowed += 1e-8 * abs(here.x[k]) * method.scales.curvature / method.scales.sizes[k] ** 2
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
        drop_rounding(method.work.normals, y)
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
        size = length_in(work.scales, work.step)
        if not size > 0.0 or run.budget.expired:
            break
        copy(work.end, run.trial.x)
        fall = _land(run, method, work.step)
        if fall < -rounding(run):
            measure_noise(run, work.step, size)
        if fall + rounding(run) >= 1e-4 * size / work.t * size and _has_gradient(run):
            if size > 1e-7 * length_in(work.scales, run.here.x):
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
    stretch(work.scales, change)
    work.t = min(length_in(work.scales, work.step) / length(change), 10.0 * work.t)


@linked(lean=True)
def _try_newton(run: Run, method: _Method, accuracy: float) -> float:
    """Take the Newton step if the cost falls, and resize its region. Returns the length taken."""
    face = method.face
    promise, size = newton_step(run, face, accuracy), length_in(face.scales, face.step)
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
