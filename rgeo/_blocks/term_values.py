"""The residual and the cost of terms."""

import math
from typing import Any

import numpy as np

from rgeo._blocks.batches import Batch, batch_at, call, gather, new_call, report
from rgeo._blocks.weighting import squared, weigh
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, keep
from rgeo._native.pool import threaded
from rgeo._native.short_loops import short_loops
from rgeo._native.term_adapter import COUNT, FIRST, OUT, SPARE, VARIABLES
from rgeo._numerics import loss
from rgeo._numerics.annotations import Indices, Vector
from rgeo._numerics.counting import ints, reals
from rgeo._numerics.vectors import dot
from rgeo._terms.term_binding import NOT_FINITE, OTHER_LENGTH, VALUES

_WORTH_SHARING = 2000  # terms


@linked(lean=True)
def refuse_length(batch: Batch, room: Vector, found: int) -> None:
    """After a call gave a term of another length, find out which it was."""
    words = ints(room)
    for count in range(1, words[COUNT] + 1):
        words[COUNT] = count
        if call(batch.kind, VALUES, room) != batch.height:
            break
    report(batch.kind.owner, OTHER_LENGTH, words[FIRST] + words[COUNT] - 1, batch.height, found)


@linked
def _values(job: Any, part: int, parts: int) -> None:
    short_loops()
    batch, x, residual, costs = job[0]
    kind, m, pitch = batch.kind, batch.height, batch.kind.pitch
    room, last = (
        new_call(batch, batch.numbers * pitch, m * pitch, 0),
        kind.count * (part + 1) // parts,
    )
    words = ints(room)
    for first in range(kind.count * part // parts, last, pitch):
        words[FIRST], words[COUNT] = first, min(pitch, last - first)
        for k in range(words[COUNT]):
            gather(kind, first + k, reals(x), reals(words[VARIABLES]), k, pitch)
        found = call(kind, VALUES, room)
        if found != m:
            refuse_length(batch, room, found)
        for k in range(words[COUNT]):
            r = address_of(residual) + 8 * (first + k) * m
            for i in range(m):
                reals(r)[i] = reals(words[OUT])[i * pitch + k]
            weigh(batch, first + k, r, 1, 1, words[SPARE])
            if batch.loss != loss.LINEAR:
                size = math.sqrt(squared(reals(r), m))
                costs[first + k] = loss.discounted(batch.loss, batch.loss_scale, size)
    keep(room)


_share_values = threaded(_values)


@helper
def rows_of(batch: Batch, residual: Vector) -> Vector:
    return residual[batch.first_row : batch.first_row + batch.kind.count * batch.height]


@linked(lean=True)
def evaluate_terms(batches: Indices, x: Vector, residual: Vector, costs: Vector) -> float:
    """Fill the weighted residual, and return the cost. `costs` is room for each term's."""
    total = 0.0
    for index in range(len(batches)):
        batch = batch_at(batches, index)
        rows, count = rows_of(batch, residual), batch.kind.count
        _share_values(
            count > _WORTH_SHARING and not batch.kind.is_parallel, (batch, x, rows, costs)
        )
        if batch.loss == loss.LINEAR:
            total += dot(rows, rows)
        else:
            for term in range(count):
                total += costs[term]
    return 0.5 * total


@linked(lean=True)
def blame_value(batches: Indices, residual: Vector) -> None:
    """Raise for the first term that is not finite."""
    for index in range(len(batches)):
        batch = batch_at(batches, index)
        for row, r in enumerate(rows_of(batch, residual)):
            if not r * r < np.inf:
                report(batch.kind.owner, NOT_FINITE, row // batch.height, 0, 0)
