"""Pausing Python's garbage collector. This imports nothing of Numba, so it can wrap that import."""

import contextlib
import gc
from collections.abc import Iterator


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
