"""The `args` of a user's functions, in the forms that SciPy and Dask give them.

No compiled code depends on this module.
"""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from rgeo._native.containers import substituted


def with_futures(value: Any, change: Callable[[Any], Any]) -> Any:
    """The value with `change(future)` in the place of each of Dask's futures."""
    kind = getattr(sys.modules.get("distributed"), "Future", None)  # or nobody has made one
    return substituted(value, kind, lambda future, _: change(future), "") if kind else value


def resolved(value: Any) -> Any:
    return with_futures(value, lambda future: future.result())


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(getattr(function, "py_func", function)).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def as_args(args: Any, function: Any, inputs: int = 1, prefers_items: bool = False) -> Any:
    """A tuple of what the function is to get after its inputs. Any other sequence is one argument,
    as in SciPy's `minimize`, unless the function can only take its items. With `prefers_items`, a
    list is spread if that fits, as in `least_squares`."""
    if type(args) is tuple:
        return args
    is_sequence = isinstance(args, tuple | list) or (
        isinstance(args, np.ndarray) and args.ndim == 1
    )
    if is_sequence and _takes(function, inputs + len(args)):
        is_preferred = prefers_items and isinstance(args, list)
        if is_preferred or not _takes(function, inputs + 1):
            return tuple(args)
    return (args,)
