"""A Jacobian in compressed rows, with a column for each number of a point, as a block Jacobian."""

import numpy as np

from rgeo._blocks.cells import FLAT, Cells
from rgeo._blocks.pattern import Pattern, complete, new_pattern
from rgeo._bundle.arena import Arena, indices, new
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct, empty
from rgeo._numerics.annotations import Indices, Vector
from rgeo._numerics.counting import accumulate, filled, ints, reals, rewind
from rgeo._numerics.vectors import fill


class Compressed(metaclass=Struct):
    pattern: Pattern
    # The structure that it was made for
    columns: Indices
    starts: Indices
    targets: Indices  # for each nonzero, where its cell's columns start among the values
    within: Indices  # each position's place in its cell


@linked
def _ranks(cells: Cells, columns: Indices, starts: Indices) -> Indices:
    """The cells in an order in which those that have the same rows are neighbours."""
    marks, hashes = filled(cells.count, -1), filled(cells.count, 0)
    for row in range(len(starts) - 1):
        mixed = (row + 1) * 0x1E3779B97F4A7C15
        mixed = (mixed ^ (mixed >> 29)) * 0x3F58476D1CE4E5B9
        for k in range(starts[row], starts[row + 1]):
            cell = cells.owner[columns[k]]
            if marks[cell] != row:
                marks[cell] = row
                hashes[cell] += mixed ^ (mixed >> 31)
    table, first = filled(2 * cells.count, -1), filled(cells.count + 1, 0)
    for cell in range(cells.count):
        slot = hashes[cell] % len(table)
        while table[slot] >= 0 and hashes[table[slot]] != hashes[cell]:
            slot = (slot + 1) % len(table)
        marks[cell] = table[slot] = cell if table[slot] < 0 else table[slot]
        first[marks[cell]] += 1
    accumulate(first)
    order = empty((cells.count,), np.intp)
    for cell in range(cells.count):
        order[first[marks[cell]]] = cell
        first[marks[cell]] += 1
    return order


@linked
def _cells_of_rows(cells: Cells, columns: Indices, starts: Indices, first: Indices) -> Indices:
    """Each row's cells, once each and in the order of `_ranks`, by transposing twice."""
    m, count = len(starts) - 1, starts[len(starts) - 1]
    ends, rows = filled(cells.count + 1, 0), empty((count,), np.intp)
    for k in range(count):
        ends[cells.owner[columns[k]]] += 1
    accumulate(ends)
    for row in range(m):
        for k in range(starts[row], starts[row + 1]):
            cell = cells.owner[columns[k]]
            rows[ends[cell]] = row
            ends[cell] += 1
    rewind(ends)
    order, listed = _ranks(cells, columns, starts), empty((count,), np.intp)
    for is_filling in range(2):
        for cell in order:
            for k in range(ends[cell], ends[cell + 1] if cells.dims[cell] else 0):
                if k == ends[cell] or rows[k] != rows[k - 1]:
                    if is_filling:
                        listed[first[rows[k]]] = cell
                    first[rows[k]] += 1
        if not is_filling:
            accumulate(first)
    rewind(first)
    return listed


@helper(lean=True)
def _repeats(listed: Indices, first: Indices, row: int) -> bool:
    """Whether a row has the cells of the one before."""
    length = first[row + 1] - first[row]
    same = row > 0 and length == first[row] - first[row - 1]
    for k in range(first[row], first[row + 1] if same else 0):
        same &= listed[k] == listed[k - length]
    return same


@linked
def _find_targets(arena: Arena, made: Compressed) -> None:
    pattern, columns, starts = made.pattern, made.columns, made.starts
    cells = pattern.cells
    made.targets, made.within = indices(arena, len(columns)), indices(arena, len(cells.owner))
    for cell in range(cells.count):
        for k in range(cells.first[cell], cells.first[cell + 1]):
            made.within[cells.positions[k]] = k - cells.first[cell]
    column_of = filled(pattern.dim + 1, 0)
    for term in range(pattern.terms):
        for entry in range(pattern.first_entry[term], pattern.first_entry[term + 1]):
            start, end = (
                pattern.starts[pattern.blocks[entry]],
                pattern.starts[pattern.blocks[entry] + 1],
            )
            for coordinate in range(start, end):
                column_of[coordinate] = pattern.columns[entry] + coordinate - start
        at = pattern.first_value[term]
        for row in range(pattern.first_row[term], pattern.first_row[term + 1]):
            for k in range(starts[row], starts[row + 1]):
                made.targets[k] = at + column_of[pattern.cell_starts[cells.owner[columns[k]]]]
            at += pattern.widths[term]


@linked
def new_compressed(arena: Arena, cells: Cells, columns: Indices, starts: Indices) -> Compressed:
    """Rows that follow each other and have the same cells become one term."""
    made, m = new(arena, Compressed), len(starts) - 1
    made.columns, made.starts = indices(arena, starts[m]), indices(arena, m + 1)
    for k in range(starts[m]):
        made.columns[k] = columns[k]
    for row in range(m + 1):
        made.starts[row] = starts[row]
    first = filled(m + 1, 0)
    listed, heads, terms = _cells_of_rows(cells, columns, starts, first), filled(m, 0), 0
    for row in range(m):
        if not _repeats(listed, first, row):
            heads[terms] = row
            terms += 1
    made.pattern = pattern = new_pattern(arena, cells, terms)
    opening, places, count = filled(terms + 1, 0), empty((len(listed),), np.intp), 0
    for term in range(terms):
        pattern.first_row[term], opening[term], width = heads[term], count, 0
        for k in range(first[heads[term]], first[heads[term] + 1]):
            listed[count], places[count] = listed[k], width
            width, count = width + cells.dims[listed[k]], count + 1
        pattern.widths[term] = width
    pattern.first_row[terms], opening[terms] = m, count
    is_fixed = filled(cells.count, 0)
    for cell in range(cells.count):
        is_fixed[cell] = cells.dims[cell] == 0
    complete(arena, pattern, opening, listed, places, is_fixed)
    _find_targets(arena, made)
    return made


@linked(lean=True)
def has_structure(made: Compressed, columns: Indices, starts: Indices) -> bool:
    same, kept = True, made.columns
    for row in range(len(made.starts)):
        same &= ints(starts)[row] == ints(made.starts)[row]
    for k in range(len(kept) if same else 0):
        same &= ints(columns)[k] == ints(kept)[k]
    return same


@linked(lean=True)
def to_blocks(made: Compressed, data: Vector, bases: Vector, out: Vector) -> None:
    cells, targets, columns = made.pattern.cells, ints(made.targets), ints(made.columns)
    given, values, vectors = reals(data), reals(out), reals(bases)
    owner, first, basis_at = ints(cells.owner), ints(cells.first), ints(cells.basis_at)
    fill(out, 0.0)
    for k in range(len(made.columns)):
        cell = owner[columns[k]]
        if basis_at[cell] == FLAT:
            values[targets[k]] += given[k]
            continue
        start, size = basis_at[cell] + made.within[columns[k]], first[cell + 1] - first[cell]
        for axis in range(cells.dims[cell]):
            values[targets[k] + axis] += given[k] * vectors[start + axis * size]
