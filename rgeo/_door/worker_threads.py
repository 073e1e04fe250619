"""Solving a stack of problems on this process's threads."""

import dataclasses
import inspect
import threading
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numba import types

from rgeo._bundle.manifold import Manifold
from rgeo._bundle.problem import Problem
from rgeo._bundle.result import NO_HISTORY, Result, Status
from rgeo._door import preparation
from rgeo._door.blas_threads import single_threaded_blas
from rgeo._native.handles import is_jitted
from rgeo._native.jit import generic, public, with_pointer
from rgeo._native.layouts import leaves, mapped
from rgeo._native.owned import with_args
from rgeo._native.sources import pickled_as
from rgeo._numerics.annotations import Array, Point
from rgeo._numerics.arguments import store
from rgeo._numerics.sparse import for_compiled_code

_COLUMNS = {"fun": float, "grad_norm": float, "success": bool, "status": int}
_COLUMNS |= dict.fromkeys(("nit", "nfev", "ngev", "nhev"), int)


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

    def problem(self, args: tuple[Any, ...]) -> Problem:
        return preparation.bind(self.manifold, self.functions, args, self.autodiff)


def item_of(args: tuple[Any, ...], index: Any) -> tuple[Any, ...]:
    """The arguments of one problem, or with a slice those of a smaller batch."""
    keep = Each if isinstance(index, slice) else lambda item: item
    return tuple(keep(arg.stack[index]) if isinstance(arg, Each) else arg for arg in args)


@generic
def _item(tree: Any, i: Any) -> Any:
    """Item i of a stack or of a tuple of stacks."""
    if not isinstance(tree, types.BaseTuple):
        return lambda tree, i: tree[i]
    if len(tree) == 0:
        return lambda tree, i: ()
    return lambda tree, i: (_item(tree[0], i),) + _item(tree[1:], i)


@generic
def _arguments(args: Any, i: Any) -> Any:
    if len(args) == 0:
        return lambda args, i: ()
    if getattr(args[0], "instance_class", None) is Each:
        return lambda args, i: (args[0].stack[i],) + _arguments(args[1:], i)
    return lambda args, i: (args[0],) + _arguments(args[1:], i)


@public
def _solve_range(
    solve: Any, problem: Any, args: Any, options: Any, out: Any, cursor: Array, halt: Array
) -> None:
    """Solve items from cursor[0] up to cursor[1]. After an exception, cursor[0] names the item."""
    while cursor[0] < cursor[1] and not halt[0]:
        i = cursor[0]
        x = _item(out[0], i)
        result = solve(with_args(problem, _arguments(args, i)), x, *options)
        store(result.x, x, "x")
        out[1][i], out[2][i], out[3][i] = result.fun, result.grad_norm, result.success
        out[4][i], out[5][i], out[6][i] = result.status.value, result.nit, result.nfev
        out[7][i], out[8][i] = result.ngev, result.nhev
        cursor[0] += 1


def _like(args: tuple[Any, ...], first: tuple[Any, ...]) -> tuple[Any, ...]:
    """The batch's arguments, cleaned as those of its first problem were."""
    return tuple(
        Each(np.require(arg.stack, np.asarray(clean).dtype, ["C", "A"]))
        if isinstance(arg, Each)
        else clean
        for arg, clean in zip(args, first)
    )


def _range_solver(batch: Batch, args: Any, out: Any, halt: Array) -> Callable[[Array], None]:
    """A function that does the work of `_solve_range`, given the cursor."""
    first = batch.problem(item_of(args, 0))
    if all(map(is_jitted, first._functions.values())):
        args = _like(args, first.args)
        problem = Problem(batch.manifold, args=item_of(args, 0), **first._functions)
        start = mapped(itemgetter(0), out[0])
        call = inspect.signature(batch.solve.py_func).bind(problem, start, **batch.settings)
        call.apply_defaults()
        given = problem, for_compiled_code(args), call.args[2:], out
        loop = with_pointer(_solve_range, batch.solve, call.args, (*given, halt.astype(int), halt))
        return lambda cursor: loop(*given, cursor, halt)

    def solve_range(cursor: Array) -> None:
        while cursor[0] < cursor[1] and not halt[0]:
            i = int(cursor[0])
            problem = batch.problem(item_of(args, i))
            result = batch.solve(problem, mapped(itemgetter(i), out[0]), **batch.settings)
            for stack, value in zip(leaves(out), leaves(result[:9])):
                stack[i] = value
            cursor[0] += 1

    return solve_range


def _ranges(count: int, workers: int) -> Iterator[tuple[int, int]]:
    """Long ranges first and short ones last, so that the workers finish together."""
    start = 0
    while start < count:
        end = start + max((count - start) // (4 * workers), 1)
        yield start, end
        start = end


def solve_here(
    batch: Batch, starts: Point, args: tuple[Any, ...], workers: int
) -> tuple[Result, Exception | None]:
    """The stacked results, and the exception of the first item that raised one."""
    count = len(next(leaves(starts)))
    columns: list[Any] = [np.zeros(count, dtype) for dtype in _COLUMNS.values()]
    out = (mapped(lambda stack: np.array(stack, order="C"), starts), *columns)
    halt, ranges = np.zeros(1, bool), iter(list(_ranges(count, workers)))
    errors: dict[int, Exception] = {}
    solve_range = _range_solver(batch, args, out, halt)

    def work() -> None:
        for bounds in ranges:
            cursor = np.array([*bounds, *[0] * 14])  # a cache line of its own
            while cursor[0] < cursor[1] and not halt[0]:
                try:
                    solve_range(cursor)
                except Exception as error:
                    errors[int(cursor[0])] = error.with_traceback(None) if errors else error
                    cursor[0] += 1

    # The main thread only waits, so Ctrl-C is prompt, and kernels start no threads of their own.
    threads = [threading.Thread(target=work, daemon=True) for _ in range(min(workers, count))]
    with single_threaded_blas():
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
        finally:
            halt[0] = True
    result: Any = Result._make((*out, NO_HISTORY))
    for stack in leaves((result.x, result.fun, result.grad_norm)):
        stack[list(errors)] = np.nan
    result.status[list(errors)] = Status.ERROR
    return result, errors[min(errors)] if errors else None
