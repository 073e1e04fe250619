"""What a trace read from outside its function, and whether that is still so."""

import enum
from collections.abc import Callable
from types import BuiltinFunctionType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from rgeo._native.jit import is_own

MISSING = object()  # the value of a name that has none
# What cannot change, and is known by its text.
VALUES = (bool, int, float, complex, str, bytes, range, slice, type(None), type(...))
VALUES += (np.number, np.bool_, np.dtype, enum.Enum)  # type: ignore[assignment]


class Read(NamedTuple):
    """`getter(an earlier read's value, key)` gave a value with this signature. Read 0 is that of
    the function and its arguments."""

    parent: int
    getter: Callable[[Any, Any], Any]
    key: Any
    signature: Any  # or the place of an earlier read that gave the very same object
    slot: int  # among the graph's data, or -1


def package_of(thing: Any) -> str:
    name = thing.__name__ if isinstance(thing, ModuleType) else getattr(thing, "__module__", None)
    return str(name).partition(".")[0]


def signature_of(value: Any, is_datum: bool) -> Any:
    """All that a trace takes from a value, apart from further reads."""
    kind = type(value)
    if kind is np.ndarray:
        return value.dtype, value.shape, value.strides, value.flags.aligned
    if kind is FunctionType:
        return value.__code__, len(value.__defaults__ or ()), tuple(value.__kwdefaults__ or ())
    if is_datum or kind is Namespace:
        return (kind,)
    if kind is ModuleType or value is MISSING:
        return (value,)
    if isinstance(value, VALUES):
        return kind, repr(value)
    if isinstance(value, tuple | list):
        return kind, len(value)
    if kind is dict:
        return kind, *map(repr, value)
    is_named = isinstance(value, type | np.ufunc | BuiltinFunctionType) or is_own(value)
    return (value if is_named or package_of(kind) == "numpy" else kind,)


def replayed(reads: list[Read], roots: tuple[Any, ...], data: list[Any]) -> bool:
    """Whether the reads still give the same. If so, their arrays are now in `data`."""
    values = [roots]
    try:
        for parent, getter, key, signature, slot in reads:
            value = getter(values[parent], key)
            values.append(value)
            if type(signature) is int:
                if value is not values[signature]:
                    return False
            elif signature_of(value, slot >= 0) != signature:
                return False
            elif slot >= 0:
                data[slot] = np.asarray(value)
    except Exception:  # such as an attribute that is gone
        return False
    return True


class Namespace:
    """A module's globals, which unlike a dict are not read whole."""

    __slots__ = ("get",)

    def __init__(self, function: FunctionType, key: None = None) -> None:
        self.get = function.__globals__.get


# Getters, beside `Namespace`, `getattr` and `getitem`.


def in_globals(scope: Namespace, name: str) -> Any:
    return scope.get(name, MISSING)


def in_cell(function: Any, place: int) -> Any:
    try:
        return function.__closure__[place].cell_contents
    except ValueError:
        return MISSING


def in_defaults(function: Any, key: Any) -> Any:
    return (function.__defaults__ if isinstance(key, int) else function.__kwdefaults__)[key]


def in_property(target: Any, name: str) -> Any:
    return getattr(type(target), name).fget


def in_superclass(target: Any, key: tuple[type, str]) -> Any:
    return getattr(super(key[0], target), key[1])
