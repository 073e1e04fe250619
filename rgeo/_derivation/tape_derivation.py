"""The derivation of a NumPy function from its traces, for one problem or for a batch."""

import ctypes
import functools
import threading
from typing import Any

import numpy as np

from rgeo._autodiff import by_tape
from rgeo._bundle.roles import ROLES
from rgeo._derivation import evaluator
from rgeo._derivation.agreement import RELATIVE, agree, as_reals
from rgeo._derivation.derivations import Derivation, copy_of
from rgeo._derivation.evaluator import MOST_DIFFERENCES
from rgeo._native.collector import collector_paused
from rgeo._native.jit import annotated, link
from rgeo._native.layouts import doubles_at
from rgeo._numerics.annotations import Array
from rgeo._tracing.recorder import Refusal
from rgeo._tracing.traces import traced

MOST_TAPES = 16  # that compiled code tries in turn, before it asks for a new trace
_MOST_TRACES = 200  # in one run, after which differences are quicker where they are possible
# A Jacobian is a matrix if it has so few entries; or else so few columns, and then so few entries.
_SMALL_JACOBIAN, _FEW_COLUMNS, _TALL_JACOBIAN = 4_000_000, 500, 100_000_000
_PLACES = {role: place for place, role in enumerate(ROLES)}


@functools.cache
def code_of_role(module: str, role: str) -> int:
    return link(*annotated(module, role))


class ByTape(Derivation):
    def __init__(self, problem: Any) -> None:
        super().__init__(problem)
        self.tapes, self.overflow = by_tape.Tapes(self.standby), dict[int, Any]()
        self.role = role = problem._derived_role
        self.roots = problem._functions[role], *problem._function_args
        form, varying = self._manifold._form, problem._occasion.varying
        has_hessian = role == "cost" and self._manifold._offers("riemannian_hessian")
        self.purpose = role == "cost", has_hessian, id(self._manifold._layout.point_type), form
        self.key = by_tape.code_of(self.roots[0]), self.purpose, varying, len(self.roots)

    def _record(self, x: int) -> by_tape.Recording:
        (is_cost, has_hessian, _, form), name = self.purpose, self.problem._subject
        function, *args = self.roots
        with collector_paused():
            try:
                trace = traced(function, self.point_at(x), tuple(args), self.key[2])
            except Refusal as refusal:
                raise Refusal(f"{name} cannot be traced at {refusal}") from None
            if trace.output.size == 0 or (is_cost and trace.output.size > 1):
                raise Refusal(f"{name} returns {trace.output.size} real numbers")
            if is_cost:
                outputs = functools.partial(by_tape.of_cost, form, has_hessian)
            else:
                outputs = functools.partial(by_tape.of_residual, form)
            recording = by_tape.recorded(trace, outputs, self.purpose)
        by_tape.keep(self.key, recording)
        return recording

    def _roles(self, height: int) -> tuple[str, ...]:
        if self.role == "cost":
            return ("cost", "egrad", "ehess")[: 2 + self.purpose[1]]
        size = self._manifold._layout.end
        most = _TALL_JACOBIAN if size <= _FEW_COLUMNS else _SMALL_JACOBIAN
        is_matrix = self.role == "residual" and height * size <= most
        return ("residual", "jac") if is_matrix else ("residual", "jvp", "vjp")

    def derive(self, x: int, anew: bool) -> Any:
        self.standby.tapes = 0
        recordings = by_tape.recalled(self.key, self.roots) or [self._record(x)]
        for recording in recordings:
            self.tapes.add(by_tape.tape_of(recording))
        record, codes = copy_of(self.record), copy_of(self.problem._binding.table.words)
        for role in self._roles(recordings[0].program.record.height):
            codes[1 + _PLACES[role]] = code_of_role(evaluator.__name__, role)
        record.codes, record.space = ctypes.addressof(codes) + 8, self.problem._space._address
        record.data_size = max(record.data_size, sum(a.size for a in recordings[0].data))
        self.held.append(codes)
        return record

    def trace_again(self, x: int, count: int) -> int:
        """The address of a tape for a point at which all guards have failed, or 0."""
        try:
            if count > _MOST_TRACES and self._manifold._layout.end <= MOST_DIFFERENCES:
                raise Refusal(f"{self.problem._subject} takes other branches at nearly every point")
            with self.lock:
                tape, self.standby.is_trusted = by_tape.tape_of(self._record(x)), False
                if len(self.tapes.all) < MOST_TAPES:
                    return self.tapes.add(tape)
        except Refusal as refusal:
            self.refuse(str(refusal))
            return 0
        self.overflow[threading.get_ident()] = tape
        return ctypes.addressof(tape)

    def refuse(self, cause: str) -> None:
        by_tape.forget(self.key)
        super().refuse(cause)

    def agrees(self, bundle: int, x: int, values: int, count: int) -> bool:
        answer = self.roots[0](self.point_at(x), *self.roots[1:])
        if count == 1 and isinstance(answer, float):  # the usual case, in a tenth of the time
            ours = ctypes.c_double.from_address(values).value
            if abs(ours - answer) <= RELATIVE * abs(ours) < np.inf:
                return True
        derived = functools.partial(evaluator.values_for_python, bundle)
        return agree(doubles_at(values, count).copy(), as_reals(answer), derived, self.flat_at(x))


class ForBatch(Derivation):
    """The tapes that some items have checked, for all items to use in compiled code."""

    def __init__(self, problem: Any, stacks: dict[int, Array]) -> None:
        """`stacks` has, by their places in args, the arrays of which each item has a slice."""
        super().__init__(problem)
        self.stacks, self.tapes = stacks, by_tape.Tapes(self.standby)
        self.standby.is_batch = self.standby.is_trusted = True

    def _stack_like(self, place: int, item: Array) -> Array:
        stack = self.stacks[place]
        if (stack.dtype, stack.strides[1:]) != (
            item.dtype,
            item.strides,
        ) or not stack.flags.aligned:
            stack = self.stacks[place] = np.require(stack, item.dtype, ["C", "A"])
        return stack

    def adopt(self, checked: ByTape) -> None:
        """Take the tapes of an item that was solved alone."""
        with self.lock:
            for tape in checked.tapes.all if checked.standby.is_trusted else ():
                recording = tape.held[0]
                slots = {
                    r.key - 1: r.slot for r in recording.reads if r.parent == 0 and r.slot >= 0
                }
                if len(self.tapes.all) == MOST_TAPES or self.stacks.keys() - slots.keys():
                    return
                if any(recording.reads is known.held[0].reads for known in self.tapes.all):
                    continue
                stacks = {
                    slots[k]: self._stack_like(k, recording.data[slots[k]])
                    for k in list(self.stacks)
                }
                self.tapes.add(by_tape.tape_of(recording, stacks))
                if not self.standby.derived:
                    self.held.append(checked)
                    self.standby.derived = checked.standby.derived
