"""What every solver returns."""

import enum
import threading
from typing import Any, NamedTuple

import numpy as np
from numba import types

from rgeo._bundle.hints import missing_attribute
from rgeo._bundle.messages import DIFFERENCED, MESSAGES
from rgeo._native.boxing import boxed_by
from rgeo._native.jit import generic, helper, public
from rgeo._native.memory import Struct, at, empty, enum_member
from rgeo._native.sources import pickled_as
from rgeo._native.tuples import mapping
from rgeo._numerics.annotations import Array, Point

HISTORY_ROW = np.dtype(
    [(name, np.float64) for name in ("fun", "grad_norm", "step", "time")]
    + [(name, np.int64) for name in ("nfev", "ngev", "nhev")]
)


@pickled_as("rgeo")
class Status(enum.IntEnum):
    """Why a solver stopped. CONVERGED, ROUNDING and SETTLED are the successes."""

    CONVERGED = 0
    ROUNDING = 1
    MAX_ITER = 2
    MAX_TIME = 3
    CALLBACK = 4
    STALLED = 5
    BAD_GRADIENT = 6
    NOT_FINITE = 7
    ERROR = 8
    RUNNING = 9
    INFEASIBLE = 10
    SETTLED = 11
    STOPPED = 12
    INTERRUPTED = 13

    @property
    def message(self) -> str:
        """The status in words, with what to try."""
        return MESSAGES[self.name]


@pickled_as("rgeo")
class Result(NamedTuple):
    """The outcome of a solve, and the state that a callback is shown.

    x : the last point accepted.
    fun, grad_norm : the cost there, and the norm of its Riemannian gradient.
    success : whether x is a local minimum, or stationary to `gtol`, or without derivatives settled.
    status : a `Status`; `message` puts it in words.
    nit, nfev, ngev, nhev : iterations, and calls of the cost, gradient and Hessian product.
    history : empty unless asked for; else a structured array with a row for the start and for each
        iteration, and the fields fun, grad_norm, step, time, nfev, ngev and nhev.

    From `minimize_many`, each field but the history has a first axis over the items.
    """

    x: Point
    fun: float
    grad_norm: float
    success: bool
    status: Status
    nit: int
    nfev: int
    ngev: int
    nhev: int
    history: Array

    @property
    def message(self) -> str:
        """Why the run stopped, and what to try."""
        note = note_of(self)
        if np.ndim(self.status) == 0:
            advice = note or DIFFERENCED * self._was_slow_differences()
            return Status(self.status).message + advice
        counted = zip(*np.unique(self.status, return_counts=True))
        return " ".join(f"[{n} items] {Status(code).message}" for code, n in counted) + note

    def _was_slow_differences(self) -> bool:
        """Nothing else takes so many costs for each gradient. Verification takes about fifteen."""
        is_long = self.nfev > 10_000 or self.status in (Status.MAX_ITER, Status.MAX_TIME)
        has_gradient = not np.isnan(self.grad_norm)
        return bool(is_long and has_gradient and self.nfev > 8 * max(4 * self.ngev, self.nit + 1))

    def __getattr__(self, name: str) -> Any:
        raise missing_attribute(self, name)

    def __repr__(self) -> str:
        return summary(self, ())


def summary(result: Any, more: tuple[str, ...]) -> str:
    """A table of a result's fields, with those that it has beyond a `Result`'s."""
    rows, width = {"message": result.message}, max(map(len, ("grad_norm", *more)))
    names = "success", "status", "fun", "grad_norm", *more, "nit", "nfev", "ngev", "nhev", "x"
    with np.printoptions(threshold=30, edgeitems=2, precision=6):
        for name in names:
            value = getattr(result, name)
            text = value.name if isinstance(value, Status) else repr(value)
            rows[name] = text.replace("\n", "\n" + " " * (width + 2))
    if len(result.history):
        rows["history"] = f"{len(result.history)} rows of {', '.join(HISTORY_ROW.names or ())}"
    return "\n".join(f"{name:>{width}}: {value}" for name, value in rows.items())


def attach_result(interrupt: KeyboardInterrupt, result: Any) -> None:
    """Let Ctrl-C carry the result so far. At a prompt, `sys.last_value.result` has it too."""
    if not hasattr(interrupt, "result"):
        interrupt.add_note("The result so far is this exception's attribute `result`.")
    interrupt.result = result  # type: ignore[attr-defined]


_STATUSES = tuple(Status)
NO_HISTORY = np.empty(0, HISTORY_ROW)


_notes: dict[int, tuple[int, str]] = {}  # by thread: a run's nfev, and what its message adds


def note_of(result: Any) -> str:
    """A result keeps its ten fields, so a note travels in the dtype of its history."""
    return (result.history.dtype.metadata or {}).get("note", "")


def noted(history: Array, note: str) -> Array:
    return history.view(np.dtype(HISTORY_ROW, metadata={"note": note})) if note else history


def leave_note(nfev: int, note: str) -> None:
    """For the result that this thread is about to return to Python, known by its count."""
    _notes[threading.get_ident()] = nfev, note


def fields_from_compiled(items: tuple[Any, ...]) -> tuple[Any, ...]:
    history = NO_HISTORY if items[9] is None else items[9]
    if _notes:
        nfev, note = _notes.pop(threading.get_ident(), (-1, ""))
        history = noted(history, note * (nfev == items[6]))
    return *items[:4], _STATUSES[items[4]], *items[5:9], history, *items[10:]


def _from_compiled(*items: Any) -> Result:
    return tuple.__new__(Result, fields_from_compiled(items))


_returnable = boxed_by(Result, _from_compiled)


class Standing(metaclass=Struct):
    """The numbers of a `Result`, as a run hands them over."""

    fun: float
    grad_norm: float
    status: int
    nit: int
    nfev: int
    ngev: int
    nhev: int


@helper
def report(now: Standing, x: Point, history: Array) -> Result:
    status = enum_member(Status, now.status)
    success = now.status <= Status.ROUNDING.value or now.status == Status.SETTLED.value
    counts = now.nit, now.nfev, now.ngev, now.nhev
    return _returnable(Result(x, now.fun, now.grad_norm, success, status, *counts, history))


@generic
def _copied(x: Any, place: Any) -> Any:
    if isinstance(x, types.BaseTuple):
        return lambda x, place: _copied_parts(x)
    return lambda x, place: x.copy()


_copied_parts = mapping(_copied)


@public
def snapshot(x: Point, address: int) -> Result:
    """What a callback is shown of the `Standing` at an address. It may keep it."""
    return report(at(Standing, address), _copied(x, 0), empty((0,), HISTORY_ROW))
