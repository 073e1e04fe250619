"""The gradient of a cost that was given alone, by central differences.

They go along the projection of each axis, so as never to leave the manifold. Each axis has its own
step, which is remembered as a multiple of the usual one.
"""

import math

import numpy as np

from rgeo._bundle.space import norm, project, retract
from rgeo._derivation.evaluator import MOST_DIFFERENCES, explain_differences
from rgeo._native.handles import invoke
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import EPS, Pair, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import fill, largest, scale
from rgeo._run.budget import poll
from rgeo._run.course import note_first_cost
from rgeo._run.state import COST, Iterate, Run, count_calls, reach, vector

_TOO_MANY_DIFFERENCES = (
    f"a point of {{}} numbers is too large for finite differences, which serve up to "
    f"{MOST_DIFFERENCES}; give egrad, or write the cost in plain NumPy and leave autodiff out"
)
_USUAL = EPS ** (1 / 3)  # balances rounding against bias where a variable's size is its unit


@linked
def _prepare(run: Run) -> None:
    if run.space.size > MOST_DIFFERENCES:
        explain_differences(run.objective.problem)
        fail(_TOO_MANY_DIFFERENCES, (run.space.size,))
    steps = run.objective.differences
    steps.stretch, steps.spacing = vector(run), vector(run)
    fill(steps.stretch, 1.0)


@linked(lean=True)
def usual_step(run: Run, x: Vector, k: int, axis: Vector, spare: Vector) -> float:
    """Put the projection of axis k in `axis`. Returns the multiple of it to try first."""
    fill(spare, 0.0)
    spare[k] = 1.0
    project(run.space, x, spare, axis)
    if run.objective.wrapper.has_one_unit:  # as an l1 term has, which leaves many entries at zero
        return _USUAL * max(abs(x[k]), largest(x) or run.path.largest_extent or 1.0)
    if run.space.euclidean_metric:
        return _USUAL * max(abs(x[k]), min(reach(run), 1.0))
    size = norm(run.space, x, axis) or 1.0
    if run.space.is_cone:
        return _USUAL * max(abs(x[k]), min(reach(run), 1.0) / size)
    return _USUAL * max(1.0 / size, 1e-4 * abs(x[k]))


@linked(lean=True)
def _cost_along(run: Run, at: Iterate, h: float, direction: Vector) -> float:
    # Without a gradient there is no Hessian either, so the room for its terms is free.
    poll(run.budget)
    scale(h, direction, at.grad)
    retract(run.space, at.x, at.grad, run.objective.terms)
    count_calls(run.objective, costs=1)
    return invoke(run.objective.problem, COST, run.objective.terms, None, None, None, None)


@linked(lean=True)
def _by_one_side(run: Run, at: Iterate, k: int, h: float, axis: Vector) -> Pair:
    """The costs at h and -h, from a parabola on the side where the bounds leave more room."""
    x = at.x[k]
    toward = h if run.bounds.high[k] - x >= x - run.bounds.low[k] else -h
    near, far = (x + toward) - x, (x + 2.0 * toward) - x
    first = (_cost_along(run, at, near, axis) - at.plain) / near
    curvature = ((_cost_along(run, at, far, axis) - at.plain) / far - first) / (far - near)
    slope = first - curvature * near
    return at.plain + h * (curvature * h + slope), at.plain + h * (curvature * h - slope)


@helper(lean=True)
def _slope(run: Run, at: Iterate, k: int, axis: Vector, h: float, longest: float) -> float:
    """The step grows while rounding hides its effect, and shrinks while the cost curves over it."""
    x, noise, size = at.x[k], EPS * abs(at.plain), max(abs(at.plain), abs(run.path.first_fun))
    slope, has_grown, has_shrunk, bounds = np.nan, False, False, run.bounds
    for _ in range(8):
        h = (x + h) - x or h  # a step that x can take exactly
        if len(bounds.low) and not bounds.low[k] <= x - h <= x + h <= bounds.high[k]:
            h = min(h, 0.49 * max(bounds.high[k] - x, x - bounds.low[k]))
            if x + h == x:  # it is fixed
                return 0.0
            ahead, behind = _by_one_side(run, at, k, h, axis)
        else:
            ahead, behind = _cost_along(run, at, h, axis), _cost_along(run, at, -h, axis)
        rise, curvature = abs(ahead - behind), abs(ahead - 2.0 * at.plain + behind)
        if rise < np.inf:
            slope, run.objective.differences.spacing[k] = (ahead - behind) / (2.0 * h), h
        elif has_grown:
            break
        shortest = 1e3 * EPS * abs(x)
        if not rise < np.inf:  # the edge of the cost's domain is near
            h, has_shrunk = 1e-3 * h, True
        elif rise + curvature <= 1e3 * noise and h < longest and not has_shrunk:
            h, has_grown = min(1e2 * h, longest), True
        elif curvature > 1e-6 * size + 1e-2 * rise and h > 2.0 * shortest and not has_grown:
            h, has_shrunk = max(h * max(math.sqrt(1e-9 * size / curvature), 1e-3), shortest), True
        else:
            break
    return slope


@helper(lean=True)
def slope_noise(run: Run, k: int) -> float:
    """What the cost's rounding did to the last slope along axis k, if that was a difference."""
    spacing = run.objective.differences.spacing
    return 4.0 * EPS * abs(run.here.plain) / spacing[k] if len(spacing) else 0.0


@helper(lean=True)
def take_fine_differences(run: Run) -> None:
    run.objective.differences.is_fine = True


@helper(lean=True)
def stretch_step(run: Run, k: int, factor: float) -> None:
    run.objective.differences.stretch[k] *= factor


@linked(lean=True)
def difference_gradient(run: Run, at: Iterate) -> None:
    """Set the slopes along the axes, at a point whose cost is known."""
    steps = run.objective.differences
    if len(steps.stretch) == 0:
        _prepare(run)
        note_first_cost(run, at.plain)
    if not abs(at.plain) < np.inf:
        fill(at.egrad, np.nan)
        return
    for k in range(run.space.size):
        usual = usual_step(run, at.x, k, run.ambient, at.grad)
        # Longer steps might leave the ground on which the cost was meant to be called.
        longest = 1e-2 * max(usual / _USUAL, 1.0 if run.space.euclidean_metric else 0.0)
        steps.spacing[k] = max(steps.stretch[k] * usual, 1e2 * EPS * abs(at.x[k]))
        at.egrad[k] = _slope(run, at, k, run.ambient, steps.spacing[k], longest)
        steps.stretch[k] = steps.spacing[k] / usual
