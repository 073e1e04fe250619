"""A solver's `solve`, which compiles once for all options."""

import typing
from types import NoneType
from typing import Any

import numpy as np
from numba import types

from rgeo._native.flat_calls import OnPoints
from rgeo._native.jit import Function, flags_for, with_options
from rgeo._native.widening import Widening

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


class _Solver(OnPoints, Widening):
    rewrite: Function | None = None

    def _compile_for_args(self, *args: Any) -> Any:
        given = dict(zip(self._compiler.pysig.parameters, args, strict=True))
        if changes := self.rewrite and self.rewrite(given):
            return lambda *_: self(*(given | changes).values())
        return super()._compile_for_args(*args)

    def widened(self, kinds: Any) -> tuple[types.Type, ...]:
        annotations = (p.annotation for p in self._compiler.pysig.parameters.values())
        return tuple(map(_widened, kinds, annotations))


@with_options
def solver(function: Function, rewrite: Function | None = None) -> Any:
    """`public`, for a `solve`. When Python passes types that are new, `rewrite(arguments by name)`
    may return some to pass in their place."""
    dispatcher = _Solver(function, flags_for(wrapped=True))
    dispatcher.rewrite = rewrite
    return dispatcher
