"""Binding jitted functions once more, to other data of the same types.

A loop of small solves would spend most of its time in checks whose outcome is known. Neither the
functions nor the data are kept alive here.
"""

import ctypes
import weakref
from collections.abc import Mapping
from typing import Any

import numpy as np

from rgeo._bundle.manifold import Manifold
from rgeo._native.adapter import Bundle
from rgeo._native.handles import BUNDLE_BYTES, is_jitted
from rgeo._native.memory import in_ctypes
from rgeo._problem.problem import Problem

_MOST_RECIPES = 256
_recipes: dict[Any, tuple[Any, ...]] = {}
_Record = in_ctypes(Bundle)


class _Rebound:
    """All that a solver needs of a `Problem`."""

    def __init__(self, recipe: Any, manifold: Manifold, functions: Any, args: Any) -> None:
        self._numba_type_, table, hold = recipe
        self._manifold, self._functions, self._held = manifold, functions, hold and hold(args)
        self._record = record = _Record(id(self), 0, table.address, manifold._layout.address)
        record.args = self._held.data + BUNDLE_BYTES if hold else 0
        record.count, record.space = 1, manifold._address
        self._address = ctypes.addressof(record)


def _key(manifold: Any, functions: Mapping[str, Any], args: Any, autodiff: Any) -> Any:
    """What decides a binding, or None if that is not so plain."""
    if type(manifold) is not Manifold or type(args) is not tuple:
        return None
    key: list[Any] = [id(manifold._numba_type_), manifold._offered, autodiff]  # types last
    for name, function in functions.items():
        if function is not None:
            if not is_jitted(function):
                return None
            key += name, weakref.ref(function)
    for arg in args:
        if type(arg) is np.ndarray:
            key += arg.dtype, arg.ndim, arg.flags.num
        elif type(arg) is float or (type(arg) is int and abs(arg) < 2**63):
            key.append(type(arg).__name__)
        else:
            return None
    return tuple(key)


def rebound(manifold: Manifold, functions: Mapping[str, Any], args: Any, autodiff: Any) -> Any:
    """A problem for a solver, if one of its kind has been noted."""
    recipe = _recipes.get(_key(manifold, functions, args, autodiff))
    return recipe and _Rebound(recipe, manifold, functions, args)


def note(problem: Problem, functions: Mapping[str, Any], args: Any, autodiff: Any) -> None:
    """Remember how a problem was bound, if it took its arguments just as they were given."""
    key = not problem._is_derivable and _key(problem.manifold, functions, args, autodiff)
    binding = problem._binding
    taken = binding.native_args
    if key and len(taken) == len(args) and all(a is b for a, b in zip(taken, args, strict=True)):
        if len(_recipes) >= _MOST_RECIPES:
            _recipes.clear()
        _recipes[key] = problem._numba_type_, binding.table, binding.hold
