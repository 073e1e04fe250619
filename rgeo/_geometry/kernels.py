"""The opening that every kernel on arrays shares, written once."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from rgeo._native.jit import belonging_to, by_pointer, flags_for, generic, helper, linked, public
from rgeo._native.libraries import Trusted
from rgeo._native.memory import array_at, borrowed, owned_by, owner_of, present
from rgeo._native.widening import Widening
from rgeo._numerics.annotations import Array
from rgeo._numerics.arguments import coordinates, like, output, output_of_shape

__all__ = ["Trusted", "kernel"]

# The body becomes machine code once, as the kernel's form for a `Trusted` out. The forms for other
# kinds of argument are only checks, which reach that one by pointer. All work on borrowed arrays,
# since counting references would take most of a small kernel's time.
_RETURNS_ARRAY = """
def {name}({parameters}=None):
    owner, given = owner_of(out), borrowed(out)
    lent = _lent(given)
    x = point(borrowed(x), lent)
    result = {room}
    trusted({cleaned}, Trusted(borrowed(result)))
    return owned_by(result, owner)

def unchecked({parameters}=None):
    body({inputs}, borrowed(out[0]))
    return out[0]
"""
_RETURNS_NUMBER = """
def {name}({parameters}):
    x = point(borrowed(x))
    return body({cleaned})
"""


@linked(result=lambda x, *_: x)
def _like(x: Array, array: Any, name: str, out: Any) -> Array:
    return like(x, array, name, out)


@generic
def _lent(out: Any) -> Any:
    """What no input may overlap."""
    if not isinstance(out, types.Optional):
        return lambda out: out
    nothing, dtype = (0,) * out.type.ndim, np.dtype(out.type.dtype.name).type
    return lambda out: array_at(0, nothing, dtype) if out is None else present(out)


class _Filling(Widening):
    """One compilation serves calls with the usual `out` and without any. Most of its time goes on
    Numba's wrappers, which no sharing of the checks in it would spare."""

    place: int  # of x
    gives_coordinates: bool

    def widened(self, kinds: Any) -> tuple[types.Type, ...]:
        *inputs, out = kinds
        x = inputs[self.place]
        if isinstance(x, types.Array):
            dtype = types.complex128 if isinstance(x.dtype, types.Complex) else types.float64
            usual = (
                types.float64[::1] if self.gives_coordinates else types.Array(dtype, x.ndim, "C")
            )
            out = types.Optional(usual) if out in (types.none, usual) else out
        return *inputs, out


_TOOLS = (
    Trusted,
    _lent,
    _like,
    borrowed,
    coordinates,
    like,
    output,
    output_of_shape,
    owned_by,
    owner_of,
)


def kernel(point: Any, dim: Any = None, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Makes a public kernel of a function that takes clean arrays and fills `out`, if it has one.

    The kernel checks and cleans x with `point`, and each other `Array` to match x. Its `out` is
    optional, is returned, and never overlaps what the function reads. To call another kernel
    without a second check, pass it `Trusted(out)`.

    dim : a compiled function of x. With it, the parameter `c`, or else `out`, holds coordinates.
    options : for `helper`.
    """

    def decorate(body: Callable[..., Any]) -> Any:
        names, kinds = list(inspect.signature(body).parameters), body.__annotations__
        fills, inputs = "out" in names, [name for name in names if name != "out"]

        def cleaned(name: str) -> str:
            if name == "c" and dim is not None:
                return "coordinates(borrowed(c), dim(x), lent)"
            if name != "x" and kinds[name] is Array:
                given = f"x, borrowed({name}), {name!r}"
                return f"_like({given}, lent)" if fills else f"like({given})"
            return name

        to_coordinates = dim is not None and "c" not in names
        # From text, because Numba and Python's callers both need the parameters' real names.
        source = (_RETURNS_ARRAY if fills else _RETURNS_NUMBER).format(
            name=body.__name__,
            parameters=", ".join(names),
            inputs=", ".join(f"borrowed({name})" for name in inputs),
            cleaned=", ".join(map(cleaned, inputs)),
            room="output_of_shape((dim(x),), real, given)"
            if to_coordinates
            else "output(x, given)",
        )
        scope: dict[str, Any] = {
            "__name__": body.__module__,
            "body": helper(body, spliced=True, **options),
            "point": point,
            "dim": dim,
            "real": np.float64,
            **{tool.__name__: tool for tool in _TOOLS},
        }
        exec(compile(source, f"<opening of {body.__module__}.{body.__name__}>", "exec"), scope)
        opening = scope[body.__name__]
        opening.__annotations__ = kinds | ({"out": Array | None, "return": Array} if fills else {})
        opening.__doc__, opening.__signature__ = body.__doc__, inspect.signature(opening)
        opening.__wrapped__ = body  # whose source `inspect` then shows
        if not fills:
            return public(opening)
        compiled = _Filling(opening, flags_for(wrapped=True))
        compiled.place, compiled.gives_coordinates = names.index("x"), to_coordinates
        opening.unchecked = belonging_to(body.__module__, body.__name__)(scope["unchecked"])
        scope["trusted"] = by_pointer(opening, lambda: compiled, lambda *given: given[-1][0])
        return compiled

    return decorate
