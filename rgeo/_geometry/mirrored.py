"""Symmetric and skew matrices, which both have a = sign a', where ' is the adjoint."""

import math

from rgeo._native.jit import helper, linked
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.vectors import flat

SYMMETRIC, SKEW = 1.0, -1.0


@linked(lean=True)
def mirror(sign: float, a: Array, out: Array) -> None:
    """out = (a + sign a') / 2. `out` may be a."""
    for i in range(len(a)):
        for j in range(i + 1):
            mean = 0.5 * a[i, j] + 0.5 * sign * a[j, i].conjugate()
            out[j, i], out[i, j] = sign * mean.conjugate(), mean


@helper(lean=True)
def mirrored_dim(sign: float, p: int, like: Array) -> int:
    """The dimension of such p by p matrices, with entries of the type of `like`."""
    return p * p if like.itemsize == 16 else p * (p + int(sign)) // 2


@linked
def pack(sign: float, a: Array, out: Vector) -> None:
    """Orthonormal coordinates of (a + sign a') / 2, at the start of `out`."""
    k, width = 0, a.itemsize >> 3
    for i in range(len(a)):
        for j in range(i):
            entry = (a[i, j] + sign * a[j, i].conjugate()) * math.sqrt(0.5)
            out[k] = entry.real
            if width == 2:
                out[k + 1] = entry.imag
            k += width
        if sign == SYMMETRIC or width == 2:
            out[k] = a[i, i].real if sign == SYMMETRIC else a[i, i].imag
            k += 1


@linked
def unpack(sign: float, c: Vector, out: Array) -> None:
    k, width, parts = 0, out.itemsize >> 3, flat(out)
    for i in range(len(out)):
        row = width * i * len(out)
        for j in range(width * i):
            parts[row + j] = c[k + j] * math.sqrt(0.5)
        for j in range(i):
            out[j, i] = sign * out[i, j].conjugate()
        out[i, i], k = 0.0, k + width * i
        if sign == SYMMETRIC or width == 2:
            parts[row + width * i + (sign == SKEW)] = c[k]
            k += 1
