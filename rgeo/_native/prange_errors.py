"""Exceptions in a user's prange loop. Numba drops them, with the rest of that thread's items.

The loop's body gets one more parameter, the address of a `shared_task` on its caller's stack. A
thread that fails hands its exception over and cancels the task, and the caller then raises it.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import callconv, cgutils

from rgeo._native import exceptions
from rgeo._native.bridge import WORD, emit_adopt, emit_python_call
from rgeo._native.threads import IS_CANCELLED, IS_LOOP, shared_task
from rgeo._native.unwinding import exits

_PARAMETER = "rgeoSharedTask"  # Numba would respell an underscore


def _word(builder: Any, task: Any, place: int) -> Any:
    return builder.gep(builder.inttoptr(task, WORD.as_pointer()), [WORD(place)])


def lower_loop(lower: Any, loop: Any, lower_plainly: Callable[[Any], None]) -> None:
    builder = lower.builder
    task = builder.ptrtoint(cgutils.alloca_once(builder, WORD, 2), WORD)
    builder.store(WORD(0), _word(builder, task, IS_CANCELLED))
    builder.store(WORD(1), _word(builder, task, IS_LOOP))
    lower.fndesc.typemap.setdefault(_PARAMETER, types.intp)
    lower.storevar(task, _PARAMETER)
    loop.params = type(loop.params)([*loop.params, _PARAMETER])
    lower_plainly(loop)
    has_failed = cgutils.is_not_null(builder, builder.load(_word(builder, task, IS_CANCELLED)))
    with cgutils.if_unlikely(builder, has_failed):
        emit_python_call(lower.context, builder, exceptions.raise_handed, [task])


def is_body(lower: Any) -> bool:
    return _PARAMETER in lower.fndesc.args


def _task_of(lower: Any) -> Any:
    return lower.fnargs[lower.fndesc.args.index(_PARAMETER)]


def open_body(lower: Any) -> None:
    lower.outer_task = shared_task.emit_read(lower.context, lower.builder)
    shared_task.emit_write(lower.context, lower.builder, _task_of(lower))


def close_body(lower: Any) -> None:
    context, builder, task = lower.context, lower.builder, _task_of(lower)
    for block in [*exits(lower, failing=False), *exits(lower, failing=True)]:
        code = block.terminator.return_value
        builder.position_at_end(block)
        builder.remove(block.terminator)
        shared_task.emit_write(context, builder, lower.outer_task)
        has_returned = builder.or_(
            builder.icmp_signed("==", code, callconv.RETCODE_OK),
            builder.icmp_signed("==", code, callconv.RETCODE_NONE),
        )
        with cgutils.if_unlikely(builder, builder.not_(has_returned)):
            is_described = builder.icmp_signed(">=", code, callconv.RETCODE_USEREXC)
            described = builder.ptrtoint(builder.load(lower.function.args[1]), WORD)
            emit_adopt(context, builder, builder.select(is_described, described, WORD(0)))
            emit_python_call(context, builder, exceptions.hand_over, [task, WORD(0)])
            builder.store_atomic(WORD(1), _word(builder, task, IS_CANCELLED), "release", 8)
        builder.ret(callconv.RETCODE_OK)
