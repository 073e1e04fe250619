"""Rules for sums, extremes, sorting and the other functions along axes."""

import functools
import math
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from rgeo._tape import operations as op
from rgeo._tape.graph import Node, moved, permuted, reshaped, summed
from rgeo._tape.matrices import Pair
from rgeo._tracing.registry import Unsupported, add_rule, rule
from rgeo._tracing.shape_rules import array_of
from rgeo._tracing.stand_ins import concrete, node_of, pair_of, pinned


def axes_of(axis: Any, ndim: int) -> tuple[int, ...]:
    return (
        tuple(range(ndim)) if axis is None or not ndim else normalize_axis_tuple(pinned(axis), ndim)
    )


def _in_rows(node: Node, axis: Any) -> Node:
    """With the axes to reduce as one, which is the last."""
    gone = axes_of(axis, len(node.shape))
    kept = [k for k in range(len(node.shape)) if k not in gone]
    shape = (*(node.shape[k] for k in kept), math.prod(node.shape[k] for k in gone))
    return reshaped(permuted(node, [*kept, *gone]), shape)


def _check_dtype(a: Any, dtype: Any) -> None:
    if dtype is not None and not np.can_cast(np.asarray(concrete(a)).dtype, concrete(dtype)):
        raise Unsupported


@rule("numpy.sum")
def _sum(
    a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False, where: Any = True
) -> Pair:
    _check_dtype(a, dtype)
    pair = pair_of(a if where is True else np.where(where, a, 0))
    return pair.each(lambda part: summed(part, axes_of(axis, len(part.shape))))


def _count(a: Any, axis: Any, where: Any = True) -> Any:
    shape = np.shape(concrete(a))
    if where is not True:
        return np.sum(np.broadcast_to(where, shape), axis, keepdims=True)
    return math.prod(shape[k] for k in axes_of(axis, len(shape)))


@rule("numpy.mean")
def _mean(
    a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False, where: Any = True
) -> Any:
    _check_dtype(a, dtype)
    return np.sum(array_of(a), axis, keepdims=True, where=where) / _count(a, axis, where)


def squared_modulus(a: Any) -> Any:
    return a.real * a.real + a.imag * a.imag if np.iscomplexobj(a) else a * a


@rule("numpy.var")
def _var(a: Any, axis: Any = None, dtype: Any = None, ddof: Any = 0, keepdims: bool = False) -> Any:
    squares = squared_modulus(array_of(a) - np.mean(array_of(a), axis, dtype, keepdims=True))
    return np.sum(squares, axis, keepdims=keepdims) / (_count(a, axis) - ddof)


add_rule("numpy.std", lambda *args, **options: np.sqrt(_var(*args, **options)))
add_rule("numpy.nansum", lambda a, axis=None, keepdims=False: _sum(a, axis, where=~np.isnan(a)))
add_rule("numpy.nanmean", lambda a, axis=None, keepdims=False: _mean(a, axis, where=~np.isnan(a)))
add_rule("numpy.count_nonzero", lambda a, axis=None, keepdims=False: _sum(np.not_equal(a, 0), axis))
add_rule("numpy.any", lambda a, axis=None, keepdims=False: _sum(np.not_equal(a, 0), axis))
add_rule("numpy.all", lambda a, axis=None, keepdims=False: np.sum(np.equal(a, 0), axis) == 0)
add_rule("math.fsum", _sum)


