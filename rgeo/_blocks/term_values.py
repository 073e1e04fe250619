"""The residual and the cost of terms."""

import math
from typing import Any

import numpy as np

from rgeo._blocks.batches import Batch, batch_at, call, gather, new_call, report
from rgeo._blocks.weighting import squared, weigh
from rgeo._bundle.term_binding import NOT_FINITE, OTHER_LENGTH, VALUES
from rgeo._native.jit import helper, linked
from rgeo._native.memory import address_of, empty, keep
from rgeo._native.pool import threaded
from rgeo._native.term_adapter import COUNT, FIRST, OUT
from rgeo._numerics import loss
from rgeo._numerics.annotations import Indices, Vector
from rgeo._numerics.counting import reals
from rgeo._numerics.vectors import dot

_CHUNK = 32  # terms a call
_WORTH_SHARING = 2000  # terms


@linked(lean=True)
def refuse_length(batch: Batch, words: Indices, found: int) -> None:
    """After a call gave a term of another length, find out which it was."""
    first = words[FIRST]
    for count in range(1, words[COUNT] + 1):
        words[COUNT] = count
        if call(batch.kind, VALUES, words) != batch.height:
            break
    report(batch.kind.owner, OTHER_LENGTH, first + words[COUNT] - 1, batch.height, found)


@linked
def _values(job: Any, part: int, parts: int) -> None:
    batch, x, residual, costs = job[0]
    kind, m, numbers = batch.kind, batch.height, batch.numbers
    variables, spare = empty((_CHUNK * numbers,), np.float64), empty((m,), np.float64)
    words, last = new_call(batch, variables, spare), kind.count * (part + 1) // parts
    for first in range(kind.count * part // parts, last, _CHUNK):
        count, out = min(_CHUNK, last - first), address_of(residual) + 8 * first * m
        for k in range(count):
            gather(kind, first + k, reals(x), reals(variables), k * numbers)
        words[FIRST], words[COUNT], words[OUT] = first, count, out
        found = call(kind, VALUES, words)
        if found != m:
            refuse_length(batch, words, found)
        for k in range(count if kind.root_axes else 0):
            weigh(batch, first + k, out + 8 * k * m, 1, address_of(spare))
        for k in range(count if batch.loss != loss.LINEAR else 0):
            size = math.sqrt(squared(reals(out + 8 * k * m), m))
            costs[first + k] = loss.discounted(batch.loss, batch.loss_scale, size)
    keep(variables)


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
        _share_values(count > _WORTH_SHARING and not batch.kind.is_parallel, (batch, x, rows, costs))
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
