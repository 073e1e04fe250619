"""The Jacobian of terms in tangent coordinates, from a function that gives it."""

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
from rgeo._blocks.term_values import rows_of
from rgeo._blocks.weighting import apply_loss, weigh
from rgeo._bundle.residual_forms import Sample
from rgeo._native.handles import has
from rgeo._native.jit import linked
from rgeo._native.memory import address_of, keep
from rgeo._native.pool import threaded
from rgeo._native.short_loops import short_loops, spliced
from rgeo._native.term_adapter import COUNT, FIRST, OUT, PITCH, SPARE, VARIABLES
from rgeo._numerics.annotations import Indices, Vector
from rgeo._numerics.counting import ints, reals
from rgeo._terms.term_binding import SLOPE_NOT_FINITE, SLOPES, WRONG_BLOCK

_WORTH_SHARING = 300  # terms


@spliced
def is_given(batch: Batch) -> bool:
    return has(batch.kind.bundle, SLOPES)


@spliced
def _convert(
    batch: Batch, term: int, pattern: Pattern, bases: Any, given: Any, step: int, out: Any
) -> None:
    """From Euclidean gradients, one matrix for each array, to coordinates. Their numbers lie a
    step apart."""
    cells, m, width = pattern.cells, batch.height, batch.width
    for k in range(batch.piece_count):
        piece = piece_of(batch, k)
        size, length = ints(batch.kind.sizes)[piece.array], piece.length
        source = m * (piece.number - piece.offset) + piece.offset
        if piece.dim == FLAT:
            for i in range(m):
                for j in range(np.uintp(length)):
                    at = np.intp(j)
                    out[i * width + piece.column + at] = given[(source + i * size + at) * step]
            continue
        cell = ints(cells.owner)[position_of(batch, term, piece)]
        for axis in range(piece.dim):
            vector = ints(cells.basis_at)[cell] + axis * piece.cell_size + piece.within
            for i in range(m):
                place = i * width + piece.column + axis
                total = out[place] if piece.within else 0.0
                for j in range(length):
                    total += given[(source + i * size + j) * step] * bases[vector + j]
                out[place] = total


@linked
def _given(job: Any, part: int, parts: int) -> None:
    short_loops()
    batch, pattern, x, sample, caution = job[0]
    kind, m, lanes = batch.kind, batch.height, max(batch.kind.lanes, 1)
    room = new_call(batch, batch.numbers * lanes, m * batch.numbers * lanes, 0)
    words, residual, bases = ints(room), rows_of(batch, sample.residual), reals(sample.bases)
    words[PITCH], last = lanes, kind.count * (part + 1) // parts
    for first in range(kind.count * part // parts, last, lanes):
        words[FIRST], words[COUNT] = first, min(lanes, last - first)
        for k in range(words[COUNT]):
            gather(kind, first + k, reals(x), reals(words[VARIABLES]), k, lanes)
        wrong = call(kind, SLOPES, room)
        if wrong:
            report(kind.owner, WRONG_BLOCK, first, m, wrong - 1)
        for term in range(first, first + words[COUNT]):
            slopes = address_of(sample.data) + 8 * pattern.first_value[batch.first_term + term]
            given = reals(words[OUT] + 8 * (term - first))
            _convert(batch, term, pattern, bases, given, lanes, reals(slopes))
            weigh(batch, term, slopes, batch.width, batch.width, words[SPARE])
            apply_loss(batch, address_of(residual) + 8 * term * m, slopes, 0, caution)
    keep(room)


_share_given = threaded(_given)


@spliced
def is_worth_sharing(batch: Batch) -> bool:
    return batch.kind.count > _WORTH_SHARING and not batch.kind.is_parallel


@spliced
def take_given(batch: Batch, pattern: Pattern, x: Vector, sample: Sample, caution: float) -> None:
    _share_given(is_worth_sharing(batch), (batch, pattern, x, sample, caution))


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
