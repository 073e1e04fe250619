"""A user's function as the method of `minimize` or `minimize_many`."""

import ctypes
import functools
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

from rgeo._api.preparation import converted, refuse_option
from rgeo._problem.problem import Problem
from rgeo._solver.lifecycle import SETTINGS

_KINDS = {"gtol": float, "max_iter": int, "max_time": float, "history": bool}


def own_solver(method: Callable[..., Any], given: Mapping[str, Any]) -> Callable[..., Any]:
    """The method with its options, as a function of a problem and a start. Options that it has no
    parameter for, and that every solver has, go with the problem to the runs that it starts."""
    name = getattr(method, "__name__", type(method).__name__)
    signature = inspect.signature(getattr(method, "py_func", method))
    try:
        taken = signature.bind_partial(None, None).arguments
    except TypeError:
        raise TypeError(
            f"method must be a name, or take (problem, x0); {name} takes {signature}"
        ) from None
    free = [p for p in signature.parameters.values() if p.name not in taken]
    known = [p.name for p in free if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    takes_any = any(p.kind is p.VAR_KEYWORD for p in free)
    options, settings = {}, [math.nan] * len(SETTINGS)
    for key, value in given.items():
        value = converted(key, value, _KINDS[key]) if key in _KINDS else value
        if key in known or (takes_any and key not in _KINDS):
            options[key] = value
        elif key not in _KINDS:
            refuse_option(name, key, [*known, *(k for k in SETTINGS if k not in known)])
        elif math.isnan(value):
            raise ValueError(f"{key} must be zero or more, not nan")
        else:
            settings[SETTINGS.index(key)] = value
    return functools.partial(_solve, method, name, options, settings)


def _solve(
    method: Any,
    name: str,
    options: dict[str, Any],
    settings: list[float],
    problem: Problem,
    x0: Any,
) -> Any:
    problem._leave_settings((ctypes.c_double * len(settings))(*settings))
    result = method(problem, x0, **options)
    if not hasattr(result, "status"):
        raise TypeError(f"method {name} must return run.result(), not {type(result).__name__}")
    return result
