"""Solving a stack of problems on this process's threads."""

import contextlib
import copy
import dataclasses
import functools
import inspect
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numba import types

from rgeo._api import preparation
from rgeo._api.blas_threads import single_threaded_blas
from rgeo._autodiff.task import Occasion
from rgeo._bundle.manifold import Manifold
from rgeo._bundle.result import NO_HISTORY, Result, Status, attach_result, noted
from rgeo._native.exceptions import Cancelled
from rgeo._native.handles import is_jitted
from rgeo._native.importing import share_unfinished_imports
from rgeo._native.jit import generic, public, with_pointer
from rgeo._native.layouts import flattened, leaves, mapped
from rgeo._native.owned import record, with_args
from rgeo._native.sources import pickled_as
from rgeo._native.threads import IS_CANCELLED, parallel_code_may_overlap, shared_task
from rgeo._native.tuples import mapping
from rgeo._numerics.annotations import Array, Point
from rgeo._numerics.arguments import store
from rgeo._problem.problem import Problem

_COLUMNS = {"fun": float, "grad_norm": float, "success": bool, "status": int}
_COLUMNS |= dict.fromkeys(("nit", "nfev", "ngev", "nhev"), int)
_BRIEF = 0.2  # seconds that Ctrl-C may be kept waiting

_thread = threading.local()
_turns = threading.RLock()  # for batches that may not overlap, as on a Dask worker's threads


@pickled_as("rgeo")
class Each(NamedTuple):
    """Marks an array in `args` whose first axis runs over the problems of a batch."""

    stack: Any


@dataclasses.dataclass(frozen=True)
class Batch:
    """Everything but the data. It pickles, and holds no address."""

    manifold: Manifold
    functions: dict[str, Any]
    solve: Any
    settings: dict[str, Any]
    autodiff: str | None

    def binder(self, args: tuple[Any, ...]) -> Callable[[tuple[Any, ...]], Problem]:
        """A function from an item's arguments to its problem. The items share any trace."""
        occasion = Occasion(frozenset(i for i, arg in enumerate(args) if isinstance(arg, Each)))
        bind = functools.partial(preparation.bind, self.manifold, self.functions)
        return functools.partial(bind, autodiff=self.autodiff, occasion=occasion)


def item_of(args: tuple[Any, ...], index: Any) -> tuple[Any, ...]:
    """The arguments of one problem, or with a slice those of a smaller batch."""
    keep = Each if isinstance(index, slice) else lambda item: item
    return tuple(keep(arg.stack[index]) if isinstance(arg, Each) else arg for arg in args)


@generic
def _item(tree: Any, place: Any, i: Any) -> Any:
    """Item i of a stack or of a tuple of stacks."""
    if isinstance(tree, types.BaseTuple):
        return lambda tree, place, i: _items(tree, i)
    return lambda tree, place, i: tree[i]


_items = mapping(_item)


@generic
def _arguments(args: Any, i: Any) -> Any:
    if len(args) == 0:
        return lambda args, i: ()
    if getattr(args[0], "instance_class", None) is Each:
        return lambda args, i: (args[0].stack[i],) + _arguments(args[1:], i)
    return lambda args, i: (args[0],) + _arguments(args[1:], i)


@public
def _solve_range(
    solve: Any,
    problem: Any,
    args: Any,
    options: Any,
    out: Any,
    seeds: Array,
    cursor: Array,
    halt: Array,
) -> None:
    """Solve items from cursor[0] up to cursor[1]. After an exception, cursor[0] names the item."""
    while cursor[0] < cursor[1] and not halt[IS_CANCELLED]:
        i = cursor[0]
        x = _item(out[0], 0, i)
        item = with_args(problem, _arguments(args, i), i)
        record(item).seed = seeds[i]
        result = solve(item, x, *options)
        store(result.x, x, "x")
        out[1][i], out[2][i], out[3][i] = result.fun, result.grad_norm, result.success
        out[4][i], out[5][i], out[6][i] = result.status.value, result.nit, result.nfev
        out[7][i], out[8][i] = result.ngev, result.nhev
        cursor[0] += 1


def _like(args: tuple[Any, ...], first: Problem) -> tuple[Any, ...]:
    """What jitted functions take of the batch's arguments, cleaned as for its first problem."""
    return tuple(
        Each(np.require(arg.stack, np.asarray(clean).dtype, ["C", "A"]))
        if isinstance(arg, Each)
        else clean
        for arg, clean in zip(args, first._binding.native_args)
    )


def _compiled_loop(
    batch: Batch, problem: Any, stacks: Any, out: Any, seeds: Array, halt: Array
) -> Any:
    start = mapped(itemgetter(0), out[0])
    call = inspect.signature(batch.solve.py_func).bind(problem, start, **batch.settings)
    call.apply_defaults()
    given = problem, stacks, call.args[2:], out, seeds
    loop = with_pointer(_solve_range, batch.solve, call.args, (*given, halt, halt))
    return lambda cursor: loop(*given, cursor, halt)


def _refusal(first: Problem, out: Any) -> str:
    """The note on why the first item cannot be traced, if so."""
    derivation = first._derive()
    start = flattened(mapped(itemgetter(0), out[0]), first.manifold._form, "x0")
    if first._derivation != "tape" or start is None or not np.isfinite(start).all():
        return ""

    def trace() -> None:
        with contextlib.suppress(BaseException):  # the item raises it again when it is solved
            derivation.prepare(start.ctypes.data, False)

    _on_threads(trace, 1, _new_task())  # where no exception can be a signal's
    return derivation.note


