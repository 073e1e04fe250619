"""Rules for ufuncs, for their kin in `math`, and for the other entrywise functions."""

import functools
import math
from typing import Any

import numpy as np

from rgeo._tape import operations as op
from rgeo._tape.graph import FIXED, Node, number_of
from rgeo._tape.holomorphic import SLOPES, holomorphic
from rgeo._tape.pairs import Pair, as_complex
from rgeo._tape.partials import PARTIALS, call
from rgeo._tracing.dtypes import cast
from rgeo._tracing.registry import FALLBACKS, Unsupported, add_rule, rule, words
from rgeo._tracing.stand_ins import array_of, concrete, node_of, pair_of, pinned, widened

_SMALL_ANGLE = 0.1  # below which five terms of the series for sinc are exact
_MOST_FACTORS = 64  # of a complex power that is taken by products, and so is right at 0


def of_complex(name: str, *args: Any) -> Pair:
    *orders, z = map(pair_of, args)
    if name not in SLOPES or any(node_of(order).level != FIXED for order in orders):
        raise Unsupported
    return holomorphic(name, *orders, as_complex(z))


def through_partials(name: str) -> Any:
    def ufunc_rule(*args: Any) -> Pair:
        pairs = list(map(pair_of, args))
        if pairs[-1].imag is not None:
            return of_complex(name, *pairs)
        nodes = list(map(node_of, pairs))
        if any(p is None and node.level != FIXED for p, node in zip(PARTIALS[name], nodes)):
            raise Unsupported
        return Pair(call(name, *nodes))

    return ufunc_rule


for _name in PARTIALS:
    if isinstance(getattr(np, _name, None), np.ufunc):
        add_rule(f"numpy.{_name}", through_partials(_name))
add_rule("numpy.i0", through_partials("i0"))
add_rule("numpy.fabs", through_partials("absolute"))


def _arithmetic(name: str, real: Any, general: Any) -> None:
    def arithmetic_rule(a: Any, b: Any) -> Pair:
        p, q = pair_of(a), pair_of(b)
        return Pair(real(p.real, q.real)) if p.imag is q.imag is None else general(p, q)

    add_rule(f"numpy.{name}", arithmetic_rule)


def _quotient(a: Pair, b: Pair) -> Pair:
    return a.each(lambda part: op.div(part, b.real)) if b.imag is None else a * b.reciprocal()


def _complex_power(a: Pair, b: Pair) -> Pair:
    n = None if b.imag else number_of(b.real)
    if n is None or n % 1 or abs(n) > _MOST_FACTORS:
        return holomorphic("exp", b * holomorphic("log", as_complex(a)))
    power = functools.reduce(Pair.__mul__, [a] * int(abs(n)), pair_of(1.0))
    return power.reciprocal() if n < 0 else power


_arithmetic("add", op.add, Pair.__add__)
_arithmetic("subtract", op.sub, Pair.__sub__)
_arithmetic("multiply", op.mul, Pair.__mul__)
_arithmetic("divide", op.div, _quotient)
_arithmetic("power", op.power, _complex_power)
_arithmetic("float_power", op.power, _complex_power)


@rule("numpy.absolute")
def _absolute(a: Any) -> Pair:
    pair = pair_of(a)
    return Pair(call("absolute" if pair.imag is None else "hypot", *pair.parts))


@rule("numpy.sign")
def _sign(a: Any) -> Any:
    if np.iscomplexobj(concrete(a)):
        a = array_of(a)
        return np.where(a == 0, 0.0, a / abs(a))
    return Pair(call("sign", node_of(a)))


@rule("numpy.angle", "cmath.phase")
def _angle(z: Any, deg: bool = False) -> Any:
    z = widened(z)
    return np.arctan2(np.imag(z), np.real(z)) * (180 / math.pi if deg else 1.0)


def _not(mask: Node) -> Node:
    return op.entrywise("equal", mask, 0.0)


def _equal(a: Any, b: Any) -> Node:
    p, q = pair_of(a), pair_of(b)
    pairs = (p, q) if p.imag is q.imag is None else (as_complex(p), as_complex(q))
    return functools.reduce(
        op.mul, (op.entrywise("equal", *two) for two in zip(*(x.parts for x in pairs)))
    )


def _truth(a: Any) -> Node:
    return cast(pair_of(a), np.asarray(concrete(a)).dtype, np.dtype(bool)).real


def _bits(a: Any) -> Node:
    if np.asarray(concrete(a)).dtype != bool:
        raise Unsupported
    return node_of(a)


def _ordering(name: str, is_turned: bool) -> Any:
    def compared(a: Any, b: Any) -> Node:
        # NumPy rounds a Python float to a narrow array's own type first.
        kind = np.result_type(*(np.asarray(v) if type(v) is list else v for v in concrete((a, b))))
        if kind.kind == "f" and kind.itemsize < 8:
            raise Unsupported
        if name == "equal":
            return _equal(a, b)
        return op.entrywise(name, *map(node_of, (b, a) if is_turned else (a, b)))

    return compared


def _has_infinity(a: Any) -> Node:
    return functools.reduce(
        op.add, (_equal(Pair(call("absolute", p)), math.inf) for p in pair_of(a).parts)
    )


