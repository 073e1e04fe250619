"""Checks, in Python, on the sizes and choices that users give.

No compiled code depends on this module.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np

Kernel = Callable[..., Any]
Transports = Mapping[str, tuple[str | None, dict[str, Kernel]]]
_Choice = TypeVar("_Choice")


def size(name: str, value: Any, least: int = 1) -> int:
    """A size that the user gave, checked."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def field(dtype: Any) -> np.dtype:
    """A dtype that the user gave, checked."""
    if np.dtype(dtype) not in (np.float64, np.complex128):
        raise ValueError(f"dtype must be float64 or complex128, not {np.dtype(dtype)}")
    return np.dtype(dtype)


def choose(name: str, value: str, options: Mapping[str, _Choice]) -> _Choice:
    """An option that the user named, looked up."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return options[value]


def choose_moves(
    retraction: str | None,
    retractions: Mapping[str, Kernel],
    transport: str,
    transports: Transports,
) -> dict[str, Any]:
    """The arguments of `Manifold` for a choice of retraction and transport. Each transport comes
    with the retraction that it follows, if any. The first retraction is the default."""
    follows, kernels = choose("transport", transport, transports)
    if retraction is None:
        retraction = follows or next(iter(retractions))
    retract = choose("retraction", retraction, retractions)
    if follows is not None and retract is not retractions[follows]:
        raise ValueError(
            f"transport {transport!r} needs retraction {follows!r}, not {retraction!r}"
        )
    return {"retract": retract, **kernels}
