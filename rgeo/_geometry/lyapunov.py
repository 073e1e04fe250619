"""The small matrix equations behind the inverse transports on Stiefel. ' is the adjoint."""

from typing import Any

from numba import types

from rgeo._native.jit import generic, linked
from rgeo._native.memory import empty
from rgeo._numerics.annotations import Array
from rgeo._numerics.factorizations import add_identity, invert, solve_in_place
from rgeo._numerics.products import product, product_adjoint
from rgeo._numerics.vectors import combine, copy, fill, largest, scale


@linked
def solve_hermitian(m: Array, c: Array) -> bool:
    """Replace c by the S with m S + S m' = c, by Roberts's sign iteration. Returns whether the
    eigenvalues of m lie in the right half plane, as the method needs. m is destroyed."""
    inverse, half, whole = empty(m.shape, m), empty(m.shape, m), empty(m.shape, m)
    for _ in range(100):
        invert(m, inverse)
        product(inverse, c, half)
        product_adjoint(half, inverse, whole)
        combine(0.5, c, 0.5, whole, c)
        combine(0.5, m, 0.5, inverse, m)
        copy(m, half)
        add_identity(half, -1.0)
        if largest(half) < 1e-14:
            scale(0.5, c, c)
            return True
    return False


@generic
def _imaginary_unit(like: Any) -> Any:
    unit = 1j if isinstance(like.dtype, types.Complex) else 0.0
    return lambda like: unit


@linked
def solve_triangular(m: Array, c: Array, out: Array) -> None:
    """The upper triangular W with a real diagonal and m W + W' m' = c, a column at a time."""
    fill(out, 0.0)
    for j in range(len(m)):
        minor, sides = empty((j + 1, j + 1), m), empty((j + 1, 2), m)
        for i in range(j + 1):
            sides[i, 0], sides[i, 1] = c[i, j], 0.0
            for k in range(j + 1):
                minor[i, k] = m[i, k]
                sides[i, 0] -= (m[j, k] * out[k, i]).conjugate()
        # The diagonal equation fixes a real part only; the freedom left makes W[j, j] real.
        sides[j, 0], sides[j, 1] = 0.5 * c[j, j].real, _imaginary_unit(m)
        solve_in_place(minor, sides)
        free = -sides[j, 0].imag / sides[j, 1].imag if sides[j, 1].imag != 0.0 else 0.0
        for i in range(j + 1):
            out[i, j] = sides[i, 0] + free * sides[i, 1]
