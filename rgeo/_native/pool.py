"""The threads that share a large task with the main thread.

They are rgeo's own. Once Numba's have started under OpenMP, a forked child dies if it uses them,
and under the workqueue layer any other thread's use of them at the same time aborts the process.
Only the main thread hands out work, for any other belongs to someone's pool already.
"""

import ctypes
import os
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rgeo._native import exceptions
from rgeo._native.bridge import (
    WORD,
    c_call,
    clock,
    emit_adopt,
    emit_lazy_address,
    emit_python_call,
    exception_address,
    in_python,
)
from rgeo._native.calls import emit_call, emit_propagate
from rgeo._native.interrupts import is_main_thread
from rgeo._native.jit import compile_for, helper, linked, public
from rgeo._native.memory import Struct, at, in_ctypes
from rgeo._native.threads import thread_count

_PARTS_A_THREAD = 16
_WAKEFUL = 5e-3  # seconds that a thread watches for more work before it sleeps
_COUNT_LASTS = 0.1  # seconds, since asking for the number of threads takes the GIL
_GIL_KEPT = 1e-3  # seconds of waiting, after which a worker may be waiting for the GIL in turn

_TASK = types.none(types.voidptr, types.intp, types.intp)
_SHARE = types.none(types.intp, types.intp)

_acquire = types.ExternalFunction("PyThread_acquire_lock", types.intc(types.intp, types.intc))
_release = types.ExternalFunction("PyThread_release_lock", types.none(types.intp))
_holds_gil = types.ExternalFunction("PyGILState_Check", types.intc())
_drop_gil = types.ExternalFunction("PyEval_SaveThread", types.intp())
_retake_gil = types.ExternalFunction("PyEval_RestoreThread", types.none(types.intp))
# A thread that waits lets others have its core, for the one that it waits for may need it.
_give_way = types.ExternalFunction(
    "SwitchToThread" if os.name == "nt" else "sched_yield", types.intc()
)


class _Counter(metaclass=Struct):
    value: int


class _Worker(metaclass=Struct):
    pool: int
    asleep: _Counter
    alarm: int  # a lock that it sleeps on
    next: int


class _Pool(metaclass=Struct):
    threads: int
    counted: float  # when that was last asked
    workers: int  # address of the first
    # The work in hand
    task: int
    job: int
    parts: int
    unclaimed: _Counter
    unfinished: _Counter
    failures: _Counter
    is_busy: bool  # a task that shares out work of its own must do it alone


def _lasting(struct: Any) -> Any:
    """A struct of zeros that is never freed, since threads outlive the interpreter's end. The
    padding keeps it off its neighbours' cache lines."""
    twin = in_ctypes(struct)
    address = c_call("PyMem_RawCalloc", ctypes.c_void_p, 1, ctypes.sizeof(twin) + 128)
    return twin.from_address(address)


def _counter() -> int:
    return ctypes.addressof(_lasting(_Counter))


def _held_lock() -> int:
    lock = c_call("PyThread_allocate_lock", ctypes.c_void_p)
    c_call("PyThread_acquire_lock", ctypes.c_int, lock, 0)
    return lock


_state = _lasting(_Pool)
_started: list[Any] = []


def _reset() -> None:
    """Begin with no workers, as a forked child must."""
    _started.clear()
    _state.workers, _state.counted = 0, -1e300
    _state.unclaimed, _state.unfinished, _state.failures = _counter(), _counter(), _counter()
    _state.is_busy = False


_reset()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset)


def _address() -> int:
    return ctypes.addressof(_state)


@intrinsic
def _the_pool(typing_context: Any) -> Any:
    return _Pool.numba_type(), lambda c, builder, *_: emit_lazy_address(c, builder, _address)


