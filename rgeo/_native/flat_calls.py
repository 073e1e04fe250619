"""Public functions to which Python passes a product's points as flat vectors.

Each product's point has a type of its own, and the time to compile for it grows with its length.
"""

from types import NoneType, SimpleNamespace
from typing import Any

import numpy as np
from numba import typeof, types

from rgeo._native.jit import Dispatcher, Function, flags_for, with_options
from rgeo._native.layouts import flattened, has_factors, leaves, unflattened

_OWNERS = "problem", "manifold", "run"
_POINTS, _DERIVATIVES = ("x0", "x", "y", "u", "v"), ("egrad", "ehess")


def _is_option(value: Any) -> bool:
    """Whether it means the same whatever a point looks like."""
    is_single = isinstance(value, NoneType | int | float | str | np.generic | np.random.Generator)
    return is_single or (type(value) is tuple and not value)


def flat_twin(owner: Any, form: Any) -> Any:
    """A manifold or problem, as one whose points are flat."""
    is_complex = any(leaf.dtype.kind == "c" for leaf in leaves(form))
    kind = typeof(owner).with_point(types.complex128 if is_complex else types.float64)
    derive = getattr(owner, "_derive", None)
    return SimpleNamespace(_numba_type_=kind, _address=owner._address, _derive=derive, owner=owner)


class OnPoints(Dispatcher):
    """It takes a `problem`, a `manifold` or a `run`. A flat vector that it returns is a point,
    unless its annotation says otherwise, and so is the `x` of a result."""

    def _compile_for_args(self, *args: Any) -> Any:
        given = dict(zip(self._compiler.pysig.parameters, args, strict=True))
        owner = next((given[name] for name in _OWNERS if name in given), None)
        manifold = getattr(owner, "_manifold", owner)
        form = getattr(getattr(manifold, "_layout", None), "form", None)
        if type(form) is not tuple:
            return super()._compile_for_args(*args)
        flat = []
        for name, value in given.items():
            if name in _OWNERS:
                flat.append(flat_twin(owner, form))
            elif name in _POINTS or (name in _DERIVATIVES and not has_factors(form)):
                if (vector := flattened(value, form, name)) is None:
                    return super()._compile_for_args(*args)
                flat.append(vector)
            elif name == "c" or _is_option(value):  # coordinates are flat already
                flat.append(value)
            else:
                return super()._compile_for_args(*args)

        def call(*_: Any) -> Any:
            answer = self(*flat)
            if hasattr(answer, "_replace"):
                return answer._replace(x=unflattened(answer.x, form))
            is_point = self.py_func.__annotations__["return"] is Any
            return unflattened(answer, form) if is_point else answer

        return call


@with_options
def on_points(function: Function, **options: Any) -> Any:
    """`public`, for such a function."""
    return OnPoints(function, flags_for(wrapped=True, **options))
