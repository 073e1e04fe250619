"""By how much the rows miss the KKT conditions after each inner solve, and what that calls for."""

import math

from rgeo._bundle.arena import new, numbers
from rgeo._constrained import penalty as _penalty
from rgeo._constrained.penalty import levels_of
from rgeo._constrained.rates import Rates, measure_terms
from rgeo._constrained.rows import excess, violation
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import fill, largest
from rgeo._run.state import Run

_MOST_PARDONS = 20
_HOPELESS = 1e12  # a boost at which the cost should no longer hold x back from the constraints


class Gaps(metaclass=Struct):
    ctol: float  # negative for rounding
    values: Vector  # 0 for a row that is within the tolerance
    distance: float  # the largest, as a step in x
    ratio: float  # of that to the one before
    pace: float  # the same, or its mean over two solves if that is less
    stagnations: int  # in a row
    is_lenient: bool  # whether there has been one, which rounding may have caused
    pardons: int  # slow solves that did not count


@helper
def new_gaps(run: Run, ctol: float) -> Gaps:
    gaps = new(run.arena, Gaps)
    gaps.ctol, gaps.values = ctol, numbers(run.arena, len(_penalty.of(run).low))
    fill(gaps.values, 0.0)
    return gaps


@linked(lean=True)
def review(run: Run, gaps: Gaps, rates: Rates, has_new_rows: bool) -> bool:
    """Whether every row is within its limits, and at one of them if it has a multiplier."""
    penalty, levels = _penalty.of(run), levels_of(run, run.here)
    measure_terms(run, rates, 3e-2 if gaps.is_lenient else 1e-3)
    rounding, before, gaps.distance = (2e3 if gaps.is_lenient else 2e2) * EPS, 0.0, 0.0
    for i in range(len(gaps.values)):
        value, force = levels.values[i], levels.forces[i]
        gap = max(excess(penalty, value, i), 0.0)
        if force != 0.0:
            gap = max(gap, abs(value - (penalty.high[i] if force > 0.0 else penalty.low[i])))
        before = max(before, gaps.values[i] / rates.slopes[i])
        tolerance = rounding * rates.terms[i] if gaps.ctol < 0.0 else gaps.ctol
        gaps.values[i] = 0.0 if gap <= tolerance else gap
        gaps.distance = max(gaps.distance, gaps.values[i] / rates.slopes[i])
    # While the active rows change, slow progress is no fault of the penalty's. A stiffer one would
    # only make the next rows harder to find.
    is_slow = 0.03 * before < gaps.distance < 1.5 * before
    if is_slow and has_new_rows and gaps.pardons < _MOST_PARDONS:
        before, gaps.pardons = 0.0, gaps.pardons + 1
    last, gaps.ratio = gaps.ratio, gaps.distance / before if before > 0.0 else 0.0
    # An inexact solve may land near the limits by luck, and the next then seems slow.
    gaps.pace = min(gaps.ratio, math.sqrt(last * gaps.ratio)) if last else gaps.ratio
    gaps.stagnations = gaps.stagnations + 1 if gaps.pace > 0.9 else 0
    gaps.is_lenient |= gaps.stagnations > 0
    return largest(gaps.values) == 0.0


@helper(lean=True)
def are_small(gaps: Gaps, rates: Rates) -> bool:
    return 0.0 < gaps.distance < 1e-3 * rates.span


@helper(lean=True)
def are_stuck(gaps: Gaps) -> bool:
    return abs(gaps.ratio - 1.0) < 1e-6


@linked(lean=True)
def prove_infeasible(run: Run, gaps: Gaps, rates: Rates) -> bool:
    """Whether they stay, although the penalty dwarfs the cost."""
    forces, work = levels_of(run, run.here).forces, 0.0
    for i in range(len(forces)):
        work += abs(forces[i]) * gaps.values[i]
    is_stiff = largest(rates.boosts) >= (_HOPELESS if are_stuck(gaps) else _HOPELESS**2)
    is_stiff &= work > 1e4 * abs(run.here.plain)
    return gaps.stagnations > 2 and is_stiff and violation(run) > 0.0


@linked(lean=True)
def stiffen(gaps: Gaps, rates: Rates) -> None:
    """Tenfold unless the gaps have halved. Near the end stiffness does less harm, and more is
    asked. Rows that are met are then spared, since a rate magnifies its multiplier's rounding."""
    if gaps.pace > (0.03 if are_small(gaps, rates) else 0.5):
        for i in range(len(gaps.values)):
            if gaps.values[i] > 0.0 or gaps.distance >= 1e-9 * rates.span:
                rates.boosts[i] *= 1e2 if gaps.stagnations > 1 else 10.0
