"""The Jacobian of terms in tangent coordinates, by differences on each term alone.

A term of w coordinates is evaluated on a table of 2 w + 1 columns: after the first step along each,
after the second step along each, and where it is.
"""

from typing import Any

import numpy as np

from rgeo._blocks.batches import Batch, call, new_call, piece_of, position_of
from rgeo._blocks.cells import FLAT
from rgeo._blocks.pattern import Pattern
from rgeo._blocks.steps import Steps, stencil_of
from rgeo._blocks.term_slopes import is_worth_sharing
from rgeo._blocks.term_values import refuse_length, rows_of
from rgeo._blocks.weighting import apply_loss, put, weigh
from rgeo._bundle.residual_forms import Sample
from rgeo._native.jit import linked
from rgeo._native.memory import address_of, keep
from rgeo._native.pool import threaded
from rgeo._native.prefetch import prefetch
from rgeo._native.short_loops import short_loops, spliced
from rgeo._native.simd import LANES, fma, load, splat, store, total, zero
from rgeo._native.term_adapter import FIRST, OUT, REPEATS, SPARE, VARIABLES
from rgeo._numerics import loss
from rgeo._numerics.annotations import Vector
from rgeo._numerics.counting import ints, reals
from rgeo._terms.term_binding import RUN, VALUES

_NOTES = 7


@spliced
def _is_stale(pattern: Pattern, steps: Steps, term: int) -> bool:
    stale = 0
    for entry in range(ints(pattern.first_entry)[term], ints(pattern.first_entry)[term + 1]):
        stale |= ints(steps.is_stale)[ints(pattern.blocks)[entry]]
    return stale != 0


@spliced
def _fill_table(
    batch: Batch, term: int, steps: Steps, moved: Any, table: Any, notes: Any, last: int
) -> None:
    """`notes` gets a row for each of a stencil's numbers, and one of the coordinates' sizes. All
    are 0 for a fixed coordinate. What the last term, if any, has left is used again."""
    cells, pitch, width, x = steps.pattern.cells, batch.kind.pitch, batch.width, reals(steps.x)
    starts = ints(steps.pattern.cell_starts)
    for k in range(batch.piece_count):
        piece = piece_of(batch, k)
        position, row, column = position_of(batch, term, piece), piece.number * pitch, piece.column
        if last >= 0 and position == position_of(batch, last, piece):
            continue
        length, dim, cell = piece.length, piece.dim, ints(cells.owner)[position]
        for j in range(length):
            lanes = splat(x[position + j])
            for turn in range(row + j * pitch, row + j * pitch + 2 * width + 1, 2 * LANES):
                store(table, turn, LANES, lanes)
                store(table, turn + LANES, LANES, lanes)
        for axis in range(length if dim == FLAT else dim):
            at = column + axis
            coordinate = starts[cell + axis] if dim == FLAT else starts[cell] + axis
            if starts[cell + axis if dim == FLAT else cell] < 0:
                for note in range(_NOTES):
                    notes[note * pitch + at] = 0.0
                continue
            stencil = stencil_of(steps, coordinate)
            notes[at], notes[pitch + at] = stencil.slope_first, stencil.slope_second
            notes[2 * pitch + at], notes[3 * pitch + at] = (
                stencil.curvature_first,
                stencil.curvature_second,
            )
            notes[4 * pitch + at], notes[5 * pitch + at] = stencil.first, stencil.second
            notes[6 * pitch + at] = reals(steps.sizes)[coordinate]
            if dim == FLAT:
                table[row + axis * pitch + at] = x[position + axis] + stencil.first
                table[row + axis * pitch + at + width] = x[position + axis] + stencil.second
                continue
            source, room = (
                ints(cells.basis_at)[cell] + axis * piece.cell_size + piece.within,
                cells.room,
            )
            for j in range(length):
                table[row + j * pitch + at] = moved[source + j]
                table[row + j * pitch + at + width] = moved[room + source + j]


@spliced
def _subtract(batch: Batch, found: Any, notes: Any, slopes: Any, curvatures: Any) -> bool:
    """Returns whether all is finite."""
    m, width, pitch, check = batch.height, batch.width, batch.kind.pitch, zero()
    for j in range(0, width, LANES):
        count = width - j
        a, b = load(notes, j, count), load(notes, pitch + j, count)
        c, d = load(notes, 2 * pitch + j, count), load(notes, 3 * pitch + j, count)
        for i in range(m):
            middle = splat(found[i * pitch + 2 * width])
            first = fma(-1.0, middle, load(found, i * pitch + j, count))
            second = fma(-1.0, middle, load(found, i * pitch + width + j, count))
            slope = fma(a, first, fma(b, second, zero()))
            put(slopes, i * width + j, count, slope)
            put(curvatures, i * width + j, count, fma(c, first, fma(d, second, zero())))
            check = fma(0.0, slope, check)
    return total(check) == 0.0


