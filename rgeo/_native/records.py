"""Keeping a record alive. To Numba it is a bare pointer into an array, which may be freed."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.np.arrayobj import get_array_memory_extents

from rgeo._native.bridge import WORD

OWNER = types.MemInfoPointer(types.voidptr)


def holds_records(kind: types.Type) -> bool:
    return isinstance(kind, types.Array) and isinstance(kind.dtype, types.Record)


def _emit_kept_bytes(context: Any, builder: Any, data: Any, size: int) -> tuple[Any, Any]:
    """Where the bytes will last, and a new reference to their owner. That is the function's own
    array of records if one has them, and else a copy."""
    address, is_found, found = builder.ptrtoint(data, WORD), cgutils.false_bit, None
    for kind, value in getattr(builder, "record_arrays", tuple)():
        array = context.make_array(kind)(context, builder, value)
        geometry = (cgutils.unpack_tuple(builder, part) for part in (array.shape, array.strides))
        start, end = get_array_memory_extents(context, builder, kind, array, *geometry, array.data)
        is_inside = builder.icmp_unsigned("<", builder.sub(address, start), builder.sub(end, start))
        found = builder.select(is_inside, array.meminfo, found or array.meminfo)
        is_found = builder.or_(is_found, is_inside)
    place = cgutils.alloca_once_value(builder, data)
    owner = cgutils.alloca_once_value(builder, found or cgutils.voidptr_t(None))
    with builder.if_else(is_found) as (refer, copy):
        with refer:
            context.nrt.incref(builder, OWNER, builder.load(owner))
        with copy:
            builder.store(context.nrt.meminfo_alloc_aligned(builder, WORD(size), 64), owner)
            room = context.nrt.meminfo_data(builder, builder.load(owner))
            cgutils.raw_memcpy(builder, room, data, WORD(size), 1)
            builder.store(builder.bitcast(room, data.type), place)
    return builder.load(place), builder.load(owner)


def emit_kept(context: Any, builder: Any, kind: types.Type, value: Any, owners: list[Any]) -> Any:
    """The value, with each record and each array within one good for as long as `owners` are held.
    New references are added to those."""
    if isinstance(kind, types.BaseTuple):
        parts = zip(kind, cgutils.unpack_tuple(builder, value, len(kind)), strict=True)
        kept = [emit_kept(context, builder, *part, owners) for part in parts]
        return context.make_tuple(builder, kind, kept)
    if isinstance(kind, types.Record):
        value, owner = _emit_kept_bytes(context, builder, value, kind.size)
    elif isinstance(kind, types.NestedArray):
        array = context.make_array(kind)(context, builder, value)
        array.data, owner = _emit_kept_bytes(context, builder, array.data, kind.size)
        value = array._getvalue()
    else:
        return value
    owners.append(owner)
    return value
