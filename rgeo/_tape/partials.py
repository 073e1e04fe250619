"""The partial derivatives of ufuncs, by name. Each takes the value y and then the arguments."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rgeo._tape.graph import Node
from rgeo._tape.operations import (
    add,
    div,
    entrywise,
    level_slope,
    mul,
    neg,
    power,
    reciprocal,
    scale,
    sub,
    where,
)

Partial = Callable[..., Any]
LEVEL: Any = object()  # in place of a partial derivative that is 0 wherever there is one
# Those that have an infinite slope at a finite value.
STEEP = {"sqrt", "cbrt", "power", "arcsin", "arccos", "arccosh"}
# Those whose slope jumps where their arguments are equal, or where their only one is 0. The mean of
# the two sides gives the gradient of a smooth cost, but not its Hessian.
KINKED = {"absolute", "maximum", "minimum", "fmax", "fmin"}


def ufunc_named(name: str) -> np.ufunc:
    """One of NumPy's, or of SciPy's, which only a cost that has imported it leads to."""
    if isinstance(ufunc := getattr(np, name, None), np.ufunc):
        return ufunc
    from scipy.special import _ufuncs

    return getattr(_ufuncs, name)


def call(name: str, *args: Any) -> Node:
    graph = next(arg for arg in args if isinstance(arg, Node)).graph
    nodes = (a if isinstance(a, Node) else graph.constant(a) for a in args)
    return entrywise(ufunc_named(name), *nodes)


def _one_less_square(x: Node) -> Node:
    return mul(add(x, 1.0), add(neg(x), 1.0))


def _bell(x: Node, exponent: float, factor: float) -> Node:
    return mul(call("exp", mul(mul(x, x), exponent)), factor)


def ties(a: Node, b: Any = 0.0) -> Node:
    return entrywise("equal", a, b)


def _share(y: Node, a: Node, b: Node) -> Node:
    """Of a in the greater or lesser of two. At a tie each has half."""
    return level_slope(where(ties(a, b), 0.5, ties(a, y)), sub(a, b), ties(a, b))


def _sum_of_squares(a: Node, b: Node) -> Node:
    return add(mul(a, a), mul(b, b))


def _gamma_density(a: Node, x: Node) -> Node:
    return call("exp", sub(sub(call("xlogy", sub(a, 1.0), x), x), call("gammaln", a)))


def _psi_gap(a: Node, b: Node) -> Node:
    return sub(call("psi", a), call("psi", add(a, b)))


def _bessel(name: str, below: float, above: float, own: float = 0.0) -> Partial:
    """By the recurrence in the order. `own` is what the exponential scaling adds."""

    def partial(y: Node, order: Any, x: Node) -> Node:
        order = order if isinstance(order, Node) else x.graph.constant(order)
        lower, higher = call(name, sub(order, 1.0), x), call(name, add(order, 1.0), x)
        total = add(mul(lower, below), mul(higher, above))
        return add(total, mul(mul(y, call("sign", x)), own)) if own else total

    return partial


# The weights of the orders below and above in a Bessel function's derivative.
RECURRENCES = {"jv": (0.5, -0.5), "yv": (0.5, -0.5), "iv": (0.5, 0.5), "kv": (-0.5, -0.5)}
_BESSEL = {name: _bessel(name, *weights) for name, weights in RECURRENCES.items()}
_BESSEL |= {
    f"{name}e": _bessel(f"{name}e", *RECURRENCES[name], own)
    for name, own in {"jv": 0.0, "yv": 0.0, "iv": -1.0, "kv": 1.0}.items()
}
_ROOT_PI, _ROOT_TAU = math.sqrt(math.pi), math.sqrt(math.tau)

_UNARY: dict[str, Partial] = {
    "sqrt": lambda y, x: div(y.graph.constant(0.5, y.shape), y),
    "cbrt": lambda y, x: reciprocal(mul(mul(y, y), 3.0)),
    "absolute": lambda y, x: level_slope(call("sign", x), x, ties(x)),
    "exp": lambda y, x: y,
    "exp2": lambda y, x: mul(y, math.log(2)),
    "exp10": lambda y, x: mul(y, math.log(10)),
    "expm1": lambda y, x: call("exp", x),
    "log": lambda y, x: reciprocal(x),
    "log2": lambda y, x: reciprocal(mul(x, math.log(2))),
    "log10": lambda y, x: reciprocal(mul(x, math.log(10))),
    "log1p": lambda y, x: reciprocal(add(x, 1.0)),
    "sin": lambda y, x: call("cos", x),
    "cos": lambda y, x: neg(call("sin", x)),
    "tan": lambda y, x: add(mul(y, y), 1.0),
    "arcsin": lambda y, x: reciprocal(call("sqrt", _one_less_square(x))),
    "arccos": lambda y, x: neg(reciprocal(call("sqrt", _one_less_square(x)))),
    "arctan": lambda y, x: reciprocal(add(mul(x, x), 1.0)),
    "sinh": lambda y, x: call("cosh", x),
    "cosh": lambda y, x: call("sinh", x),
    "tanh": lambda y, x: _one_less_square(y),
    "arcsinh": lambda y, x: reciprocal(call("hypot", x, 1.0)),
    "arccosh": lambda y, x: reciprocal(call("sinh", y)),
    "arctanh": lambda y, x: reciprocal(_one_less_square(x)),
    "expit": lambda y, x: mul(y, call("expit", neg(x))),
    "log_expit": lambda y, x: call("expit", neg(x)),
    "logit": lambda y, x: reciprocal(mul(x, add(neg(x), 1.0))),
    "erf": lambda y, x: _bell(x, -1.0, 2 / _ROOT_PI),
    "erfc": lambda y, x: _bell(x, -1.0, -2 / _ROOT_PI),
    "erfcx": lambda y, x: mul(sub(mul(x, y), 1 / _ROOT_PI), 2.0),
    "erfinv": lambda y, x: _bell(y, 1.0, _ROOT_PI / 2),
    "erfcinv": lambda y, x: _bell(y, 1.0, -_ROOT_PI / 2),
    "ndtr": lambda y, x: _bell(x, -0.5, 1 / _ROOT_TAU),
    "ndtri": lambda y, x: _bell(y, 0.5, _ROOT_TAU),
    "log_ndtr": lambda y, x: div(call("exp", sub(mul(mul(x, x), -0.5), y)), _ROOT_TAU),
    "gamma": lambda y, x: mul(y, call("psi", x)),
    "gammaln": lambda y, x: call("psi", x),
    "loggamma": lambda y, x: call("psi", x),
    "psi": lambda y, x: call("_zeta", 2.0, x),
    "entr": lambda y, x: sub(neg(call("log", x)), 1.0),
    "j0": lambda y, x: neg(call("j1", x)),
    "y0": lambda y, x: neg(call("y1", x)),
    "i0": lambda y, x: call("i1", x),
    "k0": lambda y, x: neg(call("k1", x)),
    "i0e": lambda y, x: sub(call("i1e", x), mul(y, call("sign", x))),
    "k0e": lambda y, x: sub(y, call("k1e", x)),
    "j1": lambda y, x: _BESSEL["jv"](y, 1.0, x),
    "y1": lambda y, x: _BESSEL["yv"](y, 1.0, x),
    "i1": lambda y, x: _BESSEL["iv"](y, 1.0, x),
    "k1": lambda y, x: _BESSEL["kv"](y, 1.0, x),
    "i1e": lambda y, x: _BESSEL["ive"](y, 1.0, x),
    "k1e": lambda y, x: _BESSEL["kve"](y, 1.0, x),
    **dict.fromkeys(("sign", "floor", "ceil", "trunc", "rint"), LEVEL),
}

# None stands for one that is not known.
PARTIALS: dict[str, tuple[Partial | None, ...]] = {
    **{name: (partial,) for name, partial in _UNARY.items()},
    **{name: (None, partial) for name, partial in _BESSEL.items()},
    **dict.fromkeys(
        ("maximum", "minimum", "fmax", "fmin"), (_share, lambda y, a, b: _share(y, b, a))
    ),
    "floor_divide": (LEVEL, LEVEL),
    "heaviside": (LEVEL, lambda y, a, b: ties(a)),
    "power": (
        lambda y, a, b: scale(b, power(a, sub(b, 1.0))),
        lambda y, a, b: scale(y, call("log", a)),
    ),
    "hypot": (lambda y, a, b: div(a, y), lambda y, a, b: div(b, y)),
    "arctan2": (
        lambda y, a, b: div(b, _sum_of_squares(a, b)),
        lambda y, a, b: div(neg(a), _sum_of_squares(a, b)),
    ),
    "logaddexp": (lambda y, a, b: call("exp", sub(a, y)), lambda y, a, b: call("exp", sub(b, y))),
    "logaddexp2": (
        lambda y, a, b: call("exp2", sub(a, y)),
        lambda y, a, b: call("exp2", sub(b, y)),
    ),
    "remainder": (lambda y, a, b: 1.0, lambda y, a, b: neg(call("floor_divide", a, b))),
    "fmod": (lambda y, a, b: 1.0, lambda y, a, b: neg(call("trunc", div(a, b)))),
    "copysign": (lambda y, a, b: mul(call("sign", a), call("sign", y)), LEVEL),
    "xlogy": (lambda y, a, b: call("log", b), lambda y, a, b: scale(a, reciprocal(b))),
    "xlog1py": (lambda y, a, b: call("log1p", b), lambda y, a, b: scale(a, reciprocal(add(b, 1)))),
    "rel_entr": (
        lambda y, a, b: add(call("log", div(a, b)), 1.0),
        lambda y, a, b: neg(scale(a, reciprocal(b))),
    ),
    "kl_div": (
        lambda y, a, b: call("log", div(a, b)),
        lambda y, a, b: add(neg(scale(a, reciprocal(b))), 1.0),
    ),
    "betaln": (lambda y, a, b: _psi_gap(a, b), lambda y, a, b: _psi_gap(b, a)),
    "beta": (lambda y, a, b: mul(y, _psi_gap(a, b)), lambda y, a, b: mul(y, _psi_gap(b, a))),
    "gammainc": (None, lambda y, a, x: _gamma_density(a, x)),
    "gammaincc": (None, lambda y, a, x: neg(_gamma_density(a, x))),
    "_zeta": (None, lambda y, s, x: neg(mul(s, call("_zeta", add(s, 1.0), x)))),
}
