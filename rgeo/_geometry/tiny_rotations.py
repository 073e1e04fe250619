"""Closed forms for 3 x 3 orthogonal matrices, held in registers. They serve padded 2 x 2 ones too.

A skew matrix W is known by its axis w, for which W v is the cross product of w and v.
"""

import math

from rgeo._numerics.annotations import Array
from rgeo._numerics.square_matrices import (
    Row,
    Tiny,
    hermitian,
    inline,
    mix,
    plus_identity,
    read,
    row_dot,
    row_mix,
    row_scaled,
    times,
    turned,
    turned_times,
    write,
)


@inline
def _cross(a: Row, b: Row) -> Row:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def determinant(m: Tiny) -> float:
    return row_dot(_cross(m[0], m[1]), m[2])


@inline
def _axis(m: Tiny) -> Row:
    """Of the skew part."""
    return 0.5 * (m[2][1] - m[1][2]), 0.5 * (m[0][2] - m[2][0]), 0.5 * (m[1][0] - m[0][1])


@inline
def velocity(x: Tiny, u: Tiny) -> Row:
    """The axis of skew(x'u)."""
    return _axis(turned_times(x, u))


@inline
def tangent(x: Tiny, w: Row) -> Tiny:
    """x W."""
    return _cross(x[0], w), _cross(x[1], w), _cross(x[2], w)


@inline
def write_orthonormal(m: Tiny, out: Array) -> bool:
    """Write the Q of m = Q R. Returns False, for the general method to take over, if m is nearly
    singular, huge or not finite."""
    a, b, c = turned(m)
    first, given = row_dot(a, a), row_dot(b, b)
    inverse = 1.0 / first
    b = row_mix(1.0, b, -row_dot(a, b) * inverse, a)
    second = row_dot(b, b)
    if second < 0.5 * given:
        b = row_mix(1.0, b, -row_dot(a, b) * inverse, a)
    a, b = row_scaled(math.sqrt(inverse), a), row_scaled(1.0 / math.sqrt(second), b)
    normal = _cross(a, b)
    height = row_dot(normal, c)
    write(turned((a, b, row_scaled(math.copysign(1.0, height), normal))), out)
    return (min(first, second, abs(height)) > 1e-3) & (first + given + row_dot(c, c) < 1e6)


@inline
def _turn(x: Tiny, w: Row, linear: float, quadratic: float) -> Tiny:
    """x (I + linear W + quadratic W W)."""
    once = tangent(x, w)
    return mix(x, 1.0, mix(once, linear, tangent(once, w), quadratic), 1.0)


@inline
def exp(x: Tiny, w: Row) -> Tiny:
    """x expm(W), by Rodrigues's formula in half angles."""
    half = 0.5 * math.sqrt(row_dot(w, w))
    ratio = math.sin(half) / half if half > 0.0 else 1.0
    return _turn(x, w, ratio * math.cos(half), 0.5 * ratio * ratio)


@inline
def cayley(x: Tiny, w: Row) -> Tiny:
    weight = 4.0 / (4.0 + row_dot(w, w))
    return _turn(x, w, weight, 0.5 * weight)


@inline
def log(x: Array, y: Array) -> tuple[Row, bool]:
    """The axis of logm(x'y), and whether there is one."""
    q = turned_times(read(x, 1.0), read(y, 1.0))
    w, cosine = _axis(q), 0.5 * (q[0][0] + q[1][1] + q[2][2] - 1.0)
    size = math.sqrt(row_dot(w, w))
    angle = math.atan2(size, cosine)
    if cosine < -0.5:  # the skew part fades near a half turn, but these rows lie along the axis
        rows = plus_identity(hermitian(q), -1.0 / cosine)
        best = rows[0] if rows[0][0] > rows[1][1] else rows[1]
        best = rows[2] if rows[2][2] > max(rows[0][0], rows[1][1]) else best
        w, size = best, math.copysign(math.sqrt(row_dot(best, best)), row_dot(best, w))
    return row_scaled(angle / size if size != 0.0 else 1.0, w), not determinant(q) < 0.0


@inline
def hessian(x: Tiny, terms: Tiny, ehess: Tiny, u: Tiny) -> Tiny:
    return tangent(x, velocity(x, mix(ehess, 1.0, times(u, terms), -1.0)))
