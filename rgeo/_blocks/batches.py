"""What one run knows of its terms: each kind as a batch, and the pattern of all together."""

from typing import Any

import numpy as np

from rgeo._blocks.cells import FLAT, Cells
from rgeo._blocks.pattern import Pattern, complete, new_pattern
from rgeo._bundle.arena import Arena, claim, new
from rgeo._native.bridge import in_python
from rgeo._native.handles import invoke
from rgeo._native.jit import linked
from rgeo._native.memory import Struct, address_of, at, empty, pointer, size_of
from rgeo._native.short_loops import spliced
from rgeo._native.simd import LANES
from rgeo._native.term_adapter import COUNT, FIRST, HEIGHT, OUT, PITCH, REPEATS, SPARE, VARIABLES
from rgeo._numerics.annotations import Indices, Vector
from rgeo._numerics.counting import filled, ints, reals
from rgeo._numerics.vectors import fill
from rgeo._terms.term_binding import OTHER_LENGTH, VALUES, WEIGHTS_DIFFER, Kind, Kinds, refuse

report = in_python(refuse)


class Piece(metaclass=Struct):
    """A run of numbers in one of a term's arrays, which are all flat or all of one cell."""

    array: int
    offset: int  # in that array
    length: int
    number: int  # its first, among all of the term's
    column: int  # its first coordinate among the term's, or that of its cell
    dim: int  # of its cell, or FLAT
    within: int  # its place in the cell
    cell_size: int


class Batch(metaclass=Struct):
    kind: Kind
    height: int
    numbers: int  # in a term's variables
    width: int  # their coordinates
    pieces: int
    piece_count: int
    first_term: int
    first_row: int
    loss: int
    loss_scale: float


@spliced
def piece_of(batch: Batch, index: int) -> Piece:
    return at(Piece, batch.pieces + index * size_of(Piece))


@spliced
def batch_at(batches: Indices, index: int) -> Batch:
    return at(Batch, batches[index])


@spliced
def position_of(batch: Batch, term: int, piece: Piece) -> int:
    return ints(batch.kind.places)[term * batch.kind.arrays + piece.array] + piece.offset


@spliced
def gather(kind: Kind, term: int, x: Any, out: Any, start: int, step: int) -> None:
    """Put a term's variables one after the other."""
    for array in range(kind.arrays):
        place = ints(kind.places)[term * kind.arrays + array]
        for position in range(place, place + ints(kind.sizes)[array]):
            out[start], start = x[position], start + step


@linked
def new_call(batch: Batch, variables: int, out: int, spare: int) -> Vector:
    """Room for an adapter's words, and after them for so many numbers at each of its addresses."""
    room = empty((8 + variables + out + spare + batch.numbers + batch.height * LANES,), np.float64)
    fill(room, 0.0)  # lanes that are never written must not be slow to multiply
    words = ints(room)
    words[VARIABLES] = address_of(room) + 64
    words[OUT], words[SPARE] = (
        words[VARIABLES] + 8 * variables,
        words[VARIABLES] + 8 * (variables + out),
    )
    words[HEIGHT], words[FIRST], words[COUNT], words[REPEATS] = batch.height, 0, 1, 1
    words[PITCH] = batch.kind.pitch
    return room


@spliced
def call(kind: Kind, role: int, room: Vector) -> int:
    return int(invoke(kind.bundle, role, room, None, None, None, None))


@linked
def _cut_pieces(arena: Arena, batch: Batch, cells: Cells) -> None:
    """All terms of a kind are cut alike, so the first shows how."""
    kind, number = batch.kind, 0
    batch.pieces, listed = claim(arena, batch.numbers * size_of(Piece)), filled(batch.numbers, -1)
    for array in range(kind.arrays):
        offset, size = 0, ints(kind.sizes)[array]
        while offset < size:
            position = ints(kind.places)[array] + offset
            piece, cell = piece_of(batch, batch.piece_count), cells.owner[position]
            positions = cells.positions[cells.first[cell] : cells.first[cell + 1]]
            piece.array, piece.offset, piece.number = array, offset, number + offset
            piece.column, piece.cell_size, piece.within = batch.width, len(positions), 0
            piece.dim = FLAT if cells.basis_at[cell] == FLAT else cells.dims[cell]
            piece.length = size - offset if piece.dim == FLAT else 0
            for other in positions[: 0 if piece.dim == FLAT else len(positions)]:
                piece.within += other < position
                piece.length += position <= other < position + size - offset
            for earlier in range(batch.piece_count if piece.within else 0):
                if listed[earlier] == cell:
                    piece.column = piece_of(batch, earlier).column
            if piece.within == 0:
                batch.width += piece.length if piece.dim == FLAT else piece.dim
            listed[batch.piece_count] = cell
            batch.piece_count += 1
            offset += piece.length
        number += size


@linked
def new_batch(arena: Arena, kind: Kind, cells: Cells, x: Vector) -> Batch:
    """The first term is evaluated, to learn how many residuals each has."""
    batch = new(arena, Batch)
    batch.kind, batch.height = kind, kind.height
    for array in range(kind.arrays):
        batch.numbers += ints(kind.sizes)[array]
    _cut_pieces(arena, batch, cells)
    if batch.height == 0:
        room = new_call(batch, batch.numbers * kind.pitch, 0, 0)
        gather(kind, 0, reals(x), reals(ints(room)[VARIABLES]), 0, kind.pitch)
        batch.height = call(kind, VALUES, room)
    if batch.height == 0:
        report(kind.owner, OTHER_LENGTH, 0, 0, 0)
    if kind.root_axes > 1 and kind.root_size != batch.height:
        report(kind.owner, WEIGHTS_DIFFER, 0, batch.height, 0)
    return batch


@linked
def pattern_of(arena: Arena, kinds: Kinds, batches: Indices, cells: Cells) -> Pattern:
    terms = rows = room = 0
    for index in range(len(batches)):
        batch = batch_at(batches, index)
        batch.first_term, batch.first_row = terms, rows
        terms, rows = terms + batch.kind.count, rows + batch.kind.count * batch.height
        room += batch.kind.count * batch.width
    pattern, is_fixed, count = new_pattern(arena, cells, terms), filled(cells.count, 0), 0
    for cell in range(cells.count):
        is_held = pointer(kinds.fixed, np.uint8)[cells.positions[cells.first[cell]]]
        is_fixed[cell] = is_held or cells.dims[cell] == 0
    first, listed = empty((terms + 1,), np.intp), empty((room,), np.intp)
    columns, owner = empty((room,), np.intp), ints(cells.owner)
    for index in range(len(batches)):
        batch = batch_at(batches, index)
        for term in range(batch.kind.count):
            place = batch.first_term + term
            first[place], pattern.widths[place] = count, batch.width
            pattern.first_row[place] = batch.first_row + term * batch.height
            for k in range(batch.piece_count):
                piece = piece_of(batch, k)
                cell = owner[position_of(batch, term, piece)]
                for j in range(piece.length if piece.dim == FLAT else int(piece.within == 0)):
                    if not ints(is_fixed)[cell + j]:
                        ints(listed)[count], ints(columns)[count] = cell + j, piece.column + j
                        count += 1
    first[terms], pattern.first_row[terms] = count, rows
    complete(arena, pattern, first, listed, columns, is_fixed)
    return pattern
