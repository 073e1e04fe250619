"""Solving a stack of problems on a Dask cluster, in chunks."""

import contextlib
import pickle
import traceback
import warnings
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from rgeo._api.worker_threads import Batch, Each, item_of, solve_here, unsolved
from rgeo._bundle.result import Result, attach_result
from rgeo._native.containers import substituted
from rgeo._native.layouts import joined, mapped
from rgeo._numerics.annotations import Array, Point
from rgeo._numerics.extras import optional
from rgeo._numerics.given_args import with_futures

_CHUNKS_A_THREAD = 8
_LARGEST_CHUNK = 20_000


class _Parcel:
    """Keeps Dask from searching what it carries for tasks and keys."""

    def __init__(self, *content: Any) -> None:
        self.content = content


class _Place(NamedTuple):
    """Stands for one of the futures among the arguments."""

    number: int


def _filled(parcel: _Parcel, *results: Any) -> _Parcel:
    return _Parcel(*substituted(parcel.content, _Place, lambda at, _: results[at.number], ""))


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
    (batch, shared), (starts, seeds, stacks) = common.content, own.content
    args = tuple(arg if stack is None else stack for arg, stack in zip(shared, stacks))
    result, error = solve_here(batch, starts, seeds, args, 1)
    return result, None if error is None else _Report(error)


def _share(client: Any, batch: Batch, args: tuple[Any, ...]) -> Any:
    """A future of what all chunks need, which is sent once. The user's own futures stay where they
    are. It is a task, not a scatter, so that the scheduler can make it again if a worker dies."""
    given: list[Any] = []

    def place(future: Any) -> _Place:
        given.append(future)
        return _Place(len(given) - 1)

    parcel = _Parcel(batch, with_futures(args, place))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return client.submit(_filled, parcel, *given, pure=False)


def solve_on_cluster(
    client: Any, batch: Batch, starts: Point, seeds: Array, args: tuple[Any, ...]
) -> tuple[Result, BaseException | None]:
    """As `solve_here`."""
    if not hasattr(client, "submit"):
        raise TypeError(f"client must be a dask.distributed.Client, not {type(client).__name__}")
    count, threads = len(seeds), max(sum(client.nthreads().values()), 1)
    step = min(-(-count // (_CHUNKS_A_THREAD * threads)), _LARGEST_CHUNK)
    common = _share(client, batch, tuple(None if isinstance(arg, Each) else arg for arg in args))
    futures, parts = [], [slice(first, first + step) for first in range(0, count, step)]
    try:
        for part in parts:
            stacks = [arg if isinstance(arg, Each) else None for arg in item_of(args, part)]
            own = _Parcel(mapped(itemgetter(part), starts), seeds[part], stacks)
            futures.append(client.submit(_solve_chunk, common, own, pure=False))
        results, reports = zip(*client.gather(futures))
    except KeyboardInterrupt as interrupt:
        done = {k: f.result()[0] for k, f in enumerate(futures) if f.status == "finished"}
        so_far = [
            done.get(k) or unsolved(mapped(itemgetter(p), starts)) for k, p in enumerate(parts)
        ]
        attach_result(interrupt, Result(*joined(so_far, np.concatenate)))
        raise
    finally:
        client.cancel([common, *futures])
    first_error = next((report.error() for report in reports if report is not None), None)
    return Result(*joined(results, np.concatenate)), first_error
