"""Solving a stack of problems on a Dask cluster, in chunks."""

import contextlib
import pickle
import traceback
from operator import itemgetter
from typing import Any

import numpy as np

from rgeo._api.worker_threads import Batch, Each, item_of, solve_here
from rgeo._bundle.result import Result
from rgeo._native.layouts import joined, leaves, mapped
from rgeo._numerics.annotations import Point
from rgeo._numerics.extras import optional

_CHUNKS_A_THREAD = 8
_LARGEST_CHUNK = 20_000


class _Parcel:
    """Keeps Dask from searching what it carries for tasks and keys."""

    def __init__(self, *content: Any) -> None:
        self.content = content


def _unchanged(parcel: _Parcel) -> _Parcel:
    return parcel


class _Report:
    """An item's exception on its way back. Not every exception survives pickling, and one that
    failed inside Dask's own message would take the chunk with it."""

    def __init__(self, error: BaseException) -> None:
        self.text, self.pickled = "".join(traceback.format_exception(error)), b""
        with contextlib.suppress(Exception):
            self.pickled = optional("cloudpickle", "dask", "client").dumps(error)

    def error(self) -> BaseException:
        try:
            return pickle.loads(self.pickled)
        except Exception:
            return RuntimeError(f"an item raised an exception that does not pickle:\n{self.text}")


def _solve_chunk(common: _Parcel, own: _Parcel) -> tuple[Result, _Report | None]:
    (batch, shared), (starts, stacks) = common.content, own.content
    args = tuple(arg if stack is None else stack for arg, stack in zip(shared, stacks))
    result, error = solve_here(batch, starts, args, 1)
    return result, None if error is None else _Report(error)


def solve_on_cluster(
    client: Any, batch: Batch, starts: Point, args: tuple[Any, ...]
) -> tuple[Result, BaseException | None]:
    """As `solve_here`."""
    if not hasattr(client, "submit"):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    count, threads = len(next(leaves(starts))), max(sum(client.nthreads().values()), 1)
    step = min(-(-count // (_CHUNKS_A_THREAD * threads)), _LARGEST_CHUNK)
    shared = tuple(None if isinstance(arg, Each) else arg for arg in args)
    # A task, not a scatter: if the worker that holds it dies, the scheduler can make it again.
    common = client.submit(_unchanged, _Parcel(batch, shared), pure=False)
    futures = []
    for first in range(0, count, step):
        part = slice(first, first + step)
        stacks = [arg if isinstance(arg, Each) else None for arg in item_of(args, part)]
        own = _Parcel(mapped(itemgetter(part), starts), stacks)
        futures.append(client.submit(_solve_chunk, common, own, pure=False))
    try:
        results, reports = zip(*client.gather(futures))
    finally:
        client.cancel([common, *futures])
    first_error = next((report.error() for report in reports if report is not None), None)
    return Result(*joined(results, np.concatenate)), first_error
