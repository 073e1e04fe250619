"""A problem's automatic derivatives during one call from Python, as runs ask for them.

Each call gets a derivation of its own, so nothing that it was made from can change unseen. The runs
within a call, as of a jitted caller, share it. Once one has checked it, the others need no Python.
"""

import ctypes
import threading
from typing import Any

from rgeo._bundle.result import leave_note
from rgeo._derivation.agreement import agree, as_reals
from rgeo._derivation.evaluator import MOST_DIFFERENCES, Standby
from rgeo._native.layouts import copied, doubles_at, unflattened
from rgeo._native.memory import in_ctypes
from rgeo._numerics.annotations import Array
from rgeo._tracing.recorder import Refusal

_Standby = in_ctypes(Standby)


def copy_of(record: Any) -> Any:
    return type(record).from_buffer_copy(record)


def note_for(cause: str) -> str:
    return cause and f" Differences served for derivatives, because {cause}."


class Derivation:
    """To solvers it is the problem without derivatives, but for the address of its `Standby`."""

    def __init__(self, problem: Any) -> None:
        self.problem, self.lock, self.cause = problem, threading.RLock(), ""
        self._numba_type_, self._manifold = problem._numba_type_, problem._manifold
        self.standby, self.record = _Standby(id(self)), copy_of(problem._binding.record)
        self.record.is_derivable, self.record.derivation = 0, ctypes.addressof(self.standby)
        self._address = ctypes.addressof(self.record)
        self.held: list[Any] = []  # all that compiled code may still be reading

    def derive(self, x: int, anew: bool) -> Any:
        """The record of a bundle with derivatives, for a start at this address."""
        raise NotImplementedError

    def agrees(self, bundle: int, x: int, values: int, count: int) -> bool:
        raise NotImplementedError

    def prepare(self, x: int, anew: bool) -> int:
        with self.lock:
            if anew or not (self.standby.derived or self.cause):
                try:
                    self.held.append(record := self.derive(x, anew))
                except Refusal as refusal:
                    self.refuse(str(refusal))
                else:
                    record.is_derivable, record.derivation = 0, self.record.derivation
                    self.standby.derived, self.cause = ctypes.addressof(record), ""
                    self.standby.has_note = bool(self.note)
            return self.standby.derived

    def refuse(self, cause: str) -> None:
        """Differences are to serve from now on."""
        self.cause = self.cause or cause
        self.standby.derived, self.standby.has_note = 0, True

    def confirm(self, bundle: int, x: int, values: int, count: int) -> bool:
        if self.agrees(bundle, x, values, count):
            return True
        self.refuse(f"what was derived differs from {self.problem._subject} itself")
        return False

    def conclude(self, is_confirmed: bool) -> None:
        if not is_confirmed:
            self.refuse(f"what was derived does not match the slope of {self.problem._subject}")
        self.standby.is_trusted = is_confirmed and not self.cause

    @property
    def note(self) -> str:
        return note_for(self.cause)

    def leave_note(self, nfev: int) -> None:
        leave_note(nfev, self.note)

    def refuse_differences(self) -> None:
        if not self.cause:
            return
        limit = f"which serve up to {MOST_DIFFERENCES}; give egrad"
        if self.problem._derived_role != "cost":
            limit = "whose matrix will not fit; give a sparse jac, or jvp and vjp"
        raise ValueError(
            f"a point of {self._manifold._layout.end} numbers is too large for finite differences, "
            f"{limit}. They would be needed because {self.cause}"
        )

    def point_at(self, x: int) -> Any:
        return copied(self._manifold._layout.view(x))

    def flat_at(self, x: int) -> Array:
        return doubles_at(x, self._manifold._layout.end).copy()


class Renewed(Derivation):
    """For a problem that jitted code holds for good. Each run gets a new derivation."""

    def __init__(self, problem: Any) -> None:
        super().__init__(problem)
        self.latest: dict[int, Derivation] = {}  # by thread
        self.standby.has_note = True

    def prepare(self, x: int, anew: bool) -> int:
        self.latest[threading.get_ident()] = derivation = self.problem._derive()
        return derivation.prepare(x, anew)

    @property
    def note(self) -> str:
        return getattr(self.latest.get(threading.get_ident()), "note", "")

    def refuse_differences(self) -> None:
        if derivation := self.latest.get(threading.get_ident()):
            derivation.refuse_differences()


class ByBridge(Derivation):
    """By another library, which traces the function again if it traces at all."""

    def derive(self, x: int, anew: bool) -> Any:
        if anew:
            raise Refusal(self.cause)
        self.derived, binding = self.problem._bridge()
        self.held.append(binding)
        return copy_of(binding.record)

    def _values(self, flat: Array) -> Array:
        functions, x = self.derived.functions, unflattened(flat, self._manifold._form)
        if "cost_and_egrad" in functions:
            return as_reals(functions["cost_and_egrad"](x)[0])
        return as_reals(functions.get("cost", functions.get("residual"))(x))

    def agrees(self, bundle: int, x: int, values: int, count: int) -> bool:
        theirs, flat = as_reals(self.derived.original(self.point_at(x))), self.flat_at(x)
        return agree(self._values(flat), theirs, self._values, flat)
