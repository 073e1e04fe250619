"""Bounds in the forms that users give them."""

from typing import Any

import numpy as np

from rgeo._bundle.forms import as_numbers
from rgeo._bundle.manifold import Manifold
from rgeo._bundle.selection import stacks_of
from rgeo._native.layouts import rebuilt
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
