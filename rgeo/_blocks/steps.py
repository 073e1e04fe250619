"""Finite differences along all the coordinates of a block Jacobian at once.

Whoever takes them fills the Jacobian, `bends` and `noises` for each term that has a stale block.
`review` then says whether any coordinate wants another step.
"""

import math
from typing import Any

import numpy as np

from rgeo._blocks.cells import FLAT
from rgeo._blocks.pattern import Pattern, is_worth_sharing
from rgeo._blocks.spacing import Search, Stencil, judge, lay_out, open_search, usual_step
from rgeo._bundle.arena import Arena, claim, indices, new, numbers
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, at, size_of
from rgeo._native.pool import threaded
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
    bends: Vector  # squared, for each column of each term
    noises: Vector  # of each term, squared and over EPS squared
    x: Vector
    low: Vector  # the bounds, or empty
    high: Vector
    has_run: bool


@linked
def new_steps(arena: Arena, pattern: Pattern, low: Vector, high: Vector) -> Steps:
    steps, n, cells = new(arena, Steps), pattern.dim, pattern.cells
    steps.pattern, steps.low, steps.high = pattern, low, high
    steps.searches = claim(arena, n * size_of(Search))
    steps.stencils = claim(arena, n * size_of(Stencil))
    steps.sizes, steps.positions = numbers(arena, n), indices(arena, n)
    steps.is_stale = indices(arena, pattern.block_count)
    steps.bends = numbers(arena, pattern.first_column[pattern.terms])
    steps.noises = numbers(arena, pattern.terms)
    set_all(steps.positions, -1)
    for cell in range(cells.count):
        if pattern.cell_starts[cell] >= 0 and cells.basis_at[cell] == FLAT:
            steps.positions[pattern.cell_starts[cell]] = cells.positions[cells.first[cell]]
    return steps


@helper(lean=True)
def stencil_of(steps: Steps, coordinate: int) -> Stencil:
    return at(Stencil, steps.stencils + coordinate * size_of(Stencil))


@helper(lean=True)
def _search_of(steps: Steps, coordinate: int) -> Search:
    return at(Search, steps.searches + coordinate * size_of(Search))


@helper(lean=True)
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
        search = _search_of(steps, k)
        open_search(search, search.best if steps.has_run else usual_step(sizes[k]), sizes[k])
        _aim(steps, k, search.h)


@linked(lean=True)
def _review(job: Any, part: int, parts: int) -> None:
    steps, squares = job[0]
    pattern, bends, noises = steps.pattern, reals(steps.bends), reals(steps.noises)
    first_use, first_column = ints(pattern.first_use), ints(pattern.first_column)
    users, columns, starts = ints(pattern.users), ints(pattern.use_columns), ints(pattern.starts)
    work, is_stale = pattern.work, ints(steps.is_stale)
    for block in range(boundary(work, part, parts), boundary(work, part + 1, parts)):
        was_stale, is_stale[block] = is_stale[block], False
        for k in range(starts[block], starts[block + 1] if was_stale else 0):
            search, bend, noise = _search_of(steps, k), 0.0, 0.0
            if search.is_over:
                continue
            for use in range(first_use[block], first_use[block + 1]):
                bend += bends[first_column[users[use]] + columns[use] + k - starts[block]]
                noise += noises[users[use]]
            signal = 4.0 * stencil_of(steps, k).first ** 2 * squares[k]
            signal = math.sqrt(signal + bend if bend < np.inf else signal)
            is_best = judge(search, signal, math.sqrt(bend), EPS * math.sqrt(noise), _ENOUGH)
            if not (search.is_over and is_best):
                _aim(steps, k, search.best if search.is_over else search.h)
                is_stale[block] = True


_share_opening, _share_review = threaded(_open), threaded(_review)


@linked(lean=True)
def begin(steps: Steps, x: Vector, bases: Vector) -> None:
    """Lay out the first steps at a new point: those that did best at the last."""
    steps.x = x
    _measure_curved_cells(steps, bases)
    _share_opening(is_worth_sharing(steps.pattern), (steps,))
    set_all(steps.is_stale, 1)
    steps.has_run = True


@linked(lean=True)
def review(steps: Steps, squares: Vector) -> bool:
    """Given the columns' squared norms, returns whether any block is stale again."""
    _share_review(is_worth_sharing(steps.pattern), (steps, squares))
    stale = 0
    for flag in steps.is_stale:
        stale += flag
    return stale > 0


@helper(lean=True)
def difference(stencil: Stencil, first: float, second: float) -> tuple[float, float]:
    """The slope and the bend, from a residual's two changes. If one is undefined the other gives
    the slope, and the bend is NaN."""
    slope = stencil.slope_first * first + stencil.slope_second * second
    if abs(slope) < np.inf:
        return slope, stencil.bend_first * first + stencil.bend_second * second
    return first / stencil.first if abs(first) < np.inf else second / stencil.second, np.nan
