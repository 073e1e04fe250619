"""Positive definite points: factors, checks and formulas over them. ' is the adjoint."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types

from rgeo._native.jit import belonging_to, generic, helper, linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import EPS, Array
from rgeo._numerics.arguments import fail
from rgeo._numerics.factorizations import inverse_cholesky
from rgeo._numerics.square_matrices import (
    Square,
    Tiny,
    hermitian,
    inline,
    is_tiny,
    or_tiny,
    read,
    row_dot,
    scaled,
    times,
    times_turned,
    turned_times,
    write,
)
from rgeo._numerics.vectors import copy, fill, is_complex, largest

# Beyond this condition number, at a unit diagonal, rounding decides an eigenvalue's sign.
_SINGULAR = 0.25 / EPS
_ASYMMETRY = 4e-6  # a few roundings in float32


class Factored(NamedTuple):
    """matrix = lower lower', and white = inv(lower)'."""

    matrix: Square
    lower: Square
    white: Square


@linked(lean=True)
def factor(lower: Array, white: Array) -> float:
    """Replace the Hermitian `lower` by its Cholesky factor, and fill `white`. Returns the sum of
    a[j, j] inv(a)[j, j], or infinity with NaN factors if there are none."""
    n = len(lower)
    condition = n * inverse_cholesky(lower, white)
    for i in range(n):
        lower[i, i] = 1.0 / white[i, i].real
        for j in range(i):
            lower[j, i] = 0.0
    if not condition < np.inf:
        fill(lower, np.nan)
        fill(white, np.nan)
    return condition


def _tiny_cholesky(a: Tiny) -> tuple[Factored, float]:
    """By way of L D L', so that no step waits for a square root."""
    r0 = 1.0 / a[0][0]
    m10, m20 = a[1][0] * r0, a[2][0] * r0
    d1, rest = a[1][1] - m10 * a[1][0], a[2][1] - m20 * a[1][0]
    r1 = 1.0 / d1
    m21 = rest * r1
    d2 = a[2][2] - m20 * a[2][0] - m21 * rest
    w0, w1, w2 = math.sqrt(r0), math.sqrt(r1), math.sqrt(1.0 / d2)
    p, q = (w0, -m10 * w1, (m10 * m21 - m20) * w2), (0.0, w1, -m21 * w2)
    condition = a[0][0] * row_dot(p, p) + a[1][1] * row_dot(q, q) + a[2][2] * w2 * w2
    lower = (
        (a[0][0] * w0, 0.0, 0.0),
        (a[1][0] * w0, d1 * w1, 0.0),
        (a[2][0] * w0, rest * w1, d2 * w2),
    )
    return Factored(a, lower, (p, q, (0.0, 0.0, w2))), condition


@or_tiny(_tiny_cholesky)
def cholesky(a: Square) -> tuple[Factored, float]:
    """The factors of a Hermitian matrix, and its condition as `factor` gives it."""
    lower, white = scaled(a, 1.0), empty(a.shape, a)
    condition = factor(lower, white)
    return Factored(a, lower, white), condition


@linked(lean=True)
def _asymmetric_entry(a: Array) -> int:
    """The flat position of an entry that differs from its mirror image, or -1."""
    for i in range(len(a)):
        for j in range(i + 1):
            difference = a[i, j] - a[j, i].conjugate()
            gap = abs(difference.real) + abs(difference.imag)
            if gap > 0.0:
                size = math.sqrt(abs(a[i, i].real)) * math.sqrt(abs(a[j, j].real))
                if gap > _ASYMMETRY * max(size, abs(a[i, j].real)):
                    return i * len(a) + j
    return -1


@helper(lean=True)
def is_valid(a: Array, condition: float) -> bool:
    return condition < _SINGULAR and _asymmetric_entry(a) < 0


@linked
def explain(a: Array, condition: float, subject: tuple[Any, Any, Any]) -> None:
    """Raise an error about the subject, given in three pieces, if `a` is finite but invalid."""
    if not largest(a) < np.inf:
        return
    position = _asymmetric_entry(a)
    if position >= 0:
        i, j = divmod(position, len(a))
        kind = "Hermitian" if is_complex(a) else "symmetric"
        message = "{}{}{} is not {}: entry [{}, {}] is {:g} but entry [{}, {}] is {:g}"
        fail(message, subject + (kind, i, j, a[i, j], j, i, a[j, i]))
    if not condition < _SINGULAR:
        _refuse_indefinite(hermitian(a), subject)