def _atomic(operation: str) -> Any:
    """An intrinsic that changes a counter and returns what it was."""

    def typer(typing_context: Any, counter: Any, number: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            place = builder.inttoptr(values[0], WORD.as_pointer())
            return builder.atomic_rmw(operation, place, values[1], "seq_cst")

        return types.intp(counter, types.intp), emit

    return intrinsic(typer)


_add, exchange = _atomic("add"), _atomic("xchg")


@intrinsic
def clear(typing_context: Any, counter: Any) -> Any:
    """Set it to 0, after all earlier writes. That is far quicker than an exchange."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store_atomic(WORD(0), builder.inttoptr(values[0], WORD.as_pointer()), "release", 8)
        return context.get_dummy_value()

    return types.none(counter), emit


@intrinsic
def _read(typing_context: Any, counter: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load_atomic(builder.inttoptr(values[0], WORD.as_pointer()), "acquire", 8)

    return types.intp(counter), emit


def _emit_task(context: Any, builder: Any, values: Any) -> Any:
    given = builder.inttoptr(values[1], cgutils.voidptr_t), *values[2:]
    return emit_call(context, builder, values[0], _TASK, given)[0]


@intrinsic
def _perform(typing_context: Any, task: Any, job: Any, part: Any, parts: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit_propagate(context, builder, _emit_task(context, builder, values))
        return context.get_dummy_value()

    return types.none(*[types.intp] * 4), emit


@intrinsic
def _fails(typing_context: Any, task: Any, job: Any, part: Any, parts: Any) -> Any:
    """`_perform`, but an exception is kept until the other threads have left the job."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        status = _emit_task(context, builder, values)
        with cgutils.if_unlikely(builder, status.is_error):
            emit_adopt(context, builder, exception_address(builder, status))
            emit_python_call(context, builder, exceptions.hand_over, [values[1], values[2]])
        return status.is_error

    return types.boolean(*[types.intp] * 4), emit


@helper(lean=True)
def _take_parts(pool: _Pool) -> bool:
    """Do parts of the work until none is unclaimed. Returns whether there were any."""
    worked = False
    while _read(pool.unclaimed) > 0:
        left = _add(pool.unclaimed, -1)
        if left > 0:  # only now is the job sure to stand
            if _fails(pool.task, pool.job, pool.parts - left, pool.parts):
                _add(pool.failures, 1)
            _add(pool.unfinished, -1)
            worked = True
    return worked


@public(lean=True)
def _serve(address: int) -> None:
    """A worker's life. One that sleeps through a job is not waited for, and so does no harm."""
    worker = at(_Worker, address)
    pool = at(_Pool, worker.pool)
    while True:
        until = clock() + _WAKEFUL
        while clock() < until:
            if _take_parts(pool):
                until = clock() + _WAKEFUL
            _give_way()
        exchange(worker.asleep, 1)
        _acquire(worker.alarm, 1)


def worker_code() -> int:
    """The address of `_serve` as a C function."""
    compiled = compile_for(_serve, [types.intp])
    return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)


def _staff() -> int:
    """Start the workers that are lacking, and return the number of threads to use."""
    wanted = thread_count()
    while len(_started) < wanted - 1:
        start, worker = worker_code(), _lasting(_Worker)
        worker.pool, worker.next = _address(), _state.workers
        worker.asleep, worker.alarm = _counter(), _held_lock()
        ident = c_call("PyThread_start_new_thread", ctypes.c_long, start, ctypes.addressof(worker))
        if ident == -1:
            break
        _state.workers = ctypes.addressof(worker)
        _started.append(worker)  # last, so that an interrupt cannot leave the count too high
    return min(wanted, 1 + len(_started))


_staff_in_python = in_python(_staff)
_raise_handed = in_python(exceptions.raise_handed)


@helper(lean=True)
def _await_parts(pool: _Pool) -> None:
    until, state = clock() + _GIL_KEPT, 0
    while _read(pool.unfinished) > 0:
        if state == 0 and clock() > until and _holds_gil():
            state = _drop_gil()
        _give_way()
    if state:
        _retake_gil(state)


@linked(lean=True)
def _share(task: int, job: int) -> None:
    pool = _the_pool()
    is_main = is_main_thread() and not pool.is_busy
    if is_main and clock() - pool.counted > _COUNT_LASTS:
        pool.threads = _staff_in_python()
        pool.counted = clock()
    if not is_main or pool.threads == 1:
        _perform(task, job, 0, 1)
        return
    _perform(task, job, 0, 1 << 62)  # an empty part, so that Ctrl-C can stop its compilation
    pool.is_busy = True
    pool.task, pool.job, pool.parts = task, job, _PARTS_A_THREAD * pool.threads
    exchange(pool.unfinished, pool.parts)
    exchange(pool.unclaimed, pool.parts)
    address = pool.workers
    for _ in range(pool.threads - 1):
        worker = at(_Worker, address)
        if exchange(worker.asleep, 0):
            _release(worker.alarm)
        address = worker.next
    _take_parts(pool)
    _await_parts(pool)
    pool.is_busy = False
    if exchange(pool.failures, 0):
        _raise_handed(job)


def threaded(task: Any) -> Any:
    """Makes an intrinsic of whether the work is worth sharing, and of a tuple. It calls the linked
    function `task(job, part, parts)` for each part, with that tuple as `job[0]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        job = builder.ptrtoint(cgutils.alloca_once_value(builder, values[1]), WORD)
        kind = types.none(types.CPointer(signature.args[1]), types.intp, types.intp)
        given = task.emit_address(context, builder, kind), job
        with builder.if_else(values[0]) as (together, alone):
            with together:
                share = _share.emit_address(context, builder, _SHARE)
                status = emit_call(context, builder, share, _SHARE, given)[0]
                emit_propagate(context, builder, status)
            with alone:
                status = _emit_task(context, builder, [*given, WORD(0), WORD(1)])
                emit_propagate(context, builder, status)
        return context.get_dummy_value()

    return intrinsic(lambda typing_context, shared, job: (types.none(types.boolean, job), emit))
