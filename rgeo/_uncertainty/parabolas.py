"""The step over which a cost is best taken for a parabola, in any units and from any origin."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rgeo._numerics.annotations import Vector
from rgeo._uncertainty.estimate import no_minimum
from rgeo._uncertainty.expansion import Expansion

RISE = 1e-7  # beside the cost: far above its rounding, and far below its third derivative's reach
FIRST_STEP = 1e-4  # beside a variable
_VANISHED = 1e-16  # a cost that may be the rounding of an exact fit, as well as in small units
_LONGEST = 1e10  # step, beside the first and at least 1
# No power of two, for which rounding would repeat itself
_RUNG, _RUNGS = 3.7, (0, 1, -1, 2, -2, 3, -3, 4, -4, 5, 6)
_GOOD, _FAIR = 1e-5, 1e-2  # errors of a curvature


class Parabola(NamedTuple):
    step: float
    curvature: float  # 0 if the cost is level, or is no parabola at any length
    error: float


def _step_for(changes: Callable[[float], tuple[float, float]], h: float, wanted: float) -> float:
    """One over which the cost rises about so much, or else the longest."""
    shortest, longest = 0.0, _LONGEST * max(h, 1.0)
    for _ in range(40):
        rise = abs(sum(changes(h)))
        is_cornered = longest < 2.0 * (h if rise < wanted else shortest)
        if is_cornered or 0.1 * wanted < rise < 10.0 * wanted:
            break
        shortest, longest = (h, longest) if rise < wanted else (shortest, h)
        factor = math.sqrt(wanted / rise) if rise > 0.0 else 1e3 if rise == 0.0 else 1e-3
        h *= min(max(factor, 1e-3), 1e3)
        if not shortest < h < longest:
            h = math.sqrt(shortest * longest) if rise >= wanted or h < 1e3 * longest else longest
    return h


def _unit_of(near: Expansion) -> float:
    """The cost itself, unless it may have vanished. Then what it would rise over the size of x."""
    if abs(near.cost) > _VANISHED:
        return abs(near.cost)
    step = FIRST_STEP * np.maximum(near.sizes, 1.0) * np.cos(np.arange(near.dim))
    rise = abs(near.cost_after(step) + near.cost_after(-step) - 2.0 * near.cost) / FIRST_STEP**2
    return rise if 0.0 < rise < 1.0 else 1.0


def fit_parabola(near: Expansion, direction: Vector, first: float) -> Parabola:
    """Three lengths in a row must agree. They are sought where the cost rises by a small part of
    itself; and since that may be zero by chance, by a small part of a log-likelihood's unit."""
    cost = near.cost

    @functools.cache
    def changes(h: float) -> tuple[float, float]:
        return near.cost_after(h * direction) - cost, near.cost_after(-h * direction) - cost

    for unit in dict.fromkeys([_unit_of(near), max(abs(cost), 1.0)]):
        middle = _step_for(changes, first, RISE * unit)
        best, least = Parabola(first, 0.0, 0.0), _FAIR
        for rung in _RUNGS:
            steps = [middle * _RUNG**k for k in range(rung - 1, rung + 2)]
            short, found, long = (sum(changes(h)) / h / h for h in steps)
            error = max(abs(short - found), abs(long - found))
            if abs(short + long) < np.inf and error < least * abs(found):
                best, least = Parabola(steps[1], found, error), error / abs(found)
            if least < _GOOD:
                break
        if best.curvature:
            return best
    falls = [-min(changes(middle * _RUNG**k)) for k in range(4)]
    if falls[0] > 0.01 * RISE * unit and all(3.0 * a < b for a, b in itertools.pairwise(falls)):
        raise no_minimum("the cost falls in a direction in which it does not curve")
    return best
