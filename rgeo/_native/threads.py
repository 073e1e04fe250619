"""What kind of thread compiled code is running on, and what Numba's own threads allow."""

import contextlib
import ctypes
import importlib
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rgeo._native.bridge import WORD, c_call, call_c, emit_python_call


class ThreadWord:
    """A word of which each thread has its own. Compiled code has `read()` and `write(word)`."""

    def __init__(self, name: str) -> None:
        self.name, self.key = name, c_call("PyThread_tss_alloc", ctypes.c_void_p)
        c_call("PyThread_tss_create", ctypes.c_int, self.key)
        binding.add_symbol(name, self.key)

        def read(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return self.emit_read(context, builder)

        def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            self.emit_write(context, builder, values[0])
            return context.get_dummy_value()

        self.read = intrinsic(lambda typing_context: (types.intp(), read))
        self.write = intrinsic(lambda typing_context, word: (types.none(types.intp), write))

    def set(self, word: int) -> None:
        c_call("PyThread_tss_set", ctypes.c_int, self.key, word)

    def emit_read(self, context: Any, builder: Any) -> Any:
        key = context.get_c_value(builder, ir.IntType(8), self.name)
        return call_c(builder, "PyThread_tss_get", WORD, key)

    def emit_write(self, context: Any, builder: Any, word: Any) -> None:
        key = context.get_c_value(builder, ir.IntType(8), self.name)
        call_c(builder, "PyThread_tss_set", ir.IntType(32), key, word)


# The address of two words about the task that this thread shares with others, or 0: whether it has
# been cancelled, and whether it is a prange loop.
shared_task = ThreadWord("rgeo_shared_task")
IS_CANCELLED, IS_LOOP = range(2)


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
