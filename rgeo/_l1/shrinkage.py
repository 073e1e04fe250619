"""The proximal step in the tangent space (Chen, Ma, So and Zhang, 2020).

It minimises <g, v> + |v|^2 / 2t + mu |x + v|_1 over tangents v. For a multiplier s, the point x + v
is x - t (g - N s) shrunk by t mu. Semismooth Newton finds the s for which that v is tangent.
Each entry's t is the common one times the square of its scale.

The same problem leads back to the manifold from a point that has left it, without spoiling its
zeros as a retraction would.
"""

import math

import numpy as np

from rgeo._bundle.arena import new, numbers
from rgeo._l1.absolute_sum import weight_of
from rgeo._l1.entry_scales import EntryScales
from rgeo._l1.normals import (
    DEFECT,
    Normals,
    add_normal,
    divide_by_squares,
    factorise,
    find_defect,
    normal_part,
    solve,
)
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import EPS, Vector
from rgeo._numerics.vectors import combine, copy, dot, fill, largest, length
from rgeo._objective.differences import slope_noise
from rgeo._run.budget import poll
from rgeo._run.state import Run, vector


class Shrinkage(metaclass=Struct):
    normals: Normals
    scales: EntryScales
    t: float
    x: Vector
    grad: Vector
    defect: Vector  # of x; see `find_defect`
    multiplier: Vector  # s
    pull: Vector  # g - N s
    end: Vector  # x + v
    step: Vector  # v
    residual: Vector  # of the optimality conditions at x, with this multiplier
    miss: Vector  # N'v + defect, which is the dual's gradient
    turn: Vector  # a direction for s


@linked
def new_shrinkage(run: Run, scales: EntryScales) -> Shrinkage:
    work, normals = new(run.arena, Shrinkage), scales.normals
    work.scales = scales
    work.defect = numbers(run.arena, normals.size)
    fill(work.defect, 0.0)
    work.normals, work.multiplier = normals, numbers(run.arena, normals.size)
    work.miss, work.turn = numbers(run.arena, normals.size), numbers(run.arena, normals.size)
    work.pull, work.end, work.step, work.residual = (
        vector(run),
        vector(run),
        vector(run),
        vector(run),
    )
    fill(work.multiplier, 0.0)
    return work


@helper(lean=True)
def _shrunk(value: float, by: float) -> float:
    return value - by if value > by else value + by if value < -by else 0.0


@linked(lean=True)
def _shrink(run: Run, work: Shrinkage) -> None:
    x, sizes, pull = work.x, work.scales.sizes, work.pull
    copy(work.grad, pull)
    add_normal(work.normals, x, -1.0, work.multiplier, pull)
    for k in range(len(x)):
        t = work.t * sizes[k] * sizes[k]
        work.end[k] = end = _shrunk(x[k] - t * pull[k], t * weight_of(run))
        # Not end - x, in which a short step would lose its digits.
        work.step[k] = -t * (pull[k] + math.copysign(weight_of(run), end)) if end != 0.0 else -x[k]
    normal_part(work.normals, x, work.step, work.miss)
    combine(1.0, work.miss, 1.0, work.defect, work.miss)


@linked(lean=True)
def _search(run: Run, work: Shrinkage) -> None:
    """Move the multiplier until the dual's slope, which is piecewise linear, is nearly flat."""
    first = dot(work.miss, work.turn)
    at, low, low_slope, high, high_slope, share = 0.0, 0.0, first, math.inf, 0.0, 1.0
    for _ in range(40):
        combine(1.0, work.multiplier, share - at, work.turn, work.multiplier)
        _shrink(run, work)
        at, slope = share, dot(work.miss, work.turn)
        if not 0.5 * first > slope and not slope > -0.01 * first:
            return
        if slope < 0.0:
            low, low_slope = at, slope
        else:
            high, high_slope = at, slope
        part = min(max(low_slope / (low_slope - high_slope), 0.1), 0.9)
        share = low + part * (high - low) if high < math.inf else 8.0 * at


@helper(lean=True)
def _longest_pull(run: Run, work: Shrinkage) -> float:
    """The size of the terms in a frame's step. No entry of a frame is larger than 1."""
    if not work.scales.is_uneven:
        return work.t * (weight_of(run) + largest(work.pull))
    longest = 0.0
    for k in range(len(work.x)):
        longest = max(longest, (weight_of(run) + abs(work.pull[k])) * work.scales.sizes[k] ** 2)
    return min(work.t * longest, 1.0)


@linked(lean=True)
def _solve(run: Run, work: Shrinkage) -> None:
    normals, t, least = work.normals, work.t, 1e-4 * largest(work.defect)
    _shrink(run, work)
    for _ in range(60 if normals.count else 0):
        poll(run.budget)
        miss, size = largest(work.miss), _longest_pull(run, work)
        enough = max(1e-6 * min(length(work.step), 1.0) ** 2, 8.0 * EPS * size, least)
        if not miss > enough or run.budget.expired:
            break
        factorise(normals, work.x, work.end, max(1e-3 * min(miss / size, 1.0), 1e-13))
        combine(-1.0 / t, work.miss, 0.0, work.miss, work.turn)
        solve(normals, work.turn)
        divide_by_squares(normals, work.scales.sizes, work.turn)
        _search(run, work)


@helper(lean=True)
def solve_shrinkage(run: Run, work: Shrinkage) -> None:
    """At the current point."""
    work.x, work.grad = run.here.x, run.here.grad
    _solve(run, work)


@linked(lean=True)
def admit_the_keenest(work: Shrinkage) -> None:
    """In flat space, let only the zeros with the longest steps become nonzero. If all came in at
    once, the Newton equation could be singular, and most would have to leave again."""
    longest, sizes = 0.0, work.scales.sizes
    for k in range(0 if work.normals.count else len(work.x)):
        longest = max(longest, abs(work.step[k]) / sizes[k] * (work.x[k] == 0.0))
    for k in range(len(work.x)):
        if work.x[k] == 0.0 and abs(work.step[k]) < 0.5 * longest * sizes[k]:
            work.step[k] = work.end[k] = 0.0


@linked(lean=True)
def restore(run: Run, work: Shrinkage, last: Shrinkage, y: Vector) -> bool:
    """Bring y to the manifold by steps whose gradient balances the l1 term. A zero stays, unless it
    is the cheapest way to part two columns, as the last proximal step saw it. Returns whether that
    worked."""
    work.x, work.grad, work.t, defect = y, work.residual, last.t, np.inf
    for _ in range(30):
        before, defect = defect, find_defect(work.normals, y, work.defect)
        if defect <= 2.0 * EPS or not (defect < 0.5 * before or DEFECT < defect < 1e2):
            break
        for k in range(len(y)):
            slack = min(max(last.pull[k], -weight_of(run)), weight_of(run))
            work.grad[k] = -math.copysign(weight_of(run), y[k]) if y[k] != 0.0 else slack
        fill(work.multiplier, 0.0)
        _solve(run, work)
        copy(work.end, y)
    return defect <= DEFECT


@linked(lean=True)
def measure_residual(run: Run, work: Shrinkage) -> float:
    """The length of a subgradient at the current point, less a normal vector. It is zero only where
    the point is stationary."""
    x, pull = run.here.x, work.pull
    for k in range(len(x)):
        if x[k] == 0.0:  # it may stay there only if its slope is surely small enough
            work.residual[k] = max(abs(pull[k]) + slope_noise(run, k) - weight_of(run), 0.0)
        else:
            work.residual[k] = pull[k] + math.copysign(weight_of(run), x[k])
    return length(work.residual)
