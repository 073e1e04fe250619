"""A traced term in the roles of a kind. Its programs run on many terms at once, one in each lane.

The roles take the words of `term_adapter`. Both read and fill tables with a column for each term.
"""

import numpy as np

from rgeo._derivation.evaluator import REVERSE, VALUE
from rgeo._native.adapter import Bundle
from rgeo._native.bridge import in_python, python_object
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import Struct, address_of, array_at, at, empty, keep
from rgeo._native.term_adapter import COUNT, FIRST, HEIGHT, OUT, PITCH, REPEATS, VARIABLES
from rgeo._numerics.annotations import Indices
from rgeo._numerics.counting import ints, reals
from rgeo._numerics.vectors import fill
from rgeo._tape import machine
from rgeo._tape.machine import Tape, execute, point_at_data, steps_each, steps_once

_DUE, _DONE, _SERVED = range(3)  # a lane has no result yet, has one, or has just been given one


class TracedKind(metaclass=Struct):
    """A program's value has a row for each residual, then one that is 0 where its guards hold."""

    owner: int
    tapes: int
    lanes: int
    height: int
    numbers: int  # in a term's variables
    columns: int  # address of, for each of the data, its address and the numbers in a row
    column_count: int
    row_numbers: int  # in all of those


def _trace(owner: int, term: int, variables: int) -> int:
    return python_object(owner).trace_again(term, variables)


_trace_in_python = in_python(_trace)


@helper(lean=True)
def _gather_variables(kind: TracedKind, room: int, first: int, count: int, x: int) -> None:
    """Lanes past the last term repeat it, since other numbers may be slow to compute with."""
    words, lanes = ints(room), kind.lanes
    for i in range(kind.numbers):
        source = reals(words[VARIABLES] + 8 * (i * words[PITCH] + first))
        target = reals(x + 8 * i * lanes)
        for lane in range(count):
            target[lane] = source[lane]
        for lane in range(count, lanes):
            target[lane] = source[count - 1]


@helper(lean=True)
def _gather_rows(kind: TracedKind, room: int, first: int, count: int, rows: int) -> None:
    words, lanes = ints(room), kind.lanes
    for k in range(kind.column_count):
        start, length = ints(kind.columns)[2 * k], ints(kind.columns)[2 * k + 1]
        for lane in range(lanes):
            turn = first + min(lane, count - 1)
            term = words[FIRST] + (turn if words[REPEATS] == 1 else turn // words[REPEATS])
            for i in range(length):
                reals(rows)[i * lanes + lane] = reals(start)[term * length + i]
        rows += 8 * length * lanes


@linked
def _run_tape(address: int, x: int, rows: int, values: int, slopes: int) -> bool:
    """Fill the value, and the Jacobian unless its address is 0. False if the data have changed."""
    tape = at(Tape, address)
    program, count = tape.program, (machine.DATA + tape.count + 7) & -8
    work = empty((count + program.room,), np.float64)
    bases, table = ints(work), address_of(work)
    bases[machine.WORK], bases[machine.POINT], bases[machine.ROWS] = table + 8 * count, x, rows
    point_at_data(tape, address, 0, bases)
    holds = execute(program.setup, table, True)
    for k in range((2 if slopes else 1) if holds else 0):
        bases[machine.OUT] = slopes if k else values
        execute(steps_once(program, k), table, False)
        execute(steps_each(program, k), table, False)
    keep(work)
    return holds


@helper(lean=True)
def _put(
    kind: TracedKind, found: int, height: int, chosen: int, count: int, out: int, pitch: int
) -> None:
    """Copy the chosen lanes of a table."""
    for i in range(height):
        source, target = reals(found + 8 * i * kind.lanes), reals(out + 8 * i * pitch)
        for lane in range(count):
            target[lane] = source[lane] if ints(chosen)[lane] == _SERVED else target[lane]


@linked
def _fill_lanes(kind: TracedKind, room: int, output: int, first: int, count: int) -> None:
    """Each tape in turn serves the terms whose way through the function's branches it records."""
    words, lanes, m = ints(room), kind.lanes, kind.height
    height, out = m if output == VALUE else m * kind.numbers, words[OUT] + 8 * first
    space = empty((lanes * (kind.numbers + kind.row_numbers + m + height + 2),), np.float64)
    states = address_of(space)
    x, rows = states + 8 * lanes, states + 8 * lanes * (1 + kind.numbers)
    values = rows + 8 * lanes * kind.row_numbers
    faults, spare = reals(values + 8 * lanes * m), values + 8 * lanes * (m + 1)
    is_whole = words[PITCH] == count == lanes  # then the caller's tables serve as they are
    if is_whole:
        x = words[VARIABLES]
    else:
        _gather_variables(kind, room, first, count, x)
    _gather_rows(kind, room, first, count, rows)
    for lane in range(count):
        ints(states)[lane] = _DUE
    address, left, lead = kind.tapes, count, 0
    while left:
        is_new = address == 0
        if is_new:
            while ints(states)[lead] != _DUE:
                lead += 1
            term = words[FIRST] + (first + lead) // words[REPEATS]
            address = _trace_in_python(kind.owner, term, x + 8 * lead)
        found = values if output == VALUE else out if is_whole and left == count else spare
        holds = address != 0 and _run_tape(address, x, rows, values, found * output)
        if is_new and not holds:
            fill(array_at(values, (lanes * (m + 1),), np.float64), 0.0)
            fill(array_at(found, (lanes * height,), np.float64), np.nan)
        if is_new:  # rounding may tip a guard at the very point of its trace
            faults[lead] = 0.0
        served = 0
        for lane in range(count if holds or is_new else 0):
            is_served = (ints(states)[lane] == _DUE) & (faults[lane] == 0.0)
            ints(states)[lane] = _SERVED if is_served else min(ints(states)[lane], _DONE)
            served += is_served
        if served and found != out:
            _put(kind, found, height, states, count, out, words[PITCH])
        address, left = 0 if is_new else at(Tape, address).next, left - served
    keep(space)


@linked(lean=True)
def _fill(bundle: Bundle, room: int, output: int) -> None:
    kind, total = at(TracedKind, bundle.derivation), ints(room)[COUNT] * ints(room)[REPEATS]
    for first in range(0, total, kind.lanes):
        _fill_lanes(kind, room, output, first, min(kind.lanes, total - first))


@linked(lean=True)
def values(bundle: Bundle, room: int, b: int, c: int, d: int, out: int) -> float:
    height = at(TracedKind, bundle.derivation).height
    if ints(room)[HEIGHT] == height:
        _fill(bundle, room, VALUE)
    return float(height)


@linked(lean=True)
def slopes(bundle: Bundle, room: int, b: int, c: int, d: int, out: int) -> float:
    _fill(bundle, room, REVERSE)
    return 0.0


@public
def values_for_python(bundle: int, words: Indices) -> None:
    _fill(at(Bundle, bundle), address_of(words), VALUE)
