"""Sums and updates over whole clean arrays, real or complex, as if they were real vectors."""

import math
from typing import Any

import numpy as np
from numba import types

from rgeo._native.jit import generic, helper, linked
from rgeo._native.memory import empty, pointer, viewed
from rgeo._native.simd import LANES, fma, load, store, total, zero
from rgeo._native.tuples import folding
from rgeo._numerics.annotations import Array, Pair, Pointer, Vector


@generic
def flat(a: Any) -> Any:
    """The array's memory as a real vector."""
    width = a.dtype.bitwidth // 64
    return lambda a: viewed(a, (width * a.size,), np.float64)


@generic
def is_complex(a: Any) -> Any:
    answer = isinstance(a.dtype, types.Complex)
    return lambda a: answer


@linked(lean=True)
def _dot(a: Pointer, b: Pointer, n: int) -> float:
    # Masked lanes: the compiler's own vector loop leaves short arrays to its scalar tail.
    even = odd = zero()
    whole = n - n % (2 * LANES)
    for i in range(0, whole, 2 * LANES):
        even = fma(load(a, i, LANES), load(b, i, LANES), even)
        odd = fma(load(a, i + LANES, LANES), load(b, i + LANES, LANES), odd)
    for i in range(whole, n, LANES):
        even = fma(load(a, i, n - i), load(b, i, n - i), even)
    return total(fma(1.0, even, odd))


@linked(lean=True)
def _combine(alpha: float, a: Pointer, beta: float, b: Pointer, out: Pointer, n: int) -> None:
    whole = n - n % LANES
    for i in range(0, whole, LANES):
        store(out, i, LANES, fma(alpha, load(a, i, LANES), fma(beta, load(b, i, LANES), zero())))
    rest = n - whole
    if rest:
        tail = fma(beta, load(b, whole, rest), zero())
        store(out, whole, rest, fma(alpha, load(a, whole, rest), tail))


@helper(lean=True, spliced=True)
def _advance_lanes(alpha: float, vectors: Any, i: int, count: int, squares: Any, model: Any) -> Any:
    d, hd, g, eta, r = vectors
    step = fma(alpha, load(d, i, count), load(eta, i, count))
    residual = fma(alpha, load(hd, i, count), load(r, i, count))
    store(eta, i, count, step)
    store(r, i, count, residual)
    return fma(residual, residual, squares), fma(step, fma(1.0, load(g, i, count), residual), model)


@linked(lean=True)
def _advance(
    alpha: float, d: Pointer, hd: Pointer, g: Pointer, eta: Pointer, r: Pointer, n: int
) -> Pair:
    squares = model = zero()
    whole, vectors = n - n % LANES, (d, hd, g, eta, r)
    for i in range(0, whole, LANES):
        squares, model = _advance_lanes(alpha, vectors, i, LANES, squares, model)
    if whole < n:
        squares, model = _advance_lanes(alpha, vectors, whole, n - whole, squares, model)
    return total(squares), total(model)


@helper(lean=True)
def advance_cg(alpha: float, d: Vector, hd: Vector, g: Vector, eta: Vector, r: Vector) -> Pair:
    """eta += alpha d and r += alpha hd, in one pass that also gives <r, r> and <eta, g + r>."""
    real = np.float64
    direction, product, gradient = pointer(d, real), pointer(hd, real), pointer(g, real)
    return _advance(
        alpha, direction, product, gradient, pointer(eta, real), pointer(r, real), len(d)
    )


@helper(lean=True)
def dot(a: Array, b: Array) -> float:
    """The real inner product Re sum(conj(a) b)."""
    return _dot(pointer(a, np.float64), pointer(b, np.float64), a.size * a.itemsize >> 3)


@generic
def tree_dot(a: Any, b: Any) -> Any:
    """`dot` for arrays or for tuples of them."""
    if not isinstance(a, types.BaseTuple):
        return lambda a, b: dot(a, b)
    return lambda a, b: _add_dots(a, b, 0.0)


@helper(lean=True)
def _add_dot(a: Any, b: Any, place: int, sum_so_far: float) -> float:
    return sum_so_far + tree_dot(a, b)


_add_dots = folding(_add_dot, 2)


@helper(lean=True)
def combine(alpha: float, a: Array, beta: float, b: Array, out: Array) -> None:
    """out = alpha a + beta b, for real alpha and beta. `out` may be a or b."""
    first, second = pointer(a, np.float64), pointer(b, np.float64)
    _combine(alpha, first, beta, second, pointer(out, np.float64), a.size * a.itemsize >> 3)


@helper(lean=True)
def scale(alpha: float, a: Array, out: Array) -> None:
    combine(alpha, a, 0.0, a, out)


@helper(lean=True)
def copy(a: Array, out: Array) -> None:
    """out = a. An infinity arrives as NaN."""
    combine(1.0, a, 0.0, a, out)


@linked(lean=True)
def _fill(out: Pointer, value: float, n: int) -> None:
    for i in range(n):
        out[i] = value


@helper(lean=True)
def fill(out: Array, value: float) -> None:
    """Set every real and every imaginary part."""
    _fill(pointer(out, np.float64), value, out.size * out.itemsize >> 3)


@linked(lean=True)
def _largest(a: Pointer, n: int) -> float:
    best = 0.0
    for i in range(n):
        if not abs(a[i]) <= best:
            best = abs(a[i])
            if math.isnan(best):
                break
    return best


@helper(lean=True)
def largest(a: Array) -> float:
    """The largest real or imaginary part in size, or NaN if there is one."""
    return _largest(pointer(a, np.float64), a.size * a.itemsize >> 3)


@linked(lean=True)
def _careful_length(a: Pointer, n: int) -> float:
    top = _largest(a, n)
    if not 0.0 < top < np.inf:
        return top
    squares = 0.0
    for i in range(n):
        squares += (a[i] / top) * (a[i] / top)
    return top * math.sqrt(squares)


@helper(lean=True)
def length(a: Array) -> float:
    """The Euclidean norm, also where its square would overflow or vanish."""
    squares = dot(a, a)
    if 1e-290 < squares < 1e290:
        return math.sqrt(squares)
    return _careful_length(pointer(a, np.float64), a.size * a.itemsize >> 3)


@helper(lean=True)
def normalize(a: Array) -> None:
    scale(1.0 / length(a), a, a)


@helper
def unit_or_zero(u: Array) -> Array:
    """Normalise a twice projected Gaussian draw, of which dimension 0 leaves only rounding."""
    size = length(u)
    scale(1.0 / size if size > 1e-13 else 0.0, u, u)
    return u


@linked
def _draw(rng: np.random.Generator, out: Vector) -> None:
    for i in range(out.size):
        out[i] = rng.standard_normal()


@helper
def fill_gaussian(rng: np.random.Generator, out: Array) -> None:
    _draw(rng, flat(out))


@helper
def gaussian_like(rng: np.random.Generator, x: Array) -> Array:
    draw = empty(x.shape, x)
    fill_gaussian(rng, draw)
    return draw
