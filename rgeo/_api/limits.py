"""Bounds in the forms that users give them."""

from collections.abc import Iterable, Mapping, Set
from types import SimpleNamespace
from typing import Any

import numpy as np

from rgeo._bundle.forms import as_numbers
from rgeo._bundle.manifold import Manifold
from rgeo._bundle.selection import stacks_of
from rgeo._native.layouts import entry_count, rebuilt, split_like
from rgeo._numerics.annotations import Point


def as_bounds(bounds: Any, manifold: Manifold) -> tuple[Point, Point]:
    """Each side as a point."""
    if _has_sides(bounds):
        bounds = [side.item() if side.size == 1 else side for side in (bounds.lb, bounds.ub)]
    bounds = _listed(bounds)
    if not _is_sequence(bounds) or len(bounds) != 2:
        raise TypeError("bounds must be a pair (low, high), each with an entry for every variable")
    form, stacks = manifold._form, stacks_of(manifold)
    return (
        _side(bounds[0], form, stacks, -np.inf, "bounds[0]"),
        _side(bounds[1], form, stacks, np.inf, "bounds[1]"),
    )


def as_minimize_bounds(bounds: Any, manifold: Manifold) -> tuple[Point, Point]:
    """`as_bounds`, which also takes a pair for each entry of x, as SciPy's `minimize` does. A
    number applies to every entry."""
    form, count, bounds = manifold._form, entry_count(manifold._form), _listed(bounds)
    if _are_pairs(bounds, count) and not (len(bounds) == 2 and _are_sides(bounds)):
        bounds = as_entry_bounds(bounds)
    if _has_sides(bounds):
        sides = [bounds.lb, bounds.ub]
    elif _is_sequence(bounds) and len(bounds) == 2:
        sides = list(bounds)
    else:
        raise ValueError(
            f"bounds must be SciPy's Bounds, (low, high), or a pair for each of the {count} entries"
        )
    return as_bounds([_by_parts(side, form, count) for side in sides], manifold)


def as_entry_bounds(bounds: Any) -> Any:
    """What SciPy's `minimize` takes, as something with the `lb` and `ub` of its `Bounds`."""
    if _has_sides(bounds):
        return bounds
    pairs = _listed(bounds)
    if not (_is_sequence(pairs) and all(map(_is_pair, pairs))):
        raise ValueError("bounds must be SciPy's Bounds, or a pair for each entry")
    lows = [-np.inf if pair[0] is None else pair[0] for pair in pairs]
    highs = [np.inf if pair[1] is None else pair[1] for pair in pairs]
    return SimpleNamespace(lb=as_numbers(lows, "bounds"), ub=as_numbers(highs, "bounds"))


def _are_sides(bounds: Any) -> bool:
    """Whether two pairs, for two variables, are `(low, high)`. Raises if they may as well be.

    Pairs come as tuples, or as rows of a list or an array. Sides come as lists or arrays. But pairs
    that fix a variable look like sides, each of which often has equal numbers."""
    pairs, sides = as_entry_bounds(bounds), as_entry_bounds(list(zip(*bounds)))
    fixed, are_tuples = np.sum(pairs.lb == pairs.ub), all(type(p) is tuple for p in bounds)
    are_rows = _is_array(bounds) or (type(bounds) is list and not any(map(_is_array, bounds)))
    if (are_tuples or are_rows) and fixed <= (are_tuples and are_rows):
        return False
    is_same = np.array_equal([pairs.lb, pairs.ub], [sides.lb, sides.ub])
    if is_same or not (sides.lb <= sides.ub).all() or (sides.lb == sides.ub).all():
        return False
    if not (pairs.lb <= pairs.ub).all():
        return True
    as_pairs, as_sides = (
        " and ".join(f"{b.lb[k]:g} <= x[{k}] <= {b.ub[k]:g}" for k in range(2))
        for b in (pairs, sides)
    )
    raise ValueError(
        f"bounds could be (low, high), for {as_sides}, or a pair for each variable, for "
        f"{as_pairs}; give scipy.optimize.Bounds(low, high)"
    )


def _has_sides(bounds: Any) -> bool:
    return hasattr(bounds, "lb") and hasattr(bounds, "ub")


def _listed(bounds: Any) -> Any:
    """Any other iterable, such as a `zip` or a table, as a list or an array."""
    if _is_sequence(bounds) or isinstance(bounds, str | Mapping | Set):
        return bounds
    if hasattr(bounds, "__array__"):
        return np.asanyarray(bounds)
    return list(bounds) if isinstance(bounds, Iterable) else bounds


def _is_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0


def _is_sequence(value: Any) -> bool:
    return isinstance(value, tuple | list) or _is_array(value)


def _is_pair(item: Any) -> bool:
    return _is_sequence(item) and len(item) == 2 and not any(map(_is_sequence, item))


def _are_pairs(bounds: Any, count: int) -> bool:
    return _is_sequence(bounds) and len(bounds) in (1, count) and all(map(_is_pair, bounds))


def _by_parts(side: Any, form: Any, count: int) -> Any:
    """A number, or a vector with one for each entry, in the point's form."""
    if side is None or isinstance(side, tuple | list):
        return side
    if np.size(side) != 1 and np.shape(side) != (count,):
        return side
    return split_like(np.broadcast_to(_real(side, "bounds").ravel(), count), form)


def _real(side: Any, name: str) -> Any:
    values = as_numbers(side, name)
    if values.dtype.kind == "c":
        raise ValueError(f"{name} must be real")
    return values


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
    values = _real(free if given is None else given, name)
    if form.dtype.kind == "c" and (values != free).any():
        raise ValueError(f"{name} can limit only real variables")
    try:
        values = np.broadcast_to(values, form.shape)
    except ValueError:
        raise ValueError(f"{name} has shape {values.shape}, but must fit {form.shape}") from None
    return np.full(form.shape, complex(free, free)) if form.dtype.kind == "c" else values.copy()
