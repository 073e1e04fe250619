"""Calls of LAPACK and SciPy from Python that take no notice of Ctrl-C, and may take long.

No compiled code depends on this module.
"""

import concurrent.futures
import threading
from collections.abc import Callable
from typing import Any

_BRIEF = 1e9  # multiplications for which Ctrl-C can wait


def interruptibly(function: Callable[..., Any], matrix: Any, *args: Any) -> Any:
    """function(matrix, *args). For a large matrix it gets a thread, which can be left behind."""
    rows, columns = matrix.shape
    if rows * columns * min(rows, columns) < _BRIEF:
        return function(matrix, *args)
    future: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def work() -> None:
        try:
            future.set_result(function(matrix, *args))
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=work, daemon=True).start()
    while not concurrent.futures.wait([future], 0.1).done:
        pass
    return future.result()
