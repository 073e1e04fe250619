"""Where a block Jacobian has its numbers.

Its rows come in terms, and its columns in blocks. A term's numbers are one small dense matrix, by
rows, in which each of its entries says where a block lies. Some columns may belong to no entry.
"""

from typing import Any

from rgeo._blocks.cells import Cells
from rgeo._bundle.arena import Arena, indices, new
from rgeo._native.jit import helper, linked
from rgeo._native.memory import Struct
from rgeo._native.prefetch import prefetch
from rgeo._native.short_loops import spliced
from rgeo._numerics.annotations import Indices
from rgeo._numerics.counting import accumulate, filled, ints, rewind, set_all

AHEAD = 8  # uses between the one in hand and the one being fetched
_WIDEST = 12  # block that is made by joining cells
_WORTH_SHARING = 40_000  # numbers
_UNSEEN, _NONE = -1, -2


class Pattern(metaclass=Struct):
    cells: Cells
    # Of each term; those that say where it starts have one more
    terms: int
    widths: Indices
    first_row: Indices
    first_value: Indices
    first_column: Indices  # counted over all terms
    first_entry: Indices
    # Of each entry
    blocks: Indices
    columns: Indices
    # Of each block
    block_count: int
    starts: Indices  # its first coordinate
    first_use: Indices
    work: Indices  # the numbers that the blocks before it have
    # Of each use, which is an entry seen from its block
    users: Indices  # the term
    use_columns: Indices
    use_values: Indices  # where the block starts in the term's first row; `AHEAD` more follow
    cell_starts: Indices  # each cell's first coordinate, or -1 if it is held fixed
    dim: int


@linked
def new_pattern(arena: Arena, cells: Cells, terms: int) -> Pattern:
    """The caller then gives each term its width and its first row, and calls `complete`."""
    pattern = new(arena, Pattern)
    pattern.cells, pattern.terms, pattern.widths = cells, terms, indices(arena, terms)
    pattern.first_row, pattern.first_value = indices(arena, terms + 1), indices(arena, terms + 1)
    pattern.first_column, pattern.first_entry = indices(arena, terms + 1), indices(arena, terms + 1)
    return pattern


@helper(lean=True)
def value_count(pattern: Pattern) -> int:
    return pattern.first_value[pattern.terms]


@helper(lean=True)
def is_worth_sharing(pattern: Pattern) -> bool:
    return value_count(pattern) > _WORTH_SHARING


@spliced
def fetch_use(pattern: Pattern, values: Any, use: int) -> None:
    """The terms of a block lie scattered, so ask early for one that is due soon."""
    at, term = ints(pattern.use_values)[use + AHEAD], ints(pattern.users)[use + AHEAD]
    for line in range(0, 32, 8):
        prefetch(values, at + line)
    prefetch(ints(pattern.first_row), term)
    prefetch(ints(pattern.widths), term)


@linked
def _followers(cells: Cells, first: Indices, listed: Indices, columns: Indices) -> Indices:
    """For each cell, the one that stands right after it wherever either stands, or less than 0."""
    after, before = filled(cells.count, _UNSEEN), filled(cells.count, _UNSEEN)
    ahead, behind, cell_of, dims = ints(after), ints(before), ints(listed), ints(cells.dims)
    for term in range(len(first) - 1):
        previous = _NONE
        for k in range(first[term], first[term + 1]):
            cell, following = cell_of[k], _NONE
            if k + 1 < first[term + 1] and ints(columns)[k + 1] == ints(columns)[k] + dims[cell]:
                following = cell_of[k + 1]
            ahead[cell] = following if ahead[cell] in (_UNSEEN, following) else _NONE
            behind[cell] = previous if behind[cell] in (_UNSEEN, previous) else _NONE
            previous = cell if following >= 0 else _NONE
    for cell in range(cells.count):
        if after[cell] >= 0 and before[after[cell]] != cell:
            after[cell] = _NONE
    return after


@linked
def _join_cells(arena: Arena, pattern: Pattern, after: Indices, is_fixed: Indices) -> Indices:
    """Number the coordinates. Returns the block that each cell opens, or -1."""
    cells = pattern.cells
    opened, follows = filled(cells.count, -1), filled(cells.count, 0)
    starts, pattern.cell_starts = indices(arena, cells.count + 1), indices(arena, cells.count)
    set_all(pattern.cell_starts, -1)
    for cell in range(cells.count):
        if after[cell] >= 0:
            follows[after[cell]] = 1
    count = dim = 0
    for head in range(cells.count):
        cell = -1 if follows[head] or is_fixed[head] else head
        while cell >= 0:
            if cell == head or dim + cells.dims[cell] - starts[count - 1] > _WIDEST:
                starts[count], opened[cell] = dim, count
                count += 1
            pattern.cell_starts[cell] = dim
            dim, cell = dim + cells.dims[cell], after[cell]
    starts[count] = pattern.dim = dim
    pattern.starts, pattern.block_count = starts[: count + 1], count
    return opened


@linked
def _list_uses(arena: Arena, pattern: Pattern) -> None:
    count, entries, blocks = pattern.block_count, len(pattern.blocks), pattern.blocks
    pattern.first_use = first = indices(arena, count + 1)
    pattern.work = work = indices(arena, count + 1)
    pattern.users, pattern.use_columns = indices(arena, entries + AHEAD), indices(arena, entries)
    set_all(pattern.users[entries:], 0)
    pattern.use_values = indices(arena, entries + AHEAD)
    set_all(pattern.use_values[entries:], 0)
    set_all(first, 0)
    set_all(work, 0)
    for block in blocks:
        first[block] += 1
    accumulate(first)
    for term in range(pattern.terms):
        height = pattern.first_row[term + 1] - pattern.first_row[term]
        for entry in range(pattern.first_entry[term], pattern.first_entry[term + 1]):
            block = blocks[entry]
            pattern.users[first[block]] = term
            pattern.use_columns[first[block]] = pattern.columns[entry]
            pattern.use_values[first[block]] = pattern.first_value[term] + pattern.columns[entry]
            first[block] += 1
            work[block] += height * (4 + pattern.starts[block + 1] - pattern.starts[block])
    rewind(first)
    accumulate(work)


@linked
def complete(
    arena: Arena,
    pattern: Pattern,
    first: Indices,
    listed: Indices,
    columns: Indices,
    is_fixed: Indices,
) -> None:
    """From `first[term]` on, `listed` has a term's cells but the fixed ones, and `columns` where
    each lies. Cells that always stand side by side become one block."""
    after = _followers(pattern.cells, first, listed, columns)
    opened, entries = _join_cells(arena, pattern, after, is_fixed), 0
    for k in range(first[pattern.terms]):
        entries += opened[listed[k]] >= 0
    pattern.blocks, pattern.columns, entry = indices(arena, entries), indices(arena, entries), 0
    for term in range(pattern.terms):
        pattern.first_entry[term] = entry
        for k in range(first[term], first[term + 1]):
            if opened[listed[k]] >= 0:
                pattern.blocks[entry], pattern.columns[entry] = opened[listed[k]], columns[k]
                entry += 1
        height = pattern.first_row[term + 1] - pattern.first_row[term]
        pattern.first_column[term] = pattern.widths[term]
        pattern.first_value[term] = height * pattern.widths[term]
    pattern.first_entry[pattern.terms] = entry
    accumulate(pattern.first_column)
    accumulate(pattern.first_value)
    _list_uses(arena, pattern)
