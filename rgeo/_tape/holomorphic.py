"""Entrywise functions of complex numbers. Their values and branch cuts are their libraries'."""

import math
from collections.abc import Callable
from typing import Any

from rgeo._tape.pairs import Pair, call_routine, derivable
from rgeo._tape.partials import RECURRENCES, ufunc_named

_ERF_SLOPE = 2 / math.sqrt(math.pi)  # at 0


def _number(like: Pair, value: float) -> Pair:
    return Pair(like.real.graph.constant(value))


def _one(z: Pair) -> Pair:
    return _number(z, 1.0)


def _bessel(name: str, below: float, above: float) -> Callable[..., Pair]:
    def slope(y: Pair, order: Pair, z: Pair) -> Pair:
        lower, higher = holomorphic(name, order - _one(z), z), holomorphic(name, order + _one(z), z)
        return lower * _number(z, below) + higher * _number(z, above)

    return slope


# Each takes the value and the arguments, and is the derivative by the last of them.
SLOPES: dict[str, Callable[..., Pair]] = {
    "exp": lambda y, z: y,
    "exp2": lambda y, z: y * _number(z, math.log(2)),
    "expm1": lambda y, z: holomorphic("exp", z),
    "log": lambda y, z: z.reciprocal(),
    "log2": lambda y, z: z.reciprocal() / math.log(2),
    "log10": lambda y, z: z.reciprocal() / math.log(10),
    "log1p": lambda y, z: (z + _one(z)).reciprocal(),
    "sqrt": lambda y, z: y.reciprocal() / 2,
    "sin": lambda y, z: holomorphic("cos", z),
    "cos": lambda y, z: -holomorphic("sin", z),
    "tan": lambda y, z: _one(z) + y * y,
    "sinh": lambda y, z: holomorphic("cosh", z),
    "cosh": lambda y, z: holomorphic("sinh", z),
    "tanh": lambda y, z: _one(z) - y * y,
    "arcsin": lambda y, z: holomorphic("cos", y).reciprocal(),
    "arccos": lambda y, z: -holomorphic("sin", y).reciprocal(),
    "arctan": lambda y, z: (_one(z) + z * z).reciprocal(),
    "arcsinh": lambda y, z: holomorphic("cosh", y).reciprocal(),
    "arccosh": lambda y, z: holomorphic("sinh", y).reciprocal(),
    "arctanh": lambda y, z: (_one(z) - z * z).reciprocal(),
    "erf": lambda y, z: holomorphic("exp", -z * z) * _number(z, _ERF_SLOPE),
    "erfc": lambda y, z: holomorphic("exp", -z * z) * _number(z, -_ERF_SLOPE),
    **{name: _bessel(name, *weights) for name, weights in RECURRENCES.items()},
    **{name: _bessel(name, *RECURRENCES["jv"]) for name in ("hankel1", "hankel2")},
}


def holomorphic(name: str, *args: Pair) -> Pair:
    """Of z, or of a real order that does not depend on x and then z."""
    ranks, real = (0,) * len(args), len(args) - 2
    found = call_routine(ufunc_named(name), list(args), ranks, (), (), real=real)
    return derivable(found, _tangent, list(args), name)[0]


def _tangent(*given: Any) -> list[Pair]:
    """Takes the arguments, their tangents and the name."""
    args, (dz, name) = given[: len(given) // 2], given[-2:]
    return [dz * SLOPES[name](holomorphic(name, *args), *args)]
