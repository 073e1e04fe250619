"""What a Python caller is told when its arguments do not compile, in place of Numba's report.

No compiled code depends on this module.
"""

import collections.abc
import contextlib
import inspect
import numbers
import re
import typing
from collections.abc import Callable, Mapping
from types import UnionType
from typing import Any

import numpy as np
from numba import typeof
from numba.core import errors
from numba.core.registry import CPUDispatcher

_NUMBER = numbers.Real | np.bool_
# For each annotation: what is sure to be no mistake, and how to ask for it.
_WANTED: dict[Any, tuple[Any, str]] = {
    np.ndarray: (np.ndarray, "a NumPy array"),
    float: (_NUMBER, "a real number"),
    int: (numbers.Integral, "an integer"),
    bool: (_NUMBER, "True or False"),
    str: (str, "a string"),
    tuple: (tuple, "a tuple"),
    collections.abc.Callable: (CPUDispatcher, "a jitted function"),
}
NOT_SCIPYS_HESS = "For SciPy's hess, give the product of that matrix with u as ehess(x, u)"
_USERS_FAULT = re.compile(r"(\w+ failed to compile for .*)", re.DOTALL)
_VERDICT = re.compile(r"^ *(?:\w+Error: )?(\w+(?: \w+){0,3} must .*)", re.MULTILINE)
_COLOURS = re.compile(r"\x1b\[\d+m")


def generator(rng: Any) -> np.random.Generator:
    """A generator, from one or from a seed."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise TypeError(f"rng must be a numpy.random.Generator or a seed: {error}") from error


def _described(value: Any) -> str:
    if isinstance(value, np.ndarray):
        return f"an array of {value.dtype} with shape {value.shape}"
    if inspect.isfunction(value):
        return "a function that is not jitted"
    if isinstance(value, tuple):
        return f"({', '.join(map(_described, value))})"
    return repr(value) if value is None or np.isscalar(value) else f"a {type(value).__name__}"


def _fault(value: Any, parameter: inspect.Parameter) -> str | None:
    annotation = parameter.annotation
    is_union = typing.get_origin(annotation) in (UnionType, typing.Union)
    options = typing.get_args(annotation) if is_union else (annotation,)
    if value is parameter.default or (value is None and type(None) in options):
        return None
    kind = options[0]
    while typing.get_origin(kind) is not None:
        kind = kind.__origin__
    if kind in _WANTED and not isinstance(value, _WANTED[kind][0]):
        return f"must be {_WANTED[kind][1]}, not {_described(value)}"
    try:
        typeof(value)
    except (ValueError, TypeError, errors.NumbaError):
        return f"is {_described(value)}, which compiled code cannot take"
    if parameter.name == "manifold" and not hasattr(value, "typical_distance"):
        return f"must be a Manifold, not {_described(value)}"
    if kind is not str and (value is None or isinstance(value, str)):
        return f"cannot be {value!r}"
    return None


def verdict(error: Exception) -> str | None:
    """What rgeo's own code had to say, if that is somewhere in Numba's report."""
    report = _COLOURS.sub("", str(error))
    found = _USERS_FAULT.search(report) or _VERDICT.search(report)
    return found[1] if found else None


def explained(
    function: Callable[..., Any], given: Mapping[str, Any], error: Exception
) -> str | None:
    """Which of the arguments, given by name, the function could not be compiled for, and why.
    None if the error speaks for itself, or nothing points to the arguments."""
    parameters = inspect.signature(function).parameters
    for name, value in given.items():
        if fault := _fault(value, parameters[name]):
            return f"{name} {fault}"
    if not isinstance(error, errors.TypingError):
        return None
    chosen = (n for n, value in given.items() if value is not parameters[n].default)
    listed = "; ".join(f"{name} is {_described(given[name])}" for name in chosen)
    return verdict(error) or f"{function.__name__} cannot take these arguments: {listed}"


def require_parameters(name: str, function: Any, inputs: int, extra: int, parts: bool) -> None:
    """Raise if a user's function cannot take so many inputs and `extra` arguments. With `parts`,
    points are tuples."""
    try:
        signature = inspect.signature(getattr(function, "py_func", function), follow_wrapped=False)
    except (TypeError, ValueError):  # a built-in that does not say
        return
    with contextlib.suppress(TypeError):
        signature.bind(*range(inputs + extra), out=None)
        return
    try:
        signature.bind(*range(inputs + extra))
    except TypeError as error:
        call = ", ".join([*["x", "u"][:inputs], *["*args"] * (extra > 0)])
        message = f"{name} is called as {name}({call})" + f" with {extra} in args" * (extra > 0)
        message += f", but it takes ({', '.join(signature.parameters)})"
        if "missing" in str(error) and parts:
            message += ". A point is one tuple, not an argument for each part as in Pymanopt"
            message += ": begin with `u, v = x`"
        elif "missing" in str(error):
            message += ". Pass its data in args"
        elif name == "hess":
            message += f". {NOT_SCIPYS_HESS}"
        raise TypeError(message) from None
