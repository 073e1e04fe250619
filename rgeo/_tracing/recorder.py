"""The trace in progress on this thread, and what ends one that cannot go on."""

import contextlib
import threading
import zlib
from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from rgeo._tape.graph import Graph, Node, ancestry, geometry
from rgeo._tape.pairs import Pair

MOST_STEPS = 200_000  # nodes, which take about a second to record and several to differentiate
_DATA = "datum", "load"


class Untraceable(BaseException):
    """It is no `Exception`, so that it passes the user's own handlers."""


class Refusal(Exception):
    """Says what could not be traced, and where."""


class Recorder:
    def __init__(self) -> None:
        self.graph, self.is_open = Graph(), True
        self.refusal: BaseException | None = None  # which a bare `except` may have swallowed
        self.is_opaque = False  # whether the function has read what cannot be watched for changes
        self.varies = False  # whether some data differ among those that the trace is to serve
        self._arrays: dict[Any, tuple[np.ndarray, Pair]] = {}
        self._pinned: set[Node] = set()

    def constant(self, value: Any) -> Pair:
        """Numbers as they are now."""
        graph = self.graph
        if isinstance(value, float | int):
            return Pair(graph.constant(value))
        array = np.array(value, complex if np.iscomplexobj(value) else float, order="C", copy=None)
        key = array.shape, array.dtype, zlib.crc32(array.reshape(-1).view(np.uint8).data)
        if key not in self._arrays or not np.array_equal(self._arrays[key][0], array, True):
            parts = (array.real, array.imag) if array.dtype.kind == "c" else (array,)
            self._arrays[key] = array.copy(), Pair(*map(graph.array, parts))
        return self._arrays[key][1]

    def pin(self, pair: Pair, value: Any) -> None:
        """Guard that the nodes keep this value."""
        for part, known in zip(pair.parts, self.constant(value).parts):
            is_computed = geometry(part)[0].op not in _DATA
            if is_computed and np.asarray(value).dtype.kind in "fc":
                self._pin_data(part)  # since the machine may round it otherwise than NumPy has
            elif part is not known:
                self.graph.guard(part, known)

    def _pin_data(self, root: Node) -> None:
        for node in ancestry([root]):
            if node.op in _DATA and node not in self._pinned:
                self._pinned.add(node)
                if node.op == "load":
                    array = self.graph.data[node.param[0]]
                    array = array.imag if node.param[1] else array.real
                else:
                    array = self.graph.data[node.param]
                    array = array if array.flags.c_contiguous else array.T
                self.pin(Pair(node), array)


_local = threading.local()


def current() -> Recorder:
    return _local.recorder


def is_current(recorder: Recorder) -> bool:
    return getattr(_local, "recorder", None) is recorder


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
    try:
        raise error
    finally:
        del error  # which would make a cycle with this frame
