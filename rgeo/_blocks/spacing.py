"""The step of a residual's finite difference along one variable.

It balances rounding, which a longer step lessens, against the residual's curvature over it.

A variable's size says nothing of its unit if it has landed near zero. A step of that size is lost
in numbers that x does not show, perhaps in some rows only, and no one difference tells so. Such a
step first climbs, as far as longer ones agree with each other.
"""

import math

import numpy as np

from rgeo._bundle.arena import Arena, numbers
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, address_of, at, size_of
from rgeo._numerics.annotations import EPS
from rgeo._numerics.vectors import fill

_USUAL = EPS ** (1 / 3)  # the balance where a variable's size is its unit
_ATTEMPTS = 12
_LEAST_SIZE = 1e-150  # below which squares underflow, so that it is no variable's unit
FINEST = 1e-14  # the error to ask for where the residual is straight, and a valley needs it
_SUSPECT = 1e-4  # a step beside one that is known to suit, from which it must climb
_RUNG = 1e2
_FOOT = 1e-16  # of the top. Two rungs that show no curvature are followed by none below this.
_CURVED = 1e-4  # a curvature beside the signal, which two more rungs would carry across zero
_UNEXPLAINED = 30.0  # a change in the slope over a shorter step, beside the longer one's error
_ROUGHLY, _CLOSELY, _EQUALLY = 1e-2, 1e-4, 1e-9  # how two slopes may agree


class Search(metaclass=Struct):
    h: float  # to try next
    best: float
    least_error: float  # of the column, beside its norm
    shortest: float
    longest: float
    too_long: float
    old_curvature: float  # over that step
    old_curve: float
    noise: float  # that was found out
    slope: float  # over the best step
    attempts: int
    top: float  # of the climb, or 0 once that is over
    last_slope: float
    last_gap: float  # between that and the one before
    hidden: float  # the noise that disagreeing slopes have shown
    is_over: bool


class Stencil(metaclass=Struct):
    """Two steps, and the weights of the residual's changes over them."""

    first: float
    second: float
    slope_first: float
    slope_second: float
    curvature_first: float
    curvature_second: float


