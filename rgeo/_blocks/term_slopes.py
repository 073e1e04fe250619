"""The Jacobian of terms in tangent coordinates: from their own function, or by differences.

Weights and the robust loss are applied to it, and the loss to the residual as well. What is left is
a plain least-squares model with the gradient of the true cost.
"""

import math
from typing import Any

import numpy as np

from rgeo._blocks.batches import (
    Batch,
    batch_at,
    call,
    gather,
    new_call,
    piece_of,
    position_of,
    report,
)
from rgeo._blocks.cells import FLAT
from rgeo._blocks.pattern import Pattern
from rgeo._blocks.steps import Steps, difference, stencil_of
from rgeo._blocks.term_values import refuse_length, rows_of
from rgeo._blocks.weighting import discount, discounts, squared, weigh
from rgeo._bundle.residual_forms import Sample
from rgeo._bundle.term_binding import SLOPE_NOT_FINITE, SLOPES, VALUES, WRONG_BLOCK
from rgeo._native.handles import has
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, empty, keep
from rgeo._native.pool import threaded
from rgeo._native.simd import LANES, load, store
from rgeo._native.term_adapter import FIRST, REPEATS, UNIT
from rgeo._numerics import loss
from rgeo._numerics.annotations import Indices, Vector
from rgeo._numerics.counting import ints, reals

_WORTH_SHARING = 300  # terms


@helper(lean=True)
def is_given(batch: Batch) -> bool:
    return has(batch.kind.bundle, SLOPES)


@helper(lean=True)
def _finish(batch: Batch, r: int, slopes: int, bends: int, caution: float) -> float:
    """Apply the loss. Returns the residual's square, in the units that the Jacobian now has."""
    m, residual = batch.height, reals(r)
    square = squared(residual, m)
    if batch.loss == loss.LINEAR:
        return square
    across, along = discounts(batch, math.sqrt(square), caution)
    discount(r, m, slopes, batch.width, across, along)
    if bends:
        discount(r, m, bends, batch.width, across, along)
    for i in range(m):
        residual[i] *= across * (across / along)
    return along * along * square


@helper(lean=True)
def _convert(batch: Batch, term: int, pattern: Pattern, bases: Any, given: Any, out: Any) -> None:
    """From Euclidean gradients, one matrix for each array, to coordinates."""
    cells, m, width = pattern.cells, batch.height, batch.width
    for k in range(batch.piece_count):
        piece = piece_of(batch, k)
        size, length = ints(batch.kind.sizes)[piece.array], piece.length
        source = m * (piece.number - piece.offset) + piece.offset
        if piece.dim == FLAT:
            for i in range(m):
                for j in range(np.uintp(length)):
                    at = np.intp(j)
                    out[i * width + piece.column + at] = given[source + i * size + at]
            continue
        cell = ints(cells.owner)[position_of(batch, term, piece)]
        for axis in range(piece.dim):
            vector = ints(cells.basis_at)[cell] + axis * piece.cell_size + piece.within
            for i in range(m):
                place = i * width + piece.column + axis
                total = out[place] if piece.within else 0.0
                for j in range(length):
                    total += given[source + i * size + j] * bases[vector + j]
                out[place] = total


