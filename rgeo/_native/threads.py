"""What kind of thread compiled code is running on."""

import ctypes
import os
import threading
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils, config, types
from numba.extending import intrinsic

from rgeo._native.bridge import call_c

_ULONG = ir.IntType(8 * ctypes.sizeof(ctypes.c_ulong))
_privileged = ctypes.c_ulong((threading.main_thread().ident or 0) * (config.NUMBA_NUM_THREADS > 1))
binding.add_symbol("rgeo_privileged_thread", ctypes.addressof(_privileged))

if hasattr(os, "register_at_fork"):  # GNU OpenMP kills a forked child that uses it again
    os.register_at_fork(after_in_child=lambda: setattr(_privileged, "value", 0))


@intrinsic
def may_start_threads(typing_context: Any) -> Any:
    """True on the main thread alone. Numba's fallback threading layer aborts if two threads start
    parallel regions, and any other thread belongs to someone's pool already."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        allowed = builder.load(context.get_c_value(builder, _ULONG, "rgeo_privileged_thread"))
        return builder.icmp_unsigned(
            "==", call_c(builder, "PyThread_get_thread_ident", _ULONG), allowed
        )

    return types.boolean(), emit


@intrinsic
def is_pool_thread(typing_context: Any) -> Any:
    """Whether Python knows nothing of this thread, as with the workers of a prange loop."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        state = call_c(builder, "PyGILState_GetThisThreadState", cgutils.voidptr_t)
        return cgutils.is_null(builder, state)

    return types.boolean(), emit
