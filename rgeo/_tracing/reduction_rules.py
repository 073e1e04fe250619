"""Rules for sums, extremes, sorting and the other functions along axes."""

import functools
import math
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from rgeo._tape import operations as op
from rgeo._tape.graph import Node, moved, permuted, reshaped, summed
from rgeo._tape.pairs import Pair
from rgeo._tracing.registry import Unsupported, add_rule, rule
from rgeo._tracing.stand_ins import array_of, concrete, is_moving, node_of, pair_of, pinned, widened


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
    a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True
) -> Pair:
    _check_dtype(a, dtype)
    pair = pair_of(a if where is True else np.where(where, widened(a), 0))
    return pair.each(lambda part: summed(part, axes_of(axis, len(part.shape))))


def _count(a: Any, axis: Any, where: Any = True) -> Any:
    shape = np.shape(concrete(a))
    if where is not True:
        return np.sum(np.broadcast_to(where, shape), axis, keepdims=True)
    return math.prod(shape[k] for k in axes_of(axis, len(shape)))


@rule("numpy.mean")
def _mean(
    a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True
) -> Any:
    _check_dtype(widened(a), dtype)
    return np.sum(widened(a), axis, keepdims=True, where=where) / _count(a, axis, where)


def squared_modulus(a: Any) -> Any:
    return a.real * a.real + a.imag * a.imag if np.iscomplexobj(a) else a * a


@rule("numpy.var")
def variance(
    a: Any,
    axis: Any = None,
    dtype: Any = None,
    *,
    ddof: Any = 0,
    keepdims: bool = False,
    where: Any = True,
) -> Any:
    a = widened(a)
    squares = squared_modulus(a - np.mean(a, axis, dtype, keepdims=True, where=where))
    total = np.sum(squares, axis, keepdims=True, where=where)
    mean_square = total / np.maximum(_count(a, axis, where) - ddof, 0)
    # In its last shape, so that the square of its root is known for what it is.
    return mean_square if keepdims else np.squeeze(mean_square, axes_of(axis, a.ndim))


@rule("numpy.std")
def _std(*args: Any, **options: Any) -> Any:
    return np.sqrt(variance(*args, **options))


def _without_nan(reduction: Any) -> Any:
    def nan_rule(a: Any, axis: Any = None, **options: Any) -> Any:
        is_number = ~np.isnan(widened(a))
        return reduction(np.where(is_number, widened(a), 0), axis, where=is_number, **options)

    return nan_rule


for _name, _reduction in {"sum": _sum, "mean": _mean, "var": variance, "std": _std}.items():
    add_rule(f"numpy.nan{_name}", _without_nan(_reduction))
add_rule("numpy.count_nonzero", lambda a, axis=None, *, keepdims=False: _sum(widened(a) != 0, axis))
add_rule("numpy.any", lambda a, axis=None, *, keepdims=False: _sum(widened(a) != 0, axis))
add_rule("numpy.all", lambda a, axis=None, *, keepdims=False: np.sum(widened(a) == 0, axis) == 0)
add_rule("math.fsum", _sum)


