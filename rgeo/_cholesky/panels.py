"""Dense work on panels, which are stored by columns and known by their addresses.

Stores are of whole registers, since masked ones are slow on some processors. So up to `LANES - 1`
numbers past the end of a column are rewritten with what they held.
"""

import math
from typing import Any

from rgeo._native.jit import linked
from rgeo._native.short_loops import short_loops, spliced
from rgeo._native.simd import LANES, fma, load, store, zero
from rgeo._numerics.counting import reals


@spliced
def add_to(target: Any, at: int, weight: float, lanes: Any) -> None:
    store(target, at, LANES, fma(weight, lanes, load(target, at, LANES)))


@spliced
def _add_column(target: Any, at: int, sign: float, tall: int, a: Any, b: Any, c: Any) -> None:
    add_to(target, at, sign, a)
    if tall > 1:
        add_to(target, at + LANES, sign, b)
    if tall > 2:
        add_to(target, at + 2 * LANES, sign, c)


@spliced
def _strip(
    tall: int,
    rest: int,
    sign: float,
    a: Any,
    b: Any,
    step: int,
    depth: int,
    columns: int,
    target: Any,
    stride: int,
) -> None:
    """A strip of `tall` registers, the last with `rest` rows, by three columns at a time."""
    top, middle = rest if tall == 1 else LANES, rest if tall == 2 else LANES
    for c in range(0, columns, 3):
        second, third = min(c + 1, columns - 1), min(c + 2, columns - 1)
        s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = zero()
        at = 0
        for _ in range(depth):
            a0, b0, b1, b2 = load(a, at, top), b[at + c], b[at + second], b[at + third]
            s00, s10, s20 = fma(b0, a0, s00), fma(b1, a0, s10), fma(b2, a0, s20)
            if tall > 1:
                a1 = load(a, at + LANES, middle)
                s01, s11, s21 = fma(b0, a1, s01), fma(b1, a1, s11), fma(b2, a1, s21)
            if tall > 2:
                a2 = load(a, at + 2 * LANES, rest)
                s02, s12, s22 = fma(b0, a2, s02), fma(b1, a2, s12), fma(b2, a2, s22)
            at += step
        _add_column(target, c * stride, sign, tall, s00, s01, s02)
        if second > c:
            _add_column(target, second * stride, sign, tall, s10, s11, s12)
        if third > second:
            _add_column(target, third * stride, sign, tall, s20, s21, s22)


@linked(lean=True)
def add_outer(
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
    """out[c stride + i] += sign times the sum over k of a[k step + i] b[k step + c]."""
    short_loops()
    for i in range(0, rows, 3 * LANES):
        left, right, target, rest = reals(a + 8 * i), reals(b), reals(out + 8 * i), rows - i
        if rest > 2 * LANES:
            _strip(3, rest - 2 * LANES, sign, left, right, step, depth, columns, target, stride)
        elif rest > LANES:
            _strip(2, rest - LANES, sign, left, right, step, depth, columns, target, stride)
        else:
            _strip(1, rest, sign, left, right, step, depth, columns, target, stride)


@linked(lean=True)
def factor_panel(panel: int, stride: int, width: int, height: int, floors: Any, pins: Any) -> float:
    """Turn a panel into its columns of L, with the inverses of the diagonal's entries. A pivot that
    rounding has taken below half of its floor is replaced by its pin, which holds that coordinate
    nearly still. Returns the least ratio of a pivot to its pin."""
    short_loops()
    values, least = reals(panel), math.inf
    for c in range(width):
        strip, column = c - c % 3, c * stride
        if c == strip and c > 0:
            top, columns = panel + 8 * c, min(3, width - c)
            add_outer(-1.0, top, top, stride, c, height - c, columns, top + 8 * column, stride)
        older, old = strip * stride, max(c - 1, strip) * stride
        first = values[older + c] if c > strip else 0.0
        second = values[old + c] if c > strip + 1 else 0.0
        pivot = values[column + c] - first * first - second * second
        least = min(least, pivot / pins[c])
        inverse = 1.0 / math.sqrt(pins[c] if pivot < 0.5 * floors[c] else pivot)
        for i in range(c + 1, height, LANES):
            lanes = fma(-first, load(values, older + i, LANES), load(values, column + i, LANES))
            lanes = fma(-second, load(values, old + i, LANES), lanes)
            store(values, column + i, LANES, fma(inverse, lanes, zero()))
        values[column + c] = inverse
    return least
