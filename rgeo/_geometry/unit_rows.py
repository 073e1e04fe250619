"""Many small spheres at once: the kernels that the oblique manifold and the circle share.

Every array is a clean real matrix with one sphere in each row. Nothing here checks a shape, and
`out` is never an input.
"""

import math
from typing import Any

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.memory import pointer
from rgeo._native.simd import LANES, fma, load, store, total, zero
from rgeo._numerics.annotations import Matrix, Vector
from rgeo._numerics.vectors import normalize

# Where a row's basis changes pole: far from most rows, and at no value that solutions favour.
_FAR_SIDE = -0.77


@helper(lean=True)
def _dot(a: Any, at: int, b: Any, other: int, width: int) -> float:
    """The inner product of the `width` numbers from a[at] and from b[other] on."""
    sums, whole = zero(), (width - 1) & -LANES
    for j in range(0, whole, LANES):
        sums = fma(load(a, at + j, LANES), load(b, other + j, LANES), sums)
    rest = width - whole
    return total(fma(load(a, at + whole, rest), load(b, other + whole, rest), sums))


@helper(lean=True)
def _add(a: Any, at: int, factor: float, b: Any, other: int, out: Any, to: int, width: int) -> None:
    """a[at:] + factor b[other:], for `width` numbers, written from out[to] on."""
    whole = (width - 1) & -LANES
    for j in range(0, whole, LANES):
        store(out, to + j, LANES, fma(factor, load(b, other + j, LANES), load(a, at + j, LANES)))
    rest = width - whole
    store(
        out, to + whole, rest, fma(factor, load(b, other + whole, rest), load(a, at + whole, rest))
    )


@helper(lean=True)
def _data(a: Any) -> Any:
    return pointer(a, np.float64)


@linked(lean=True)
def project(x: Matrix, u: Matrix, out: Matrix) -> None:
    (n, width), points, given, target = x.shape, _data(x), _data(u), _data(out)
    if width == 2:  # too narrow for a register, so the compiler vectorises across rows instead
        for i in range(n):
            a, b, s, t = points[2 * i], points[2 * i + 1], given[2 * i], given[2 * i + 1]
            target[2 * i], target[2 * i + 1] = s - (a * s + b * t) * a, t - (a * s + b * t) * b
        return
    for at in range(0, n * width, width):
        _add(given, at, -_dot(points, at, given, at, width), points, at, target, at, width)


@linked(lean=True)
def multipliers(x: Matrix, egrad: Matrix, out: Vector) -> None:
    """The inner product of each row of x with that of egrad, at the start of `out`."""
    n, width = x.shape
    for i in range(n):
        out[i] = _dot(_data(x), i * width, _data(egrad), i * width, width)


@linked(lean=True)
def hessian(x: Matrix, weights: Vector, ehess: Matrix, u: Matrix, out: Matrix) -> None:
    """project(x, ehess - weights u), in one pass over memory."""
    (n, width), points, products, along, target = (
        x.shape,
        _data(x),
        _data(ehess),
        _data(u),
        _data(out),
    )
    if width == 2:
        for i in range(n):
            a, b = points[2 * i], points[2 * i + 1]
            s = products[2 * i] - weights[i] * along[2 * i]
            t = products[2 * i + 1] - weights[i] * along[2 * i + 1]
            target[2 * i], target[2 * i + 1] = s - (a * s + b * t) * a, t - (a * s + b * t) * b
        return
    whole = (width - 1) & -LANES
    for i in range(n):
        first, last, rest, weight = i * width, i * width + whole, width - whole, -weights[i]
        end = fma(weight, load(along, last, rest), load(products, last, rest))
        sums = fma(load(points, last, rest), end, zero())
        for j in range(first, last, LANES):
            part = fma(weight, load(along, j, LANES), load(products, j, LANES))
            sums = fma(load(points, j, LANES), part, sums)
        radial = -total(sums)
        for j in range(first, last, LANES):
            part = fma(weight, load(along, j, LANES), load(products, j, LANES))
            store(target, j, LANES, fma(radial, load(points, j, LANES), part))
        store(target, last, rest, fma(radial, load(points, last, rest), end))


@linked(lean=True)
def normalize_each(a: Matrix) -> None:
    (n, width), entries = a.shape, _data(a)
    for i in range(n):
        first, end = i * width, (i + 1) * width
        squares = _dot(entries, first, entries, first, width)
        if not 1e-290 < squares < 1e290:
            normalize(a[i])
            continue
        shrink = 1.0 / math.sqrt(squares)
        if width < 4:  # a masked store would stall the load of the next row
            for j in range(first, end):
                entries[j] *= shrink
        else:
            for j in range(first, end, LANES):
                store(entries, j, end - j, fma(shrink, load(entries, j, end - j), zero()))


@linked(lean=True)
def to_coordinates(x: Matrix, u: Matrix, out: Vector) -> None:
    """Reflect each row of u as its row of x is reflected to the first axis, and drop that axis."""
    (n, width), points, given, c = x.shape, _data(x), _data(u), _data(out)
    if width == 2:  # the circle has a basis that is smooth everywhere
        for i in range(n):
            c[i] = points[2 * i] * given[2 * i + 1] - points[2 * i + 1] * given[2 * i]
        return
    for i in range(n if width > 1 else 0):
        at = i * width
        factor = -given[at] / (points[at] + (1.0 if points[at] > _FAR_SIDE else -1.0))
        _add(given, at + 1, factor, points, at + 1, c, at - i, width - 1)


@linked(lean=True)
def from_coordinates(x: Matrix, c: Vector, out: Matrix) -> None:
    (n, width), points, given, u = x.shape, _data(x), _data(c), _data(out)
    if width <= 2:
        for i in range(n):
            if width == 2:
                u[2 * i], u[2 * i + 1] = -points[2 * i + 1] * given[i], points[2 * i] * given[i]
            else:
                u[i] = 0.0
        return
    for i in range(n):
        at = i * width
        pole = 1.0 if points[at] > _FAR_SIDE else -1.0
        along = _dot(points, at + 1, given, at - i, width - 1)
        _add(
            given, at - i, -along / (1.0 + pole * points[at]), points, at + 1, u, at + 1, width - 1
        )
        u[at] = -pole * along