@rule("numpy.prod")
def _prod(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Pair:
    """By halves, which unlike a quotient is right where a factor is 0."""
    _check_dtype(a, dtype)
    rows, odd = pair_of(a).each(lambda part: _in_rows(part, axis)), pair_of(1.0)
    while (n := rows.shape[-1]) > 1:
        odd = odd * rows.columns(n - 1, n) if n % 2 else odd
        rows = rows.columns(0, n // 2) * rows.columns(n // 2, n - n % 2)
    return odd * rows if n else odd


def _extreme(name: str, pairwise: np.ufunc) -> Any:
    def extreme_rule(
        a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None
    ) -> Pair:
        rows = _in_rows(node_of(a), axis)
        if initial is not None and (not rows.size or array_of(a).dtype != float):
            raise Unsupported
        found = op.extreme(name, rows)
        return Pair(found if initial is None else op.entrywise(pairwise, found, node_of(initial)))

    return extreme_rule


def _add_extremes(name: str, pairwise: np.ufunc, worst: float) -> None:
    extreme = rule(f"numpy.{name}", f"numpy.a{name}")(_extreme(f"arg{name}", pairwise))
    add_rule(f"numpy.{pairwise.__name__}.reduce", lambda a, axis=0, **k: extreme(a, axis, **k))

    @rule(f"numpy.nan{name}")
    def of_numbers(a: Any, axis: Any = None, *, keepdims: bool = False) -> Pair:
        gaps = np.isnan(widened(a))
        found = extreme(np.where(gaps, worst, widened(a)), axis).real
        are_none = reshaped(node_of(np.all(gaps, axis)), found.shape)
        return Pair(op.where(are_none, math.nan, found))

    @rule(f"numpy.arg{name}")
    def place(a: Any, axis: Any = None, *, keepdims: bool = False) -> Pair:
        return Pair(op.along_last(f"arg{name}", _in_rows(node_of(a), axis)))


_add_extremes("max", np.maximum, -math.inf)
_add_extremes("min", np.minimum, math.inf)
add_rule("math.prod", lambda factors: _prod(factors, 0))
add_rule("numpy.add.reduce", lambda a, axis=0, **options: _sum(a, axis, **options))
add_rule("numpy.multiply.reduce", lambda a, axis=0, **options: _prod(a, axis, **options))
add_rule(
    "numpy.ptp",
    lambda a, axis=None, *, keepdims=False: np.max(widened(a), axis) - np.min(widened(a), axis),
)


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
    rows = np.ravel(widened(a)) if axis is None else np.moveaxis(np.atleast_1d(widened(a)), axis, 0)
    for shift in (1 << k for k in range((len(rows) - 1).bit_length())):
        rows = np.concatenate([rows[:shift], rows[shift:] * rows[:-shift]])
    return np.moveaxis(rows, 0, axis or 0)


add_rule("numpy.add.accumulate", lambda a, axis=0: _cumsum(a, axis))
add_rule("numpy.multiply.accumulate", lambda a, axis=0: _cumprod(a, axis))


@rule("numpy.argsort")
def _argsort(a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Pair:
    if not (is_moving(widened(a)) and array_of(a).dtype == float) and not (
        stable or kind == "stable"
    ):
        raise Unsupported  # ties are likely, and NumPy has its own order for them
    return _along(functools.partial(op.along_last, "argsort"), Pair(node_of(a)), axis)


@rule("numpy.sort")
def _sort(a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None) -> Pair:
    def sorted_rows(node: Node) -> Node:
        rows = op.gathered(reshaped(node, (*node.shape, 1)), op.along_last("argsort", node))
        return reshaped(rows, node.shape)

    return _along(sorted_rows, Pair(node_of(a)), axis)


@rule("numpy.quantile")
def _quantile(a: Any, q: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    a = widened(a)
    axes = axes_of(axis, a.ndim)
    a = np.moveaxis(a, axes, range(len(axes)))
    rows = np.sort(a.reshape(-1, *a.shape[len(axes) :]), 0)
    place = np.asarray(pinned(q)) * (len(rows) - 1)
    low, high = np.floor(place).astype(int), np.ceil(place).astype(int)
    part = np.reshape(place - low, place.shape + (1,) * (rows.ndim - 1))
    found = rows[low] + (rows[high] - rows[low]) * part
    return np.where(np.isnan(rows[-1]), np.nan, found)


add_rule("numpy.median", lambda a, *args, **options: _quantile(a, 0.5, *args, **options))
add_rule("numpy.percentile", lambda a, q, *r, **k: _quantile(a, np.divide(pinned(q), 100), *r, **k))


@rule("numpy.average")
def _average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = widened(a), widened(weights)
    if weights.shape != a.shape:
        axes = axes_of(axis, a.ndim)
        weights = np.moveaxis(
            weights[(...,) + (None,) * (a.ndim - len(axes))], range(len(axes)), axes
        )
    return np.sum(a * weights, axis, keepdims=True) / np.sum(weights, axis, keepdims=True)


@rule("numpy.cov")
def _cov(m: Any, y: Any = None, rowvar: bool = True, bias: bool = False, ddof: Any = None) -> Any:
    given = [widened(part) for part in (m, y) if part is not None]
    if not rowvar and any(part.ndim == 2 and len(part) == 1 for part in given):
        raise Unsupported  # NumPy's releases differ on a single row
    rows = np.vstack([part if rowvar else part.T for part in given])
    rows = rows - np.mean(rows, 1, keepdims=True)
    return (
        rows @ rows.conj().T / np.maximum(rows.shape[1] - (1 - bias if ddof is None else ddof), 0)
    )


@rule("numpy.corrcoef")
def _corrcoef(x: Any, y: Any = None, rowvar: bool = True) -> Any:
    """Without NumPy's clip, which mends only rounding and would put the diagonal on a kink."""
    covariance = _cov(x, y, rowvar)
    deviations = np.sqrt(np.diag(covariance).real)
    return covariance / deviations[:, None] / deviations


@rule("numpy.trace")
def _trace(a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Pair:
    if offset:
        return _sum(np.diagonal(widened(a), offset, axis1, axis2), -1)
    matrices = pair_of(np.moveaxis(widened(a), (axis1, axis2), (-2, -1)))
    return matrices.each(lambda part: summed(op.diagonal(part), [-1]))


add_rule("numpy.linalg.trace", lambda x, *, offset=0: _trace(x, offset, -2, -1))


@rule("scipy.special.logsumexp")
def _logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    a = widened(a) if b is None else np.where(widened(b) == 0, -np.inf, widened(a))
    top = _shift(a, axis)
    terms = np.exp(a - top) if b is None else np.multiply(widened(b), np.exp(a - top))
    return np.log(np.sum(terms, axis, keepdims=True)) + top


def _shift(a: Any, axis: Any) -> Any:
    """Near the greatest entry. The result does not depend on it, so it is given no derivative."""
    top = np.floor(np.max(np.real(a), axis, keepdims=True))
    return np.where(np.isfinite(top), top, 0.0)


@rule("scipy.special.softmax")
def _softmax(x: Any, axis: Any = None) -> Any:
    terms = np.exp(widened(x) - _shift(widened(x), axis))
    return terms / np.sum(terms, axis, keepdims=True)


@rule("scipy.special.log_softmax")
def _log_softmax(x: Any, axis: Any = None) -> Any:
    if np.iscomplexobj(widened(x)):  # its branch depends on SciPy's own shift
        raise Unsupported
    lowered = widened(x) - _shift(widened(x), axis)
    return lowered - np.log(np.sum(np.exp(lowered), axis, keepdims=True))


add_rule("numpy.logaddexp.reduce", lambda a, axis=0, *, keepdims=False: _logsumexp(a, axis))
