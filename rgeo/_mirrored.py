"""What symmetric and skew matrices share: both have a = sign a', where ' is the adjoint."""

import math

from rgeo._checks import like, output
from rgeo._complement import skew_dim
from rgeo._frames import square
from rgeo._native.jit import helper, linked
from rgeo._types import Array, Vector
from rgeo._vectors import flat


@linked(lean=True)
def mirror(sign: float, a: Array, out: Array) -> None:
    """out = (a + sign a') / 2. `out` may be a."""
    for i in range(len(a)):
        for j in range(i + 1):
            mean = 0.5 * a[i, j] + 0.5 * sign * a[j, i].conjugate()
            out[j, i], out[i, j] = sign * mean.conjugate(), mean


@helper
def mirrored(sign: float, x: Array, u: Array, name: str, out: Array | None) -> Array:
    """`mirror` for a kernel's unchecked arguments."""
    x = square(x, out)
    u, tangent = like(x, u, name, out), output(x, out)
    mirror(sign, u, tangent)
    return tangent


@helper(lean=True)
def symmetric_dim(p: int, like: Array) -> int:
    return p * p * (like.itemsize >> 3) - skew_dim(p, like)


@linked
def pack_symmetric(a: Array, out: Vector) -> None:
    """Orthonormal coordinates of the Hermitian part of `a`, at the start of `out`."""
    k, width = 0, a.itemsize >> 3
    for i in range(len(a)):
        for j in range(i):
            entry = (a[i, j] + a[j, i].conjugate()) * math.sqrt(0.5)
            out[k + width - 1] = entry.imag
            out[k] = entry.real
            k += width
        out[k] = a[i, i].real
        k += 1


@linked
def unpack_symmetric(c: Vector, out: Array) -> None:
    k, width, parts = 0, out.itemsize >> 3, flat(out)
    for i in range(len(out)):
        for j in range(width * i):
            parts[width * i * len(out) + j] = c[k + j] * math.sqrt(0.5)
        for j in range(i):
            out[j, i] = out[i, j].conjugate()
        out[i, i] = c[k + width * i]
        k += width * i + 1
