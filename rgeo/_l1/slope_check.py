"""Whether the gradient that was given is that of the smooth cost, at the current point."""

import math

import numpy as np

from rgeo._bundle.space import project
from rgeo._l1.absolute_sum import weight_of
from rgeo._l1.entry_scales import EntryScales, length_in, reach_in
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import dot, largest
from rgeo._objective.evaluation import evaluate, has_gradient
from rgeo._run.moves import move_probe
from rgeo._run.random_tangents import draw_uniform
from rgeo._run.state import Run

_FIRST, _SHORTER, _STEPS = 1e-3, 0.2, 24  # steps beside x. The last suits a unit of 1e-14
_HARMLESS = 1e-4  # an error beside the slope, and beside one that would move x by its length
_ROUNDING = 1e-10  # beside the latter
_SINGLE = 1e-6  # a change that a cost in single precision may not show
_ALIKE = 0.1  # the relative difference between two measures of one error


@helper(lean=True)
def _change(run: Run, h: float, direction: Vector) -> float:
    move_probe(run, h, direction)
    evaluate(run, run.probe)
    return run.probe.plain - run.here.plain


@linked(lean=True)
def _contradicts(run: Run, direction: Vector, allowed: float) -> bool:
    """Rounding and higher terms also cause errors, but not the same one over three steps."""
    promised, h, before, count = dot(run.here.grad, direction), _FIRST, np.nan, 0
    rounding = 1e2 * EPS * abs(run.here.plain)
    may_be_coarse = h * abs(promised) < _SINGLE * abs(run.here.plain)
    for _ in range(_STEPS):
        ahead, behind = _change(run, h, direction), _change(run, -h, direction)
        error = 0.5 * (ahead - behind) / h - promised
        is_coarse = may_be_coarse and ahead == 0.0 == behind
        if abs(error) <= allowed + rounding / h or is_coarse or run.budget.expired:
            break
        count = count + 1 if abs(error - before) < _ALIKE * abs(error) else 0
        # At a kink the cost bends by as much, and the gradient is not at fault.
        if count >= 2 and abs(error) * h > abs(ahead + behind):
            return True
        before, h = error, _SHORTER * h
        may_be_coarse |= ahead != 0.0 or behind != 0.0
    return False


@linked(lean=True)
def is_gradient_wrong(run: Run, scales: EntryScales, direction: Vector, spare: Vector) -> bool:
    """Along a random tangent, and then along the entries with no slope at all: they may have been
    forgotten, and then nothing is known of their scales."""
    x, grad = run.here.x, run.here.grad
    size, top = reach_in(run, scales) / math.sqrt(len(x)), largest(x)
    if top == 0.0:  # x has no size to go by, so take one over which the l1 term shows
        size = max(size, _FIRST * abs(run.here.plain) / weight_of(run))
    for is_second in range(2 if has_gradient(run) else 0):
        draw_uniform(run, spare)
        for k in range(len(x)):
            part = (top or size) * (grad[k] == 0.0) if is_second else size * scales.sizes[k]
            spare[k] = (math.copysign(1.0, spare[k]) + 0.5 * spare[k]) * part
        project(run.space, x, spare, direction)
        slope = 0.0
        for k in range(len(x)):
            slope = max(slope, abs(grad[k] * direction[k]))
        stiff = scales.curvature * size * min(length_in(scales, direction), size)
        allowed = _HARMLESS * min(slope, stiff or np.inf) + _ROUNDING * stiff
        if is_second:
            allowed = _HARMLESS * weight_of(run) * largest(direction)
        if largest(direction) > 0.0 and _contradicts(run, direction, allowed):
            return True
    return False
