"""How long work in compiled code notices Ctrl-C, or that the task it is part of was cancelled."""

import ctypes
import os
import threading
from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import intrinsic

from rgeo._native.bridge import WORD, clock, in_python
from rgeo._native.exceptions import Cancelled
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, at, in_ctypes, pointer
from rgeo._native.threads import IS_CANCELLED, IS_LOOP, shared_task

_SIGNAL_INTERVAL = 0.1  # seconds, since Python's handlers need the GIL
_WORK_BETWEEN_LOOKS = 1 << 12  # numbers, beside which reading the clock costs nothing

_this_thread = types.ExternalFunction("PyThread_get_thread_ident", types.ulong())


class _MainThread(metaclass=Struct):
    """Only that one runs the handlers of signals."""

    ident: int
    signalled: float  # when it last did


_main = in_ctypes(_MainThread)()
binding.add_symbol("rgeo_main_thread", ctypes.addressof(_main))


def _note_main_thread() -> None:
    _main.ident = threading.main_thread().ident


_note_main_thread()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_main_thread)


@intrinsic
def _main_address(typing_context: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(context.get_c_value(builder, WORD, "rgeo_main_thread"), WORD)

    return types.intp(), emit


def _run_signal_handlers() -> None:
    """Entering Python is enough: it runs them before this body."""


def _cancel() -> None:
    raise Cancelled


_enter_python, _cancel_in_python = in_python(_run_signal_handlers), in_python(_cancel)
_task = shared_task.read


@helper(lean=True)
def is_main_thread() -> bool:
    return np.intp(_this_thread()) == at(_MainThread, _main_address()).ident


@helper(lean=True)
def is_in_prange() -> bool:
    return _task() != 0 and pointer(_task(), np.intp)[IS_LOOP] != 0


@linked(lean=True)
def heed_interrupts(now: float) -> None:
    """Raise an exception if the work is to end. `now` is the clock's reading."""
    if _task() and pointer(_task(), np.intp)[IS_CANCELLED]:
        _cancel_in_python()
    main = at(_MainThread, _main_address())
    if now - main.signalled > _SIGNAL_INTERVAL and is_main_thread():
        main.signalled = now
        _enter_python()


@helper(lean=True)
def heed_interrupts_at(turn: int, size: int) -> None:
    """The same for each turn of a loop, which works on about `size` numbers."""
    if turn * size % _WORK_BETWEEN_LOOKS + size >= _WORK_BETWEEN_LOOKS:
        heed_interrupts(clock())
