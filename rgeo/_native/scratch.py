"""Temporary arrays. Small ones are on the stack, and within a solve large ones are used again.

Each thread has a shelf of the blocks that it has allocated, and holds one reference to each. So a
block is free when that is the only reference. The shelf is cleared when the thread's last run ends.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rgeo._native.bridge import WORD
from rgeo._native.jit import helper, linked
from rgeo._native.memory import allocate, array_type, emit_array, free, pointer
from rgeo._native.records import OWNER
from rgeo._native.threads import ThreadWord

STACK_BYTES = 4096  # for each temporary. A score of them may be live, and a thread may have 128 kB
_PLACES = 32  # on a shelf
_LARGEST_KEPT = 1 << 21  # bytes

_runs = ThreadWord("rgeo_open_runs")
_blocks = ThreadWord("rgeo_shelf")  # pairs of a block and its size, and then zeros
_open_runs, _set_open_runs, _shelf, _set_shelf = (
    _runs.read,
    _runs.write,
    _blocks.read,
    _blocks.write,
)


@intrinsic
def _new_block(typing_context: Any, size: Any) -> Any:
    """The address of a block of Numba's, whose first word counts the references to it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(context.nrt.meminfo_alloc_aligned(builder, values[0], 64), WORD)

    return types.intp(types.intp), emit


@intrinsic
def _drop(typing_context: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.nrt.decref(builder, OWNER, builder.inttoptr(values[0], cgutils.voidptr_t))
        return context.get_dummy_value()

    return types.none(types.intp), emit


@linked
def _borrow(size: int) -> int:
    """A block of at least this size, with a reference for the caller."""
    if size > _LARGEST_KEPT or not _open_runs():
        return _new_block(size)
    if not _shelf():
        address = allocate(16 * _PLACES)
        if not address:
            return _new_block(size)
        for i in range(2 * _PLACES):
            pointer(address, np.intp)[i] = 0
        _set_shelf(address)
    shelf = pointer(_shelf(), np.intp)
    for i in range(0, 2 * _PLACES, 2):
        if not shelf[i]:
            shelf[i], shelf[i + 1] = _new_block(size), size
        references = pointer(shelf[i], np.intp)
        if references[0] == 1 and size <= shelf[i + 1] <= 2 * size:
            references[0] = 2
            return shelf[i]
    return _new_block(size)


@linked
def _clear_shelf() -> None:
    for i in range(0, 2 * _PLACES, 2):
        _drop(pointer(_shelf(), np.intp)[i])
    free(_shelf())
    _set_shelf(0)


@helper(lean=True)
def count_runs(change: int) -> None:
    """Tell that this thread has opened a run, with 1, or closed one, with -1."""
    count = _open_runs() + change
    _set_open_runs(count)
    if count == 0 and _shelf():
        _clear_shelf()


def emit_scratch(
    context: Any, builder: Any, kind: types.Array, shape: Any, is_counted: bool = False
) -> Any:
    """If it `is_counted`, it is never on the stack, and so may be kept."""
    item = WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    size = functools.reduce(builder.mul, shape, item)
    # The odd padding keeps several blocks off the same cache sets.
    block = cgutils.alloca_once(builder, ir.IntType(8), size=STACK_BYTES + 448)
    block.align = 64
    data = cgutils.alloca_once_value(builder, block)
    owner = cgutils.alloca_once_value(builder, cgutils.voidptr_t(None))
    most = WORD(-1 if is_counted else STACK_BYTES)
    with builder.if_then(builder.icmp_signed(">", size, most), likely=False):
        borrow = context.typing_context.resolve_value_type(_borrow)
        signature = borrow.get_call_type(context.typing_context, (types.intp,), {})
        address = context.get_function(borrow, signature)(builder, [size])
        meminfo = builder.inttoptr(address, cgutils.voidptr_t)
        builder.store(meminfo, owner)
        builder.store(context.nrt.meminfo_data(builder, meminfo), data)
    address = builder.ptrtoint(builder.load(data), WORD)
    return emit_array(context, builder, kind, address, shape, builder.load(owner))


@intrinsic
def scratch(typing_context: Any, shape: Any, dtype: Any) -> Any:
    """`empty`, on the caller's stack if it fits. Never return it, and never keep it across turns
    of the loop that made it."""
    kind, extents = array_type(dtype, shape)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_scratch(context, builder, kind, cgutils.unpack_tuple(builder, values[0]))

    return kind(extents, dtype), emit


@intrinsic
def square_scratch(typing_context: Any, x: Any) -> Any:
    """`scratch((p, p), x)`, where p is the number of columns of x."""
    kind = types.Array(x.dtype, 2, "C")

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        shape = context.make_array(x)(context, builder, values[0]).shape
        p = builder.extract_value(shape, x.ndim - 1)
        return emit_scratch(context, builder, kind, [p, p])

    return kind(x), emit
