"""Conjugate directions at the current point, each as long as its own sounding.

This is Cholesky's factorisation of the Hessian, but a direction that has lost most of its curvature
to the earlier ones is measured afresh. So a valley is found however narrow it is.
"""

import math

import numpy as np

from rgeo._bundle.arena import indices, matrix, new, numbers
from rgeo._bundle.space import inner, project
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, swap
from rgeo._numerics.annotations import EPS, Indices, Matrix, Vector
from rgeo._numerics.vectors import combine, dot, fill, largest, length, scale
from rgeo._solver.basis import Basis, align, from_coordinates, new_basis, to_coordinates
from rgeo._solver.objective import (
    differentiate,
    evaluate,
    gradient_change,
    has_slopes,
    is_straight,
    move_probe,
    shift,
)
from rgeo._solver.run import Run, reach, vector
from rgeo._solver.sounding import Sounding, change_at, sound

# Along a direction the cost is a convex parabola, one far softer than its axis, or neither.
STIFF, SOFT, LOOSE = range(3)
_STRAIGHT, _CURVED, _PUT_OFF = range(3, 6)  # directions that are yet to be made conjugate
_SOFTNESS = 1e-4
GRAIN = 8.0 * EPS  # the rounding of a step's coordinates


class Frame(metaclass=Struct):
    basis: Basis
    directions: Matrix
    kinds: Indices
    are_parabolas: Indices
    slopes: Vector  # changes in the cost over each direction, like the bends
    bends: Vector
    steps: Vector  # along the axes, at the last point
    roots: Vector  # of the curvatures along the axes
    couplings: Vector
    first: Vector
    second: Vector
    has_valley: bool
    has_kink: bool
    has_edge: bool
    travel: float  # how the cost would bend over the way from the start, axis by axis


@linked
def new_frame(run: Run) -> Frame:
    frame, n = new(run.arena, Frame), run.space.dim
    frame.basis, frame.directions = new_basis(run), matrix(run.arena, n, run.space.size)
    frame.kinds, frame.couplings = indices(run.arena, n), numbers(run.arena, n)
    frame.slopes, frame.bends = numbers(run.arena, n), numbers(run.arena, n)
    frame.steps, frame.first, frame.second = numbers(run.arena, n), vector(run), vector(run)
    frame.are_parabolas, frame.roots = indices(run.arena, n), numbers(run.arena, n)
    fill(frame.steps, 0.0)
    return frame


@linked(lean=True)
def _couple(run: Run, frame: Frame, k: int) -> float:
    """Take from direction k its parts along the convex ones. Returns the bend that they had."""
    v, first, second, removed = frame.directions[k], frame.first, frame.second, 0.0
    # Higher terms would swamp a soft coupling, and fold v onto that direction.
    softest = SOFT if frame.are_parabolas[k] else STIFF
    if has_slopes(run):
        gradient_change(run, 1.0, v, first)
        gradient_change(run, -1.0, v, second)
        combine(0.5, first, -0.5, second, first)
    for j in range(run.space.dim):
        w = frame.directions[j]
        if frame.kinds[j] > softest or run.expired:
            coupling = 0.0
        elif has_slopes(run):
            coupling = inner(run.space, run.here.x, first, w)
        else:
            combine(1.0, v, 1.0, w, first)
            combine(1.0, v, -1.0, w, second)
            along = change_at(run, 1.0, first) + change_at(run, -1.0, first)
            coupling = 0.25 * (along - change_at(run, 1.0, second) - change_at(run, -1.0, second))
        frame.couplings[j] = coupling if abs(coupling) < np.inf else 0.0
    for j in range(run.space.dim):
        if frame.couplings[j] != 0.0:
            part = frame.couplings[j] / frame.bends[j]
            combine(1.0, v, -part, frame.directions[j], v)
            frame.slopes[k] -= part * frame.slopes[j]
            removed += part * frame.couplings[j]
    return removed


@helper(lean=True)
def _note(frame: Frame, k: int, sounding: Sounding) -> None:
    frame.slopes[k], frame.bends[k] = sounding.best.slope, sounding.best.bend
    frame.are_parabolas[k] = sounding.is_parabola


@linked(lean=True)
def _sound_axis(run: Run, frame: Frame, k: int) -> None:
    v, h = frame.directions[k], frame.steps[k] or 5e-5 * min(reach(run), 1.0)
    fill(frame.couplings, 0.0)
    frame.couplings[k] = h
    from_coordinates(run, frame.basis, frame.couplings, v)
    move_probe(run, 1e-2 / h, v)
    for i in range(len(v)):  # the other factors of a product may have been rounded anew
        run.probe.x[i] = run.probe.x[i] if v[i] != 0.0 else run.here.x[i]
    frame.kinds[k] = _STRAIGHT if is_straight(run, run.nudge, run.probe) else _CURVED
    sounding = sound(run, v, 0.0)
    _note(frame, k, sounding)
    run.noise += 4.0 * sounding.noise
    frame.has_kink |= sounding.is_kink
    frame.has_edge |= sounding.is_edge
    frame.steps[k] = h = h * sounding.best.h if sounding.is_parabola else 0.0
    frame.roots[k] = math.sqrt(abs(sounding.best.bend)) / h if sounding.is_parabola else 0.0
    if sounding.is_parabola:
        combine(1.0, run.here.x, -1.0, run.origin, frame.first)
        moved = min(abs(dot(frame.first, v)) / dot(v, v), 1.0 / h)
        frame.travel += abs(sounding.best.bend) * moved * moved


