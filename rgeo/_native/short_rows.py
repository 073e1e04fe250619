"""A row of at most eight numbers as one value. Its length is that of a tuple, so it is a constant.

With AVX-512 it moves under a mask. Elsewhere it moves as a vector of just that length, which LLVM
splits into plain loads and stores.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rgeo._native.bridge import WORD
from rgeo._native.simd import LANES, LanesType, emit_load, emit_store

WIDEST = 8


def _kind(width: types.BaseTuple) -> LanesType:
    return LanesType(WIDEST if LANES == WIDEST else max(1 << (len(width) - 1).bit_length(), 2))


def _place(builder: Any, data: Any, start: Any, count: int) -> Any:
    return builder.bitcast(builder.gep(data, [start]), LanesType(count).vector.as_pointer())


def _resized(builder: Any, row: Any, count: int) -> Any:
    """Cut, or padded with zeros."""
    places = [min(i, row.type.count) for i in range(count)]
    return builder.shuffle_vector(row, row.type(None), ir.VectorType(ir.IntType(32), count)(places))


@intrinsic
def zero_row(typing_context: Any, width: Any) -> Any:
    return _kind(width)(width), lambda *_: _kind(width).vector(None)


def _access(is_padded: bool) -> tuple[Any, Any]:
    """A load and a store of rows, which may touch `WIDEST` numbers if they are padded."""

    is_masked = LANES == WIDEST and not is_padded

    def moved(width: types.BaseTuple) -> int:
        return _kind(width).count if is_padded else len(width)

    def load(typing_context: Any, data: Any, start: Any, width: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if is_masked:
                return emit_load(builder, values[0], values[1], WORD(len(width)))
            row = builder.load(_place(builder, values[0], values[1], moved(width)), align=8)
            return _resized(builder, row, _kind(width).count)

        return _kind(width)(data, types.intp, width), emit

    def store(typing_context: Any, data: Any, start: Any, width: Any, row: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            if is_masked:
                emit_store(builder, values[0], values[1], WORD(len(width)), values[3])
            else:
                place = _place(builder, values[0], values[1], moved(width))
                builder.store(_resized(builder, values[3], moved(width)), place, align=8)
            return context.get_dummy_value()

        return types.none(data, types.intp, width, _kind(width)), emit

    return intrinsic(load), intrinsic(store)


load_row, store_row = _access(False)
load_padded, store_padded = _access(True)
