"""Tables of code addresses, filled at first use and emptied when a function is compiled anew.

Nothing here keeps a user's function alive, nor with it the data that it closes over.
"""

import ctypes
import functools
import weakref
from typing import Any

from numba import types
from numba.core import errors
from numba.core.compiler_lock import global_compiler_lock

from rgeo._native import adapter, python_adapter
from rgeo._native.adapter import CompileError, Entry
from rgeo._native.collector import collector_paused, detached
from rgeo._native.jit import on_compile

# Codes in a table that are not addresses.
ABSENT, PENDING, IN_PYTHON = 0, 1, 2


class _Uses:
    """What has been made of one jitted function."""

    def __init__(self) -> None:
        self.adapters: dict[tuple[Any, ...], adapter.Adapter] = {}
        self.refusals: dict[tuple[Any, ...], str] = {}
        self.places: list[tuple[Table, int]] = []


_uses: weakref.WeakKeyDictionary[Any, _Uses] = weakref.WeakKeyDictionary()


def _forget_if_recompiled(function: Any) -> None:
    """`Dispatcher.recompile` drops all that it has compiled, and then begins again."""
    if not function.overloads and function in _uses:
        for owner, role in _uses.pop(function).places:
            owner.words[1 + role] = PENDING


on_compile(_forget_if_recompiled)


class Table:
    """The code for some functions at one point type and one type of extra arguments."""

    def __init__(
        self, entries: tuple[Entry | None, ...], point: types.Type, args: types.Type, inline: bool
    ) -> None:
        self.entries, self._setting = entries, (point, args, inline)

        def code(entry: Entry | None) -> int:
            if entry is None:
                return ABSENT
            return PENDING if entry.function or python_adapter.is_usual(entry, point) else IN_PYTHON

        codes = list(map(code, entries))
        self.words = (ctypes.c_ssize_t * (1 + len(codes)))(id(self), *codes)
        self.address = ctypes.addressof(self.words) + ctypes.sizeof(ctypes.c_ssize_t)

    def compile(self, role: int) -> adapter.Adapter:
        """The adapter of the function in a role."""
        entry: Any = self.entries[role]
        if entry.function is None:
            slots = tuple(slot for slot, _ in entry.inputs)
            with global_compiler_lock:
                built = python_adapter.build(slots, entry.output.usual, self._setting[0], role)
            self.words[1 + role] = built.address
            return built
        function, key = entry.function(), (entry, *self._setting)
        with global_compiler_lock, collector_paused():
            known = _uses.get(function) or _Uses()
            if key in known.refusals:
                raise CompileError(known.refusals[key])
            made, error = known.adapters.get(key), None
            if made is None:
                made, error = detached(entry.build or adapter.build, *key)
            uses = _uses.setdefault(function, _Uses())  # compiling may have dropped the old record
            if isinstance(error, CompileError) and isinstance(error.__cause__, errors.TypingError):
                uses.refusals[key] = str(error)  # Numba too never tries these types again
            if error is not None:
                raise error
            uses.adapters[key] = made
            if self.words[1 + role] == PENDING:
                uses.places.append((self, role))
                self.words[1 + role] = made.address
            return made

    def compile_all(self) -> None:
        """Leave nothing to be compiled at its first call, so that mistakes show now."""
        if PENDING in self.words[1:]:
            for role, code in enumerate(self.words[1:]):
                if code == PENDING:
                    self.compile(role)

    def may_be_parallel(self) -> bool:
        """Whether a function may start Numba's threads. Of a Python one nobody can tell."""

        def is_parallel(role: int) -> bool:
            try:
                return self.compile(role).is_parallel
            except CompileError:  # so it will never run
                return False

        jitted = (role for role, entry in enumerate(self.entries) if entry and entry.function)
        in_python = any(entry and not entry.function for entry in self.entries)
        return in_python or any(map(is_parallel, jitted))


table = functools.cache(Table)
