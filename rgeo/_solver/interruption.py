"""The result so far, which a `KeyboardInterrupt` carries out of a solve."""

import numpy as np

from rgeo._bundle.result import HISTORY_ROW, Status, attach_result, snapshot
from rgeo._native.bridge import in_python, python_object
from rgeo._native.exceptions import waiting_error
from rgeo._native.jit import helper
from rgeo._native.layouts import doubles_at, unflattened
from rgeo._native.memory import address_of
from rgeo._run.history import standing
from rgeo._run.state import Run


def _attach(manifold: int, x: int, size: int, now: int, rows: int, count: int) -> None:
    if isinstance(interrupt := waiting_error(), KeyboardInterrupt):
        result = snapshot(doubles_at(x, size), now)
        point = unflattened(result.x, python_object(manifold)._form)
        numbers = doubles_at(rows, count * HISTORY_ROW.itemsize // 8) if count else np.empty(0)
        history = numbers.copy().view(HISTORY_ROW)
        changes = {"x": point, "history": history, "status": Status.INTERRUPTED, "success": False}
        attach_result(interrupt, result._replace(**changes))


_attach_in_python = in_python(_attach)


@helper(lean=True)
def keep_result_so_far(run: Run) -> None:
    """For an exception that is passing. An enclosing solve will put its own in the place."""
    if run.request.is_solve:
        x, now, rows = run.here.x, address_of(standing(run)), address_of(run.history.rows)
        _attach_in_python(run.space.owner, address_of(x), len(x), now, rows, run.history.count)
