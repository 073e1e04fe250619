"""A solver's `solve`, which compiles once for all options and, from Python, for all products."""

import functools
import typing
from types import NoneType, SimpleNamespace
from typing import Any

import numpy as np
from numba import typeof, types
from numba.core.compiler_lock import global_compiler_lock

from rgeo._native.jit import Dispatcher, Function, flags_for
from rgeo._native.layouts import flattened, leaves, unflattened
from rgeo._native.owned import owned_type

# For each annotation: the types that it stands for, and the one that holds them all.
_WIDEST: dict[Any, tuple[Any, types.Type]] = {
    float: (types.Integer | types.Float, types.float64),
    int: (types.Integer, types.int64),
    np.random.Generator: (types.NumPyRandomGeneratorType, types.npy_rng),
}


def _widened(kind: types.Type, annotation: Any) -> types.Type:
    first, *others = typing.get_args(annotation) or (annotation,)
    if first not in _WIDEST or kind == types.uint64:
        return kind
    narrower, widest = _WIDEST[first]
    if others == [NoneType] and isinstance(kind, narrower | types.NoneType):
        return types.Optional(widest)
    return widest if isinstance(kind, narrower) else kind


def _is_option(value: Any) -> bool:
    """Whether it means the same whatever a point looks like."""
    is_single = isinstance(value, NoneType | int | float | str | np.generic | np.random.Generator)
    return is_single or (type(value) is tuple and not value)


class _Solver(Dispatcher):
    @functools.cached_property
    def narrower(self) -> dict[tuple[types.Type, ...], Any]:
        """The types of Python's calls that lead straight to the code for wider ones."""
        return {}

    def widened(self, kinds: Any) -> tuple[types.Type, ...]:
        annotations = (p.annotation for p in self._compiler.pysig.parameters.values())
        return tuple(map(_widened, kinds, annotations))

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

    def _compile_for_args(self, *args: Any) -> Any:
        """A product's point passes as a flat vector, so that its type need not be compiled."""
        problem, x0, *options = args
        form = getattr(getattr(getattr(problem, "_manifold", None), "_layout", None), "form", None)
        is_fit = type(form) is tuple and all(map(_is_option, options))
        if not is_fit or (flat := flattened(x0, form)) is None:
            return super()._compile_for_args(*args)
        is_complex = any(leaf.dtype.kind == "c" for leaf in leaves(form))
        kind = owned_type(typeof(problem).struct, types.complex128 if is_complex else types.float64)
        twin = SimpleNamespace(_numba_type_=kind, _address=problem._address, problem=problem)

        def solve(*_: Any) -> Any:
            result = self(twin, flat, *options)
            return result._replace(x=unflattened(result.x, form))

        return solve


def solver(function: Function) -> Any:
    """`public`, for a `solve`."""
    return _Solver(function, flags_for(wrapped=True))
