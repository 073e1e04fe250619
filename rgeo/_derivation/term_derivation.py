"""The automatic derivatives of terms. Each kind without a Jacobian is traced by itself."""

import ctypes
import functools
import math
import threading
from typing import Any

import numpy as np

from rgeo._autodiff import by_tape
from rgeo._derivation import term_evaluator
from rgeo._derivation.agreement import agree, as_reals
from rgeo._derivation.derivations import Derivation, copy_of, note_for
from rgeo._derivation.tape_derivation import MOST_TAPES, code_of_role
from rgeo._derivation.term_evaluator import TracedKind
from rgeo._native import term_adapter
from rgeo._native.adapter import Bundle
from rgeo._native.collector import collector_paused
from rgeo._native.layouts import doubles_at, unflattened
from rgeo._native.memory import in_ctypes
from rgeo._numerics.annotations import Array
from rgeo._numerics.sparse import for_compiled_code
from rgeo._terms.term_binding import BoundKind
from rgeo._tracing.recorder import Refusal
from rgeo._tracing.traces import traced

_LANES, _FEW_LANES = 64, 8  # so many share the cost of each step, and small terms fit the cache
_LARGE_TERM = 1000  # entries of its Jacobian
_SAMPLE = 8  # terms that are compared with the user's function, beside those that were traced


def _flattened(answer: Any) -> Array:
    if isinstance(answer, tuple | list):
        return np.concatenate([*map(_flattened, answer), np.empty(0)])
    return as_reals(answer)


