"""Checks for the manifolds whose points have any shape, or one fixed type of number."""

from typing import Any

import numpy as np
from numba import types

from rgeo._bundle.options import size
from rgeo._native.jit import generic, helper
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import fail, new_point, point_check, shaped
from rgeo._numerics.vectors import fill_gaussian

any_array = point_check(None)


@helper(lean=True)
def has_entries(shape: tuple[int, ...]) -> bool:
    return len(shape) > 0 and 0 not in shape


nonempty_array = point_check(None, has_entries, "have at least one entry")
any_vector = point_check(1, has_entries, "have at least one entry")


@helper
def real_vector(x: Array, out: Any = None) -> Array:
    """The point x, checked to be a real vector and cleaned."""
    x = any_vector(x, out)
    return shaped(x, x.shape, np.float64, "x", out)


def checked_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    """A shape that the user gave as an integer or a tuple."""
    given = shape if isinstance(shape, tuple | list) else (shape,)
    return tuple(size("each size in shape", n) for n in given)


@generic
def _as_tuple(shape: Any) -> Any:
    return (lambda shape: (shape,)) if isinstance(shape, types.Integer) else lambda shape: shape


@helper
def gaussian(rng: np.random.Generator, shape: Any, dtype: Any, out: Any) -> Array:
    """Standard normal numbers, for a shape and a dtype that come straight from the user."""
    sizes = _as_tuple(shape)
    if min(sizes) < 1:
        fail("each size must be at least 1, not {}", (sizes,))
    x = new_point(sizes, dtype, out)
    fill_gaussian(rng, x)
    return x


@helper
def check_size(n: int) -> None:
    if n < 1:
        fail("n must be at least 1, not {}", (n,))