class _Indefinite(ValueError):
    def __init__(self, a: Array, subject: tuple[Any, ...]) -> None:
        low, high = np.linalg.eigvalsh(a)[[0, -1]]
        cause = "has a negative eigenvalue" if low < -1e-14 * abs(high) else "is singular"
        super().__init__(
            f"{''.join(map(str, subject))} is not positive definite: it {cause} "
            f"(its eigenvalues run from {low:.3g} to {high:.3g})"
        )


@linked
def _refuse_indefinite(a: Array, subject: tuple[Any, Any, Any]) -> None:
    raise _Indefinite(a, subject)


@inline
def _tiny_factored(a: Array) -> tuple[Factored, float, bool]:
    """The flag is a quick test, which some valid matrices fail."""
    m = read(a, 1.0)
    point, condition = cholesky(hermitian(m))
    w0, w1, w2 = point.white[0][0], point.white[1][1], point.white[2][2]
    gap = abs(m[0][1] - m[1][0]) * w0 * w1
    gap += (abs(m[0][2] - m[2][0]) * w0 + abs(m[1][2] - m[2][1]) * w1) * w2
    return point, condition, (condition < _SINGULAR) & (gap < _ASYMMETRY)


@inline
def _tiny_point(a: Array, name: str) -> Factored:
    point, condition, is_sound = _tiny_factored(a)
    if not is_sound:
        explain(a, condition, (name, "", ""))
    return point


@helper
def _point(a: Array, name: str) -> Factored:
    point, condition = cholesky(hermitian(a))
    if not is_valid(a, condition):
        explain(a, condition, (name, "", ""))
    return point


@linked
def _is_definite(a: Array) -> bool:
    return is_valid(a, cholesky(hermitian(a))[1])


@helper
def is_definite(a: Array) -> bool:
    return (is_tiny(a) and _tiny_factored(a)[2]) or _is_definite(a)


@helper(forceinline=True)
def definite_or_nan(a: Square) -> Factored:
    """The factors of a step's end, which is NaN if rounding has left it nearly singular."""
    point, condition = cholesky(a)
    if condition < 0.5 * _SINGULAR:
        return point
    return Factored(scaled(a, np.nan), point.lower, point.white)


@helper(forceinline=True)
def whitened(x: Factored, u: Square) -> Square:
    """u as seen from the identity: inv(L) u inv(L)', for x = L L'."""
    return turned_times(x.white, times(u, x.white))


@helper(forceinline=True)
def colored(lower: Square, s: Square) -> Square:
    """The Hermitian part of lower s lower'."""
    return hermitian(times_turned(times(lower, s), lower))


@or_tiny(lambda lower: 2.0 * math.log(lower[0][0] * lower[1][1] * lower[2][2]))
def log_determinant(lower: Square) -> float:
    """Of lower lower'."""
    total = 0.0
    for i in range(len(lower)):
        total += math.log(lower[i, i].real)
    return 2.0 * total


def _factor_each(point: Any) -> Any:
    options = [
        lambda points: (),
        lambda points: (point(points[0], "x"),),
        lambda points: (point(points[0], "x"), point(points[1], "y")),
    ]
    return generic(lambda points: options[len(points)])


_tiny_points, _points = _factor_each(_tiny_point), _factor_each(_point)


@generic
def _read_each(values: Any) -> Any:
    if len(values) == 0:
        return lambda values: ()
    if isinstance(values[0], types.Array):
        return lambda values: (read(values[0]),) + _read_each(values[1:])
    return lambda values: (values[0],) + _read_each(values[1:])


@generic
def _deliver(answer: Any, out: Any) -> Any:
    if isinstance(out, types.NoneType):
        return lambda answer, out: answer
    put = copy if isinstance(answer, types.Array) else write

    def deliver(answer: Square, out: Array) -> float:
        put(answer, out)
        return 0.0

    return deliver


def formula(function: Callable[..., Any]) -> Any:
    """Turns a module's function of `Factored` points and other values into the compiled
    `run(points, others, out)`, which takes tuples of clean arrays. It writes a matrix to `out`, or
    returns a number if that is None. Tiny matrices are handled in line, the rest behind a call.

    A finite point that is not positive definite is an error. NaN gives NaN, for solvers to reject.
    """
    compute = helper(function, forceinline=True)

    @linked
    @belonging_to(function.__module__, function.__name__)
    def general(points: Any, others: Any, out: Any) -> float:
        return _deliver(compute(*(_points(points) + others)), out)

    @inline
    def run(points: Any, others: Any, out: Any) -> float:
        if is_tiny((points + others)[0]):
            return _deliver(compute(*(_tiny_points(points) + _read_each(others))), out)
        return general(points, others, out)

    return run
