"""Options as a `solve` is given them, in compiled code."""

from typing import Any

import numpy as np
from numba import types

from rgeo._native.jit import generic, linked
from rgeo._numerics.arguments import fail


@generic
def given_or(value: Any, default: Any) -> Any:
    """An optional number, as a float."""
    if isinstance(value, types.NoneType):
        return lambda value, default: float(default)
    return lambda value, default: float(default) if value is None else float(value + 0)


@linked
def count_or(name: str, value: float, default: int) -> int:
    """A count that the user gave, checked. Infinity stands for none."""
    if value == np.inf:
        return default
    if not (value >= 1.0 and value == np.floor(value)):
        fail("{} must be a whole number from 1 up, not {:g}", (name, value))
    return int(min(value, 1e18))
