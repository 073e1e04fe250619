"""Minimises the Gauss-Newton model of a sparse Jacobian, by a Cholesky factor of J'J + damping.

A damped step is one solve with that factor. An undamped one would not exist where the rank is
deficient, and would lose half of its digits where it nearly is. So the factor always has a little
damping, and conjugate gradients on J itself take that out again, as far as J's accuracy can tell.
The same iterations serve where the whole factor is too large, with a part of it.
"""

import math
from typing import NamedTuple

import numpy as np

from rgeo._blocks import multiply
from rgeo._blocks.cells import from_tangent, to_tangent
from rgeo._blocks.pattern import value_count
from rgeo._cholesky.elimination import least_pivot
from rgeo._cholesky.substitution import solve
from rgeo._fit.model import Model, little_gain, misfit, negligible
from rgeo._fit.sparse_system import CHEAPER, Sparse, drop_held, factorize, plan_factor
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import combine, copy, dot, fill, scale
from rgeo._run.budget import poll
from rgeo._run.state import Run
from rgeo._scaling.noise import rounding

_PATIENCE = 4
_CLOSELY = 1e-12  # the part of the remainder's square that a close solve leaves
_BARELY = 1e2  # a damping beside the floor, and a radius beside the step that it leaves
_LEAST_FLOOR = 1e-15  # a long chain flexes more softly than the usual floor can tell


class Goal(NamedTuple):
    damping: float
    little: float  # a step that gains no more may end the run, so it is solved closely,
    noise: float  # or until the remainder's square has fallen to this
    patience: int  # iterations with a whole factor, for a step that gains more


@helper(lean=True)
def adapt_damping(work: Sparse, ratio: float) -> None:
    """Nielsen's rule, but the damping falls much faster while the model is nearly exact."""
    if not ratio > 1e-4:
        work.damping, work.growth = max(work.damping, work.floor) * work.growth, 2.0 * work.growth
        return
    factor = max(1.0 - (2.0 * ratio - 1.0) ** 3, 1.0 / 3.0)
    if abs(ratio - 1.0) < 1e-3:
        factor = 0.01
    work.damping, work.growth = factor * work.damping, 2.0
    if work.damping < 2.0 * work.floor:
        work.damping = 0.0 if ratio > 0.95 or work.damping == 0.0 else 2.0 * work.floor


@linked(lean=True, sums=True)
def scaled_square(squares: Vector, c: Vector) -> float:
    total = 0.0
    for k in range(len(c)):
        total += squares[k] * c[k] * c[k]
    return total


@helper(lean=True)
def _least_pivot(work: Sparse) -> float:
    return max(least_pivot(work.normal), work.floor)


@linked(lean=True)
def _drop_free_directions(work: Sparse) -> None:
    """Along those, a step is errors in J over the damping. Each turn removes nearly all of it."""
    step = work.step
    for _ in range(3):
        for k in range(len(step)):
            work.remainder[k] = work.floor * work.pins[k] * step[k]
        solve(work.normal.factor, work.remainder, work.pulled)
        combine(1.0, step, -1.0, work.pulled, step)
        if scaled_square(work.pins, work.pulled) < 1e-4 * scaled_square(work.pins, step):
            return


@helper(lean=True)
def _may_afford_more(work: Sparse, iterations: int) -> bool:
    """Once iterations have cost more than a whole factor was allowed to, allow it more."""
    spent = 20.0 * iterations * value_count(work.pattern)
    if work.wanted != CHEAPER or work.normal.factor.is_whole or spent <= work.budget:
        return False
    work.budget, work.factored = 4.0 * spent, np.nan
    plan_factor(work)
    return True


@linked(lean=True)
def _iterate(run: Run, model: Model, work: Sparse, goal: Goal) -> bool:
    """Conjugate gradients. Returns whether they reached the goal."""
    damping, little, noise = goal.damping, goal.little, goal.noise
    pattern, factor, squares = work.pattern, work.normal.factor, work.squares
    step, direction, remainder = work.step, work.direction, work.remainder
    preconditioned, pulled = work.preconditioned, work.pulled
    scale(-1.0, work.gradient, remainder)
    solve(factor, remainder, direction)
    first = now = dot(remainder, direction)
    if first <= noise:
        copy(direction, step)
        if damping == 0.0:
            _drop_free_directions(work)
        model.fall = 0.5 * first
        return True
    fill(step, 0.0)
    model.fall, roughly = 0.0, 1e-4 if factor.is_whole else 1e-2
    for count in range(work.max_iter):
        poll(run.budget)
        multiply.times(pattern, work.values, direction, model.image)
        curvature = dot(model.image, model.image) + damping * scaled_square(work.squares, direction)
        if not curvature > 0.0 or run.budget.expired:
            return False
        t = now / curvature
        combine(1.0, step, t, direction, step)
        model.fall += 0.5 * t * now
        if count == 0 and factor.is_whole and abs(t - 1.0) < 1e-2 and model.fall > 1e2 * little:
            return True
        multiply.pull_back(pattern, work.values, model.image, pulled, pulled[:0])
        for k in range(len(step)):
            remainder[k] -= t * (pulled[k] + damping * squares[k] * direction[k])
        drop_held(model, work, remainder)
        solve(factor, remainder, preconditioned)
        before, now = now, dot(remainder, preconditioned)
        if now <= max((roughly if model.fall > little else _CLOSELY) * first, noise):
            return True
        work.is_hampered = factor.is_whole and count + 1 >= goal.patience and model.fall > little
        if work.is_hampered or _may_afford_more(work, count):
            return False
        combine(1.0, preconditioned, now / before, direction, direction)
    return False


