"""The functions that can be traced, by their public names, so that none need be imported.

A rule takes the arguments of its function, as far as it supports them, after that function has
accepted them. It returns stand-ins, or their `Pair`s, in any shape that has the result's entries.
"""

import functools
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

Rule = Callable[..., Any]
_Function = TypeVar("_Function", bound=Rule)
RULES: dict[str, Rule] = {}
_BY_LAST_NAME: dict[str, list[str]] = {}


class Unsupported(Exception):
    """Raised by a rule, for arguments that it has no derivative for."""


def add_rule(name: str, function: Rule) -> None:
    RULES[name] = function
    _BY_LAST_NAME.setdefault(name.rpartition(".")[2], []).append(name)


def rule(*names: str) -> Callable[[_Function], _Function]:
    """Names are such as "numpy.linalg.inv" and "numpy.add.reduce"."""

    def decorate(function: _Function) -> _Function:
        for name in names:
            add_rule(name, function)
        return function

    return decorate


def _named(name: str) -> Any:
    """What has this name, if it has been imported."""
    home, _, last = name.rpartition(".")
    if name in sys.modules or not home:
        return sys.modules.get(name)
    owner = _named(home)
    if isinstance(owner, ModuleType):  # whose `__getattr__` may import
        return vars(owner).get(last)
    return getattr(owner, last, None)


@functools.lru_cache(1024)
def name_of(function: Any) -> str:
    """The name of a function's rule, or else one by which its user would know it."""
    last = getattr(function, "__name__", type(function).__name__)
    for name in _BY_LAST_NAME.get(last, ()):
        if _named(name) == function:
            return name
    owner = getattr(function, "__self__", None)
    if isinstance(owner, np.ufunc):
        return f"{name_of(owner)}.{last}"
    if isinstance(function, np.ufunc):
        return f"{'numpy' if getattr(np, last, None) is function else 'scipy.special'}.{last}"
    home = str(getattr(function, "__module__", "")).partition("._")[0]
    return f"{home}.{last}"
