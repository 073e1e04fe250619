"""What kind of thread compiled code is running on, and what Numba's own threads allow."""

import contextlib
import importlib
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rgeo._native.bridge import call_c, emit_python_call


def _emit_is_pool_thread(builder: Any) -> Any:
    state = call_c(builder, "PyGILState_GetThisThreadState", cgutils.voidptr_t)
    return cgutils.is_null(builder, state)


@intrinsic
def is_pool_thread(typing_context: Any) -> Any:
    """Whether Python knows nothing of this thread, as with the workers of a prange loop."""
    return types.boolean(), lambda context, builder, *_: _emit_is_pool_thread(builder)


def _started_layer() -> str | None:
    try:
        return numba.threading_layer()
    except ValueError:
        return None


def thread_count() -> int:
    """`numba.get_num_threads`, without starting Numba's threads."""
    return numba.get_num_threads() if _started_layer() else numba.config.NUMBA_NUM_THREADS


def parallel_code_may_overlap() -> bool:
    """Whether two threads may run `parallel=True` code at once. The workqueue layer aborts then."""
    layer = _started_layer() or str(numba.config.THREADING_LAYER).lower()
    if layer != "default":
        return layer not in ("workqueue", "forksafe")
    preferred = numba.config.THREADING_LAYER_PRIORITY
    for name in preferred[: preferred.index("workqueue")]:
        with contextlib.suppress(ImportError):
            return bool(importlib.import_module(f"numba.np.ufunc.{name}pool"))
    return False


def _refuse_nesting() -> None:
    raise RuntimeError("Numba's workqueue layer cannot run a parallel=True function within prange")


def emit_nesting_check(context: Any, builder: Any) -> None:
    """Raise an error where a call of parallel code would abort the process."""
    if not parallel_code_may_overlap():
        with builder.if_then(_emit_is_pool_thread(builder)):
            emit_python_call(context, builder, _refuse_nesting)


def is_parallel(compiled: Any) -> bool:
    """Whether a compilation result, or any that it calls, starts Numba's threads."""
    return any(getattr(step, "__name__", "") == "_reload_parfors" for step in compiled.reload_init)
