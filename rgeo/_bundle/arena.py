"""The memory that one solve works in.

Everything that a solver allocates comes from its arena and is freed with it. So solvers count no
references, and an exception leaks nothing.
"""

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.memory import (
    Struct,
    address_of,
    allocate,
    array_at,
    at,
    free,
    pointer,
    size_of,
    struct_allocator,
)
from rgeo._native.scratch import count_runs
from rgeo._numerics.annotations import Indices, Matrix, Vector

_CHUNK = 8192  # bytes: all that a small solve needs


class Arena(metaclass=Struct):
    chunks: int  # address of the newest, whose first word leads to the one before
    cursor: int
    room: int
    shelves: int  # address of the first matrix that `ambient_forms` keeps
    annex: int  # address of an arena that is freed with this one, or sooner


@helper(lean=True)
def _aligned(address: int) -> int:
    return (address + 63) & -64


@linked
def new_arena() -> Arena:
    chunk = allocate(_CHUNK)
    pointer(chunk, np.intp)[0] = 0
    arena = at(Arena, chunk + 8)
    arena.chunks, arena.cursor, arena.shelves = chunk, _aligned(chunk + 8 + size_of(Arena)), 0
    arena.room, arena.annex = chunk + _CHUNK - arena.cursor, 0
    return arena


@linked
def release(arena: Arena) -> None:
    """Free the arena and all that was claimed from it."""
    address = address_of(arena)
    while address:
        chunk, address = at(Arena, address).chunks, at(Arena, address).annex
        while chunk:
            previous = pointer(chunk, np.intp)[0]
            free(chunk)
            chunk = previous


@linked
def open_arena() -> Arena:
    """One for a whole solve. Until it is closed, this thread's kernels reuse their temporaries."""
    count_runs(1)
    return new_arena()


@linked
def close_arena(arena: Arena) -> None:
    release(arena)
    count_runs(-1)


@linked
def new_annex(arena: Arena) -> Arena:
    """An arena for work that may have to be done again. It replaces the last one, if any."""
    if arena.annex:
        release(at(Arena, arena.annex))
        arena.annex = 0
    annex = new_arena()
    arena.annex = address_of(annex)
    return annex


@linked
def claim(arena: Arena, size: int) -> int:
    """The address of `size` uninitialised bytes that last as long as the arena."""
    size = _aligned(size)
    if size > arena.room:
        total = max(size + 128, _CHUNK)
        chunk = allocate(total) if size < 1 << 60 else 0
        if chunk == 0:
            raise MemoryError("the solver's work arrays do not fit in memory")
        pointer(chunk, np.intp)[0] = arena.chunks
        arena.chunks, start = chunk, _aligned(chunk + 8)
        if chunk + total - start - size < arena.room:  # go on with the roomier of the two
            return start
        arena.cursor, arena.room = start, chunk + total - start
    arena.cursor += size
    arena.room -= size
    return arena.cursor - size


@linked(lean=True)
def _claim_zeros(arena: Arena, size: int) -> int:
    address = claim(arena, size)
    for i in range((size + 7) // 8):
        pointer(address, np.intp)[i] = 0
    return address


new = struct_allocator(_claim_zeros)


@helper
def numbers(arena: Arena, count: int) -> Vector:
    return array_at(claim(arena, 8 * count), (count,), np.float64)


@helper
def indices(arena: Arena, count: int) -> Indices:
    return array_at(claim(arena, 8 * count), (count,), np.intp)


@helper
def matrix(arena: Arena, rows: int, columns: int) -> Matrix:
    size = 8 * rows * columns if float(rows) * columns < 1e17 else 1 << 60
    return array_at(claim(arena, size), (rows, columns), np.float64)
