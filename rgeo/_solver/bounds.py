"""Bounds on the numbers of a point that belong to flat manifolds."""

from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError

from rgeo._bundle.manifold_methods import flatten
from rgeo._bundle.selection import entry_at
from rgeo._bundle.space import block
from rgeo._native.bridge import in_python, python_object
from rgeo._native.jit import generic, helper, linked
from rgeo._native.layouts import doubles_at
from rgeo._native.memory import address_of, array_at, empty
from rgeo._numerics.annotations import Vector
from rgeo._numerics.counting import ints
from rgeo._numerics.vectors import fill
from rgeo._solver.run import Run, vector


@generic
def _flat_side(problem: Any, side: Any, name: Any) -> Any:
    def number(problem: Any, side: float, name: str) -> Vector:
        flat = empty((1,), np.float64)
        flat[0] = side
        return flat

    is_number = isinstance(side, types.Float | types.Integer)
    return number if is_number else lambda problem, side, name: flatten(problem, side, name)


@generic
def flat_bounds(problem: Any, bounds: Any) -> Any:
    """Both sides as `set_bounds` takes them, or empty."""
    if isinstance(bounds, types.NoneType):
        return lambda problem, bounds: (
            array_at(0, (0,), np.float64),
            array_at(0, (0,), np.float64),
        )
    if not (isinstance(bounds, types.BaseTuple) and len(bounds) == 2):
        raise TypingError(f"bounds must be a tuple (low, high), not {bounds}")
    return lambda problem, bounds: (
        _flat_side(problem, bounds[0], "bounds[0]"),
        _flat_side(problem, bounds[1], "bounds[1]"),
    )


def _refuse(owner: int, position: int, is_curved: int, *vectors: int) -> None:
    low, x, high = (float(doubles_at(address + 8 * position, 1)[0]) for address in vectors)
    entry = entry_at(python_object(owner), position)
    if is_curved:
        raise ValueError(f"bounds limit x{entry}, but only Euclidean variables can have them")
    if not (low <= high and low < np.inf and high > -np.inf):
        raise ValueError(f"the bounds on x{entry} leave no room: low is {low} and high is {high}")
    raise ValueError(f"x0{entry} is {x}, outside its bounds {low} and {high}")


_refuse_in_python = in_python(_refuse)


@linked
def list_flat_variables(run: Run) -> Vector:
    """1 for each number of a point that belongs to a flat manifold, and 0 for the others."""
    space, are_flat = run.space, vector(run)
    anatomy, word, start = ints(space.anatomy), 0, 0
    for index in range(space.block_count):
        end = start
        for array in range(anatomy[word + 1]):
            end += block(space, index).count * anatomy[word + 2 + array]
        fill(are_flat[start:end], float(anatomy[word]))
        word, start = word + 2 + anatomy[word + 1], end
    return are_flat


@linked(lean=True)
def refuse_bound(run: Run, k: int, is_curved: bool, low: Vector, high: Vector) -> None:
    places = address_of(low), address_of(run.here.x), address_of(high)
    _refuse_in_python(run.space.owner, k, int(is_curved), places[0], places[1], places[2])


@linked
def set_bounds(run: Run, given_low: Vector, given_high: Vector) -> None:
    """Each side is a flat point, or one number for all the flat variables."""
    x, low, high, are_flat = run.here.x, vector(run), vector(run), list_flat_variables(run)
    is_bounded = False
    for k in range(len(x)):
        is_flat = are_flat[k] > 0.0
        is_free = not is_flat and run.space.block_count > 1
        low[k] = given_low[k] if len(given_low) > 1 else -np.inf if is_free else given_low[0]
        high[k] = given_high[k] if len(given_high) > 1 else np.inf if is_free else given_high[0]
        limits = not (low[k] == -np.inf and high[k] == np.inf)
        if limits and not (is_flat and low[k] <= x[k] <= high[k]):
            refuse_bound(run, k, not is_flat, low, high)
        is_bounded |= limits
    if is_bounded:
        run.low, run.high = low, high


@linked(lean=True)
def confine(run: Run, x: Vector) -> bool:
    """Bring a point within the bounds. On a face, only what is held there may be moved; then it
    returns False if the point lies outside."""
    low, high, is_inside = run.low, run.high, True
    for k in range(len(low)):
        if x[k] < low[k] or x[k] > high[k]:
            is_inside &= not run.is_on_face or low[k] == high[k]
            x[k] = low[k] if x[k] < low[k] else high[k]
    return is_inside


@helper(lean=True)
def is_held(run: Run, x: Vector, k: int, slope: float) -> bool:
    """Whether a bound keeps a variable from going downhill."""
    return (x[k] == run.low[k] and slope >= 0.0) or (x[k] == run.high[k] and slope <= 0.0)


@linked(lean=True)
def drop_held_slopes(run: Run, x: Vector, egrad: Vector) -> None:
    for k in range(len(run.low)):
        egrad[k] = 0.0 if is_held(run, x, k, egrad[k]) else egrad[k]
