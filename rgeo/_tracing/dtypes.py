"""NumPy's types of numbers on a machine that has only float64."""

from typing import Any

import numpy as np

from rgeo._tape import operations as op
from rgeo._tape.graph import broadcast, reshaped
from rgeo._tape.pairs import Pair, as_complex

EXACT = 2**53  # whole numbers up to this size are floats too
_COMPARISONS = "less", "less_equal", "equal"


def is_wide(dtype: np.dtype) -> bool:
    """Whether it holds what the machine computes for it, without rounding or wrapping."""
    return dtype.kind == "b" or (dtype.kind, dtype.itemsize) in (("f", 8), ("i", 8), ("c", 16))


def is_exact(value: Any) -> bool:
    """Whether the machine's float64 arithmetic gives what NumPy's own type does."""
    if isinstance(value, list | tuple):
        return all(type(item) is np.intc or is_exact(item) for item in value)  # a rank is an intc
    if value is None or isinstance(value, float | complex):
        return True
    dtype = np.asarray(value).dtype
    return is_wide(dtype) and (dtype.kind != "i" or bool(np.all(abs(value) <= EXACT)))


def cast(pair: Pair, source: np.dtype, target: np.dtype) -> Pair:
    if target.kind == "c" or source == target:
        return as_complex(pair) if target.kind == "c" else pair
    if target.kind == "b":
        size = pair.real if pair.imag is None else op.entrywise(np.hypot, *pair.parts)
        return Pair(op.entrywise("equal", op.entrywise("equal", size, 0.0), 0.0))
    if target.kind in "iu" and source.kind in "fc":  # the sum turns -0 into 0
        return Pair(op.entrywise("add", op.entrywise(np.trunc, pair.real), 0.0))
    return Pair(pair.real)


def fitted(pair: Pair, value: Any) -> Pair:
    """A rule's result, in the shape and type of NumPy's."""
    if pair.shape != value.shape:
        fit = reshaped if pair.real.size == value.size else broadcast
        pair = pair.each(lambda part: fit(part, value.shape))
    if value.dtype.kind == "c":
        return as_complex(pair)
    if value.dtype.kind == "b" and pair.real.op not in _COMPARISONS:
        return cast(pair, np.dtype(float), value.dtype)
    return pair if pair.imag is None else Pair(pair.real)
