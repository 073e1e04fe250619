"""Public functions that compile once for several types of argument, such as a number and None."""

import functools
from typing import Any

from numba import types
from numba.core.compiler_lock import global_compiler_lock

from rgeo._native.jit import Dispatcher


class Widening(Dispatcher):
    """It compiles for the types that `widened` gives, which a subclass defines."""

    @functools.cached_property
    def narrower(self) -> dict[tuple[types.Type, ...], Any]:
        """The types of Python's calls that lead straight to the code for wider ones."""
        return {}

    def compile(self, sig: Any) -> Any:
        if not isinstance(sig, tuple) or self.widened(sig) == sig:
            return super().compile(sig)
        with global_compiler_lock:
            entry_point = super().compile(self.widened(sig))
            if self.narrower.get(sig) is not entry_point:  # two threads may have missed together
                self.narrower[sig] = entry_point
                self._insert([kind._code for kind in sig], entry_point, False)
        return entry_point

    def _search_new_conversions(self, *args: Any, **keywords: Any) -> bool:
        return False  # exact types are all that it dispatches on
