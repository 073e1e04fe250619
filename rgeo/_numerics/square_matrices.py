"""Algebra on square matrices as values, so that one formula serves every size.

A real 2 x 2 or 3 x 3 matrix is `read` into a tuple of three rows, which lives in registers; the
smaller one is padded. Any other matrix is a clean array, and each operation returns a new one.
' is the adjoint.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from rgeo._native.jit import generic, helper
from rgeo._native.memory import empty, pointer
from rgeo._numerics.annotations import Array
from rgeo._numerics.factorizations import add_identity, symmetrize
from rgeo._numerics.products import adjoint, gram, product, product_adjoint
from rgeo._numerics.vectors import combine, dot, largest

Row = tuple[float, float, float]
Tiny = tuple[Row, Row, Row]
Square = Any  # a Tiny or an array

inline = helper(lean=True, forceinline=True)


@inline
def is_tiny(x: Array) -> bool:
    return x.itemsize == 8 and 2 <= len(x) <= 3


@inline
def read(a: Array, corner: float = 0.0) -> Tiny:
    """A 2 x 2 matrix gets a last diagonal entry: 1 suits a point, and 0 a tangent."""
    p = pointer(a, np.float64)
    if len(a) == 2:
        return (p[0], p[1], 0.0), (p[2], p[3], 0.0), (0.0, 0.0, corner)
    return (p[0], p[1], p[2]), (p[3], p[4], p[5]), (p[6], p[7], p[8])


@inline
def write(m: Tiny, out: Array) -> None:
    p = pointer(out, np.float64)
    if len(out) == 2:
        p[0], p[1], p[2], p[3] = m[0][0], m[0][1], m[1][0], m[1][1]
    else:
        (p[0], p[1], p[2]), (p[3], p[4], p[5]), (p[6], p[7], p[8]) = m


@inline
def row_dot(a: Row, b: Row) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def row_scaled(alpha: float, a: Row) -> Row:
    return alpha * a[0], alpha * a[1], alpha * a[2]


@inline
def row_mix(alpha: float, a: Row, beta: float, b: Row) -> Row:
    return alpha * a[0] + beta * b[0], alpha * a[1] + beta * b[1], alpha * a[2] + beta * b[2]


@helper(lean=True, forceinline=True, sums=True)
def _row_times(a: Row, b: Tiny) -> Row:
    return (
        a[0] * b[0][0] + a[1] * b[1][0] + a[2] * b[2][0],
        a[0] * b[0][1] + a[1] * b[1][1] + a[2] * b[2][1],
        a[0] * b[0][2] + a[1] * b[1][2] + a[2] * b[2][2],
    )


def or_tiny(tiny: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Makes a compiled function of arrays that runs `tiny` instead if its first one is a Tiny."""

    def decorate(general: Callable[..., Any]) -> Any:
        def choose(*kinds: Any) -> Any:
            return general if isinstance(kinds[0], types.Array) else tiny

        choose.__wrapped__, choose.__name__ = general, general.__name__  # type: ignore[attr-defined]
        return generic(choose)

    return decorate


@or_tiny(lambda a, b: (_row_times(a[0], b), _row_times(a[1], b), _row_times(a[2], b)))
def times(a: Square, b: Square) -> Square:
    out = empty(a.shape, a)
    product(a, b, out)
    return out


def _tiny_turned(a: Tiny) -> Tiny:
    return (a[0][0], a[1][0], a[2][0]), (a[0][1], a[1][1], a[2][1]), (a[0][2], a[1][2], a[2][2])


@or_tiny(_tiny_turned)
def turned(a: Square) -> Square:
    """a'."""
    out = empty(a.shape, a)
    adjoint(a, out)
    return out


@or_tiny(lambda a, b: times(turned(a), b))
def turned_times(a: Square, b: Square) -> Square:
    """a' b."""
    out = empty(a.shape, a)
    gram(a, b, out)
    return out


@or_tiny(lambda a, b: times(a, turned(b)))
def times_turned(a: Square, b: Square) -> Square:
    """a b'."""
    out = empty(a.shape, a)
    product_adjoint(a, b, out)
    return out


def _tiny_mix(a: Tiny, s: float, b: Tiny, t: float) -> Tiny:
    return row_mix(s, a[0], t, b[0]), row_mix(s, a[1], t, b[1]), row_mix(s, a[2], t, b[2])


@or_tiny(_tiny_mix)
def mix(a: Square, s: float, b: Square, t: float) -> Square:
    """s a + t b."""
    out = empty(a.shape, a)
    combine(s, a, t, b, out)
    return out


@or_tiny(lambda a, s: (row_scaled(s, a[0]), row_scaled(s, a[1]), row_scaled(s, a[2])))
def scaled(a: Square, s: float) -> Square:
    return mix(a, s, a, 0.0)


def _tiny_plus_identity(a: Tiny, s: float) -> Tiny:
    (a00, a01, a02), (a10, a11, a12), (a20, a21, a22) = scaled(a, s)
    return (a00 + 1.0, a01, a02), (a10, a11 + 1.0, a12), (a20, a21, a22 + 1.0)


@or_tiny(_tiny_plus_identity)
def plus_identity(a: Square, s: float) -> Square:
    """s a + I."""
    out = scaled(a, s)
    add_identity(out, 1.0)
    return out


def _tiny_hermitian(a: Tiny) -> Tiny:
    p, q, r = 0.5 * (a[0][1] + a[1][0]), 0.5 * (a[0][2] + a[2][0]), 0.5 * (a[1][2] + a[2][1])
    return (a[0][0], p, q), (p, a[1][1], r), (q, r, a[2][2])


@or_tiny(_tiny_hermitian)
def hermitian(a: Square) -> Square:
    """(a + a') / 2."""
    out = scaled(a, 1.0)
    symmetrize(out)
    return out


@or_tiny(lambda a, b: row_dot(a[0], b[0]) + row_dot(a[1], b[1]) + row_dot(a[2], b[2]))
def contract(a: Square, b: Square) -> float:
    """Re trace(a' b)."""
    return dot(a, b)


@inline
def _row_peak(a: Row) -> float:
    return max(abs(a[0]), abs(a[1]), abs(a[2]))


@or_tiny(lambda a: max(_row_peak(a[0]), _row_peak(a[1]), _row_peak(a[2])))
def peak(a: Square) -> float:
    """The largest entry in size."""
    return largest(a)


@helper
def exponential(a: Square) -> Square:
    """By scaling, Taylor's series and squaring."""
    size = math.sqrt(contract(a, a))
    if not size < 1e9:
        return scaled(a, np.nan)
    squarings, shrink, terms, last_term = 0, 1.0, 0, 1.0
    while size * shrink > 0.5:
        squarings, shrink = squarings + 1, 0.5 * shrink
    while last_term * size * shrink > 1e-17 * (terms + 1) or terms == 0:
        terms += 1
        last_term *= size * shrink / terms
    result = plus_identity(a, shrink / terms)
    for k in range(terms - 1, 0, -1):
        result = plus_identity(times(a, result), shrink / k)
    for _ in range(squarings):
        result = times(result, result)
    return result
