"""A traced term in the roles of a kind. Its programs run on many terms at once, one in each lane.

The roles take the words of `term_adapter`. Both read and fill tables with a column for each term.
"""

import numpy as np

from rgeo._bundle.evaluator import REVERSE, VALUE
from rgeo._native.adapter import Bundle
from rgeo._native.bridge import in_python, python_object
from rgeo._native.jit import helper, linked, public
from rgeo._native.memory import Struct, address_of, at, empty, keep
from rgeo._native.term_adapter import COUNT, FIRST, HEIGHT, OUT, PITCH, REPEATS, VARIABLES
from rgeo._numerics.annotations import Indices
from rgeo._numerics.counting import ints, reals
from rgeo._tape import machine
from rgeo._tape.machine import Tape, execute, point_at_data, steps_each, steps_once


class TracedKind(metaclass=Struct):
    """A program's value has a row for each residual, and then one that is 0 where its guards hold."""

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
def _gather(kind: TracedKind, room: int, first: int, count: int, x: int, rows: int) -> None:
    """Lanes past the last term repeat it, since other numbers may be slow to compute with."""
    words, lanes = ints(room), kind.lanes
    for i in range(kind.numbers):
        source = reals(words[VARIABLES] + 8 * (i * words[PITCH] + first))
        target = reals(x + 8 * i * lanes)
        for lane in range(count):
            target[lane] = source[lane]
        for lane in range(count, lanes):
            target[lane] = source[count - 1]
    for k in range(kind.column_count):
        start, length = ints(kind.columns)[2 * k], ints(kind.columns)[2 * k + 1]
        for lane in range(lanes):
            turn = first + min(lane, count - 1)
            term = words[FIRST] + (turn if words[REPEATS] == 1 else turn // words[REPEATS])
            for i in range(length):
                reals(rows)[i * lanes + lane] = reals(start)[term * length + i]
        rows += 8 * length * lanes


@linked
def _run_tape(kind: TracedKind, address: int, output: int, x: int, rows: int, out: int) -> bool:
    """Fill the value, and after it the Jacobian if that is the output. False if the data differ."""
    tape = at(Tape, address)
    program, count = tape.program, (machine.DATA + tape.count + 7) & -8
    work = empty((count + program.room,), np.float64)
    bases, table = ints(work), address_of(work)
    bases[machine.WORK], bases[machine.POINT], bases[machine.ROWS] = table + 8 * count, x, rows
    point_at_data(tape, address, 0, bases)
    holds = execute(program.setup, table, True)
    for k in range(output + 1 if holds else 0):
        bases[machine.OUT] = out + 8 * k * (kind.height + 1) * kind.lanes
        execute(steps_once(program, k), table, False)
        execute(steps_each(program, k), table, False)
    keep(work)
    return holds


@linked
def _fill_lanes(kind: TracedKind, room: int, output: int, first: int, count: int) -> None:
    """Each tape in turn serves the terms whose way through the function's branches it records."""
    words, lanes, m = ints(room), kind.lanes, kind.height
    height = m if output == VALUE else m * kind.numbers
    space = empty((lanes * (kind.numbers + kind.row_numbers + m + height + 2),), np.float64)
    x = address_of(space)
    rows = x + 8 * lanes * kind.numbers
    due = ints(rows + 8 * lanes * kind.row_numbers)
    out = rows + 8 * lanes * (kind.row_numbers + 1)
    faults, found = reals(out + 8 * lanes * m), out + 8 * lanes * (m + 1) * output
    _gather(kind, room, first, count, x, rows)
    for lane in range(count):
        due[lane] = 1
    address, left, lead = kind.tapes, count, 0
    while left:
        is_new = address == 0
        if is_new:
            while not due[lead]:
                lead += 1
            term = words[FIRST] + (first + lead) // words[REPEATS]
            address = _trace_in_python(kind.owner, term, x + 8 * lead)
        holds = address != 0 and _run_tape(kind, address, output, x, rows, out)
        if is_new and not holds:
            for i in range(lanes * (m + 1 + height * output)):
                reals(out)[i] = np.nan
        if is_new:  # rounding may tip a guard at the very point of its trace
            faults[lead] = 0.0
        before = left
        for lane in range(count if holds or is_new else 0):
            is_served = due[lane] != 0 and faults[lane] == 0.0
            due[lane], left = 2 if is_served else min(due[lane], 1), left - is_served
        for i in range(height if left < before else 0):
            source = reals(found + 8 * i * lanes)
            target = reals(words[OUT] + 8 * (i * words[PITCH] + first))
            for lane in range(count):
                target[lane] = source[lane] if due[lane] == 2 else target[lane]
        for lane in range(count):
            due[lane] &= 1
        address = 0 if is_new else at(Tape, address).next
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
