"""The kinds of value that handles take and return, and the checks on what comes back."""

from typing import Any

import numpy as np
from numba import types

from rgeo._bundle.options import size
from rgeo._native.adapter import Input, Output, Span
from rgeo._native.jit import generic, public
from rgeo._native.layouts import Factors, Leaf, rebuilt
from rgeo._native.masks import unmasked
from rgeo._native.python_calls import stored
from rgeo._numerics.arguments import SINGULAR_VALUES, WHOLE_MATRIX, PartOf, fail, store
from rgeo._numerics.resources import require_memory

_REAL = np.dtype(np.float64)
POINT = Input(Span.POINT)
COORDINATES = Input(Span.COORDINATES)


def reads(*slots: int) -> tuple[tuple[int, Input], ...]:
    """The inputs of a function of the points or tangents in these slots."""
    return tuple((slot, POINT) for slot in slots)


def form_of(shape: Any, dtype: np.dtype) -> Any:
    """That of the points of a shape that the user gave."""
    extents = tuple(shape) if isinstance(shape, tuple | list) else (shape,)
    if extents and all(isinstance(extent, tuple | list) for extent in extents):
        return rebuilt(shape, [form_of(extent, dtype) for extent in extents])
    if not extents:
        raise ValueError("shape must have at least one dimension; use (1,) for a number")
    leaf = Leaf(tuple(size("each size in shape", extent) for extent in extents), dtype)
    require_memory(f"a point of shape {shape}", leaf.doubles)
    return leaf


def as_numbers(value: Any, name: Any) -> np.ndarray:
    """Anything array-like as a C-ordered float64 or complex128 array. It may share memory."""
    if type(value) is np.ndarray and value.dtype is _REAL and value.flags.c_contiguous:
        return value
    value = unmasked(value, name)
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"it holds {type(value).__name__ if array.ndim == 0 else array.dtype}")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of numbers: {error}") from error
    return np.asarray(array, np.complex128 if array.dtype.kind == "c" else np.float64, order="C")


def as_arrays(value: Any, model: Any, name: Any) -> Any:
    """`as_numbers` over a value that should nest as the tuple or leaf `model` does."""
    if not isinstance(model, tuple):
        return as_numbers(value, name)
    if isinstance(model, Factors) and getattr(value, "ndim", 0) >= 2:
        raise ValueError(WHOLE_MATRIX.format(name))
    if not isinstance(value, tuple | list) or len(value) != len(model):
        raise ValueError(
            f"{name} must be a tuple of {len(model)} parts, one for each part of a point"
        )
    parts = [as_arrays(value[i], inner, PartOf(name, i)) for i, inner in enumerate(model)]
    if isinstance(model, Factors) and parts[1].ndim == 1:
        raise ValueError(SINGULAR_VALUES.format(PartOf(name, 1)))
    return rebuilt(model, parts)


@generic
def real_number(value: Any, name: Any) -> Any:
    if isinstance(value, types.Integer | types.Float | types.Boolean):
        return lambda value, name: float(value)
    if isinstance(value, types.Array):

        def only_entry(value: Any, name: str) -> float:
            if value.size != 1:
                fail("{} must be a real scalar, but has shape {}", (name, value.shape))
            return real_number(value.flat[0], name)

        return only_entry
    hint = "; take its real part" if isinstance(value, types.Complex) else ""
    message = f"{{}} must be a real scalar, not {value}{hint}"

    def refuse(value: Any, name: str) -> float:
        fail(message, (name,))
        return np.nan

    return refuse


@public
def _store_array(answer: Any, target: Any, address: int, name: str) -> float:
    store(answer, target, name)
    return 0.0


@public
def _read_number(answer: Any, target: None, address: int, name: str) -> float:
    return real_number(answer, name)


@public
def _read_square(answer: Any, target: None, address: int, name: str) -> float:
    number = real_number(answer, name)
    return number * number


@generic
def _truth(answer: Any) -> Any:
    if isinstance(answer, types.NoneType):
        return lambda answer: 0.0
    if isinstance(answer, types.Optional):
        return lambda answer: 0.0 if answer is None else 1.0 if answer else 0.0
    return lambda answer: 1.0 if answer else 0.0


@public
def _read_truth(answer: Any, target: None, address: int, name: str) -> float:
    return _truth(answer)


def _array_from_python(answer: Any, target: Any, name: str) -> Any:
    return as_arrays(answer, target, f"what {name} returned")


def _number_from_python(answer: Any, target: Any, name: str) -> Any:
    if isinstance(answer, float):
        return answer
    return as_numbers(answer, f"what {name} returned")[()]


def _truth_from_python(answer: Any, target: Any, name: str) -> bool:
    return bool(answer)


def plain_number(answer: Any, target: None = None, address: int = 0) -> float | None:
    return float(answer) if isinstance(answer, float) else None


TO_POINT = Output(Span.POINT, _store_array, _array_from_python, 0, stored, np.ndarray)
TO_COORDINATES = Output(Span.COORDINATES, _store_array, _array_from_python, shortcut=stored)
TO_NUMBER = Output(Span.NONE, _read_number, _number_from_python, 0, plain_number, float)
TO_SQUARE = Output(Span.NONE, _read_square, _number_from_python)
TO_TRUTH = Output(Span.NONE, _read_truth, _truth_from_python)
