"""Double precision in JAX for a while, unseen by the user's own calls before and after.

JAX's `canonicalize_value` remembers what it made of a NumPy array, by the array's identity alone
and for as long as any trace holds the result. So the precision that met an array first is imposed
on the other. No public call empties that cache, and a function may reach an array by any route.
Hence, while the user's code runs here, that function is shown a private view of each array.
"""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_CONVERTING_MODULES = "jax._src.dtypes", "jax._src.api"

_thread = threading.local()
_lock = threading.Lock()
_visitors = 0  # on all threads
_replaced: dict[Any, Callable[[Any], Any]] = {}


def in_float64(jax: Any) -> Any:
    """On this thread alone. It is enough where JAX meets no array of the user's."""
    return (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True)


def _through_views(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def canonicalize_value(value: Any) -> Any:
        views = getattr(_thread, "views", None)
        if views is not None and isinstance(value, np.ndarray):
            # One view an array, so that it is one constant however often it is used. Holding the
            # array keeps its id from another.
            if id(value) not in views:
                is_typed = type(value).__module__.startswith("jax")
                views[id(value)] = value, value if is_typed else value.view()
            value = views[id(value)][1]
        return convert(value)

    return canonicalize_value


def _count_visitor(change: int) -> None:
    global _visitors
    with _lock:
        if not _visitors:
            for module in map(sys.modules.get, _CONVERTING_MODULES):
                if convert := getattr(module, "canonicalize_value", None):
                    _replaced[module] = convert
                    vars(module)["canonicalize_value"] = _through_views(convert)
        _visitors += change
        while _replaced and not _visitors:
            module, convert = _replaced.popitem()
            vars(module)["canonicalize_value"] = convert


@contextlib.contextmanager
def apart_in_float64(jax: Any) -> Iterator[None]:
    """For whatever may run the user's code, as differentiating a custom rule does too."""
    outer, _thread.views = getattr(_thread, "views", None), {}
    _count_visitor(1)
    try:
        with in_float64(jax):
            yield
    finally:
        _thread.views = outer
        _count_visitor(-1)
