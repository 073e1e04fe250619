"""The gradient of a cost that was given alone, by central differences.

They go along the projection of each axis, so as never to leave the manifold. Each axis has its own
step, which is remembered as a multiple of the usual one.
"""

import math

import numpy as np

from rgeo._bundle.evaluator import MOST_DIFFERENCES, standby_of
from rgeo._bundle.space import norm, project, retract
from rgeo._native.bridge import in_python, python_object
from rgeo._native.handles import invoke
from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import EPS, Pair, Vector
from rgeo._numerics.arguments import fail
from rgeo._numerics.vectors import fill, largest, scale
from rgeo._solver.run import COST, Iterate, Run, poll, reach, vector

_TOO_MANY_DIFFERENCES = (
    f"a point of {{}} numbers is too large for finite differences, which serve up to "
    f"{MOST_DIFFERENCES}; give egrad, or write the cost in plain NumPy and leave autodiff out"
)
_USUAL = EPS ** (1 / 3)  # balances rounding against bias where a variable's size is its unit


def _explain(owner: int) -> None:
    python_object(owner).refuse_differences()


_explain_in_python = in_python(_explain)


@helper(lean=True)
def explain_differences(run: Run) -> None:
    """Before refusing them: if they stand in for automatic derivatives, raise with the cause."""
    if run.problem.derivation:
        _explain_in_python(standby_of(run.problem).owner)


@linked
def _prepare(run: Run) -> None:
    if run.space.size > MOST_DIFFERENCES:
        explain_differences(run)
        fail(_TOO_MANY_DIFFERENCES, (run.space.size,))
    run.stretch, run.spacing = vector(run), vector(run)
    fill(run.stretch, 1.0)


@linked(lean=True)
def usual_step(run: Run, x: Vector, k: int, axis: Vector, spare: Vector) -> float:
    """Put the projection of axis k in `axis`. Returns the multiple of it to try first."""
    fill(spare, 0.0)
    spare[k] = 1.0
    project(run.space, x, spare, axis)
    if run.l1:  # that term gives all entries one unit, and leaves many at zero
        return _USUAL * max(abs(x[k]), largest(x) or run.largest_extent or 1.0)
    if run.space.euclidean_metric:
        return _USUAL * max(abs(x[k]), min(reach(run), 1.0))
    size = norm(run.space, x, axis) or 1.0
    if run.space.is_cone:
        return _USUAL * max(abs(x[k]), min(reach(run), 1.0) / size)
    return _USUAL * max(1.0 / size, 1e-4 * abs(x[k]))


@linked(lean=True)
def _cost_along(run: Run, at: Iterate, h: float, direction: Vector) -> float:
    # Without a gradient there is no Hessian either, so the room for its terms is free.
    poll(run)
    scale(h, direction, at.grad)
    retract(run.space, at.x, at.grad, run.terms)
    run.nfev += 1
    return invoke(run.problem, COST, run.terms, None, None, None, None)


@linked(lean=True)
def _by_one_side(run: Run, at: Iterate, k: int, h: float, axis: Vector) -> Pair:
    """The costs at h and -h, from a parabola on the side where the bounds leave more room."""
    x = at.x[k]
    toward = h if run.high[k] - x >= x - run.low[k] else -h
    near, far = (x + toward) - x, (x + 2.0 * toward) - x
    first = (_cost_along(run, at, near, axis) - at.plain) / near
    bend = ((_cost_along(run, at, far, axis) - at.plain) / far - first) / (far - near)
    slope = first - bend * near
    return at.plain + h * (bend * h + slope), at.plain + h * (bend * h - slope)


@helper(lean=True)
def _slope(run: Run, at: Iterate, k: int, axis: Vector, h: float, longest: float) -> float:
    """The step grows while rounding hides its effect, and shrinks while the cost bends over it."""
    x, noise, size = at.x[k], EPS * abs(at.plain), max(abs(at.plain), abs(run.first_fun))
    slope, has_grown, has_shrunk = np.nan, False, False
    for _ in range(8):
        h = (x + h) - x or h  # a step that x can take exactly
        if len(run.low) and not run.low[k] <= x - h <= x + h <= run.high[k]:
            h = min(h, 0.49 * max(run.high[k] - x, x - run.low[k]))
            if x + h == x:  # it is fixed
                return 0.0
            ahead, behind = _by_one_side(run, at, k, h, axis)
        else:
            ahead, behind = _cost_along(run, at, h, axis), _cost_along(run, at, -h, axis)
        rise, bend = abs(ahead - behind), abs(ahead - 2.0 * at.plain + behind)
        if rise < np.inf:
            slope, run.spacing[k] = (ahead - behind) / (2.0 * h), h
        elif has_grown:
            break
        shortest = 1e3 * EPS * abs(x)
        if not rise < np.inf:  # the edge of the cost's domain is near
            h, has_shrunk = 1e-3 * h, True
        elif rise + bend <= 1e3 * noise and h < longest and not has_shrunk:
            h, has_grown = min(1e2 * h, longest), True
        elif bend > 1e-6 * size + 1e-2 * rise and h > 2.0 * shortest and not has_grown:
            h, has_shrunk = max(h * max(math.sqrt(1e-9 * size / bend), 1e-3), shortest), True
        else:
            break
    return slope


@helper(lean=True)
def slope_noise(run: Run, k: int) -> float:
    """What the cost's rounding did to the last slope along axis k, if that was a difference."""
    return 4.0 * EPS * abs(run.here.plain) / run.spacing[k] if len(run.spacing) else 0.0


@linked(lean=True)
def difference_gradient(run: Run, at: Iterate) -> None:
    """Set the slopes along the axes, at a point whose cost is known."""
    if len(run.stretch) == 0:
        _prepare(run)
        run.first_fun = at.plain
    if not abs(at.plain) < np.inf:
        fill(at.egrad, np.nan)
        return
    for k in range(run.space.size):
        usual = usual_step(run, at.x, k, run.ambient, at.grad)
        # Longer steps might leave the ground on which the cost was meant to be called.
        longest = 1e-2 * max(usual / _USUAL, 1.0 if run.space.euclidean_metric else 0.0)
        run.spacing[k] = max(run.stretch[k] * usual, 1e2 * EPS * abs(at.x[k]))
        at.egrad[k] = _slope(run, at, k, run.ambient, run.spacing[k], longest)
        run.stretch[k] = run.spacing[k] / usual
