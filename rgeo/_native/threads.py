"""What kind of thread compiled code is running on, and what Numba's own threads allow."""

import contextlib
import importlib
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rgeo._native.bridge import call_c


@intrinsic
def is_pool_thread(typing_context: Any) -> Any:
    """Whether Python knows nothing of this thread, as with the workers of a prange loop."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        state = call_c(builder, "PyGILState_GetThisThreadState", cgutils.voidptr_t)
        return cgutils.is_null(builder, state)

    return types.boolean(), emit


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


def is_parallel(compiled: Any) -> bool:
    """Whether a compilation result, or any that it calls, starts Numba's threads."""
    return any(getattr(step, "__name__", "") == "_reload_parfors" for step in compiled.reload_init)
