"""How a mini-batch and its gradient pass through handles, in a time that only the batch decides.

The gradient is added up in a flat vector, of which only the items that it touches are ever read or
cleared. A `Ledger` lists those.
"""

from typing import Any

import numpy as np
from numba import types

from rgeo._bundle.ambient_forms import as_ambient, store_ambient
from rgeo._bundle.arena import Arena
from rgeo._bundle.forms import as_numbers
from rgeo._native.adapter import Input, Output, Span
from rgeo._native.jit import generic, helper, linked, public
from rgeo._native.layouts import Factors, Leaf
from rgeo._native.masks import unmasked
from rgeo._native.memory import Struct, at, empty
from rgeo._native.tuples import folding
from rgeo._numerics.annotations import Array, Indices, Vector
from rgeo._numerics.arguments import PartOf, fail, shaped
from rgeo._numerics.counting import ints, reals
from rgeo._numerics.vectors import flat

# A row of `Ledger.arrays`: where the array starts in a flat vector, the size of an item in it, its
# block, and that block's first item, first array and count of arrays.
START, WIDTH, BLOCK, FIRST_ITEM, FIRST_ARRAY, ARRAY_COUNT, ROW = range(7)


class Ledger(metaclass=Struct):
    arena: Arena
    batch: Indices
    arrays: Indices  # a row for each array of a point
    sums: Vector  # the gradient
    touched: Indices  # items, counted through all blocks
    count: int  # of those
    places: Indices  # of each item in `touched`, if it is there; otherwise anything


@helper(lean=True, spliced=True)
def _touch(ledger: Ledger, row: Any, item: int) -> None:
    """List an item of a row's block, with a gradient of zero if it is new."""
    number, touched, places = row[FIRST_ITEM] + item, ints(ledger.touched), ints(ledger.places)
    if 0 <= places[number] < ledger.count and touched[places[number]] == number:
        return
    touched[ledger.count], places[number] = number, ledger.count
    ledger.count += 1
    arrays, sums = ints(ledger.arrays), reals(ledger.sums)
    for a in range(row[FIRST_ARRAY], row[FIRST_ARRAY] + row[ARRAY_COUNT]):
        start, width = arrays[ROW * a + START], arrays[ROW * a + WIDTH]
        for k in range(start + item * width, start + (item + 1) * width):
            sums[k] = 0.0


@helper(lean=True, spliced=True)
def _add_run(ledger: Ledger, row: Any, offset: int, values: Any, first: int, count: int) -> None:
    """Add `count` values from `first` on, at an offset in a row's array."""
    width, sums = row[WIDTH], reals(ledger.sums)
    item = offset // width
    while count > 0:
        part = min(count, (item + 1) * width - offset)
        _touch(ledger, row, item)
        for k in range(part):
            sums[row[START] + offset + k] += values[first + k]
        offset, first, count, item = offset + part, first + part, count - part, item + 1


@linked(lean=True)
def _add_whole(ledger: Ledger, array: int, values: Vector) -> None:
    """In a stack, an item whose gradient is zero is not in the batch."""
    row, given = ints(ledger.arrays[ROW * array :]), reals(values)
    width = row[WIDTH]
    for start in range(0, len(values), width):
        is_in_batch = width == len(values)
        for k in range(start, start + width):
            is_in_batch |= given[k] != 0.0
        if is_in_batch:
            _add_run(ledger, row, start, given, start, width)


@linked(lean=True)
def _add_rows(ledger: Ledger, array: int, rows: Any, values: Vector, n: int, name: Any) -> None:
    row, width = ints(ledger.arrays[ROW * array :]), len(values) // max(len(rows), 1)
    for i in range(len(rows)):
        index = np.intp(rows[i])
        if not 0 <= index < n:
            fail("{} names row {}, but the point has rows 0 to {}", (name, index, n - 1))
        _add_run(ledger, row, index * width, reals(values), i * width, width)


@linked(lean=True)
def _touch_all(ledger: Ledger, array: int, size: int) -> None:
    row = ints(ledger.arrays[ROW * array :])
    for item in range(size // row[WIDTH]):
        _touch(ledger, row, item)


def _is_rows(value: Any) -> bool:
    if not (isinstance(value, types.BaseTuple) and len(value) == 2):
        return False
    return getattr(value[0], "ndim", 0) == 1 and isinstance(value[0].dtype, types.Integer)


@generic
def enter(value: Any, sums: Any, ledger: Any, array: Any, name: Any) -> Any:
    """Add a gradient to `sums`, which is the ledger's vector viewed as a point, or the part of that
    from the given array on. Returns the number of the next array."""

    def factors(value: Any, sums: Factors, ledger: Ledger, array: int, name: Any) -> int:
        _touch_all(ledger, array, sums.u.size)
        store_ambient(value, sums, ledger.arena, name)
        return array + 3

    def whole(value: Array, sums: Array, ledger: Ledger, array: int, name: Any) -> int:
        _add_whole(ledger, array, flat(shaped(value, sums.shape, sums, name)))
        return array + 1

    def by_rows(value: Any, sums: Array, ledger: Ledger, array: int, name: Any) -> int:
        values = shaped(value[1], (len(value[0]),) + sums.shape[1:], sums, PartOf(name, 1))
        _add_rows(ledger, array, value[0], flat(values), len(sums), name)
        return array + 1

    def refuse(value: Any, sums: Any, ledger: Ledger, array: int, name: Any) -> int:
        fail("{} must be a tuple of {} parts, one for each part of a point", (name, len(sums)))
        return array

    if getattr(sums, "instance_class", None) is Factors:
        return factors
    if not isinstance(sums, types.BaseTuple):
        return by_rows if _is_rows(value) else whole
    if not (isinstance(value, types.BaseTuple) and len(value) == len(sums)):
        return refuse
    return lambda value, sums, ledger, array, name: _enter_parts(value, sums, ledger, name, array)


@helper
def _enter_part(value: Any, sums: Any, place: int, ledger: Ledger, name: Any, array: int) -> int:
    return enter(value, sums, ledger, array, PartOf(name, place))


_enter_parts = folding(_enter_part, 2)


@public
def _copy_batch(view: None, address: int) -> Indices:
    batch = at(Ledger, address).batch
    given = empty(batch.shape, batch)
    for i in range(len(batch)):
        given[i] = batch[i]
    return given


@public
def _store(answer: Any, sums: Any, address: int, name: str) -> float:
    enter(answer, sums, at(Ledger, address), 0, name)
    return 0.0


def _as_gradient(value: Any, form: Any, name: Any) -> Any:
    is_pair = isinstance(value, tuple) and len(value) == 2
    if isinstance(form, Leaf) and is_pair and np.ndim(value[0]) == 1:
        rows = np.asarray(unmasked(value[0], name))
        if np.ndim(value[1]) == len(form.shape) and (rows.dtype.kind in "iu" or rows.size == 0):
            return rows.astype(np.intp), as_numbers(value[1], name)
    if type(form) is tuple and isinstance(value, tuple | list) and len(value) == len(form):
        return tuple(_as_gradient(value[i], part, PartOf(name, i)) for i, part in enumerate(form))
    return as_ambient(value, form, name)


def _from_python(answer: Any, form: Any, name: str) -> Any:
    return _as_gradient(answer, form, f"what {name} returned")


BATCH = Input(Span.NONE, _copy_batch)
TO_LEDGER = Output(Span.POINT, _store, _from_python, -1)  # the ledger is in the slot before