def _range_solver(
    batch: Batch, bind: Any, first: Problem, args: Any, out: Any, seeds: Array, halt: Array
) -> tuple[Callable[[Array], None], str]:
    """A function that does the work of `_solve_range`, given the cursor; and the result's note."""
    note, stacks = _refusal(first, out), _like(args, first)
    is_traced = first._derivation == "tape" and not note
    called = (
        f for role, f in first._functions.items() if not is_traced or role != first._derived_role
    )
    is_compiled = is_jitted(batch.solve) and all(map(is_jitted, called))
    is_compiled &= not any(map(callable, batch.settings.values()))
    if is_compiled and not is_traced:
        problem = first._taking(item_of(stacks, 0))
        return _compiled_loop(batch, problem, stacks, out, seeds, halt), note
    shared = None
    if is_compiled:
        from rgeo._derivation.tape_derivation import ForBatch  # only now: it imports the tracer

        varying = {k: arg.stack for k, arg in enumerate(args) if isinstance(arg, Each)}
        shared = ForBatch(first._taking(item_of(stacks, 0)), varying)
        loop = _compiled_loop(batch, shared, stacks, out, seeds, halt)

    def solve_range(cursor: Array) -> None:
        """An item that the shared tapes cannot serve is solved alone, and adds its own."""
        while cursor[0] < cursor[1] and not halt[IS_CANCELLED]:
            if shared and shared.standby.derived:
                with contextlib.suppress(Exception):
                    return loop(cursor)
            i = int(cursor[0])
            problem = bind(item_of(args, i))
            problem._binding.record.seed = int(seeds[i])
            problem = problem._derive() if is_jitted(batch.solve) else problem
            result = batch.solve(problem, mapped(itemgetter(i), out[0]), **batch.settings)
            for stack, value in zip(leaves(out), leaves(result[:9])):
                stack[i] = value
            cursor[0] += 1
            if shared:
                shared.adopt(problem)
        return None

    return solve_range, note


def _ranges(count: int, workers: int) -> Iterator[tuple[int, int]]:
    """Long ranges first and short ones last, so that the workers finish together."""
    start = 0
    while start < count:
        end = start + max((count - start) // (4 * workers), 1)
        yield start, end
        start = end


def _new_task() -> Array:
    """The words of a `shared_task`."""
    return np.zeros(2, np.intp)


def _on_threads(work: Callable[[], None], count: int, halt: Array) -> None:
    """The caller only waits, so Ctrl-C is prompt, and kernels start no threads of their own."""
    if getattr(_thread, "is_worker", False):  # a batch within an item, whose turn it already is
        work()
        return

    def worker() -> None:
        _thread.is_worker = True
        shared_task.set(halt.ctypes.data)
        work()

    share_unfinished_imports([sys._getframe()])
    threads = [threading.Thread(target=worker, daemon=True) for _ in range(count)]
    with single_threaded_blas():
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                while thread.is_alive():  # on Windows only a wait that ends heeds Ctrl-C
                    thread.join(_BRIEF)
        finally:
            halt[IS_CANCELLED] = True
            deadline = time.monotonic() + _BRIEF
            for thread in filter(threading.Thread.is_alive, threads):
                thread.join(max(deadline - time.monotonic(), 0.0))


def unsolved(starts: Point) -> Any:
    """The stacked results of items that have yet to be solved."""
    count = len(next(leaves(starts)))
    columns: dict[str, Any] = {name: np.zeros(count, dtype) for name, dtype in _COLUMNS.items()}
    columns["fun"][:], columns["grad_norm"][:] = np.inf, np.nan
    columns["status"][:] = Status.INTERRUPTED
    points = mapped(lambda stack: np.array(stack, order="C"), starts)
    return Result(points, **columns, history=NO_HISTORY)


def _with_failures(result: Any, errors: Iterable[int], note: str) -> Result:
    """An item without a cost gets infinity, so that `argmin` passes it by."""
    result.status[list(errors)] = Status.ERROR
    for stack in leaves((result.x, result.grad_norm)):
        stack[result.status == Status.ERROR] = np.nan
    result.fun[(result.status == Status.NOT_FINITE) & np.isnan(result.fun)] = np.inf
    return result._replace(history=noted(NO_HISTORY, note))


def solve_here(
    batch: Batch, starts: Point, seeds: Array, args: tuple[Any, ...], workers: int
) -> tuple[Result, BaseException | None]:
    """The stacked results, and the exception of the first item that raised one."""
    result, count = unsolved(starts), len(seeds)
    out, bind, halt = result[:-1], batch.binder(args), _new_task()
    first = bind(item_of(args, 0))
    solve_range, note = _range_solver(batch, bind, first, args, out, seeds, halt)
    is_own = not is_jitted(batch.solve)  # a user's solver, which may call anything
    alone = not parallel_code_may_overlap() and (is_own or first._may_be_parallel())
    workers = 1 if alone else min(workers, count)
    ranges = iter(list(_ranges(count, workers)))
    errors: dict[int, BaseException] = {}

    def work() -> None:
        for bounds in ranges:
            cursor = np.array([*bounds, *[0] * 14])  # a cache line of its own
            while cursor[0] < cursor[1] and not halt[IS_CANCELLED]:
                try:
                    with _turns if alone else contextlib.nullcontext():
                        solve_range(cursor)
                except Cancelled:
                    return
                except BaseException as error:  # the item's own, for signals go to the main thread
                    errors[int(cursor[0])] = error.with_traceback(None) if errors else error
                    cursor[0] += 1

    try:
        _on_threads(work, workers, halt)
    except KeyboardInterrupt as interrupt:
        # A thread that is within a long call of the user's may still write to the arrays.
        attach_result(interrupt, _with_failures(copy.deepcopy(result), list(errors), note))
        raise
    else:
        return _with_failures(result, errors, note), errors[min(errors)] if errors else None
    finally:
        errors.clear()  # a traceback leads back here, and the cycle would keep the arguments
