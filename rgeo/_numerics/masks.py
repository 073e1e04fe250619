"""The refusal of masked entries, which NumPy's conversions and compiled code would take as data.

No compiled code depends on this module.
"""

from typing import Any

import numpy as np

from rgeo._native.jit import Dispatcher

_HOLDERS = np.ma.MaskedArray, tuple, list, dict


def unmasked(value: Any, name: str) -> Any:
    """The value with each masked array as a plain one, inside tuples, lists and dicts too.
    Raises if any entry is masked."""
    if not isinstance(value, _HOLDERS):
        return value
    if isinstance(value, np.ma.MaskedArray):
        if count := np.count_nonzero(np.ma.getmask(value)):
            raise ValueError(
                f"{name} has masked entries ({count} of {value.size}), which would be read as "
                "data; leave them out or fill them, as with .compressed() or .filled()"
            )
        return value.data
    parts = value.values() if isinstance(value, dict) else value
    if not any(issubclass(kind, _HOLDERS) for kind in set(map(type, parts))):
        return value
    keys = value if isinstance(value, dict) else range(len(value))
    plain = [unmasked(value[key], f"{name}[{key!r}]") for key in keys]
    if all(new is old for new, old in zip(plain, parts, strict=True)):
        return value
    if isinstance(value, dict):
        return dict(zip(value, plain, strict=True))
    return getattr(value, "_make", type(value))(plain)


class _Unmasking(Dispatcher):
    def __call__(self, *args: Any, **keywords: Any) -> Any:
        names = self.py_func.__code__.co_varnames
        plain = *map(unmasked, args, names), *args[len(names) :]
        return super().__call__(*plain, **{n: unmasked(v, n) for n, v in keywords.items()})


def unmasking(function: Any) -> Any:
    """Makes a `public` function pass its arguments through `unmasked` when Python calls it.
    Numba would take a masked array for a plain one of a type that it has met before."""
    function.__class__ = type("Unmasking", (_Unmasking, type(function)), {})
    return function
