"""Calls from compiled code into Python. They name their target, so the caller can be cached."""

import base64
import ctypes
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.serialize import dumps
from numba.extending import intrinsic

from rgeo._native import exceptions, resident
from rgeo._native.cache import build_of, depend
from rgeo._native.importing import share_unfinished_imports

WORD = cgutils.intp_t
_BYTES = cgutils.voidptr_t
_INT = ir.IntType(32)
_LINK = ir.FunctionType(WORD, [WORD.as_pointer(), _BYTES])
_MOST_WORDS = 8
_GATEWAY = ir.FunctionType(WORD, [_BYTES] * 3 + [WORD] * _MOST_WORDS)


@functools.cache
def _target(key: str) -> Callable[..., int | None]:
    return pickle.loads(base64.b64decode(key))


def enter_from_worker() -> None:
    """For a call with no Python frame under it: that of a prange loop, which some thread awaits."""
    share_unfinished_imports(sys._current_frames().values())


def _enter(key: str, *words: int) -> int:
    if sys._getframe().f_back is None:
        enter_from_worker()
    return _target(key)(*words) or 0


def _c_function(name: str) -> int:
    return ctypes.cast(getattr(ctypes.pythonapi, name), ctypes.c_void_p).value or 0


def c_call(name: str, result: Any, *words: int) -> Any:
    """Call a function of Python's C API, from Python."""
    prototype = ctypes.PYFUNCTYPE(result, *[ctypes.c_ssize_t] * len(words))
    return prototype((name, ctypes.pythonapi))(*words)


# Before Python 3.13, `time.monotonic` on Windows moves in steps of 16 ms.
_CLOCK = "PyTime_PerfCounterRaw" if sys.version_info >= (3, 13) else "_PyTime_GetPerfCounter"
binding.add_symbol("rgeo_enter", id(_enter))
binding.add_symbol("rgeo_keep", id(exceptions.keep))
binding.add_symbol("rgeo_clock", _c_function(_CLOCK))


def call_c(builder: Any, name: str, result: Any, *values: Any) -> Any:
    prototype = ir.FunctionType(result, [value.type for value in values])
    return builder.call(resident.declared(builder, name, prototype), values)


def emit_keep(context: Any, builder: Any) -> None:
    """Hand the pending exception to `exceptions.keep`."""
    cells = [cgutils.alloca_once(builder, _BYTES) for _ in range(3)]
    call_c(builder, "PyErr_Fetch", ir.VoidType(), *cells)
    call_c(builder, "PyErr_NormalizeException", ir.VoidType(), *cells)
    kind, error, trace = (builder.load(cell) for cell in cells)
    variadic = ir.FunctionType(_BYTES, [_BYTES], var_arg=True)
    call = cgutils.get_or_insert_function(builder.module, variadic, "PyObject_CallFunctionObjArgs")
    keep = context.get_c_value(builder, _BYTES.pointee, "rgeo_keep")
    answer = builder.call(call, [keep, error, trace, _BYTES(None)])
    call_c(builder, "PyErr_Clear", ir.VoidType())
    for thing in (answer, kind, error, trace):
        call_c(builder, "Py_DecRef", ir.VoidType(), thing)


def _gateway(context: Any, builder: Any, callee: Any, layout: Any, *arguments: Any) -> None:
    """Enters Python under the GIL, with as many arguments as the layout names. It gives -1 if it
    leaves an exception waiting, be that the call's own or one that was pending."""
    gil = call_c(builder, "PyGILState_Ensure", _INT)
    variadic = ir.FunctionType(_BYTES, [_BYTES, _BYTES], var_arg=True)
    call = resident.declared(builder, "PyObject_CallFunction", variadic)
    word = cgutils.alloca_once_value(builder, WORD(-1))
    with builder.if_then(cgutils.is_null(builder, call_c(builder, "PyErr_Occurred", _BYTES))):
        answer = builder.call(call, [callee, layout, *arguments])
        with builder.if_then(cgutils.is_not_null(builder, answer)):
            builder.store(call_c(builder, "PyLong_AsSsize_t", WORD, answer), word)
            call_c(builder, "Py_DecRef", ir.VoidType(), answer)
    with builder.if_then(builder.icmp_signed("==", builder.load(word), WORD(-1))):
        emit_keep(context, builder)
    call_c(builder, "PyGILState_Release", ir.VoidType(), gil)
    builder.ret(builder.load(word))


def _key(target: Callable[..., int | None]) -> str:
    return base64.b64encode(dumps(target)).decode()  # a signature may hold a user's local class


def _emit_key(context: Any, builder: Any, key: str) -> Any:
    if builder.module.name != resident.MODULE:
        depend(context.active_code_library, build_of(__name__))
    return context.insert_const_string(builder.module, key)


def _emit_entry(
    context: Any, builder: Any, key: Any, words: Sequence[Any], callee: Any = None
) -> Any:
    """Call the key's target, or else a callee that is not 0, with the key as a mere word."""
    function = context.get_c_value(builder, _BYTES.pointee, "rgeo_enter")
    layout = context.insert_const_string(builder.module, "s" + "n" * len(words))
    if callee is not None:
        is_keyed = cgutils.is_null(builder, callee)
        unkeyed = context.insert_const_string(builder.module, "n" + "n" * len(words))
        function = builder.select(is_keyed, function, builder.inttoptr(callee, _BYTES))
        layout = builder.select(is_keyed, layout, unkeyed)
    padded = [*words, *[WORD(ir.Undefined)] * (_MOST_WORDS - len(words))]
    gateway = resident.declared(builder, "rgeo_gateway", _GATEWAY)
    return builder.call(gateway, [function, layout, key, *padded])


