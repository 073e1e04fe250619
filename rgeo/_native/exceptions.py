"""How a Python exception crosses compiled code.

Left pending, it would outlast a jitted `except`, and be lost on a thread that Python did not start.
So it waits here, and compiled code passes on a `Relay`, an exception of Numba's own kind.
"""

import contextlib
import gc
import sys
import traceback
from dataclasses import dataclass
from threading import get_ident, main_thread
from types import FrameType, SimpleNamespace
from typing import Any

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic


@dataclass
class _Waiting:
    error: BaseException | None
    caller: FrameType | None  # the Python code that called into compiled code
    position: int  # of that call

    @property
    def is_over(self) -> bool:
        """Whether that call has ended, so that a jitted `except` must have caught the error."""
        return self.caller is not None and self.caller.f_lasti != self.position


_waiting: dict[int, _Waiting] = {}  # by thread


def _take() -> BaseException:
    error = getattr(_waiting.pop(get_ident(), None), "error", None)
    lost = "an exception was lost on its way through compiled code"
    return RuntimeError(lost) if error is None else error


class Relay(Exception):
    """When Numba makes one to raise in Python, the waiting exception is raised in its place."""

    def __new__(cls) -> "Relay":
        raise _take()


def keep(error: BaseException, trace: Any = None) -> None:
    """Let the error wait for its relay."""
    while trace and trace.tb_frame.f_globals.get("__name__") in (__name__, "rgeo._native.bridge"):
        trace = trace.tb_next  # earlier relays would only clutter the report
    error.__traceback__ = trace
    # Frames of the machinery may hold views of memory that is about to be freed.
    for frame, _ in traceback.walk_tb(trace):
        if str(frame.f_globals.get("__name__")).partition(".")[0] in ("rgeo", "numba"):
            with contextlib.suppress(RuntimeError):  # still running
                frame.clear()
    caller = sys._getframe().f_back
    _waiting[get_ident()] = _Waiting(error, caller, caller.f_lasti if caller else 0)
    if _drop_caught not in gc.callbacks:
        gc.callbacks.append(_drop_caught)


class Cancelled(BaseException):
    """Ends one thread's part of a task that has failed or been interrupted elsewhere."""


def waiting_error() -> BaseException | None:
    """This thread's."""
    return getattr(_waiting.get(get_ident()), "error", None)


def _is_interrupt(error: BaseException | None) -> bool:
    is_main = get_ident() == main_thread().ident
    return isinstance(error, Cancelled) or (isinstance(error, KeyboardInterrupt) and is_main)


def forget() -> bool:
    """Drop this thread's waiting exception, unless it is an interrupt. Returns whether it did."""
    if _is_interrupt(waiting_error()):
        return False
    _take()
    return True


def forget_stop() -> bool:
    """The same, if it is a `StopIteration`."""
    return isinstance(waiting_error(), StopIteration) and forget()


def pass_on_interrupt() -> None:
    """For a jitted `except Exception`, which has just caught something."""
    waiting = _waiting.get(get_ident())
    if waiting and not waiting.is_over and _is_interrupt(waiting.error):
        raise _take()


# By shared task, each with the part that raised it.
_handed: dict[int, list[tuple[int, BaseException]]] = {}


def hand_over(task: int, part: int) -> None:
    """Pass this thread's waiting exception to the thread that shared out the work."""
    _handed.setdefault(task, []).append((part, _take()))


def raise_handed(task: int) -> None:
    """Raise Ctrl-C if it came, and else the first exception of the earliest part."""
    errors = _handed.pop(task)
    raise min(errors, key=lambda pair: (not isinstance(pair[1], KeyboardInterrupt), pair[0]))[1]


def _drop_caught(phase: str, details: Any) -> None:
    """A jitted `except` tells nobody what it caught, but its Python caller has then moved on."""
    for waiting in list(_waiting.values()):
        if waiting.is_over:
            waiting.error = waiting.caller = None


def _owning(value: Any) -> Any:
    """The value with a copy of each array."""
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))(map(_owning, value))
    return value.copy() if isinstance(value, np.ndarray) else value


@intrinsic
def _raise_with_copies(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        api, convention = context.get_python_api(builder), context.call_conv
        kind = convention.get_function_type(types.none, ()).args[1].pointee
        status = SimpleNamespace(excinfoptr=builder.inttoptr(values[0], kind))
        parts = convention.unpack_exception(builder, api, status)
        with builder.if_then(cgutils.is_not_null(builder, parts)):
            copier = api.unserialize(api.serialize_object(_owning))
            copies = api.call_function_objargs(copier, [parts])
            api.decref(copier)
            api.decref(parts)
            with builder.if_then(cgutils.is_not_null(builder, copies)):
                api.raise_object(copies)
        with builder.if_then(cgutils.true_bit):  # Numba goes on writing after this block
            convention.return_exc(builder)
        return context.get_dummy_value()

    return types.none(types.intp), emit


@njit
def _raise(address: int) -> None:
    _raise_with_copies(address)


def adopt(address: int) -> None:
    """Raise in Python the exception that compiled code describes at an address. Its arguments may
    be borrowed arrays, so they are copied while their memory still stands."""
    if not address:
        raise RuntimeError("a jitted function failed without saying why")
    _raise(address)