@linked(lean=True)
def blur_along(run: Run, frame: Frame, v: Vector) -> float:
    """The root of the bend that the rounding of v's coordinates may cause."""
    parts = frame.couplings
    to_coordinates(run, frame.basis, v, parts)
    for k in range(len(parts)):
        parts[k] *= frame.roots[k]
    return GRAIN * length(parts)


@helper(lean=True)
def noise_of_blur(run: Run, blur: float) -> float:
    """As in a sum of squares. Far enough along a level valley, rounding alone lowers a cost."""
    return blur * (math.sqrt(abs(run.here.fun)) + blur)


@helper(lean=True)
def _is_level(run: Run, frame: Frame, k: int) -> bool:
    """Whether the rounding of direction k explains all that was seen along it."""
    blur = blur_along(run, frame, frame.directions[k])
    if run.fit and abs(frame.slopes[k]) <= noise_of_blur(run, blur):  # no offset inflates that
        return frame.bends[k] >= -10.0 * noise_of_blur(run, blur)
    is_curved = frame.are_parabolas[k] and frame.bends[k] > 1e2 * blur * blur
    seen = max(abs(frame.slopes[k]), 0.1 * abs(frame.bends[k]))
    return seen <= noise_of_blur(run, blur) and not is_curved


@linked(lean=True)
def _add_direction(run: Run, frame: Frame, k: int, is_first: bool) -> None:
    """Make direction k conjugate to the convex ones. A soft one is put off until the stiff are
    known, so that they hold no part of it."""
    noise, axis_bend = 0.1 * run.noise + 1e-300, abs(frame.bends[k])
    is_soft, needs_sounding = frame.kinds[k] == _PUT_OFF, 0.0 < axis_bend < 1e2 * noise
    for attempt in range(5):
        if needs_sounding:
            sounding = sound(run, frame.directions[k], noise)
            _note(frame, k, sounding)
            axis_bend *= sounding.best.h**2
        if not is_soft and abs(frame.bends[k]) < _SOFTNESS * axis_bend:
            frame.kinds[k], frame.has_valley = _PUT_OFF, True
            return
        bend = abs(frame.bends[k])
        removed = _couple(run, frame, k) if bend > 0.0 and attempt < 4 and not is_first else 0.0
        needs_sounding = removed > (0.5 if frame.are_parabolas[k] else 1e-2) * bend
        if not needs_sounding:
            frame.bends[k] -= removed
            break
    if has_slopes(run):
        frame.slopes[k] = inner(run.space, run.here.x, run.here.grad, frame.directions[k])
    if is_soft and _is_level(run, frame, k):
        frame.slopes[k] = frame.bends[k] = 0.0
    is_convex = frame.are_parabolas[k] and frame.bends[k] > 0.0
    frame.kinds[k] = (SOFT if is_soft else STIFF) if is_convex else LOOSE


@linked(lean=True)
def measure_frame(run: Run, frame: Frame, newton: Vector) -> float:
    """Also puts the Newton step along the convex directions in `newton`, and returns its gain."""
    align(run, frame.basis)
    frame.has_valley = frame.has_kink = frame.has_edge = False
    frame.travel = gain = 0.0
    fill(newton, 0.0)
    for k in range(run.space.dim):
        if not run.expired:
            _sound_axis(run, frame, k)
    # Straight axes go first: as the stiff directions they lead back to a valley most surely.
    is_first = True
    for waiting in range(_STRAIGHT, _PUT_OFF + 1):
        for k in range(run.space.dim):
            if frame.kinds[k] == waiting and not run.expired:
                _add_direction(run, frame, k, is_first)
                is_first = False
                if frame.kinds[k] <= SOFT:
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
def return_to_valley(run: Run, frame: Frame, noise: float) -> None:
    """Lower the trial point's cost along the stiff directions. A straight step leaves a narrow
    valley that curves, and is worth taking only with this correction."""
    trial, v, step = run.trial, frame.first, frame.second
    last_gain = np.inf
    for _ in range(60):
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
        # It goes on below the noise, since the least offset changes the curvature along a valley.
        if not (0.0 < gain < 0.7 * last_gain and _trial_cost(run, step) < trial.fun + noise):
            return
        last_gain = gain
        swap(run.trial, run.probe)
