"""Recognises a function whose trace cannot change, so that it need not be traced again.

Tracing takes longer than a small solve. But a function may read anything, so one is passed only if
its code names nothing outside itself but numbers, small arrays, a few built-ins and the libraries.
"""

import builtins
import dis
import functools
import sys
from collections.abc import Hashable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_LIBRARIES = {"math", "numpy", "numpy.linalg", "jax", "jax.numpy", "jax.numpy.linalg"}
_LIBRARIES |= {"pytensor.tensor"}
_BUILT_INS = abs, enumerate, float, int, len, list, max, min, range, sum, tuple, zip
# What those libraries have that reads the world.
_OPEN = {"random", "config", "lib", "ctypeslib", "load", "loadtxt", "genfromtxt", "memmap"}
_OPEN |= {"fromfile", "fromregex", "base", "ctypes"}
_REACHING = {"IMPORT_NAME", "STORE_GLOBAL", "STORE_ATTR", "LOAD_NAME"}
_MOST_ENTRIES = 4096  # of an array that counts by its content, of which the key holds a copy


@functools.lru_cache(256)
def _global_names(code: CodeType) -> tuple[str, ...] | None:
    """Those that the code reads, or None if it may reach further."""
    instructions = list(dis.get_instructions(code))
    if any(name in _OPEN or name.startswith("_") for name in code.co_names):
        return None
    if any(step.opname in _REACHING for step in instructions):
        return None
    names = [step.argval for step in instructions if step.opname == "LOAD_GLOBAL"]
    for inner in (_global_names(c) for c in code.co_consts if isinstance(c, CodeType)):
        if inner is None:
            return None
        names += inner
    return tuple(dict.fromkeys(names))


def _constant(value: Any) -> Hashable:
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(value, ModuleType) and value.__name__ in _LIBRARIES:
        return value
    return value if any(value is known for known in _BUILT_INS) else None


def _outside(value: Any) -> Any:
    """The function sees the numbers in what it takes from outside, and may branch on them."""
    is_jax = isinstance(value, getattr(sys.modules.get("jax"), "Array", ()))
    if not (is_jax or type(value) in (np.ndarray, np.float64)):
        return _constant(value)
    if value.size > _MOST_ENTRIES or getattr(value.dtype, "kind", "O") not in "biufc":
        return None
    kind = value.aval if is_jax else (value.dtype, value.shape, value.strides)
    return type(value), kind, np.asarray(value).tobytes()


def _argument(value: Any) -> Hashable:
    """The numbers in floats are no part of a trace. Those in indices are checked by it."""
    if type(value) is np.ndarray:
        return value.shape if value.dtype == np.float64 else None
    return "float" if isinstance(value, float) else _constant(value)


def identity(function: Any, args: tuple[Any, ...]) -> Hashable:
    """All that the trace of `function(x, *args)` depends on but x, or None if that is not known."""
    if type(function) is not FunctionType or function.__kwdefaults__:
        return None
    code, scope = function.__code__, function.__globals__
    names = _global_names(code)
    if names is None:
        return None
    try:
        outside = [cell.cell_contents for cell in function.__closure__ or ()]
        outside += [scope[name] if name in scope else vars(builtins)[name] for name in names]
    except (KeyError, ValueError):  # a name without a value
        return None
    parts = *map(_outside, (*outside, *(function.__defaults__ or ()))), *map(_argument, args)
    return None if None in parts else (code, len(args), *parts)
