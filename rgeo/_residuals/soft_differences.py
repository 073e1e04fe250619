"""Differences along the directions in which a residual hardly changes.

Along the axes they have ten digits at best, and in a narrow valley the slope lies in the rest. But
a step along the valley itself can be very long. Each row of the Jacobian is then made to agree with
that difference by the least change, as in Schubert's sparse secant update. So one direction serves
all the valleys that share no row.
"""

import math

import numpy as np

from rgeo._blocks.cells import from_tangent
from rgeo._blocks.pattern import Pattern
from rgeo._blocks.spacing import search_at
from rgeo._bundle.arena import indices, matrix, new, numbers
from rgeo._bundle.residual_forms import Exchange, Sample
from rgeo._bundle.space import project, retract
from rgeo._native.handles import invoke
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._numerics.annotations import EPS, Indices, Matrix, Vector
from rgeo._numerics.counting import reals
from rgeo._numerics.vectors import combine, copy, dot, fill, largest, length, scale
from rgeo._residuals.block_residual import Blocks, terms_cost
from rgeo._run.bounds import confine
from rgeo._run.budget import poll
from rgeo._run.state import RESIDUAL, Run, count_calls, vector

_WORSE = 10.0  # an error over the least so far, at which shorter steps have ceased to help
_SHORT = 1e-3  # a step beside that of the rows' own differences
_SHORTEST, _GROWTH = 1e-10, 30.0  # of a step, beside the numbers behind the residual
EXACT = 1e2 * EPS  # an error that no other difference could lessen


class Soft(metaclass=Struct):
    """Coordinates are the pattern's for a Jacobian in blocks, and else the entries of x."""

    directions: Matrix  # tangents
    count: int
    error: float  # of the Jacobian along them, beside its columns
    is_hampered: bool  # whether a bound or a loss has kept that from being less
    images: Matrix  # of the directions that were followed,
    scaled: Matrix  # and their coordinates times the scales
    scales: Vector  # of the coordinates
    local: Matrix  # the part of `scaled` in one term
    places: Indices  # the columns of that part,
    owners: Indices  # and its coordinates
    direction: Vector
    step: Vector
    moved: Vector
    slope: Vector
    shorter: Vector
    behind: Vector


@linked
def new_soft(run: Run, most: int, rows: int) -> Soft:
    soft, arena, n = new(run.arena, Soft), run.arena, run.space.size
    soft.directions, soft.images = matrix(arena, most, n), matrix(arena, most, rows)
    soft.scaled, soft.local = matrix(arena, most, n), matrix(arena, most, n)
    soft.places, soft.owners = indices(arena, n), indices(arena, n)
    soft.scales = vector(run)
    soft.direction, soft.step, soft.moved = vector(run), vector(run), vector(run)
    soft.slope, soft.shorter = numbers(arena, rows), numbers(arena, rows)
    soft.behind = numbers(arena, rows)
    return soft


@linked(lean=True)
def _slope(run: Run, soft: Soft, blocks: Blocks, exchange: Exchange, x: Vector, h: float) -> None:
    for side in range(2):
        poll(run.budget)
        out = soft.behind if side else soft.slope
        scale(-h if side else h, soft.direction, soft.step)
        retract(run.space, x, soft.step, soft.moved)
        confine(run.bounds, soft.moved)
        if run.objective.problem.terms:
            terms_cost(run, blocks, soft.moved, out)
        else:
            count_calls(run.objective, costs=1)
            exchange.values = out
            invoke(run.objective.problem, RESIDUAL, soft.moved, None, None, None, exchange)
    combine(0.5 / h, soft.slope, -0.5 / h, soft.behind, soft.slope)


@helper(lean=True)
def _room(run: Run, x: Vector, direction: Vector) -> float:
    """The longest step to either side that the bounds allow."""
    room, low, high = np.inf, run.bounds.low, run.bounds.high
    for k in range(len(low)):
        if direction[k] != 0.0:
            room = min(room, min(x[k] - low[k], high[k] - x[k]) / abs(direction[k]))
    return room


@linked(lean=True)
def _follow(
    run: Run, soft: Soft, blocks: Blocks, exchange: Exchange, x: Vector, size: float, out: Vector
) -> float:
    """Put the slope along the direction in `out`, and return its error. That is its distance from
    the one over a shorter step, and steps grow as long as it falls."""
    h, least, room = _SHORTEST * size, np.inf, _room(run, x, soft.direction)
    while h < min(size, room) and not run.budget.expired:
        copy(soft.slope, soft.shorter)
        _slope(run, soft, blocks, exchange, x, h)
        combine(1.0, soft.slope, -1.0, soft.shorter, soft.behind)
        error = length(soft.behind) + EPS * size / h
        if h > _SHORTEST * size and not error < _WORSE * least:
            return least
        if h > _SHORTEST * size and error < least:
            least = error
            copy(
                soft.shorter if length(soft.behind) > _GROWTH**2 * EPS * size / h else soft.slope,
                out,
            )
        h *= _GROWTH
    soft.is_hampered |= room < size
    return least


