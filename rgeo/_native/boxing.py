"""A quicker way out of compiled code for a named tuple.

Numba looks up a pickled class for the tuple, for each enum and for each record type in it, at every
return. For the smallest solves that is a sixth of the whole call.
"""

from collections.abc import Callable
from typing import Any

from numba import typeof, types
from numba.core import cgutils, imputils
from numba.extending import box, intrinsic, models, register_model, typeof_impl

from rgeo._native.bridge import WORD


class _QuickTuple(types.NamedTuple):
    def __init__(self, items: Any, cls: type, build: Callable[..., Any]) -> None:
        super().__init__(items, cls)
        self.build = build
        self.name: str = f"Quick{cls.__name__}({', '.join(map(str, items))})"


register_model(_QuickTuple)(models.TupleModel)


@box(_QuickTuple)
def _box(kind: _QuickTuple, value: Any, c: Any) -> Any:
    builder, api, objects = c.builder, c.pyapi, []
    for item, part in zip(kind, cgutils.unpack_tuple(builder, value, len(kind))):
        if isinstance(item, types.IntEnumMember):
            objects.append(c.box(item.dtype, part))
        elif isinstance(item, types.Array) and isinstance(item.dtype, types.Record):
            thing = cgutils.alloca_once(builder, api.pyobj)
            count = c.context.make_array(item)(c.context, builder, part).nitems
            with builder.if_else(builder.icmp_signed("==", count, WORD(0))) as (empty, full):
                with empty:
                    c.context.nrt.decref(builder, item, part)
                    builder.store(api.make_none(), thing)
                with full:
                    builder.store(c.box(item, part), thing)
            objects.append(builder.load(thing))
        else:
            objects.append(c.box(item, part))
    build = api.unserialize(api.serialize_object(kind.build))
    result = api.call_function_objargs(build, objects)
    for thing in (build, *objects):
        api.decref(thing)
    return result


def boxed_by(cls: type, build: Callable[..., Any]) -> Any:
    """An intrinsic that marks a value of the named tuple `cls` to reach Python as `build(*items)`,
    with an integer for each enum and None for an empty array of records."""

    @typeof_impl.register(cls)
    def _typeof(value: Any, context: Any) -> types.Type:
        return _QuickTuple([typeof(item) for item in value], cls, build)

    def mark(typing_context: Any, value: Any) -> Any:
        kind = _QuickTuple(value.types, cls, build)
        return kind(value), lambda c, builder, _, v: imputils.impl_ret_borrowed(
            c, builder, kind, v[0]
        )

    return intrinsic(mark)
