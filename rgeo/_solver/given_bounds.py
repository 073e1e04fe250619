"""Bounds as they are given to a solver, and the refusal of bad ones."""

from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError

from rgeo._bundle.manifold_methods import flatten
from rgeo._bundle.selection import entry_at
from rgeo._native.bridge import in_python, python_object
from rgeo._native.jit import generic, linked
from rgeo._native.layouts import doubles_at
from rgeo._native.memory import address_of, array_at, empty
from rgeo._numerics.annotations import Vector
from rgeo._run.bounds import list_flat_variables, set_bounds
from rgeo._run.state import Run, vector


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
    """Both sides as solvers take them, or empty."""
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


def _refuse(owner: int, position: int, is_curved: int, is_solve: int, *vectors: int) -> None:
    low, x, high = (float(doubles_at(address + 8 * position, 1)[0]) for address in vectors)
    entry = entry_at(python_object(owner), position)
    if is_curved:
        raise ValueError(f"bounds limit x{entry}, but only Euclidean variables can have them")
    if not (low <= high and low < np.inf and high > -np.inf):
        raise ValueError(f"the bounds on x{entry} leave no room: low is {low} and high is {high}")
    raise ValueError(
        f"{'x0' if is_solve else 'x'}{entry} is {x}, outside its bounds {low} and {high}"
    )


_refuse_in_python = in_python(_refuse)


@linked(lean=True)
def refuse_bound(run: Run, k: int, is_curved: bool, low: Vector, high: Vector) -> None:
    places = address_of(low), address_of(run.here.x), address_of(high)
    is_solve = int(run.request.is_solve)
    _refuse_in_python(run.space.owner, k, int(is_curved), is_solve, places[0], places[1], places[2])


@linked
def bound_fit(run: Run, given_low: Vector, given_high: Vector) -> None:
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
        set_bounds(run, low, high, True)