class _Kind:
    def __init__(self, bound: BoundKind, x: Array) -> None:
        terms, self.bound, self.cause = bound.terms, bound, ""
        self.lock, self.count, self.numbers = threading.Lock(), terms._count, int(bound.sizes.sum())
        args = for_compiled_code(terms._args) if terms._is_jitted else terms._args
        self.roots = terms._function if terms._is_jitted else terms._function.py_func, *args
        self.columns = [as_reals(c) if c.dtype != float else c for c in terms._data]
        listed = [(c.ctypes.data, c.size // self.count) for c in self.columns]
        self.listed = np.array(listed, np.intp).reshape(-1, 2)
        is_small = self.numbers**2 <= _LARGE_TERM and self.count > _FEW_LANES
        lanes = _LANES if is_small else min(_FEW_LANES, self.count)
        self.state = in_ctypes(TracedKind)(id(self), 0, lanes, terms._size, self.numbers)
        self.state.columns, self.state.column_count = self.listed.ctypes.data, len(listed)
        self.state.row_numbers = int(self.listed[:, 1].sum())
        self.tapes, self.sample = by_tape.Tapes(self.state), set(self._spread())
        self.purpose = bound.form, bound.binding.placement.layout.point_type, lanes, terms._size
        rows = tuple((column.dtype, column.shape[1:]) for column in terms._data)
        self.key = by_tape.code_of(self.roots[0]), self.purpose, rows, len(args)
        for recording in by_tape.recalled(self.key, self.roots) or [
            self._record(0, self._variables(x, [0])[:, 0])
        ]:
            self.state.height = recording.program.record.height
            self.tapes.add(by_tape.tape_of(recording))
        roles = (code_of_role(term_evaluator.__name__, role) for role in ("values", "slopes"))
        self.codes = (ctypes.c_ssize_t * 2)(*roles)
        self.bundle = in_ctypes(Bundle)(codes=ctypes.addressof(self.codes), count=1)
        self.bundle.derivation = ctypes.addressof(self.state)
        self.record = copy_of(bound.record)
        self.record.bundle, self.record.height = ctypes.addressof(self.bundle), self.state.height
        self.record.lanes, self.record.is_parallel = lanes, False
        self.record.pitch = (
            lanes * math.ceil(self.record.pitch / lanes) if lanes == _LANES else self.record.pitch
        )

    def _spread(self) -> list[int]:
        return np.linspace(0, self.count - 1, _SAMPLE).astype(int).tolist()

    def _variables(self, x: Array, terms: Any) -> Array:
        """A table with a column for each of these terms."""
        places = self.bound.places[terms].T
        rows = (starts + np.arange(size)[:, None] for starts, size in zip(places, self.bound.sizes))
        return x[np.concatenate(list(rows))]

    def _call(self, function: Any, variables: Any, *rest: Any, zeros: Any = np.zeros) -> Any:
        if not self.bound.terms._fills:
            return function(*variables, *rest)
        out = zeros(self.bound.terms._size)
        answer = function(*variables, *rest, out=out)
        return out if answer is None else answer

    def _rows(self, term: int) -> tuple[Any, ...]:
        return tuple(column[term].copy() for column in self.bound.terms._data)

    def _record(self, term: int, variables: Array) -> by_tape.Recording:
        form, (function, *args) = self.bound.form, self.roots
        with collector_paused():
            try:
                x = unflattened(variables.copy(), form)
                trace = traced(function, x, tuple(args), (), self._rows(term), self._call)
                if trace.output.size != (self.state.height or trace.output.size or 1):
                    raise Refusal(f"term {term}, which has {trace.output.size} residuals")
                outputs = functools.partial(by_tape.of_term, form, self.state.lanes)
                recording = by_tape.recorded(trace, outputs, self.purpose)
            except Refusal as refusal:
                raise Refusal(f"{self.bound.name} cannot be traced at {refusal}") from None
        by_tape.keep(self.key, recording)
        self.sample.add(term)
        return recording

    def trace_again(self, term: int, variables: int) -> int:
        """The address of a tape for a term at which all guards have failed, or 0. Its variables
        are a column of a table of lanes."""
        lanes = self.state.lanes
        column = doubles_at(variables, (self.numbers - 1) * lanes + 1)[::lanes]
        with self.lock:
            if len(self.tapes.all) >= 4 * MOST_TAPES:
                self.cause = f"{self.bound.name} takes too many different branches"
            try:
                if not self.cause and np.isfinite(column).all():
                    return self.tapes.add(by_tape.tape_of(self._record(term, column)))
            except Refusal as refusal:
                self.cause = str(refusal)
        return 0

    def _values(self, first: int, table: Array) -> Array:
        """Of as many terms in a row as the table has columns."""
        table, words = np.ascontiguousarray(table), np.zeros(term_adapter.PITCH + 1, np.intp)
        out = np.empty((self.state.height, table.shape[1]))
        words[[term_adapter.VARIABLES, term_adapter.OUT]] = table.ctypes.data, out.ctypes.data
        words[[term_adapter.COUNT, term_adapter.PITCH]] = table.shape[1]
        words[[term_adapter.FIRST, term_adapter.REPEATS]] = first, 1
        term_evaluator.values_for_python(ctypes.addressof(self.bundle), words)
        return out.ravel()

    def explore(self, x: Array) -> None:
        """Trace the branches that terms take at the start, while differences can still serve."""
        if any(tape.held[0].program.has_branches for tape in self.tapes.all):
            for first in range(0, self.count, 64 * _LANES):
                self._values(first, self._variables(x, slice(first, first + 64 * _LANES)))

    def agrees(self, x: Array) -> bool:
        terms = sorted(self.sample)
        for term, variables in zip(terms, self._variables(x, terms).T.copy()):
            given = unflattened(variables.copy(), self.bound.form), *self._rows(term)
            try:
                theirs = _flattened(self._call(self.roots[0], *given, *self.roots[1:]))
            except Exception:  # compiled for differences, it will raise that in its proper words
                return False
            derived = functools.partial(lambda t, v: self._values(t, v[:, None]), term)
            if not agree(derived(variables), theirs, derived, variables):
                return False
        return not self.cause


class OfTerms(Derivation):
    def __init__(self, problem: Any) -> None:
        super().__init__(problem)
        self.kinds, self.causes = list[_Kind](), list[str]()

    def _checked(self, bound: BoundKind, x: Array) -> _Kind:
        kind = _Kind(bound, x)
        self.held.append(kind)
        kind.explore(x)
        if not kind.agrees(x):
            by_tape.forget(kind.key)
            raise Refusal(kind.cause or f"what was derived differs from {bound.name} itself")
        return kind

    def derive(self, x: int, anew: bool) -> Any:
        flat, records, self.kinds, self.causes = self.flat_at(x), [], [], []
        for bound in self.problem._terms.kinds:
            records.append(bound.record)
            try:
                if bound.terms._jac is None:
                    self.kinds.append(self._checked(bound, flat))
                    records[-1] = self.kinds[-1].record
            except Refusal as refusal:
                self.causes.append(str(refusal))
                bound.compile()
        if not self.kinds:
            raise Refusal(self.causes[0])
        self.start, record = flat, copy_of(self.record)
        self.held.append(listed := self.problem._terms.listed(records))
        record.terms = ctypes.addressof(listed)
        return record

    @property
    def note(self) -> str:
        return note_for(self.cause or "".join(self.causes[:1]))

    def refuse(self, cause: str) -> None:
        for kind in self.kinds:
            by_tape.forget(kind.key)
            kind.bound.compile()
            cause = kind.cause or cause
        super().refuse(cause)

    def agrees(self, bundle: int, x: int, values: int, count: int) -> bool:
        flat = self.flat_at(x)
        is_checked = np.array_equal(flat, self.start) and not any(k.cause for k in self.kinds)
        return is_checked or all(kind.agrees(flat) for kind in self.kinds)

    def conclude(self, is_confirmed: bool) -> None:
        """Every run asks, since only Python knows if a term has lacked a tape."""
        super().conclude(is_confirmed)
        self.standby.is_trusted = False
