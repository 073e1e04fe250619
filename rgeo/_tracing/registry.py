"""The functions that can be traced, by their public names, so that none need be imported.

A rule takes the arguments of its function, as far as it supports them, after that function has
accepted them. It returns stand-ins, or their `Pair`s, in any shape that has the result's entries.
Its positional parameters are its function's first ones, in the same order.
"""

import functools
import inspect
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

Rule = Callable[..., Any]
_Function = TypeVar("_Function", bound=Rule)
RULES: dict[str, Rule] = {}
# Rules for functions that have none of their own. Each may raise `Unsupported`.
FALLBACKS: list[Callable[[Any, Any, Any], Any]] = []
IN_PLACE = set[str]()  # rules that do their function's work, by assignments
MOVES = set[str]()  # rules of functions that round nothing
_BY_LAST_NAME: dict[str, list[str]] = {}


class Unsupported(Exception):
    """Raised by a rule, for arguments that it has no derivative for."""


def words(text: str) -> list[str]:
    """A list of names, written compactly."""
    return text.split()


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


def ignoring(function: Rule, *hints: str) -> Rule:
    """The rule, for a function with these further options, which change nothing."""

    @functools.wraps(function)
    def without_hints(*args: Any, **options: Any) -> Any:
        return function(*args, **{k: v for k, v in options.items() if k not in hints})

    return without_hints


def by_rule(function: Any, name: str, args: Any, keywords: Any) -> Any:
    if name in RULES:
        return RULES[name](*args, **keywords)
    for fallback in FALLBACKS:
        if (result := fallback(function, args, keywords)) is not None:
            return result
    raise Unsupported


def named(name: str) -> Any:
    """What has this name, if it has been imported."""
    home, _, last = name.rpartition(".")
    if name in sys.modules or not home:
        return sys.modules.get(name)
    owner = named(home)
    if isinstance(owner, ModuleType):  # whose `__getattr__` may import
        return vars(owner).get(last)
    return getattr(owner, last, None)


@functools.lru_cache(1024)
def name_of(function: Any) -> str:
    """The name of a function's rule, or else one by which its user would know it."""
    last = getattr(function, "__name__", type(function).__name__)
    last = last.removesuffix("_gen")  # the class of SciPy's distribution `norm` is `norm_gen`
    for name in _BY_LAST_NAME.get(last, ()):
        if named(name) == function:
            return name
    owner = getattr(function, "__self__", None)
    if isinstance(owner, np.ufunc) or hasattr(owner, "rvs"):  # or one of SciPy's distributions
        return f"{name_of(owner)}.{last}"
    if isinstance(function, np.ufunc):
        return f"{'numpy' if getattr(np, last, None) is function else 'scipy.special'}.{last}"
    home = str(getattr(function, "__module__", "")).partition("._")[0]
    return f"{home}.{last}"


@functools.lru_cache(1024)
def place_of_out(function: Any) -> int | None:
    """Among a function's positional parameters, that of the array for its result."""
    if isinstance(function, np.ufunc):
        return function.nin
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return None
    has_one = "out" in parameters and parameters["out"].kind != inspect.Parameter.KEYWORD_ONLY
    return list(parameters).index("out") if has_one else None
