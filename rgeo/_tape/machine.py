"""The machine that runs a program: a list of calls of kernels on strided memory.

A step is the words: its kernel's address, its own length, four operands, a count of outer loops,
five words for each of those (its turns, and each operand's stride in bytes), and whatever else the
kernel needs. An operand is a base's number, with an offset in bytes above `BASE_BITS`.
"""

from typing import Any

from rgeo._native.jit import helper, linked
from rgeo._native.loops import call_kernel
from rgeo._native.memory import Struct, size_of
from rgeo._numerics.counting import ints

BASE_BITS = 20
# The bases. A tape's data follow them.
WORK, POINT, DIRECTION, OUT, ROWS, NUMBERS, DATA = range(7)
_HEAD = 7  # words


class Program(metaclass=Struct):
    """Each output has two lists of steps: one to run once at a point, after those of the outputs
    before it, and one that fills `OUT` at each call."""

    room: int  # numbers of work space
    height: int  # of the first output
    is_complex: bool  # whether that is
    numbers: int  # address of the constants
    setup: int  # address of the steps that depend on the data alone
    lists: int  # address of the addresses of the outputs' lists


class Tape(metaclass=Struct):
    """A program with its data. The struct is followed by each datum's address, and the step from
    one item of a batch to the next."""

    program: Program
    next: int  # the tape of another way through the function's branches
    count: int


@helper(lean=True, spliced=True)
def _address(word: int, bases: Any) -> int:
    return bases[word & ((1 << BASE_BITS) - 1)] + (word >> BASE_BITS)


@linked(lean=True)
def _repeat(step: int, a: int, b: int, c: int, d: int, bases: int) -> int:
    """Call a step's kernel in its outer loops."""
    words = ints(step)
    depth, turns, failed = words[_HEAD - 1], 1, 0
    rest = step + 8 * (_HEAD + 5 * depth)
    last = ints(rest - 40)
    for k in range(depth - 1):
        turns *= words[_HEAD + 5 * k]
    for turn in range(turns):
        p, q, r, s, left = a, b, c, d, turn
        for k in range(depth - 2, -1, -1):
            loop = ints(step + 8 * (_HEAD + 5 * k))
            left, i = divmod(left, loop[0])
            p, q, r, s = p + i * loop[1], q + i * loop[2], r + i * loop[3], s + i * loop[4]
        for _ in range(last[0]):
            failed |= call_kernel(words[0], (p, q, r, s, rest, bases))
            p, q, r, s = p + last[1], q + last[2], r + last[3], s + last[4]
    return failed


@linked(lean=True)
def execute(step: int, bases: int, heeds_guards: bool) -> bool:
    """Run a list of steps. Returns False as soon as a guard fails."""
    words, table = ints(step), ints(bases)
    while words[0]:
        a, b = _address(words[2], table), _address(words[3], table)
        c, d = _address(words[4], table), _address(words[5], table)
        if words[_HEAD - 1]:
            failed = _repeat(step, a, b, c, d, bases)
        else:
            failed = call_kernel(words[0], (a, b, c, d, step + 8 * _HEAD, bases))
        if failed and heeds_guards:
            return False
        step += words[1]
        words = ints(step)
    return True


@helper(lean=True)
def steps_once(program: Program, output: int) -> int:
    return ints(program.lists)[2 * output]


@helper(lean=True)
def steps_each(program: Program, output: int) -> int:
    return ints(program.lists)[2 * output + 1]


@helper(lean=True)
def point_at_data(tape: Tape, address: int, item: int, bases: Any) -> None:
    """Set the bases that the tape at this address decides."""
    data = ints(address + size_of(Tape))
    bases[NUMBERS] = tape.program.numbers
    for k in range(tape.count):
        bases[DATA + k] = data[2 * k] + item * data[2 * k + 1]