@linked
def _given(job: Any, part: int, parts: int) -> None:
    batch, pattern, x, sample, caution = job[0]
    kind, m = batch.kind, batch.height
    variables, spare = empty((batch.numbers,), np.float64), empty((m,), np.float64)
    answer = empty((m * batch.numbers,), np.float64)
    words, residual = new_call(batch, variables, answer), rows_of(batch, sample.residual)
    words[UNIT] = address_of(spare)
    for term in range(kind.count * part // parts, kind.count * (part + 1) // parts):
        gather(kind, term, reals(x), reals(variables), 0)
        words[FIRST] = term
        wrong = call(kind, SLOPES, words)
        if wrong:
            report(kind.owner, WRONG_BLOCK, term, m, wrong - 1)
        slopes = address_of(sample.data) + 8 * pattern.first_value[batch.first_term + term]
        _convert(batch, term, pattern, reals(sample.bases), reals(answer), reals(slopes))
        weigh(batch, term, slopes, batch.width, address_of(spare))
        _finish(batch, address_of(residual) + 8 * term * m, slopes, 0, caution)
    keep(variables)
    keep(answer)
    keep(spare)


@helper(lean=True)
def _list_columns(pattern: Pattern, steps: Steps, term: int, coordinates: Any, width: int) -> bool:
    """Find each column's coordinate, or -1. Returns whether any wants differences."""
    blocks, starts, is_stale = ints(pattern.blocks), ints(pattern.starts), False
    for column in range(width):
        coordinates[column] = -1
    for entry in range(ints(pattern.first_entry)[term], ints(pattern.first_entry)[term + 1]):
        block, column = blocks[entry], ints(pattern.columns)[entry]
        is_stale |= ints(steps.is_stale)[block] != 0
        for coordinate in range(starts[block], starts[block + 1]):
            coordinates[column + coordinate - starts[block]] = coordinate
    return is_stale


@helper(lean=True)
def _vary(batch: Batch, term: int, steps: Steps, moved: Any, coordinates: Any, sets: Any) -> None:
    """After the first set of variables, make two for each column: a step to either side."""
    numbers, cells = batch.numbers, steps.pattern.cells
    for turn in range(1, 2 * batch.width + 1):
        _copy(sets, 0, sets, turn * numbers, numbers)
    for k in range(batch.piece_count):
        piece = piece_of(batch, k)
        if coordinates[piece.column] < 0 and piece.dim != FLAT:
            continue
        at = (2 * piece.column + 1) * numbers + piece.number
        if piece.dim == FLAT:
            for j in range(piece.length):
                if coordinates[piece.column + j] >= 0:
                    stencil = stencil_of(steps, coordinates[piece.column + j])
                    sets[at + j] = sets[piece.number + j] + stencil.first
                    sets[at + numbers + j] = sets[piece.number + j] + stencil.second
                at += 2 * numbers
            continue
        source = ints(cells.basis_at)[ints(cells.owner)[position_of(batch, term, piece)]]
        for axis in range(piece.dim):
            for side in range(2):
                start = side * cells.room + source + axis * piece.cell_size + piece.within
                _copy(moved, start, sets, at, piece.length)
                at += numbers


@helper(lean=True)
def _copy(source: Any, start: int, target: Any, place: int, count: int) -> None:
    """Masked stores are slow on some processors, so the last lanes overlap those before."""
    if count < LANES:
        for j in range(count):
            target[place + j] = source[start + j]
        return
    for j in range(0, count - LANES, LANES):
        store(target, place + j, LANES, load(source, start + j, LANES))
    store(target, place + count - LANES, LANES, load(source, start + count - LANES, LANES))


@linked
def _differences(job: Any, part: int, parts: int) -> None:
    batch, steps, moved, sample, caution = job[0]
    pattern, kind, m, width = steps.pattern, batch.kind, batch.height, batch.width
    variables = empty(((2 * width + 1) * batch.numbers,), np.float64)
    answers, spare = empty(((2 * width + 1) * m,), np.float64), empty((m * (width + 1),), np.float64)
    words, listed = new_call(batch, variables, answers), empty((width,), np.intp)
    words[REPEATS], residual = 2 * width + 1, address_of(rows_of(batch, sample.residual))
    found, bends, coordinates = reals(answers), reals(spare), ints(listed)
    room, sizes = address_of(spare) + 8 * m * width, reals(steps.sizes)
    for term in range(kind.count * part // parts, kind.count * (part + 1) // parts):
        place = batch.first_term + term
        if not _list_columns(pattern, steps, place, coordinates, width):
            continue
        gather(kind, term, reals(steps.x), reals(variables), 0)
        _vary(batch, term, steps, reals(moved), coordinates, reals(variables))
        words[FIRST] = term
        length = call(kind, VALUES, words)
        if length != m:
            refuse_length(batch, words, length)
        matrix, r = address_of(sample.data) + 8 * ints(pattern.first_value)[place], residual + 8 * term * m
        slopes = reals(matrix)
        for j in range(width):
            is_free, stencil = coordinates[j] >= 0, stencil_of(steps, max(coordinates[j], 0))
            for i in range(m):
                first, second = found[(2 * j + 1) * m + i], found[(2 * j + 2) * m + i]
                slope, bend = difference(stencil, first - found[i], second - found[i])
                slopes[i * width + j] = slope if is_free else 0.0
                bends[i * width + j] = bend if is_free else 0.0
        if batch.loss != loss.LINEAR:  # an earlier attempt may have applied it
            _copy(found, 0, reals(r), 0, m)
            weigh(batch, term, r, 1, room)
        weigh(batch, term, matrix, width, room)
        weigh(batch, term, address_of(spare), width, room)
        noise = _finish(batch, r, matrix, address_of(spare), caution)
        kept = reals(address_of(steps.bends) + 8 * ints(pattern.first_column)[place])
        for j in range(width):
            slope = bend = 0.0
            for i in range(m):
                slope += slopes[i * width + j] ** 2
                bend += bends[i * width + j] ** 2
            kept[j] = bend
            noise += slope * sizes[max(coordinates[j], 0)] ** 2
        reals(steps.noises)[place] = noise if noise < np.inf else 0.0
    keep(variables)
    keep(answers)
    keep(spare)
    keep(listed)


_share_given, _share_differences = threaded(_given), threaded(_differences)


@helper(lean=True)
def _is_worth_sharing(batch: Batch) -> bool:
    return batch.kind.count > _WORTH_SHARING and not batch.kind.is_parallel


@helper(lean=True)
def take_given(batch: Batch, pattern: Pattern, x: Vector, sample: Sample, caution: float) -> None:
    _share_given(_is_worth_sharing(batch), (batch, pattern, x, sample, caution))


@helper(lean=True)
def take_differences(
    batch: Batch, steps: Steps, moved: Vector, sample: Sample, caution: float
) -> None:
    """`moved` has each curved cell after its first steps, laid out as bases, and then likewise
    after its second steps."""
    _share_differences(_is_worth_sharing(batch), (batch, steps, moved, sample, caution))


@linked(lean=True)
def blame_slope(batches: Indices, pattern: Pattern, values: Vector) -> None:
    """Raise for the first term whose Jacobian is not finite."""
    for index in range(len(batches)):
        batch = batch_at(batches, index)
        for term in range(batch.kind.count):
            place = batch.first_term + term
            for entry in range(pattern.first_entry[place], pattern.first_entry[place + 1]):
                block, at = pattern.blocks[entry], pattern.first_value[place]
                for i in range(batch.height):
                    start = at + i * batch.width + pattern.columns[entry]
                    for j in range(pattern.starts[block + 1] - pattern.starts[block]):
                        if not values[start + j] ** 2 < np.inf:
                            report(batch.kind.owner, SLOPE_NOT_FINITE, term, 0, 0)
