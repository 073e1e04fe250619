"""What every `mean` does with its arguments: the stack of points, the weights and `out`."""

from typing import Any

import numpy as np
from numba import types
from numba.core.errors import TypingError

from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.arguments import fail, output_of_shape, shaped, store
from rgeo._numerics.vectors import copy, largest, scale


@linked
def _refuse_nan(stack: Array, noun: str) -> None:
    for i in range(len(stack)):
        if not largest(stack[i]) < np.inf:
            fail("{} {} of stack holds NaN or infinity", (noun, i))


def stack_check(ndim: int | None, accepts: Any, form: str, noun: str) -> Any:
    """Makes `checked(stack)`, a clean copy of a stack of finite points whose shape is accepted.
    They have `ndim` dimensions, or any number."""
    message = f"stack has shape {{}} but must have shape {form}"

    @generic
    def checked(stack: Any) -> Any:
        if not isinstance(stack, types.Array):
            raise TypingError(f"stack must be an array, such as np.stack gives, not {stack}")
        dtype = np.complex128 if isinstance(stack.dtype, types.Complex) else np.float64
        wanted = max(stack.ndim, 2) if ndim is None else ndim + 1
        nothing = (0,) * wanted

        def refuse(stack: Array) -> Array:
            fail(message, (stack.shape,))
            return empty(nothing, dtype)

        def check(stack: Array) -> Array:
            if len(stack) == 0 or not accepts(stack.shape[1:]):
                fail(message, (stack.shape,))
            clean = empty(stack.shape, dtype)
            store(stack, clean, "stack")
            _refuse_nan(clean, noun)
            return clean

        return check if stack.ndim == wanted else refuse

    return checked


@linked
def _share_out(weights: Vector, out: Vector) -> None:
    top, total = largest(weights), 0.0
    for i in range(len(weights)):
        if not 0.0 <= weights[i] < np.inf:
            fail("weight {} is {} but must be finite and not negative", (i, weights[i]))
        out[i] = weights[i] / top
        total += out[i]
    if top == 0.0:
        fail("weights must not all be zero", ())
    scale(1.0 / total, out, out)


@generic
def _as_array(weights: Any, count: Any) -> Any:
    if isinstance(weights, types.NoneType):
        return lambda weights, count: np.ones(count)
    if isinstance(weights, types.List | types.BaseTuple):
        return lambda weights, count: np.array(weights)
    return lambda weights, count: weights


@helper
def shares(weights: Any, count: int) -> Vector:
    """The weights, checked and scaled to sum to 1."""
    out = empty((count,), np.float64)
    _share_out(shaped(_as_array(weights, count), (count,), np.float64, "weights"), out)
    return out


@helper
def deliver(x: Array, out: Any) -> Array:
    result = output_of_shape(x.shape, x, out)
    copy(x, result)
    return result
