"""The functions of NumPy's that can be traced, and their rules: what they are in PyTensor's terms.

A rule takes a `pt`, and then those of NumPy's parameters that are supported, under their names.
NumPy has already accepted the call. `pt` is `pytensor.tensor` with a few additions; see `replay`.
"""

import functools
import sys
from typing import Any

import numpy as np

from rgeo._autodiff import array_rules, linear_rules

RULES = array_rules.RULES | linear_rules.RULES
NEED_REGULAR = {"solve", "inv", "det", "slogdet", "cholesky", "eigh", "eigvalsh", "matrix_power"}
# np.linalg's other functions are namesakes of NumPy's that mean something else, such as trace.
_IN_LINALG = NEED_REGULAR | {"norm"}


@functools.cache
def name_of(function: Any) -> str | None:
    """The rule's name, if it is one of NumPy's or SciPy's functions that has one."""
    name = getattr(function, "__name__", "")
    homes = [np.linalg] if name in _IN_LINALG else [np, sys.modules.get("scipy.special")]
    is_known = name in RULES and any(getattr(home, name, None) is function for home in homes)
    return name if is_known else None
