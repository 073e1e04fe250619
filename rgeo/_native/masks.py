"""The refusal of masked entries, which NumPy's conversions and compiled code would take as data.

No compiled code depends on this module.
"""

from typing import Any

import numpy as np

_HOLDERS = np.ma.MaskedArray, tuple, list, dict


def unmasked(value: Any, name: str | None) -> Any:
    """The value with each masked array as a plain one, inside tuples, lists and dicts too.
    Given a name for it, this raises if any entry is masked."""
    if not isinstance(value, _HOLDERS):
        return value
    if isinstance(value, np.ma.MaskedArray):
        if name and (count := np.count_nonzero(np.ma.getmask(value))):
            raise ValueError(
                f"{name} has masked entries ({count} of {value.size}), which would be read as "
                "data; leave them out or fill them, as with .compressed() or .filled()"
            )
        return value.data
    parts = value.values() if isinstance(value, dict) else value
    if not any(issubclass(kind, _HOLDERS) for kind in set(map(type, parts))):
        return value
    keys = value if isinstance(value, dict) else range(len(value))
    plain = [unmasked(value[key], name and f"{name}[{key!r}]") for key in keys]
    if all(new is old for new, old in zip(plain, parts, strict=True)):
        return value
    if isinstance(value, dict):
        return dict(zip(value, plain, strict=True))
    return getattr(value, "_make", type(value))(plain)


def refuse_masks(values: tuple[Any, ...], names: str) -> None:
    """For the arguments of a compiled function, whose names are separated by spaces."""
    for value, name in zip(values, names.split(), strict=True):
        unmasked(value, name)
