"""A counted reference to a struct in raw memory, which a routine frees after its last use."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from rgeo._native.bridge import WORD
from rgeo._native.calls import function_at
from rgeo._native.owned import emit_owned, owned_type


@intrinsic
def finalized(typing_context: Any, struct: Any, finalize: Any, memory: Any, source: Any) -> Any:
    """A reference with the points of the owned `source`, which it keeps alive. `finalize(memory)`
    is called when the last copy goes, on whichever thread that is, and must not raise."""
    kind = owned_type(struct, source.point)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = ir.LiteralStructType([value.type for value in values])
        prototype = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, WORD, cgutils.voidptr_t])
        name = builder.module.get_unique_name("rgeo_finalize")
        destructor = ir.Function(builder.module, prototype, name)
        destructor.linkage = "internal"
        inner = ir.IRBuilder(destructor.append_basic_block())
        held = inner.load(inner.bitcast(destructor.args[0], stored.as_pointer()))
        _, code, address, kept = cgutils.unpack_tuple(inner, held, 4)
        callee = function_at(context, inner, code, finalize.signature)
        places = [inner.alloca(place.pointee) for place in callee.function_type.args[:2]]
        inner.call(callee, [*places, address])  # after those for a result and for an exception
        context.nrt.decref(inner, source, kept)
        inner.ret_void()

        size = WORD(context.get_abi_sizeof(stored))
        owner = context.nrt.meminfo_alloc_dtor(builder, size, destructor)
        data = builder.bitcast(context.nrt.meminfo_data(builder, owner), stored.as_pointer())
        context.nrt.incref(builder, source, values[3])
        builder.store(cgutils.pack_struct(builder, values), data)
        return emit_owned(context, builder, kind, values[0], owner)

    is_fit = finalize.signature == types.none(types.intp)
    return (kind(struct, finalize, memory, source), emit) if is_fit else None
