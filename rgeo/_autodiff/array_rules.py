"""Rules for entrywise functions, reductions, shapes and indices. See `vocabulary`."""

from typing import Any

import numpy as np

from rgeo._autodiff.task import Function

RULES: dict[str, Function] = {}


def _rule(function: Function) -> Function:
    RULES[function.__name__.strip("_")] = function
    return function


def _entrywise(formula: Any) -> Function:
    """From PyTensor's name for it, or from a function of `pt` and tensors."""

    def rule(pt: Any, *operands: Any) -> Any:
        tensors = map(pt.tensor_of, operands)
        return getattr(pt, formula)(*tensors) if isinstance(formula, str) else formula(pt, *tensors)

    return rule


def _hypot(pt: Any, a: Any, b: Any) -> Any:
    return pt.sqrt(a * a + b * b)


def _power(pt: Any, a: Any, exponent: Any = 2) -> Any:
    """The square of a norm is smooth at zero, where the chain rule through the root is not."""
    squares = getattr(a.tag, "squares", None)
    is_square = isinstance(exponent, int) or np.array_equal(getattr(exponent, "data", 0), 2)
    return squares if is_square and squares is not None else a**exponent


def _logical(name: str) -> Function:
    return lambda pt, *tensors: getattr(pt, name)(*(pt.neq(tensor, 0) for tensor in tensors))


_SAME = """add sqrt exp exp2 expm1 log log2 log10 log1p logaddexp sin cos tan arcsin arccos
arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh deg2rad rad2deg maximum minimum sign floor
ceil reciprocal isnan isinf invert"""
_ENTRYWISE = {
    **{name: name for name in _SAME.split()},
    **{"subtract": "sub", "multiply": "mul", "divide": "true_div", "negative": "neg"},
    **{
        "power": _power,
        "float_power": _power,
        "square": _power,
        "remainder": "mod",
        "floor_divide": "int_div",
    },
    **{"absolute": "abs", "fabs": "abs", "radians": "deg2rad", "degrees": "rad2deg"},
    **{"less": "lt", "less_equal": "le", "greater": "gt", "greater_equal": "ge"},
    **{"equal": "eq", "not_equal": "neq", "bitwise_and": "and_", "bitwise_or": "or_"},
    **{"logical_and": _logical("and_"), "logical_or": _logical("or_"), "hypot": _hypot},
    "logical_not": lambda pt, a: pt.eq(a, 0),
    "isfinite": lambda pt, a: ~(pt.isnan(a) | pt.isinf(a)),
    **{"imag": "zeros_like", "trunc": "trunc", "rint": "round_half_to_even"},
    **dict.fromkeys(("positive", "conjugate", "real", "copy", "array"), lambda pt, a: a),
    **{"expit": "sigmoid", "erf": "erf", "erfc": "erfc"},
}
RULES |= {name: _entrywise(formula) for name, formula in _ENTRYWISE.items()}