@rule("numpy.prod", "math.prod")
def _prod(a: Any, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> Pair:
    """By halves, which unlike a quotient is right where a factor is 0."""
    _check_dtype(a, dtype)
    rows, odd = pair_of(a).each(lambda part: _in_rows(part, axis)), pair_of(1.0)
    while (n := rows.shape[-1]) > 1:
        odd = odd * rows.columns(n - 1, n) if n % 2 else odd
        rows = rows.columns(0, n // 2) * rows.columns(n // 2, n - n % 2)
    return odd * rows if n else odd


def _extreme(name: str, pairwise: np.ufunc) -> Any:
    def extreme_rule(a: Any, axis: Any = None, keepdims: bool = False, initial: Any = None) -> Pair:
        found = op.extreme(name, _in_rows(node_of(a), axis))
        return Pair(found if initial is None else op.entrywise(pairwise, found, node_of(initial)))

    return extreme_rule


for _name, _pairwise in ("max", np.maximum), ("min", np.minimum):
    _rule, _worst = _extreme(f"arg{_name}", _pairwise), -math.inf if _name == "max" else math.inf
    rule(f"numpy.{_name}", f"numpy.a{_name}")(_rule)
    add_rule(
        f"numpy.{_pairwise.__name__}.reduce", lambda a, axis=0, own=_rule, **k: own(a, axis, **k)
    )
    add_rule(
        f"numpy.nan{_name}",
        lambda a, *r, own=_rule, worst=_worst, **k: own(np.where(np.isnan(a), worst, a), *r, **k),
    )
    add_rule(
        f"numpy.arg{_name}",
        lambda a, axis=None, keepdims=False, name=f"arg{_name}": Pair(
            op.along_last(name, _in_rows(node_of(a), axis))
        ),
    )
add_rule("numpy.add.reduce", lambda a, axis=0, **options: _sum(a, axis, **options))
add_rule("numpy.multiply.reduce", lambda a, axis=0, **options: _prod(a, axis, **options))
add_rule("numpy.ptp", lambda a, axis=None, keepdims=False: np.max(a, axis) - np.min(a, axis))


def _along(function: Any, a: Any, axis: Any) -> Pair:
    """A function along the last axis, along any. None flattens."""

    def part(node: Node) -> Node:
        if axis is None or not node.shape:
            return function(reshaped(node, (node.size,)))
        return moved(function(moved(node, axis, -1)), -1, axis)

    return pair_of(a).each(part)


@rule("numpy.cumsum")
def _cumsum(a: Any, axis: Any = None, dtype: Any = None) -> Pair:
    _check_dtype(a, dtype)
    return _along(functools.partial(op.along_last, "cumsum"), a, axis)


@rule("numpy.cumprod")
def _cumprod(a: Any, axis: Any = None) -> Any:
    """By Hillis and Steele's scan."""
    rows = np.ravel(array_of(a)) if axis is None else np.moveaxis(array_of(a), axis, 0)
    for shift in (1 << k for k in range((len(rows) - 1).bit_length())):
        rows = np.concatenate([rows[:shift], rows[shift:] * rows[:-shift]])
    return np.moveaxis(rows, 0, axis or 0)


add_rule("numpy.add.accumulate", lambda a, axis=0: _cumsum(a, axis))
add_rule("numpy.multiply.accumulate", lambda a, axis=0: _cumprod(a, axis))


@rule("numpy.argsort")
def _argsort(a: Any, axis: Any = -1, kind: Any = None, stable: Any = None) -> Pair:
    return _along(functools.partial(op.along_last, "argsort"), Pair(node_of(a)), axis)


@rule("numpy.sort")
def _sort(a: Any, axis: Any = -1, kind: Any = None, stable: Any = None) -> Pair:
    def sorted_rows(node: Node) -> Node:
        rows = op.gathered(reshaped(node, (*node.shape, 1)), op.along_last("argsort", node))
        return reshaped(rows, node.shape)

    return _along(sorted_rows, Pair(node_of(a)), axis)


@rule("numpy.quantile")
def _quantile(a: Any, q: Any, axis: int | None = None, keepdims: bool = False) -> Any:
    rows = np.moveaxis(np.sort(array_of(a), axis), axis or 0, 0)
    place = np.asarray(pinned(q)) * (len(rows) - 1)
    low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
    part = np.reshape(place - low, place.shape + (1,) * (rows.ndim - 1))
    found = rows[low] + (rows[high] - rows[low]) * part
    return np.where(np.isnan(rows[-1]), np.nan, found)


add_rule("numpy.median", lambda a, *args, **options: _quantile(a, 0.5, *args, **options))
add_rule("numpy.percentile", lambda a, q, *r, **k: _quantile(a, np.divide(pinned(q), 100), *r, **k))


@rule("numpy.trace")
def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Pair:
    if offset:
        return _sum(np.diagonal(a, offset, axis1, axis2), -1)
    matrices = pair_of(np.moveaxis(array_of(a), (axis1, axis2), (-2, -1)))
    return matrices.each(lambda part: summed(op.diagonal(part), [-1]))


add_rule("numpy.linalg.trace", lambda x, offset=0: _trace(x, offset, -2, -1))


@rule("scipy.special.logsumexp")
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = array_of(a) if b is None else np.where(np.equal(b, 0), -np.inf, array_of(a))
    top = _shift(a, axis)
    terms = np.exp(a - top) if b is None else np.multiply(array_of(b), np.exp(a - top))
    return np.log(np.sum(terms, axis, keepdims=True)) + top


def _shift(a: Any, axis: Any) -> Any:
    """Near the greatest entry. The result does not depend on it, so it is given no derivative."""
    top = np.floor(np.max(np.real(a), axis, keepdims=True))
    return np.where(np.isfinite(top), top, 0.0)


@rule("scipy.special.softmax")
def _softmax(x: Any, axis: Any = None) -> Any:
    terms = np.exp(array_of(x) - _shift(array_of(x), axis))
    return terms / np.sum(terms, axis, keepdims=True)


@rule("scipy.special.log_softmax")
def _log_softmax(x: Any, axis: Any = None) -> Any:
    lowered = array_of(x) - _shift(array_of(x), axis)
    return lowered - np.log(np.sum(np.exp(lowered), axis, keepdims=True))


add_rule("numpy.logaddexp.reduce", lambda a, axis=0, keepdims=False: _logsumexp(a, axis))
