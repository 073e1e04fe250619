"""Products with a block Jacobian. No two threads add to one number, so their count is no matter."""

from typing import Any

from rgeo._blocks.pattern import Pattern, fetch_use, is_worth_sharing
from rgeo._native.jit import linked
from rgeo._native.pool import threaded
from rgeo._native.short_loops import short_loops, spliced
from rgeo._native.simd import LANES, fma, load, store, total, zero
from rgeo._numerics.annotations import Vector
from rgeo._numerics.counting import boundary, ints, reals


@linked(lean=True)
def _rows(job: Any, part: int, parts: int) -> None:
    short_loops()
    pattern, jacobian, c, out = job[0]
    first_value, first_row = pattern.first_value, ints(pattern.first_row)
    first_entry, widths = ints(pattern.first_entry), ints(pattern.widths)
    blocks, columns, starts = ints(pattern.blocks), ints(pattern.columns), ints(pattern.starts)
    values, given, target = reals(jacobian), reals(c), reals(out)
    for term in range(boundary(first_value, part, parts), boundary(first_value, part + 1, parts)):
        at = ints(first_value)[term]
        for row in range(first_row[term], first_row[term + 1]):
            sums = zero()
            for entry in range(first_entry[term], first_entry[term + 1]):
                start, place = starts[blocks[entry]], at + columns[entry]
                width = starts[blocks[entry] + 1] - start
                for j in range(0, width, LANES):
                    factor = load(given, start + j, width - j)
                    sums = fma(load(values, place + j, width - j), factor, sums)
            target[row] = total(sums)
            at += widths[term]


@linked(lean=True)
def _columns(job: Any, part: int, parts: int) -> None:
    short_loops()
    pattern, jacobian, v, out, squares = job[0]
    first_row, users, places = (
        ints(pattern.first_row),
        ints(pattern.users),
        ints(pattern.use_values),
    )
    first_use, widths, starts = ints(pattern.first_use), ints(pattern.widths), ints(pattern.starts)
    values, given, work = reals(jacobian), reals(v), pattern.work
    for block in range(boundary(work, part, parts), boundary(work, part + 1, parts)):
        for start in range(starts[block], starts[block + 1], 3 * LANES):
            width, shift = starts[block + 1] - start, start - starts[block]
            sum0 = sum1 = sum2 = square0 = square1 = square2 = zero()
            for use in range(first_use[block], first_use[block + 1]):
                fetch_use(pattern, values, use)
                term, at = users[use], places[use] + shift
                for row in range(first_row[term], first_row[term + 1]):
                    left = load(values, at, width)
                    sum0, square0 = fma(given[row], left, sum0), fma(left, left, square0)
                    if width > LANES:
                        middle = load(values, at + LANES, width - LANES)
                        right = load(values, at + 2 * LANES, width - 2 * LANES)
                        sum1, square1 = fma(given[row], middle, sum1), fma(middle, middle, square1)
                        sum2, square2 = fma(given[row], right, sum2), fma(right, right, square2)
                    at += widths[term]
            _write(out, start, width, sum0, sum1, sum2)
            if len(squares):
                _write(squares, start, width, square0, square1, square2)


@spliced
def _write(out: Vector, start: int, width: int, left: Any, middle: Any, right: Any) -> None:
    store(reals(out), start, width, left)
    if width > LANES:
        store(reals(out), start + LANES, width - LANES, middle)
        store(reals(out), start + 2 * LANES, width - 2 * LANES, right)


_share_rows, _share_columns = threaded(_rows), threaded(_columns)


@spliced
def times(pattern: Pattern, jacobian: Vector, c: Vector, out: Vector) -> None:
    _share_rows(is_worth_sharing(pattern), (pattern, jacobian, c, out))


@spliced
def pull_back(pattern: Pattern, jacobian: Vector, v: Vector, out: Vector, squares: Vector) -> None:
    """out = J'v. Unless `squares` is empty, it gets the columns' squared norms."""
    _share_columns(is_worth_sharing(pattern), (pattern, jacobian, v, out, squares))