_MASKS: dict[str, Any] = {
    "less": _ordering("less", False),
    "greater": _ordering("less", True),
    "less_equal": _ordering("less_equal", False),
    "greater_equal": _ordering("less_equal", True),
    "equal": _ordering("equal", False),
    "not_equal": lambda a, b: _not(_MASKS["equal"](a, b)),
    "isnan": lambda a: _not(_equal(a, a)),
    "isinf": _has_infinity,
    "isfinite": lambda a: op.mul(_equal(a, a), _not(_has_infinity(a))),
    "logical_not": lambda a: _not(_truth(a)),
    "logical_and": lambda a, b: op.mul(_truth(a), _truth(b)),
    "logical_or": lambda a, b: op.add(_truth(a), _truth(b)),
    "logical_xor": lambda a, b: op.sub(_truth(a), _truth(b)),
    "invert": lambda a: _not(_bits(a)),
    "bitwise_and": lambda a, b: op.mul(_bits(a), _bits(b)),
    "bitwise_or": lambda a, b: op.add(_bits(a), _bits(b)),
    "bitwise_xor": lambda a, b: op.sub(_bits(a), _bits(b)),
}
for _name, _mask in _MASKS.items():
    add_rule(f"numpy.{_name}", lambda *args, mask=_mask: Pair(mask(*args)))

_SIMPLE = {
    "negative": lambda a: -pair_of(a),
    "positive": pair_of,
    "conjugate": lambda a: pair_of(a).conj(),
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a if a.dtype.kind in "fc" else np.trunc(1 / a),
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
}
for _name, _simple in _SIMPLE.items():
    add_rule(f"numpy.{_name}", lambda a, *, simple=_simple: simple(array_of(a)))


@rule("numpy.where")
def _where(condition: Any, a: Any, b: Any) -> Pair:
    mask, p, q = _truth(condition), pair_of(a), pair_of(b)
    pairs = (p, q) if p.imag is q.imag is None else (as_complex(p), as_complex(q))
    return Pair(*(op.where(mask, *two) for two in zip(*(x.parts for x in pairs))))


@rule("numpy.clip")
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    a = widened(a)
    for low in (a_min, min):
        a = a if low is None else np.maximum(a, widened(low))
    for high in (a_max, max):
        a = a if high is None else np.minimum(a, widened(high))
    return a


@rule("numpy.round", "numpy.around")
def _round(a: Any, decimals: int = 0) -> Any:
    unit = 10.0 ** abs(pinned(decimals))
    there, back = (op.mul, op.div) if decimals >= 0 else (op.div, op.mul)
    return pair_of(a).each(lambda part: back(call("rint", there(part, unit)), unit))


@rule("numpy.sinc")
def _sinc(x: Any) -> Any:
    """Near 0 by its series, where the quotient's derivatives would cancel."""
    y = math.pi * widened(x)
    series = 1 - y * y / 6 * (1 - y * y / 20 * (1 - y * y / 42 * (1 - y * y / 72)))
    return np.where(abs(y) < _SMALL_ANGLE, series, np.sin(y) / y)


@rule("numpy.nan_to_num")
def _nan_to_num(x: Any, *, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    x, top = widened(x), np.finfo(float).max
    if np.iscomplexobj(x):
        raise Unsupported
    x = np.where(x == np.inf, top if posinf is None else posinf, np.where(np.isnan(x), nan, x))
    return np.where(x == -np.inf, -top if neginf is None else neginf, x)


@rule("numpy.isclose")
def _isclose(a: Any, b: Any, rtol: float = 1e-5, atol: float = 1e-8) -> Any:
    a, b = widened(a), widened(b)
    return (abs(a - b) <= atol + rtol * np.abs(b)) & np.isfinite(b) | np.equal(a, b)


add_rule("numpy.allclose", lambda *args, **options: np.all(_isclose(*args, **options)))


@rule("numpy.array_equal")
def _array_equal(a1: Any, a2: Any) -> Any:
    a1, a2 = array_of(a1), array_of(a2)
    return a1.shape == a2.shape and np.all(a1 == a2)


_IN_MATH = """exp exp2 expm1 log log2 log10 log1p sqrt cbrt sin cos tan sinh cosh tanh fabs floor
    ceil trunc fmod copysign isnan isinf isfinite radians degrees"""
_RENAMED = {f"a{name}": f"arc{name}" for name in words("sin cos tan sinh cosh tanh tan2")}
for _name, _twin in ({n: n for n in _IN_MATH.split()} | _RENAMED | {"pow": "float_power"}).items():
    add_rule(f"math.{_name}", getattr(np, _twin))
    if _twin in SLOPES:
        add_rule(f"cmath.{_name}", functools.partial(of_complex, _twin))
for _name, _twin in {"erf": "erf", "erfc": "erfc", "gamma": "gamma", "lgamma": "gammaln"}.items():
    add_rule(f"math.{_name}", through_partials(_twin))
add_rule("math.log", lambda x, base=None: np.log(x) if base is None else np.log(x) / np.log(base))
add_rule("math.hypot", lambda *sides: functools.reduce(np.hypot, sides[1:], abs(sides[0])))
add_rule("math.dist", lambda p, q: np.linalg.norm(widened(p) - widened(q)))


def _outer(function: Any, args: Any, keywords: Any) -> Any:
    ufunc = getattr(function, "__self__", None)
    if not isinstance(ufunc, np.ufunc) or function.__name__ != "outer" or keywords:
        return None
    a, b = map(array_of, args)
    return ufunc(a.reshape(a.shape + (1,) * b.ndim), b)


FALLBACKS.append(_outer)
