"""Bounds in the forms that users give them."""

import math
from typing import Any

import numpy as np

from rgeo._bundle.forms import as_numbers
from rgeo._bundle.manifold import Manifold
from rgeo._bundle.selection import stacks_of
from rgeo._native.layouts import Leaf, leaves, mapped, rebuilt
from rgeo._numerics.annotations import Point


def as_bounds(bounds: Any, manifold: Manifold) -> tuple[Point, Point]:
    """Each side as a point."""
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = [side.item() if side.size == 1 else side for side in (bounds.lb, bounds.ub)]
    if not (isinstance(bounds, tuple | list) or np.ndim(bounds)) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (low, high), each with an entry for every variable")
    form, stacks = manifold._form, stacks_of(manifold)
    return (
        _side(bounds[0], form, stacks, -np.inf, "bounds[0]"),
        _side(bounds[1], form, stacks, np.inf, "bounds[1]"),
    )


def as_minimize_bounds(bounds: Any, manifold: Manifold) -> tuple[Point, Point]:
    """`as_bounds`, which also takes a pair for each entry of x, as SciPy's `minimize` does. A
    number applies to every entry."""
    form, count = manifold._form, sum(math.prod(leaf.shape) for leaf in leaves(manifold._form))
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        sides = [bounds.lb, bounds.ub]
    elif _are_pairs(bounds, count):
        if count == 2 and type(bounds) is tuple and all(map(_is_array, bounds)):
            raise ValueError(
                "bounds could be (low, high) or a pair for each of the two variables; give "
                "scipy.optimize.Bounds(low, high), or a list of pairs"
            )
        lows = [-np.inf if pair[0] is None else pair[0] for pair in bounds]
        sides = [lows, [np.inf if pair[1] is None else pair[1] for pair in bounds]]
        sides = [as_numbers(side, "bounds") for side in sides]
    elif _is_sequence(bounds) and len(bounds) == 2:
        sides = list(bounds)
    else:
        raise ValueError(
            f"bounds must be SciPy's Bounds, (low, high), or a pair for each of the {count} entries"
        )
    return as_bounds([_by_parts(side, form, count) for side in sides], manifold)


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) or _is_array(value)


def _are_pairs(bounds: Any, count: int) -> bool:
    def is_pair(item: Any) -> bool:
        return _is_sequence(item) and len(item) == 2 and not any(map(_is_sequence, item))

    return _is_sequence(bounds) and len(bounds) in (1, count) and all(map(is_pair, bounds))


def _by_parts(side: Any, form: Any, count: int) -> Any:
    """A number, or a vector with one for each entry, in the point's form."""
    if side is None or isinstance(side, tuple | list):
        return side
    if np.size(side) != 1 and np.shape(side) != (count,):
        return side
    entries, start = np.broadcast_to(np.ravel(side), count), 0

    def part(leaf: Leaf) -> Any:
        nonlocal start
        start += math.prod(leaf.shape)
        return entries[start - math.prod(leaf.shape) : start].reshape(leaf.shape)

    return mapped(part, form)


def _is_flat(stacks: Any) -> bool:
    return any(map(_is_flat, stacks)) if type(stacks) is list else stacks.part.is_flat


def _side(given: Any, form: Any, stacks: Any, free: float, name: str) -> Point:
    """A number for a whole tuple goes to its flat parts, if it has any."""
    if isinstance(form, tuple):
        if not isinstance(given, tuple | list) and np.ndim(given) == 0:
            given = [given if _is_flat(part) or not _is_flat(stacks) else None for part in stacks]
        if not isinstance(given, tuple | list) or len(given) != len(form):
            raise ValueError(f"{name} must be a number, or a tuple of {len(form)} parts as x is")
        names = (f"{name}[{k}]" for k in range(len(form)))
        return rebuilt(form, list(map(_side, given, form, stacks, [free] * len(form), names)))
    if isinstance(given, tuple | list):
        given = [free if entry is None else entry for entry in given]
    values = as_numbers(free if given is None else given, name)
    if values.dtype.kind == "c" or (form.dtype.kind == "c" and (values != free).any()):
        raise ValueError(f"{name} must be real, and can limit only real variables")
    try:
        values = np.broadcast_to(values, form.shape)
    except ValueError:
        raise ValueError(f"{name} has shape {values.shape}, but must fit {form.shape}") from None
    return np.full(form.shape, complex(free, free)) if form.dtype.kind == "c" else values.copy()