def emit_relay(context: Any, builder: Any) -> None:
    """Raise the exception that waits."""
    context.call_conv.return_user_exc(builder, exceptions.Relay)


def emit_python_call(
    context: Any,
    builder: Any,
    target: Callable[..., int | None],
    words: Sequence[Any] = (),
    callee: Any = None,
) -> Any:
    """Emit `target(*words)`. The target must pickle, and return None or an integer from 0 up.
    Where the word `callee` is not 0, the function of that id is called instead, which is quicker.
    It gets one more word first, must return an integer, and must see to `enter_from_worker`."""
    word = _emit_entry(context, builder, _emit_key(context, builder, _key(target)), words, callee)
    with builder.if_then(builder.icmp_signed("==", word, WORD(-1)), likely=False):
        emit_relay(context, builder)
    return word


def exception_address(builder: Any, status: Any) -> Any:
    """Where a failed call describes its exception, or 0 if that is pending in Python."""
    return builder.select(status.is_user_exc, builder.ptrtoint(status.excinfoptr, WORD), WORD(0))


def emit_adopt(context: Any, builder: Any, address: Any) -> None:
    """Make a failed call's exception the one that waits, and independent of borrowed memory."""
    _emit_entry(context, builder, _emit_key(context, builder, _key(exceptions.adopt)), [address])


def _slot(builder: Any, key: str, is_shared: bool = True) -> Any:
    """A word in the builder's module that starts at 0."""
    name = "rgeo_slot_" + hashlib.sha256(key.encode()).hexdigest()[:16]
    name = name if is_shared else builder.module.get_unique_name(name)
    slot = builder.module.globals.get(name)
    if slot is None:
        slot = cgutils.add_global_variable(builder.module, WORD, name)
        slot.linkage, slot.initializer = "internal", WORD(0)
    return slot


def _link(context: Any, builder: Any, slot: Any, key: Any) -> None:
    """Fills a slot with the address of a function. If that fails, gives one that raises."""
    address = _emit_entry(context, builder, key, ())
    with builder.if_then(builder.icmp_signed("==", address, WORD(-1))):
        builder.ret(builder.ptrtoint(builder.module.globals["rgeo_relay"], WORD))
    builder.store_atomic(address, slot, "release", 8)
    builder.ret(address)


resident.define(
    {
        "rgeo_gateway": (_GATEWAY, _gateway),
        "rgeo_relay": (resident.prototype(types.none()), lambda c, b, *_: emit_relay(c, b)),
        "rgeo_link": (_LINK, _link),
    }
)


def emit_lazy_code(context: Any, builder: Any, target: Callable[[], int]) -> Any:
    """`emit_lazy_address` for a function that is called at once. That call raises any error."""
    key = _key(target)
    slot = _slot(builder, key)
    kept, start = builder.load_atomic(slot, "acquire", 8), builder.block
    with builder.if_then(cgutils.is_null(builder, kept), likely=False):
        link = resident.declared(builder, "rgeo_link", _LINK)
        link.attributes.add("cold")
        fresh = builder.call(link, [slot, _emit_key(context, builder, key)])
    address = builder.phi(WORD)
    address.add_incoming(kept, start)
    address.add_incoming(fresh, fresh.parent)
    return address


def emit_lazy_address(
    context: Any,
    builder: Any,
    target: Callable[..., int],
    words: Sequence[Any] = (),
    still_good: Callable[[Any], Any] | None = None,
) -> Any:
    """Emit a Python call whose answer is kept, for ever or while `still_good(answer)` holds."""
    slot = _slot(builder, _key(target), still_good is None)
    kept = builder.load_atomic(slot, "acquire", 8)
    address = cgutils.alloca_once_value(builder, kept)
    if still_good is not None:
        with builder.if_then(cgutils.is_not_null(builder, kept)):
            builder.store(builder.select(still_good(kept), kept, WORD(0)), address)
    with builder.if_then(cgutils.is_null(builder, builder.load(address)), likely=False):
        fresh = emit_python_call(context, builder, target, words)
        builder.store_atomic(fresh, slot, "release", 8)
        builder.store(fresh, address)
    return builder.load(address)


def in_python(function: Callable[..., int | None]) -> Any:
    """Let compiled code call a module-level Python function of integers, under the GIL."""

    def typer(typing_context: Any, *words: types.Type) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            unpacked = cgutils.unpack_tuple(builder, values[0], len(words))
            return emit_python_call(context, builder, function, unpacked)

        return types.intp(types.StarArgTuple([types.intp] * len(words))), emit

    return intrinsic(typer)


forget_exception, forget_stop = in_python(exceptions.forget), in_python(exceptions.forget_stop)


def python_object(address: int) -> Any:
    """The live object whose `id` is `address`."""
    return ctypes.cast(address, ctypes.py_object).value


@intrinsic
def clock(typing_context: Any) -> Any:
    """Monotonic seconds, read without the GIL."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if sys.version_info >= (3, 13):
            cell = cgutils.alloca_once(builder, ir.IntType(64))
            call_c(builder, "rgeo_clock", _INT, cell)
            ticks = builder.load(cell)
        else:
            ticks = call_c(builder, "rgeo_clock", ir.IntType(64))
        return builder.fmul(builder.sitofp(ticks, ir.DoubleType()), ir.DoubleType()(1e-9))

    return types.float64(), emit