def _reduction(name: str) -> Function:
    def reduce(pt: Any, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
        return getattr(pt, name)(pt.tensor_of(a), axis=axis, keepdims=bool(keepdims))

    return reduce


def _spread(name: str) -> Function:
    def spread(pt: Any, a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
        return getattr(pt, name)(pt.tensor_of(a), axis=axis, ddof=ddof, keepdims=bool(keepdims))

    return spread


RULES |= {name: _reduction(name) for name in ("sum", "prod", "mean", "max", "min", "any", "all")}
RULES |= {name: _reduction(name) for name in ("argmax", "argmin")}
RULES |= {"amax": RULES["max"], "amin": RULES["min"], "var": _spread("var"), "std": _spread("std")}
RULES["part"] = lambda pt, whole, place: whole[place]
RULES["astype"] = lambda pt, x, dtype: x  # every result is cast to the type that NumPy gave
RULES["round"] = lambda pt, a: pt.round_half_to_even(a)
RULES["cumsum"] = lambda pt, a, axis=None: pt.cumsum(a, axis)
RULES["cumprod"] = lambda pt, a, axis=None: pt.cumprod(a, axis)
RULES["sort"] = lambda pt, a, axis=-1: pt.sort(a, axis)
RULES["argsort"] = lambda pt, a, axis=-1: pt.argsort(a, axis)
RULES["diff"] = lambda pt, a, n=1, axis=-1: pt.diff(a, n, axis)
RULES["where"] = lambda pt, condition, x, y: pt.switch(*map(pt.tensor_of, (condition, x, y)))


@_rule
def _clip(pt: Any, a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    a = pt.tensor_of(a) if a_min is None else RULES["maximum"](pt, a, a_min)
    return a if a_max is None else RULES["minimum"](pt, a, a_max)


# Shapes and indices


def _index(pt: Any, index: Any) -> tuple[Any, ...]:
    parts = index if isinstance(index, tuple) else (index,)
    if any(isinstance(part, bool) for part in parts):
        raise NotImplementedError("True and False are not supported as indices")
    return tuple(pt.tensor_of(p) if isinstance(p, list | tuple) else p for p in parts)


@_rule
def _getitem(pt: Any, a: Any, index: Any) -> Any:
    return a[_index(pt, index)]


@_rule
def _setitem(pt: Any, a: Any, index: Any, value: Any) -> Any:
    index, value = _index(pt, index), pt.tensor_of(value)
    if any(getattr(part, "ndim", 0) and part.dtype != "bool" for part in index):
        # With an index that repeats, PyTensor's gradient counts values that were overwritten.
        raise NotImplementedError("assignment through an array of indices is not supported")
    return pt.set_subtensor(a[index], value.astype(a.dtype))


def as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, tuple | list) else (value,)


@_rule
def _reshape(pt: Any, a: Any, shape: Any, order: str = "C") -> Any:
    if order not in ("C", "F"):
        raise NotImplementedError(f"order={order!r} is not supported")
    shape = as_tuple(shape)
    if not all(isinstance(n, int) for n in shape):
        raise NotImplementedError("a shape must be made of plain integers")
    return a.reshape(shape) if order == "C" else a.T.reshape(shape[::-1]).T


RULES["ravel"] = lambda pt, a, order="C": _reshape(pt, a, -1, order)
RULES["transpose"] = lambda pt, a, axes=None: a.T if axes is None else pt.transpose(a, axes)
RULES["matrix_transpose"] = lambda pt, x: x.mT
RULES["swapaxes"] = lambda pt, a, axis1, axis2: pt.swapaxes(a, axis1, axis2)
RULES["moveaxis"] = lambda pt, a, source, destination: pt.moveaxis(a, source, destination)
RULES["squeeze"] = lambda pt, a, axis=None: pt.squeeze(a, axis)
RULES["expand_dims"] = lambda pt, a, axis: pt.expand_dims(a, axis)
RULES["atleast_1d"] = lambda pt, a: pt.atleast_1d(a)
RULES["atleast_2d"] = lambda pt, a: pt.atleast_2d(a)
RULES["broadcast_to"] = lambda pt, array, shape: pt.broadcast_to(array, as_tuple(shape))
RULES["flip"] = lambda pt, m, axis=None: pt.flip(m, axis)
RULES["tile"] = lambda pt, A, reps: pt.tile(A, as_tuple(reps))
RULES["triu"] = lambda pt, m, k=0: pt.triu(m, k)
RULES["tril"] = lambda pt, m, k=0: pt.tril(m, k)
RULES["diagonal"] = lambda pt, a, offset=0, axis1=0, axis2=1: pt.diagonal(a, offset, axis1, axis2)


@_rule
def _diag(pt: Any, v: Any, k: int = 0) -> Any:
    if v.ndim == 2 or k:
        return pt.diag(v, k)
    return pt.switch(pt.eye(v.shape[0], dtype="bool"), v, 0)  # quicker to compile and to run


def _filled(value: float) -> Function:
    def fill(pt: Any, a: Any, dtype: Any = None, *, shape: Any = None) -> Any:
        return pt.full(a.shape if shape is None else as_tuple(shape), np.float64(value))

    return fill


RULES |= {"zeros_like": _filled(0), "empty_like": _filled(0), "ones_like": _filled(1)}


@_rule
def _roll(pt: Any, a: Any, shift: Any, axis: Any = None) -> Any:
    if axis is None:
        return pt.roll(a.ravel(), shift, 0).reshape(a.shape)
    for pair in np.broadcast(shift, axis):
        a = pt.roll(a, *map(int, pair))
    return a


@_rule
def _take(pt: Any, a: Any, indices: Any, axis: Any = None) -> Any:
    a = pt.tensor_of(a)
    a, axis = (a.ravel(), 0) if axis is None else (a, axis % a.ndim)
    return a[(*[slice(None)] * axis, pt.tensor_of(indices))]


@_rule
def _repeat(pt: Any, a: Any, repeats: Any, axis: Any = None) -> Any:
    if not isinstance(repeats, int):
        raise NotImplementedError("repeat needs a plain integer")
    return pt.repeat(a, repeats, axis)


def _tensors(pt: Any, arrays: Any) -> list[Any]:
    if not isinstance(arrays, tuple | list):
        raise NotImplementedError("arrays must be joined from a list or a tuple")
    return [pt.tensor_of(array) for array in arrays]


@_rule
def _concatenate(pt: Any, arrays: Any, axis: Any = 0) -> Any:
    parts = _tensors(pt, arrays)
    return pt.concatenate(parts if axis is not None else [a.ravel() for a in parts], axis or 0)


@_rule
def _hstack(pt: Any, tup: Any) -> Any:
    parts = [pt.atleast_1d(part) for part in _tensors(pt, tup)]
    return pt.concatenate(parts, int(parts[0].ndim > 1))


@_rule
def _column_stack(pt: Any, tup: Any) -> Any:
    parts = _tensors(pt, tup)
    return pt.concatenate([pt.atleast_2d(a).T if a.ndim < 2 else a for a in parts], 1)


RULES["stack"] = lambda pt, arrays, axis=0: pt.stack(_tensors(pt, arrays), axis)
RULES["vstack"] = lambda pt, tup: pt.concatenate([pt.atleast_2d(a) for a in _tensors(pt, tup)])
RULES["append"] = lambda pt, arr, values, axis=None: _concatenate(pt, [arr, values], axis)