@linked(lean=True)
def _update(
    soft: Soft, count: int, width: int, values: Vector, layout: tuple[int, int, int, int]
) -> None:
    """Some rows, which share their coordinates: the layout has the first, their number, and the
    strides of rows and columns. Each change leaves the directions before it alone."""
    first, height, down, across = layout
    places, owners, entries = soft.places, soft.owners, reals(values)
    for j in range(count):
        for k in range(width):
            soft.local[j, k] = soft.scaled[j, owners[k]]
    for _ in range(min(count, width)):
        best, square = 0, 0.0
        for j in range(count):
            left = dot(soft.local[j, :width], soft.local[j, :width])
            best, square = (j, left) if left > square else (best, square)
        if square < _SHORT**2:  # over so short a step the rows' own differences are as good
            return
        w, scaled = soft.step[:width], soft.scaled[best]
        copy(soft.local[best, :width], w)
        for i in range(height):
            miss = soft.images[best, first + i]
            for k in range(width):
                miss -= entries[i * down + places[k] * across] * (
                    scaled[owners[k]] / soft.scales[owners[k]]
                )
            for k in range(width):
                entries[i * down + places[k] * across] += (
                    miss / square * w[k] * soft.scales[owners[k]]
                )
        for j in range(count):
            other = soft.local[j, :width]
            combine(1.0, other, -dot(other, w) / square, w, other)


@linked(lean=True)
def _update_terms(soft: Soft, count: int, pattern: Pattern, values: Vector) -> None:
    for term in range(pattern.terms):
        width, first = 0, pattern.first_row[term]
        for entry in range(pattern.first_entry[term], pattern.first_entry[term + 1]):
            start = pattern.starts[pattern.blocks[entry]]
            for k in range(start, pattern.starts[pattern.blocks[entry] + 1]):
                soft.places[width], soft.owners[width] = pattern.columns[entry] + k - start, k
                width += 1
        layout = first, pattern.first_row[term + 1] - first, pattern.widths[term], 1
        _update(soft, count, width, values[pattern.first_value[term] :], layout)


@helper(lean=True)
def _to_scaled(soft: Soft, blocks: Blocks, sample: Sample, u: Vector, out: Vector) -> None:
    if sample.is_in_blocks:
        fill(out, 0.0)
        from_tangent(blocks.pattern.cells, blocks.pattern.cell_starts, sample.bases, u, out)
    else:
        copy(u, out)
    for k in range(len(out)):
        out[k] *= soft.scales[k]


@linked(lean=True)
def correct_jacobian(
    run: Run,
    soft: Soft,
    blocks: Blocks,
    exchange: Exchange,
    x: Vector,
    sample: Sample,
    searches: int,
) -> None:
    """`searches` are those of the axes, if the Jacobian is dense."""
    n = blocks.pattern.dim if sample.is_in_blocks else len(x)
    searches = blocks.steps.searches if sample.is_in_blocks else searches
    fill(soft.scales, 1.0)
    for k in range(n):
        size = math.sqrt(sample.squares[k]) if sample.is_in_blocks else length(sample.transposed[k])
        soft.scales[k], soft.places[k], soft.owners[k] = max(size, 1e-150), k, k
    _to_scaled(soft, blocks, sample, x, soft.step)
    size, count = length(soft.step) + length(sample.residual), 0
    soft.error, soft.is_hampered = 0.0, False
    for j in range(soft.count):
        scaled, axes = soft.scaled[count], 0.0
        project(run.space, x, soft.directions[j], soft.direction)
        _to_scaled(soft, blocks, sample, soft.direction, scaled)
        unit = 1.0 / largest(scaled)
        if not unit < np.inf:
            continue
        scale(unit, scaled, scaled)
        scale(unit, soft.direction, soft.direction)
        for k in range(n):
            axes = math.hypot(axes, search_at(searches, k).least_error * scaled[k])
        error, norm = axes, length(scaled)
        if run.objective.problem.terms != 0 and blocks.is_robust:  # its rows are not the residual's
            soft.is_hampered = True
        elif axes > EXACT * norm:
            error = min(_follow(run, soft, blocks, exchange, x, size, soft.images[count]), axes)
        soft.error, count = max(soft.error, error / norm), count + (error < axes)
    if sample.is_in_blocks:
        _update_terms(soft, count, blocks.pattern, sample.data)
    else:
        m = len(sample.residual)
        _update(soft, count, n, sample.transposed[0], (0, m, 1, m))
