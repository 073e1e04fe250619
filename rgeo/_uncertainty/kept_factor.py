"""A sparse factor of J'J that outlives the run, for Python to steer by its address."""

import numpy as np

from rgeo._blocks.cells import Cells
from rgeo._blocks.pattern import Pattern, complete, new_pattern
from rgeo._bundle.arena import Arena, indices, new, new_arena, release
from rgeo._cholesky.adjacency import pair_count
from rgeo._cholesky.elimination import (
    Normal,
    eliminate_from,
    eliminate_leaves,
    least_pivot,
    new_normal,
)
from rgeo._cholesky.inversion import Wanted, invert_from, plan_inverse
from rgeo._cholesky.substitution import solve
from rgeo._cholesky.supernodes import analyse
from rgeo._native.jit import linked, public
from rgeo._native.memory import address_of, at, borrowed, empty
from rgeo._numerics.annotations import Array, Indices, Vector
from rgeo._numerics.counting import filled, set_all
from rgeo._numerics.vectors import fill


@public
def open_home() -> int:
    return address_of(new_arena())


@public
def close_home(home: int) -> None:
    release(at(Arena, home))


@linked
def _pattern_of(
    arena: Arena, heads: Indices, starts: Indices, columns: Indices, is_held: Indices
) -> Pattern:
    """Each coordinate is a cell. A term without rows only joins its coordinates."""
    cells, terms, count = new(arena, Cells), len(heads) - 1, 0
    cells.count, cells.dims = len(is_held), indices(arena, len(is_held))
    set_all(cells.dims, 1)
    pattern, first = new_pattern(arena, cells, terms), filled(terms + 1, 0)
    listed, places = empty(columns.shape, np.intp), empty(columns.shape, np.intp)
    for term in range(terms):
        pattern.first_row[term], first[term] = heads[term], count
        pattern.widths[term] = starts[term + 1] - starts[term]
        for k in range(starts[term], starts[term + 1]):
            listed[count], places[count] = columns[k], k - starts[term]
            count += 1 - is_held[columns[k]]
    pattern.first_row[terms], first[terms] = heads[terms], count
    complete(arena, pattern, first, listed, places, is_held)
    return pattern


@public
def plan(
    home: int, heads: Indices, starts: Indices, columns: Indices, is_held: Indices, room: float
) -> int:
    """From `starts[term]` on, `columns` has a term's. Returns 0 if it takes more numbers."""
    arena = at(Arena, home)
    pattern = _pattern_of(arena, heads, starts, columns, is_held)
    if pair_count(pattern) > room:
        return 0
    normal = new_normal(arena, analyse(arena, pattern, room, np.inf))
    fill(normal.damping, 0.0)
    fill(normal.pins, 1.0)
    return address_of(normal) if normal.factor.is_whole else 0


@public
def describe(address: int, slots: Indices, table: Array) -> tuple[int, int, int]:
    """`slots` gets each coordinate's in `solve_into`, or -1. For each of those, the table's rows
    get its turn in the elimination; and by turns, the place and where the diagonal lies. Returns
    the number of nodes, and the address and number of the values."""
    factor = at(Normal, address).factor
    for k in range(len(slots)):
        slots[k] = factor.pattern.cell_starts[k]
    for place, block in enumerate(factor.order):
        node = factor.node_of[place]
        for turn in range(factor.first[place], factor.first[place + 1]):
            c = turn - factor.first[factor.first_place[node]]
            table[0, factor.pattern.starts[block] + turn - factor.first[place]] = turn
            table[1, turn] = place
            table[2, turn] = factor.panels[node] + c * factor.strides[node] + c
    return factor.nodes, address_of(factor.values), len(factor.values)


@public
def begin_factor(address: int, jacobian: Vector, lows: Vector, probes: Vector) -> int:
    """It is in double length if `lows` has zeros for its low parts. Returns the first node due."""
    normal = at(Normal, address)
    normal.jacobian, normal.probes = borrowed(jacobian), borrowed(probes)
    normal.factor.gap = address_of(lows) - address_of(normal.factor.values) if len(lows) else 0
    eliminate_leaves(normal)
    return normal.factor.leaves


@public
def continue_factor(address: int, node: int) -> int:
    return eliminate_from(at(Normal, address), node)


@public
def least_pivot_at(address: int) -> float:
    return least_pivot(at(Normal, address))


@public
def solve_into(address: int, given: Vector, out: Vector) -> None:
    solve(at(Normal, address).factor, given, out)


@public
def begin_inverse(address: int, is_long: bool, sequence: Indices, starts: Indices) -> int:
    """Unless `is_long`, any low parts are ignored from now on."""
    factor = at(Normal, address).factor
    factor.gap *= is_long
    return plan_inverse(factor, sequence, starts)


@public
def continue_inverse(
    address: int, done: int, sequence: Indices, starts: Indices, z: Vector, wanted: Wanted
) -> int:
    return invert_from(at(Normal, address).factor, done, sequence, starts, z, wanted)
