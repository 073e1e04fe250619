"""Limits on the steps of single variables, which the box enforces as it does bounds.

A trust region can only shorten the whole step. If one variable is heading for a plateau, or for an
edge of the residual, the rest would then creep along with it. A fence holds back that one, and lets
the others adapt, which usually turns it round. It gives way as steps succeed.
"""

import numpy as np

from rgeo._bundle.arena import new
from rgeo._fit.model import Model, weigh
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import Vector
from rgeo._numerics.vectors import dot, fill
from rgeo._objective.evaluation import evaluate
from rgeo._residuals.residual import jacobian_times
from rgeo._run.bounds import list_flat_variables
from rgeo._run.moves import move
from rgeo._run.state import Run, vector
from rgeo._scaling.thresholds import SAFETY

_MOST_PROBES = 200  # in one search for the variables at an edge
_CUT, _MOST_CUTS = 0.25, 8  # of such a variable's step


class Fences(metaclass=Struct):
    down: Vector  # the longest steps
    up: Vector
    are_flat: Vector  # only those variables can have one
    step: Vector


@linked
def new_fences(run: Run) -> Fences:
    fences = new(run.arena, Fences)
    fences.down, fences.up, fences.step = vector(run), vector(run), vector(run)
    fences.are_flat = list_flat_variables(run)
    fill(fences.down, np.inf)
    fill(fences.up, np.inf)
    return fences


@helper(lean=True)
def fence(fences: Fences, k: int, step: float, part: float) -> bool:
    """Allow a variable only a part of this step, in its direction. Returns whether that is new."""
    side = fences.up if step > 0.0 else fences.down
    is_new = fences.are_flat[k] > 0.0 and step != 0.0 and part * abs(step) < side[k]
    if is_new:
        side[k] = part * abs(step)
    return is_new


@linked(lean=True)
def widen(run: Run, fences: Fences) -> None:
    """After the step from the trial point to here."""
    for k in range(len(fences.up)):
        step = run.here.x[k] - run.trial.x[k]
        fences.down[k] = max(2.0 * fences.down[k], step)
        fences.up[k] = max(2.0 * fences.up[k], -step)


@linked(lean=True)
def _is_clear(run: Run, model: Model, step: Vector, most: float) -> bool:
    """Whether the cost after a step is above the model's by no more than so much."""
    move(run, step, run.probe)
    evaluate(run, run.probe)
    jacobian_times(run, step, model.image)
    weigh(model, model.image)
    promised = dot(run.here.egrad, step) + 0.5 * dot(model.image, model.image)
    return run.probe.fun - run.here.fun - promised <= most


@linked(lean=True)
def fence_edge(run: Run, model: Model, fences: Fences, failed: Vector, excess: float) -> bool:
    """Fence the variables that took a step over an edge, where the cost was above the model's by
    `excess`. They join the step in runs, which grow while it stays clear. Returns whether any did.
    """
    step, first, count, cuts, is_found = fences.step, 0, (len(failed) + 1) // 2, 0, False
    fill(step, 0.0)
    for _ in range(_MOST_PROBES):
        if first == len(step) or run.budget.expired:
            break
        count, part = min(count, len(step) - first), _CUT**cuts if cuts < _MOST_CUTS else 0.0
        for k in range(first, first + count):
            step[k] = fences.are_flat[k] * part * failed[k]
        if part == 0.0 or _is_clear(run, model, step, SAFETY * excess):
            is_found |= cuts > 0 and fence(fences, first, failed[first], part)
            first, count, cuts = first + count, 2 * count, 0
        else:
            fill(step[first:], 0.0)
            count, cuts = max(count // 2, 1), cuts + (count == 1)
    return is_found
