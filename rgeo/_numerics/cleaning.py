"""A user's data, in the types that compiled code is best at.

No compiled code depends on this module.
"""

from typing import Any

import numpy as np


def cleaned(arg: Any) -> Any:
    """A list or array in the form that jitted NumPy code handles best. Integers stay integers."""
    if isinstance(arg, list):
        try:
            array = np.asarray(arg)
        except ValueError:  # ragged
            return tuple(map(cleaned, arg))
        return cleaned(array) if array.dtype.kind in "biufc" else tuple(arg)
    if not isinstance(arg, np.ndarray):
        return arg
    wide = {"f": np.float64, "c": np.complex128}.get(arg.dtype.kind, arg.dtype.newbyteorder("="))
    return np.asarray(arg, wide, order="C")