@linked(lean=True)
def _use_one_side(batch: Batch, found: Any, notes: Any, slopes: Any, curvatures: Any) -> None:
    width, pitch = batch.width, batch.kind.pitch
    for i in range(batch.height):
        for j in range(width):
            if not abs(slopes[i * width + j]) < np.inf:
                first = found[i * pitch + j] - found[i * pitch + 2 * width]
                second = found[i * pitch + width + j] - found[i * pitch + 2 * width]
                slope = (
                    first / notes[4 * pitch + j]
                    if abs(first) < np.inf
                    else second / notes[5 * pitch + j]
                )
                slopes[i * width + j], curvatures[i * width + j] = slope, np.nan


@spliced
def _sum_rows(batch: Batch, notes: Any, slopes: Any, curvatures: Any, out: Any) -> float:
    """Put the curvatures' squares in `out`. Returns that of the numbers behind the residual."""
    width, noise = batch.width, zero()
    for j in range(0, width, LANES):
        count, slope, curvature = width - j, zero(), zero()
        for at in range(j, batch.height * width, width):
            slope = fma(load(slopes, at, count), load(slopes, at, count), slope)
            curvature = fma(load(curvatures, at, count), load(curvatures, at, count), curvature)
        put(out, j, count, curvature)
        size = load(notes, 6 * batch.kind.pitch + j, count)
        noise = fma(fma(size, slope, zero()), size, noise)
    return total(noise)


@spliced
def _fetch(batch: Batch, steps: Steps, sample: Sample, term: int) -> None:
    """Terms are taken out of order within a run, so ask for the memory of the next in order."""
    values, width = batch.height * batch.width, batch.width
    prefetch(ints(batch.kind.places), term * batch.kind.arrays)
    prefetch(ints(steps.pattern.first_value), batch.first_term + term)
    prefetch(ints(steps.pattern.first_column), batch.first_term + term)
    prefetch(reals(steps.noises), batch.first_term + term)
    start = ints(steps.pattern.first_value)[batch.first_term] + term * values
    for line in range(start, start + values, 8):
        prefetch(reals(sample.data), line)
    start = ints(steps.pattern.first_column)[batch.first_term] + term * width
    for line in range(start, start + width, 8):
        prefetch(reals(steps.curvatures), line)


@linked
def _differences(job: Any, part: int, parts: int) -> None:
    short_loops()
    batch, steps, moved, sample, caution = job[0]
    pattern, kind, m, width, pitch = (
        steps.pattern,
        batch.kind,
        batch.height,
        batch.width,
        batch.kind.pitch,
    )
    room = new_call(batch, (batch.numbers + 1) * pitch, (2 * m + _NOTES) * pitch, 0)
    words, residual = ints(room), address_of(rows_of(batch, sample.residual))
    words[REPEATS], second_at = 2 * width + 1, words[OUT] + 8 * (m + _NOTES) * pitch
    found, notes, curvatures = (
        reals(words[OUT]),
        reals(words[OUT] + 8 * m * pitch),
        reals(second_at),
    )
    schedule, last = ints(kind.schedule), -1
    for turn in range(kind.count * part // parts, kind.count * (part + 1) // parts):
        term = schedule[turn]
        _fetch(batch, steps, sample, turn + RUN)
        place, r = batch.first_term + term, residual + 8 * term * m
        if steps.is_again and not _is_stale(pattern, steps, place):
            continue
        _fill_table(batch, term, steps, reals(moved), reals(words[VARIABLES]), notes, last)
        words[FIRST] = last = term
        length = call(kind, VALUES, room)
        if length != m:
            refuse_length(batch, room, length)
        weigh(batch, term, words[OUT], (2 * width + LANES) & -LANES, pitch, words[SPARE])
        matrix = address_of(sample.data) + 8 * ints(pattern.first_value)[place]
        if not _subtract(batch, found, notes, reals(matrix), curvatures):
            _use_one_side(batch, found, notes, reals(matrix), curvatures)
        for i in range(m if batch.loss != loss.LINEAR else 0):  # an earlier attempt has changed it
            reals(r)[i] = found[i * pitch + 2 * width]
        noise = apply_loss(batch, r, matrix, second_at, caution)
        kept = reals(address_of(steps.curvatures) + 8 * ints(pattern.first_column)[place])
        noise += _sum_rows(batch, notes, reals(matrix), curvatures, kept)
        reals(steps.noises)[place] = noise if noise < np.inf else 0.0
    keep(room)


_share_differences = threaded(_differences)


@spliced
def take_differences(
    batch: Batch, steps: Steps, moved: Vector, sample: Sample, caution: float
) -> None:
    """`moved` has each curved cell after its first steps, laid out as bases, and then likewise
    after its second steps."""
    _share_differences(is_worth_sharing(batch), (batch, steps, moved, sample, caution))
