"""Entrywise functions of complex numbers. Their values, and so their branch cuts, are NumPy's."""

import math
from collections.abc import Callable

import numpy as np

from rgeo._tape.pairs import Pair, call_routine, derivable


def _number(like: Pair, value: float) -> Pair:
    return Pair(like.real.graph.constant(value))


def _one(z: Pair) -> Pair:
    return _number(z, 1.0)


# Each takes the value and the argument.
SLOPES: dict[str, Callable[[Pair, Pair], Pair]] = {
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
}


def holomorphic(name: str, z: Pair) -> Pair:
    return derivable(call_routine(getattr(np, name), [z], (0,), (), ()), _tangent, [z], name)[0]


def _tangent(z: Pair, dz: Pair, name: str) -> list[Pair]:
    return [dz * SLOPES[name](holomorphic(name, z), z)]
