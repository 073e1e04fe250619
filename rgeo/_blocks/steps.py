"""Finite differences along all the coordinates of a block Jacobian at once.

Whoever takes them fills the Jacobian, `curvatures` and `noises` for each term with a stale block.
`review` then says whether any coordinate wants another step.
"""

import math
from typing import Any

import numpy as np

from rgeo._blocks.cells import FLAT
from rgeo._blocks.pattern import AHEAD, Pattern, is_worth_sharing
from rgeo._blocks.spacing import (
    Stencil,
    judge,
    lay_out,
    new_searches,
    open_search,
    search_at,
    usual_step,
)
from rgeo._bundle.arena import Arena, claim, indices, new, numbers
from rgeo._native.jit import linked
from rgeo._native.memory import Struct, at, size_of
from rgeo._native.pool import threaded
from rgeo._native.prefetch import prefetch
from rgeo._native.short_loops import short_loops, spliced
from rgeo._native.simd import LANES, fma, load, registers, store, zero
from rgeo._numerics.annotations import EPS, Indices, Vector
from rgeo._numerics.counting import boundary, ints, reals, set_all

_ENOUGH = 1e-8  # among thousands of coordinates, some would always ask for more


class Steps(metaclass=Struct):
    pattern: Pattern
    # Of each coordinate
    searches: int
    stencils: int
    sizes: Vector
    positions: Indices  # in the flat point, or -1 for one of a curved cell
    is_stale: Indices  # of each block
    curvatures: Vector  # squared, for each column of each term
    noises: Vector  # of each term, squared and over EPS squared
    x: Vector
    low: Vector  # the bounds, or empty
    high: Vector
    enough: float  # the error at which a search ends
    is_again: bool  # else all blocks are stale


@linked
def new_steps(arena: Arena, pattern: Pattern, low: Vector, high: Vector) -> Steps:
    steps, n, cells = new(arena, Steps), pattern.dim, pattern.cells
    steps.pattern, steps.low, steps.high, steps.enough = pattern, low, high, _ENOUGH
    steps.searches = new_searches(arena, n)
    steps.stencils = claim(arena, n * size_of(Stencil))
    steps.sizes, steps.positions = numbers(arena, n), indices(arena, n)
    steps.is_stale = indices(arena, pattern.block_count)
    steps.curvatures = numbers(arena, pattern.first_column[pattern.terms])
    steps.noises = numbers(arena, pattern.terms)
    set_all(steps.positions, -1)
    for cell in range(cells.count):
        if pattern.cell_starts[cell] >= 0 and cells.basis_at[cell] == FLAT:
            steps.positions[pattern.cell_starts[cell]] = cells.positions[cells.first[cell]]
    return steps


@spliced
def stencil_of(steps: Steps, coordinate: int) -> Stencil:
    return at(Stencil, steps.stencils + coordinate * size_of(Stencil))


@spliced
def _aim(steps: Steps, coordinate: int, h: float) -> None:
    position, x, low, high = ints(steps.positions)[coordinate], 0.0, -np.inf, np.inf
    if position >= 0:
        x = reals(steps.x)[position]
        if len(steps.low):
            low, high = steps.low[position], steps.high[position]
    lay_out(stencil_of(steps, coordinate), h, x, low, high)


@linked(lean=True)
def _measure_curved_cells(steps: Steps, bases: Vector) -> None:
    """A coordinate's size is that of the numbers that it moves."""
    cells, starts, x = steps.pattern.cells, steps.pattern.cell_starts, reals(steps.x)
    for cell in range(cells.count if cells.room else 0):
        if cells.basis_at[cell] != FLAT and starts[cell] >= 0:
            positions = cells.positions[cells.first[cell] : cells.first[cell + 1]]
            for k in range(cells.dims[cell]):
                vector, size = reals(bases[cells.basis_at[cell] + k * len(positions) :]), 0.0
                for j in range(len(positions)):
                    size = max(size, abs(x[positions[j]] * vector[j]))
                steps.sizes[starts[cell] + k] = size


@linked(lean=True)
def _open(job: Any, part: int, parts: int) -> None:
    (steps,) = job[0]
    n, sizes, positions = steps.pattern.dim, reals(steps.sizes), ints(steps.positions)
    for k in range(n * part // parts, n * (part + 1) // parts):
        if positions[k] >= 0:
            sizes[k] = abs(reals(steps.x)[positions[k]])
        search = search_at(steps.searches, k)
        open_search(search, search.best or usual_step(sizes[k]), sizes[k], steps.enough)
        _aim(steps, k, search.h)


@spliced
def _wants_more(
    steps: Steps, coordinate: int, square: float, curvature: float, noise: float
) -> bool:
    """From the squared norms of a column and of its curvatures."""
    search = search_at(steps.searches, coordinate)
    if search.is_over:
        return False
    signal = 4.0 * stencil_of(steps, coordinate).first ** 2 * square
    signal = math.sqrt(signal + curvature if curvature < np.inf else signal)
    if judge(search, signal, math.sqrt(curvature), noise, steps.enough) and search.is_over:
        return False
    _aim(steps, coordinate, search.best if search.is_over else search.h)
    return True


@linked(lean=True)
def _review(job: Any, part: int, parts: int) -> None:
    short_loops()
    steps, squares = job[0]
    pattern, curvatures, noises = steps.pattern, reals(steps.curvatures), reals(steps.noises)
    first_use, first_column = ints(pattern.first_use), ints(pattern.first_column)
    users, columns, starts = ints(pattern.users), ints(pattern.use_columns), ints(pattern.starts)
    work, is_stale, sums = pattern.work, ints(steps.is_stale), registers()
    for block in range(boundary(work, part, parts), boundary(work, part + 1, parts)):
        was_stale, is_stale[block] = is_stale[block], False
        for top in range(starts[block], starts[block + 1] if was_stale else 0, 3 * LANES):
            count, noise = starts[block + 1] - top, 0.0
            left = middle = right = zero()
            for use in range(first_use[block], first_use[block + 1]):
                prefetch(curvatures, first_column[users[use + AHEAD]])
                place = first_column[users[use]] + columns[use] + top - starts[block]
                left = fma(1.0, load(curvatures, place, count), left)
                middle = fma(1.0, load(curvatures, place + LANES, count - LANES), middle)
                right = fma(1.0, load(curvatures, place + 2 * LANES, count - 2 * LANES), right)
                noise += noises[users[use]]
            store(sums, 0, LANES, left)
            store(sums, LANES, LANES, middle)
            store(sums, 2 * LANES, LANES, right)
            noise = EPS * math.sqrt(noise)
            for j in range(min(count, 3 * LANES)):
                is_stale[block] |= _wants_more(steps, top + j, squares[top + j], sums[j], noise)


_share_opening, _share_review = threaded(_open), threaded(_review)


@linked(lean=True)
def begin(steps: Steps, x: Vector, bases: Vector) -> None:
    """Lay out the first steps at a new point: those that did best at the last."""
    steps.x = x
    _measure_curved_cells(steps, bases)
    _share_opening(is_worth_sharing(steps.pattern), (steps,))
    set_all(steps.is_stale, 1)
    steps.is_again = False


@linked(lean=True)
def review(steps: Steps, squares: Vector) -> bool:
    """Given the columns' squared norms, returns whether any block is stale again."""
    _share_review(is_worth_sharing(steps.pattern), (steps, squares))
    stale, steps.is_again = 0, True
    for flag in steps.is_stale:
        stale += flag
    return stale > 0