@helper(lean=True)
def new_searches(arena: Arena, count: int) -> int:
    """Their address."""
    room = numbers(arena, count * size_of(Search) // 8)
    fill(room, 0.0)
    return address_of(room)


@helper(lean=True)
def search_at(searches: int, k: int) -> Search:
    return at(Search, searches + k * size_of(Search))


@helper(lean=True)
def usual_step(size: float) -> float:
    return _USUAL * (size if size > _LEAST_SIZE else 1.0)


@helper(lean=True)
def open_search(search: Search, h: float, size: float, enough: float) -> None:
    """Start at h, for a variable of this size. Each variable has its own, which starts as zeros."""
    suited = search.best
    search.shortest, search.longest = 8.0 * EPS * size, 1e-2 * max(size, 1.0)
    search.longest = max(search.longest, h if enough <= FINEST else 0.0)
    search.h = search.best = min(max(h, search.shortest), search.longest)
    search.least_error = search.too_long = np.inf
    search.old_curvature = search.old_curve = search.noise = 0.0
    search.attempts, search.is_over = 0, False
    top = suited or (search.longest if enough <= FINEST else usual_step(0.0))
    must_climb = search.h < _SUSPECT * top or (enough <= FINEST and suited == 0.0)
    search.top, search.slope, search.last_slope, search.last_gap = top * must_climb, 0.0, 0.0, 1.0


@helper(lean=True)
def _climb(search: Search, signal: float, curve: float) -> None:
    """Rows that come to light raise the slope, so one that falls is real. The gap between two
    slopes shrinks while it is rounding, and grows once it is bias."""
    h, slope = search.h, signal / search.h
    gap = abs(1.0 - search.last_slope / slope) if slope > 0.0 else 1.0
    is_sound = curve < _ROUGHLY and slope > (1.0 - _ROUGHLY) * search.slope
    if is_sound and gap <= min(max(search.last_gap, _EQUALLY), _ROUGHLY):
        search.best, search.slope = h, slope
    elif is_sound and gap <= _CLOSELY:
        search.best, search.slope = max(h / _RUNG, search.best), slope
    elif signal == 0.0 and search.slope == 0.0:
        search.best = h
    if gap < search.last_gap < 1.0:
        search.hidden = max(search.hidden, search.last_gap * signal / _RUNG**2)
    is_curved = curve > _CURVED and 0.3 < curve / (_RUNG * search.old_curve) < 3.0
    search.last_slope, search.last_gap, search.old_curve = slope, gap, curve
    search.h = min(max(_RUNG * h, _FOOT * search.top * (search.attempts > 0)), search.top)
    search.attempts += 1
    if is_curved or search.h < 3.0 * h or not (curve < np.inf or signal == 0.0):
        search.h, search.top, search.old_curve, search.attempts = search.best, 0.0, 0.0, 0


@helper(lean=True)
def lay_out(stencil: Stencil, h: float, x: float, low: float, high: float) -> None:
    """Steps that x can take exactly and within its bounds: one to each side if there is room."""
    h = (x + h) - x or h
    if low <= x - h and x + h <= high:
        stencil.first, stencil.second = h, -h
        stencil.slope_first, stencil.slope_second = 0.5 / h, -0.5 / h
        stencil.curvature_first = stencil.curvature_second = 1.0
        return
    h = min(h, 0.49 * (high - x)) if high - x >= x - low else -min(h, 0.49 * (x - low))
    stencil.first, stencil.second = a, b = (x + h) - x, (x + 2.0 * h) - x
    is_wide = a != 0.0 and a != b
    stencil.slope_first = b / (b - a) / a if is_wide else 0.0
    stencil.slope_second = -a / (b - a) / b if is_wide else 0.0
    stencil.curvature_first = -2.0 * a / (b - a) if is_wide else 0.0
    stencil.curvature_second = 2.0 * a / (b - a) * a / b if is_wide else 0.0


@linked(lean=True)
def judge(search: Search, signal: float, curvature: float, noise: float, enough: float) -> bool:
    """Take note of the residual's change and curvature over the step, and choose the next. The
    latter is NaN if one side was undefined. Returns whether this step is the best so far."""
    h, curve = search.h, curvature / signal
    if search.top > 0.0:
        _climb(search, signal, curve)
        return False
    is_shorter = h < 0.5 * search.too_long < np.inf
    if is_shorter and not curve <= 2.0 * search.old_curve and search.old_curve < 0.3:
        search.noise = max(
            search.noise, search.old_curvature
        )  # no shorter step lessens that curvature
        search.least_error = min(search.least_error, 2.0 * search.old_curve)
    is_fine, miss = enough <= FINEST, abs(signal - search.slope * h)
    if is_fine and h < search.best and _UNEXPLAINED * search.least_error * signal < miss < signal:
        search.hidden = max(search.hidden, miss)  # rounding to both sides alike leaves no curvature
    noise = max(noise, search.noise, search.hidden)
    rounding_error = noise / signal if signal > 0.0 else 1.0
    bias = (max(curvature - 4.0 * noise, 0.0) / signal) ** 2 if signal > 0.0 else 0.0
    if is_fine and h > search.best and signal > 0.0:
        # Around a point of inflection only the change in the slope shows that a step is too long.
        ratio = search.slope * h / signal
        bias = max(bias, abs(1.0 - ratio) - 4.0 * search.least_error * max(ratio, 1.0))
    error = (
        min(rounding_error, 0.5) + bias if curvature < np.inf else 1.0 if signal < np.inf else 2.0
    )
    is_best = error < search.least_error
    if is_best:
        search.least_error, search.best, search.slope = error, h, signal / h
    search.attempts += 1
    search.is_over = error <= enough or search.attempts == _ATTEMPTS
    if search.is_over:
        return is_best
    if curvature < np.inf:
        factor = 1e10 * rounding_error
        if bias > 0.0:
            factor = min((rounding_error / bias) ** (1 / 3), factor, 1e6)
        elif signal > 0.0:  # by stages, since noise may hide a curvature
            factor = min(4.0 * rounding_error / FINEST, 1e4) if is_fine else factor
            factor = min(factor, max(1.0 / rounding_error, 1e2, 1e3 * rounding_error))
            if is_fine and rounding_error < 0.1:
                search.longest = max(search.longest, factor * h)
        factor = max(min(factor, 1e-2) if bias > 0.1 else factor, 1e-6)
    else:  # the edge of the domain is near
        factor = 1e-3 if search.attempts < 3 or not signal < np.inf else 1.0
    if factor < 1.0:
        search.too_long, search.old_curvature, search.old_curve = h, curvature, curve
    least = search.shortest if signal > 0.0 else max(search.shortest, 1e-40 * search.longest)
    following = min(max(factor * h, least), search.longest)
    if following >= search.too_long and noise < search.old_curvature:
        following = math.sqrt(h * search.too_long)
    search.h, search.is_over = following, 0.3 * h < following < 3.0 * h
    return is_best
