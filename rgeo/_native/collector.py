"""Garbage around the compiler. This imports nothing of Numba, so it can wrap that import.

No compiled code depends on this module.
"""

import contextlib
import gc
from collections.abc import Callable, Generator, Iterator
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


def _calling() -> Generator[None, Callable[[], None], None]:
    while True:
        (yield)()


_paused: list[Generator[None, Callable[[], None], None]] = []


def detached(function: Callable[..., Any], *values: Any) -> tuple[Any, Exception | None]:
    """What `function(*values)` returns or raises, from a frame that does not lead to its callers.

    Numba keeps the exceptions that it meets while compiling. Through their frames they would keep
    the data of whichever call came first. The frame of a paused generator leads nowhere. It is kept
    for later calls, since Python 3.12 would link it to the frame that closes it.
    """
    outcomes: list[tuple[Any, Exception | None]] = []

    def call() -> None:
        try:
            outcomes.append((function(*values), None))
        except Exception as error:
            outcomes.append((None, error))

    if _paused:  # the compiler's lock is held
        caller = _paused.pop()
    else:
        next(caller := _calling())
    caller.send(call)
    _paused.append(caller)
    return outcomes.pop()
