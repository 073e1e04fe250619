"""The work of `panels` in twice the precision, in which J'J keeps all the digits of J.

Each number is the sum of two. The low one lies `gap` bytes after the high one.
"""

import math
from typing import Any

from rgeo._cholesky.panels import add_outer
from rgeo._native.exact_products import add_long_product
from rgeo._native.jit import linked
from rgeo._native.short_loops import short_loops, spliced
from rgeo._native.simd import LANES, load, splat, store, zero
from rgeo._numerics.counting import reals

PROBES = 4  # random vectors, whose mean square is seldom a hundredth of what it estimates


@spliced
def _store_sum(out: int, gap: int, i: int, high: Any, low: Any) -> None:
    """After cancellation the low part may be the larger, so they are added first."""
    high, low = add_long_product(high, zero(), low, zero(), splat(1.0), zero())
    store(reals(out), i, LANES, high)
    store(reals(out + gap), i, LANES, low)


@linked(lean=True)
def _add_long_outer(
    gaps: tuple[int, int],
    sign: float,
    a: int,
    b: int,
    step: int,
    depth: int,
    rows: int,
    columns: int,
    out: int,
    stride: int,
) -> None:
    short_loops()
    given, gap = gaps
    left, left_low, right, right_low = reals(a), reals(a + given), reals(b), reals(b + given)
    for c in range(columns):
        target = out + 8 * c * stride
        for i in range(0, rows, LANES):
            high, low = load(reals(target), i, LANES), load(reals(target + gap), i, LANES)
            for k in range(depth):
                a_high, b_high = load(left, k * step + i, rows - i), sign * right[k * step + c]
                a_low = load(left_low, k * step + i, rows - i) if given else zero()
                b_low = sign * right_low[k * step + c] if given else 0.0
                high, low = add_long_product(high, low, a_high, a_low, splat(b_high), splat(b_low))
            _store_sum(target, gap, i, high, low)


@spliced
def add_product(
    gaps: tuple[int, int],
    sign: float,
    a: int,
    b: int,
    step: int,
    depth: int,
    rows: int,
    columns: int,
    out: int,
    stride: int,
) -> None:
    """`add_outer`, with the gaps of a and b and of `out`. One of 0 is for plain numbers."""
    if gaps[1]:
        _add_long_outer(gaps, sign, a, b, step, depth, rows, columns, out, stride)
    else:
        add_outer(sign, a, b, step, depth, rows, columns, out, stride)


@linked(lean=True)
def scale_column(gap: int, column: int, rows: int, factor: float, factor_low: float) -> None:
    high, low = reals(column), reals(column + gap)
    for i in range(rows):
        if gap:
            high[i], low[i] = add_long_product(0.0, 0.0, high[i], low[i], factor, factor_low)
        else:
            high[i] *= factor


@spliced
def _inverse_root(high: float, low: float) -> tuple[float, float]:
    """By one step of Newton's method."""
    guess = 1.0 / math.sqrt(high)
    square, square_low = add_long_product(0.0, 0.0, guess, 0.0, guess, 0.0)
    miss, miss_low = add_long_product(1.0, 0.0, -high, -low, square, square_low)
    return guess, 0.5 * guess * (miss + miss_low)


@linked(lean=True)
def factor_long_panel(
    gap: int, panel: int, stride: int, width: int, height: int, probes: Any
) -> None:
    """`factor_panel`, but a coordinate is held, by a column of zeros, if its pivot is mere noise.

    A pivot is |J v|^2 for the v that is 1 there, 0 after it, and least before it. J's errors give
    that v an image too. Its size is found by solving with L for random errors, in `probes`.
    """
    short_loops()
    high, low = reals(panel), reals(panel + gap)
    for c in range(width):
        at, top, noise = c * stride + c, panel + 8 * c, 0.0
        _add_long_outer((gap, gap), -1.0, top, top, stride, c, height - c, 1, panel + 8 * at, 0)
        for p in range(PROBES):
            for k in range(c):
                probes[c * PROBES + p] -= high[k * stride + c] * probes[k * PROBES + p]
            noise += probes[c * PROBES + p] ** 2 / PROBES
        inverse, inverse_low = _inverse_root(high[at], low[at]) if high[at] > noise else (0.0, 0.0)
        scale_column(gap, panel + 8 * at, height - c, inverse, inverse_low)
        high[at], low[at] = inverse, inverse_low
        for p in range(PROBES):
            probes[c * PROBES + p] *= inverse or 1.0  # a held one keeps the size of its noise
