"""Conjugate directions at the current point, each as long as its own sounding.

This is Cholesky's factorisation of the Hessian, but a direction that has lost most of its curvature
to the earlier ones is measured afresh. So a valley is found however narrow it is.
"""

import numpy as np

from rgeo._bundle.arena import indices, matrix, new, numbers
from rgeo._bundle.space import inner, project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, swap
from rgeo._numerics.annotations import Indices, Matrix, Vector
from rgeo._numerics.vectors import combine, dot, fill, largest, scale
from rgeo._solver.basis import Basis, align, from_coordinates, new_basis
from rgeo._solver.objective import differentiate, evaluate, gradient_change, has_slopes, shift
from rgeo._solver.run import Run, reach, vector
from rgeo._solver.sounding import Sounding, change_at, sound

# Along a direction the cost is a convex parabola, one far softer than its axis, or neither.
STIFF, SOFT, LOOSE = range(3)


class Frame(metaclass=Struct):
    basis: Basis
    directions: Matrix
    kinds: Indices
    slopes: Vector  # changes in the cost over each direction, like the bends
    bends: Vector
    steps: Vector  # along the axes, at the last point
    couplings: Vector
    first: Vector
    second: Vector
    has_valley: bool
    has_kink: bool
    travel: float  # see `travel_along`


@linked
def new_frame(run: Run) -> Frame:
    frame, n = new(run.arena, Frame), run.space.dim
    frame.basis, frame.directions = new_basis(run), matrix(run.arena, n, run.space.size)
    frame.kinds, frame.couplings = indices(run.arena, n), numbers(run.arena, n)
    frame.slopes, frame.bends = numbers(run.arena, n), numbers(run.arena, n)
    frame.steps, frame.first, frame.second = numbers(run.arena, n), vector(run), vector(run)
    fill(frame.steps, 0.0)
    return frame


@linked(lean=True)
def _couple(run: Run, frame: Frame, k: int) -> float:
    """Take from direction k its parts along the earlier ones. Returns the bend that they had."""
    v, first, second, removed = frame.directions[k], frame.first, frame.second, 0.0
    if has_slopes(run):
        gradient_change(run, 1.0, v, first)
        gradient_change(run, -1.0, v, second)
        combine(0.5, first, -0.5, second, first)
    for j in range(k):
        w = frame.directions[j]
        if frame.kinds[j] == LOOSE:
            coupling = 0.0
        elif has_slopes(run):
            coupling = inner(run.space, run.here.x, first, w)
        else:
            combine(1.0, v, 1.0, w, first)
            combine(1.0, v, -1.0, w, second)
            along = change_at(run, 1.0, first) + change_at(run, -1.0, first)
            coupling = 0.25 * (along - change_at(run, 1.0, second) - change_at(run, -1.0, second))
        frame.couplings[j] = coupling if abs(coupling) < np.inf else 0.0
    for j in range(k):
        if frame.couplings[j] != 0.0:
            part = frame.couplings[j] / frame.bends[j]
            combine(1.0, v, -part, frame.directions[j], v)
            frame.slopes[k] -= part * frame.slopes[j]
            removed += part * frame.couplings[j]
    return removed


@helper(lean=True)
def _sound_axis(run: Run, frame: Frame, k: int, sounding: Sounding) -> None:
    v, h = frame.directions[k], frame.steps[k] or 5e-5 * min(reach(run), 1.0)
    fill(frame.couplings, 0.0)
    frame.couplings[k] = h
    from_coordinates(run, frame.basis, frame.couplings, v)
    sound(run, v, frame.steps[k] > 0.0, sounding)
    frame.steps[k] = 0.0
    if sounding.is_parabola:
        frame.steps[k] = h = h * sounding.best.h
        combine(1.0, run.here.x, -1.0, run.origin, frame.first)
        moved = min(abs(dot(frame.first, v)) / dot(v, v), 1.0 / h)
        frame.travel += abs(sounding.best.bend) * moved * moved


@linked(lean=True)
def _add_direction(run: Run, frame: Frame, k: int, sounding: Sounding) -> None:
    v, found, is_conjugate = frame.directions[k], sounding.best, True
    _sound_axis(run, frame, k, sounding)
    axis_bend = abs(found.bend)
    for attempt in range(5):
        frame.slopes[k], frame.bends[k] = found.slope, found.bend
        removed = _couple(run, frame, k) if k > 0 and attempt < 4 and found.bend != 0.0 else 0.0
        is_conjugate = removed <= (0.5 if sounding.is_parabola else 1e-2) * abs(found.bend)
        if is_conjugate:
            frame.bends[k] -= removed
            break
        sound(run, v, False, sounding)
        axis_bend *= found.h**2
    if has_slopes(run):
        frame.slopes[k] = inner(run.space, run.here.x, run.here.grad, v)
    is_soft = abs(frame.bends[k]) < 1e-3 * axis_bend
    is_convex = sounding.is_parabola and frame.bends[k] > 0.0
    frame.kinds[k] = (SOFT if is_soft else STIFF) if is_convex else LOOSE
    frame.has_valley |= is_soft
    frame.has_kink |= sounding.is_kink


@linked(lean=True)
def measure_frame(run: Run, frame: Frame, sounding: Sounding, newton: Vector) -> float:
    """Also puts the Newton step along the convex directions in `newton`, and returns its gain."""
    align(run, frame.basis)
    frame.has_valley, frame.has_kink, frame.travel, gain = False, False, 0.0, 0.0
    fill(newton, 0.0)
    for k in range(run.space.dim):
        if run.expired:
            break
        _add_direction(run, frame, k, sounding)
        if frame.kinds[k] != LOOSE:
            t = -frame.slopes[k] / frame.bends[k]
            combine(1.0, newton, t, frame.directions[k], newton)
            gain -= 0.5 * t * frame.slopes[k]
    return gain


@helper(lean=True)
def _trial_cost(run: Run, step: Vector) -> float:
    """The cost a step from the trial point, which it leaves in the probe."""
    shift(run, run.trial.x, step, run.probe)
    run.probe.fun = np.nan
    if largest(run.probe.x) < np.inf:
        evaluate(run, run.probe)
    return run.probe.fun


@linked(lean=True)
def return_to_valley(run: Run, frame: Frame, least_gain: float) -> None:
    """Lower the trial point's cost along the stiff directions. A straight step leaves a narrow
    valley that curves, and is worth taking only with this correction."""
    trial, v, step = run.trial, frame.first, frame.second
    for _ in range(40):
        if has_slopes(run):
            differentiate(run, trial)
        fill(step, 0.0)
        gain = 0.0
        for k in range(run.space.dim):
            if frame.kinds[k] == STIFF:
                project(run.space, trial.x, frame.directions[k], v)
                if has_slopes(run):
                    slope = inner(run.space, trial.x, trial.grad, v)
                else:
                    scale(-1.0, v, run.nudge)
                    slope = 0.5 * (_trial_cost(run, v) - _trial_cost(run, run.nudge))
                combine(1.0, step, -slope / frame.bends[k], v, step)
                gain += 0.5 * slope / frame.bends[k] * slope
        if not gain > max(least_gain, 1e-2 * abs(trial.fun - run.here.fun)):
            return
        if not _trial_cost(run, step) < trial.fun - 0.1 * gain:
            return
        swap(run.trial, run.probe)
