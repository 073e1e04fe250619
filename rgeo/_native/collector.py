"""Garbage around the compiler. This imports nothing of Numba, so it can wrap that import.

No compiled code depends on this module.
"""

import contextlib
import gc
from collections.abc import Callable, Iterator
from typing import Any


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Numba makes so many lasting objects that collecting among them takes a tenth of its time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            # Hand the new objects to the oldest generation unexamined, or the work is only put off.
            # Not if the program has frozen objects of its own; Python itself holds a few hundred.
            if gc.get_count()[0] > 10_000 and gc.get_freeze_count() < 1000:
                gc.freeze()
                gc.unfreeze()
            gc.enable()


def detached(function: Callable[..., Any], *values: Any) -> tuple[Any, Exception | None]:
    """What `function(*values)` returns or raises, from a frame that does not lead to its callers.

    Numba keeps the exceptions that it meets while compiling. Through their frames they would keep
    the data of whichever call came first. The frame of a generator left paused leads nowhere.
    """

    def call() -> Iterator[tuple[Any, Exception | None]]:
        outcome: tuple[Any, Exception | None]
        try:
            outcome = function(*values), None
        except Exception as error:
            outcome = None, error
        yield outcome

    return next(call())
