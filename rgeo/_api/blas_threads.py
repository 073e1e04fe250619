"""Keeping BLAS to one thread while rgeo runs threads of its own."""

import contextlib
import ctypes
import functools
import importlib
import os
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

# Numba calls SciPy's BLAS, and Python callables NumPy's.
_USERS = ("scipy.linalg._fblas", "numpy._core._multiarray_umath")
_NAMES = [
    *(f"{a}openblas_{{}}_num_threads{b}" for a in ("scipy_", "") for b in ("", "64_")),
    "bli_thread_{}_num_threads",
]
_CONTROLS = [(name.format("get"), name.format("set")) for name in _NAMES]
_CONTROLS.append(("MKL_Get_Max_Threads", "MKL_Set_Num_Threads"))

_lock = threading.Lock()
_holders = 0
_before: list[int] = []


def _libraries(module: str) -> list[Any]:
    """A module's handle finds its libraries, but on Windows they must be named."""
    if os.name != "nt":
        return [importlib.import_module(module).__file__]
    importlib.import_module(module)
    (package,) = sys.modules[module.partition(".")[0]].__path__
    return list(Path(package + ".libs").glob("*openblas*.dll"))


@functools.cache
def _controls() -> list[tuple[Any, Any]]:
    found = []
    for module in _USERS:
        with contextlib.suppress(ImportError, OSError):
            for library in map(ctypes.CDLL, map(str, _libraries(module))):
                found += [(library[a], library[b]) for a, b in _CONTROLS if hasattr(library, a)]
    return found


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The setting belongs to the process, so the last caller to leave restores it."""
    global _holders
    with _lock:
        if _holders == 0:
            _before[:] = [get() for get, _ in _controls()]
            for _, set_threads in _controls():
                set_threads(1)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            for (_, set_threads), count in zip(_controls(), _before if _holders == 0 else ()):
                set_threads(count)
