"""The refusal of masked entries, which NumPy's conversions and compiled code would take as data.

No compiled code depends on this module.
"""

from typing import Any

import numpy as np

from rgeo._native.containers import substituted


def _data(array: Any, name: str) -> Any:
    if count := np.count_nonzero(np.ma.getmask(array)):
        raise ValueError(
            f"{name} has masked entries ({count} of {array.size}), which would be read as "
            "data; leave them out or fill them, as with .compressed() or .filled()"
        )
    return array.data


def unmasked(value: Any, name: str) -> Any:
    """The value with each masked array as a plain one. Raises if any entry is masked."""
    return substituted(value, np.ma.MaskedArray, _data, name)


def masks_ignored(value: Any) -> Any:
    """The same without a look at the masks, for finding types."""
    return substituted(value, np.ma.MaskedArray, lambda array, _: array.data, "")


def refuse_masks(values: tuple[Any, ...], names: str) -> None:
    """For the arguments of a compiled function, whose names are separated by spaces."""
    for value, name in zip(values, names.split(), strict=True):
        unmasked(value, name)
