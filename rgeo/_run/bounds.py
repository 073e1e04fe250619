"""Bounds on the numbers of a point that belong to flat manifolds."""

from rgeo._bundle.arena import new
from rgeo._bundle.space import block
from rgeo._native.jit import helper, linked
from rgeo._native.memory import assign
from rgeo._numerics.annotations import Vector
from rgeo._numerics.counting import ints
from rgeo._numerics.vectors import fill
from rgeo._run.state import Bounds, Run, vector


@linked(lean=True)
def mark_flat_variables(run: Run, are_flat: Vector) -> None:
    """1 for each number of a point that belongs to a flat manifold, and 0 for the others."""
    space = run.space
    anatomy, word, start = ints(space.anatomy), 0, 0
    for index in range(space.block_count):
        end = start
        for array in range(anatomy[word + 1]):
            end += block(space, index).count * anatomy[word + 2 + array]
        fill(are_flat[start:end], float(anatomy[word]))
        word, start = word + 2 + anatomy[word + 1], end


@linked
def list_flat_variables(run: Run) -> Vector:
    are_flat = vector(run)
    mark_flat_variables(run, are_flat)
    return are_flat


@helper(lean=True)
def is_on_bound(run: Run, k: int) -> bool:
    return len(run.bounds.low) > 0 and run.here.x[k] in (run.bounds.low[k], run.bounds.high[k])


@helper(lean=True)
def set_bounds(run: Run, low: Vector, high: Vector, hold_slopes: bool) -> None:
    run.bounds.low, run.bounds.high, run.bounds.hold_slopes = low, high, hold_slopes


@helper(lean=True)
def set_face(run: Run, low: Vector, high: Vector, is_on_face: bool) -> None:
    """Narrow the bounds for a verification, or widen them again."""
    run.bounds.low, run.bounds.high, run.bounds.is_on_face = low, high, is_on_face


@helper(lean=True)
def lasting_bounds(run: Run) -> Bounds:
    """A copy that no face will narrow."""
    bounds = new(run.arena, Bounds)
    assign(bounds, run.bounds)
    return bounds


@linked(lean=True)
def confine(bounds: Bounds, x: Vector) -> bool:
    """Bring a point within the bounds. On a face, only what is held there may be moved; then it
    returns False if the point lies outside."""
    low, high, is_inside = bounds.low, bounds.high, True
    for k in range(len(low)):
        if x[k] < low[k] or x[k] > high[k]:
            is_inside &= not bounds.is_on_face or low[k] == high[k]
            x[k] = low[k] if x[k] < low[k] else high[k]
    return is_inside


@helper(lean=True)
def is_held(bounds: Bounds, x: Vector, k: int, slope: float) -> bool:
    """Whether a bound keeps a variable from going downhill."""
    return (x[k] == bounds.low[k] and slope >= 0.0) or (x[k] == bounds.high[k] and slope <= 0.0)


@linked(lean=True)
def drop_held_slopes(bounds: Bounds, x: Vector, egrad: Vector) -> None:
    for k in range(len(bounds.low)):
        egrad[k] = 0.0 if is_held(bounds, x, k, egrad[k]) else egrad[k]