@linked(lean=True)
def _solve(run: Run, model: Model, work: Sparse, damping: float, patience: int) -> None:
    work.is_hampered = False
    if work.factored != damping:
        factorize(run, model, work, damping)
    if run.budget.expired:  # the factor may be unfinished
        fill(work.step, 0.0)
        model.fall, is_solved = 0.0, False
    elif work.normal.factor.is_whole and damping > 0.0:
        solve(work.normal.factor, work.gradient, work.step)
        scale(-1.0, work.step, work.step)
        model.fall, is_solved = -0.5 * dot(work.gradient, work.step), True
    else:
        little = little_gain(run, model)
        # What errors in J would seem to gain along a direction that the residual ignores.
        least = work.floor if work.normal.factor.is_whole else 1e-2 * _least_pivot(work)
        noise = (work.accuracy * misfit(run)) ** 2 / least
        is_solved = _iterate(run, model, work, Goal(damping, little, noise, patience))
    model.size = math.sqrt(scaled_square(work.squares, work.step))
    model.fall += 0.5 * damping * model.size**2
    if damping == 0.0:
        copy(work.step, work.undamped)
        work.undamped_size, work.undamped_fall = model.size, model.fall
    if damping == 0.0 and is_solved:
        model.promise = model.fall
        model.sees_all = work.normal.factor.is_whole and _least_pivot(work) > 1e3 * work.floor
        _to_step(work, model.leap)


@helper(lean=True)
def _to_step(work: Sparse, out: Vector) -> None:
    to_tangent(work.pattern.cells, work.pattern.cell_starts, work.bases, work.step, out)


@linked(lean=True)
def undamped_step(run: Run, model: Model, work: Sparse, patience: int, out: Vector) -> None:
    """The step to the model's minimum, or else one that gains more than a little."""
    _solve(run, model, work, 0.0, patience)
    _to_step(work, out)


@linked(lean=True)
def keep_soft_coordinates(run: Run, model: Model, work: Sparse, u: Vector) -> None:
    """Take from a tangent most of what the factor can see, by a step of inverse iteration."""
    if work.factored != 0.0:
        factorize(run, model, work, 0.0)
    if run.budget.expired:  # the factor may be unfinished
        return
    from_tangent(work.pattern.cells, work.pattern.cell_starts, work.bases, u, work.remainder)
    for k in range(len(work.step)):
        work.remainder[k] *= model.least_image**2 * work.pins[k]
    solve(work.normal.factor, work.remainder, work.step)
    _to_step(work, u)


@linked(lean=True)
def _shorten_undamped(model: Model, work: Sparse, part: float) -> None:
    """In a narrow valley even the least damping leaves nothing of the step along it."""
    scale(part, work.undamped, work.step)
    work.damping, work.growth = 0.0, 2.0
    model.size, model.fall = part * work.undamped_size, part * (2.0 - part) * work.undamped_fall


@linked(lean=True)
def sparse_step(run: Run, model: Model, work: Sparse, radius: float, out: Vector) -> None:
    """Propose a step with the present damping, or with more if that one is beyond the radius."""
    if work.factored != work.factored:
        model.promise, model.sees_all = np.inf, False
    _solve(run, model, work, work.damping, _PATIENCE)
    while work.is_hampered and work.floor > _LEAST_FLOOR:
        work.floor, work.factored = max(1e-2 * work.floor, _LEAST_FLOOR), np.nan
        _solve(run, model, work, work.damping, _PATIENCE)
    is_little = model.fall <= max(negligible(run, model), rounding(run))
    if is_little and work.damping > 0.0 and radius == np.inf:
        work.damping = 0.0
        _solve(run, model, work, 0.0, _PATIENCE)
    is_barely_damped = work.damping <= _BARELY * work.floor
    for _ in range(30):
        if not model.size > 1.5 * radius or run.budget.expired:
            break
        # Newton's method on 1 / size, which is nearly linear in the damping.
        for k in range(len(work.step)):
            work.remainder[k] = work.squares[k] * work.step[k] / model.size
        is_ready = work.factored == work.factored
        if is_ready:
            solve(work.normal.factor, work.remainder, work.pulled)
        more = (model.size / radius - 1.0) / dot(work.remainder, work.pulled) if is_ready else 0.0
        work.damping = max(work.damping + more, 2.0 * work.damping, work.floor)
        _solve(run, model, work, work.damping, _PATIENCE)
    if is_barely_damped and _BARELY * model.size < radius < work.undamped_size:
        _shorten_undamped(model, work, radius / work.undamped_size)
    _to_step(work, out)
    if model.promise == np.inf:
        copy(out, model.leap)
