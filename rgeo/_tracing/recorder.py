"""The trace in progress on this thread, and what ends one that cannot go on."""

import contextlib
import threading
import zlib
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from rgeo._tape.graph import Graph
from rgeo._tape.matrices import Pair

MOST_STEPS = 200_000  # nodes, which take about a second to record and several to differentiate


class Untraceable(BaseException):
    """It is no `Exception`, so that it passes the user's own handlers."""


class Recorder:
    def __init__(self) -> None:
        self.graph, self.is_open = Graph(), True
        self.refusal: BaseException | None = None  # which a bare `except` may have swallowed
        self.is_opaque = False  # whether the function has read what cannot be watched for changes
        self.varies = False  # whether some data differ among those that the trace is to serve
        self._arrays: dict[Any, tuple[np.ndarray, Pair]] = {}

    def constant(self, value: Any) -> Pair:
        """Numbers as they are now."""
        graph = self.graph
        if isinstance(value, float | int):
            return Pair(graph.constant(value))
        array = np.array(value, complex if np.iscomplexobj(value) else float, order="C", copy=None)
        key = array.shape, array.dtype, zlib.crc32(array.reshape(-1).view(np.uint8))
        if key not in self._arrays or not np.array_equal(self._arrays[key][0], array, True):
            parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
            self._arrays[key] = array.copy(), Pair(*map(graph.array, parts))
        return self._arrays[key][1]


_local = threading.local()


def current() -> Recorder:
    return _local.recorder


@contextlib.contextmanager
def recording() -> Iterator[Recorder]:
    outer, _local.recorder = getattr(_local, "recorder", None), Recorder()
    try:
        with np.errstate(all="ignore"):
            yield _local.recorder
    finally:
        _local.recorder.is_open, _local.recorder = False, outer


def refuse(reason: str) -> NoReturn:
    error, recorder = Untraceable(reason), current()
    recorder.refusal = recorder.refusal or error
    raise error
