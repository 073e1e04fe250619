"""Manifolds, problems and runs as values in compiled code.

Each is a counted reference to a struct. Their Numba type says nothing but what a point is.
"""

import functools
from typing import Any, ClassVar

from numba import types
from numba.core import cgutils, errors, imputils
from numba.extending import NativeValue, box, intrinsic, models, register_model, unbox

from rgeo._native import handles
from rgeo._native.adapter import Bundle
from rgeo._native.bridge import WORD
from rgeo._native.layouts import emit_view
from rgeo._native.memory import StructType, emit_address, emit_field
from rgeo._native.records import OWNER


class OwnedType(types.Type):
    """The struct's first field is `owner`, the id of its Python object, and it has a `layout`.
    Where `point` is a kind of number, points stay flat, and it says only if any part is complex."""

    is_owned = True  # see `callers`

    def __init__(self, struct: StructType, point: types.Type) -> None:
        self.struct, self.point = struct, point
        super().__init__(f"{struct.name}[{point}]")

    def with_point(self, point: types.Type) -> "OwnedType":
        return owned_type(self.struct, point)


@register_model(OwnedType)
class _OwnedModel(models.StructModel):
    def __init__(self, manager: Any, kind: OwnedType) -> None:
        super().__init__(manager, kind, [("meminfo", OWNER), ("address", types.intp)])


owned_type = functools.cache(OwnedType)


def emit_owned(context: Any, builder: Any, kind: OwnedType, address: Any, owner: Any = None) -> Any:
    value = context.make_helper(builder, kind)
    value.address = address
    if owner is not None:
        value.meminfo = owner
    return value._getvalue()


def emit_struct(builder: Any, owned: Any) -> Any:
    return builder.extract_value(owned, 1)


class Returned:
    """What Python gets of a struct that compiled code made. Each subclass names its struct."""

    by_struct: ClassVar[dict[StructType, type["Returned"]]] = {}

    def __init_subclass__(cls, struct: Any) -> None:
        Returned.by_struct[struct.numba_type] = cls

    def _adopt(self, kind: OwnedType, owner: Any, address: int) -> None:
        self._numba_type_, self._owner, self._address = kind, owner, address

    def __reduce__(self) -> Any:
        raise TypeError(f"a {type(self).__name__} that was made in compiled code does not pickle")


def _emit_record(api: Any, thing: Any) -> Any:
    number = api.object_getattr_string(thing, "_address")
    data = api.long_as_voidptr(number)
    api.decref(number)
    return data


def emit_taken_over(context: Any, builder: Any, kind: OwnedType, reference: Any) -> Any:
    """The value of a Python object, from the id of a new reference to it."""
    api = context.get_python_api(builder)
    state, thing = api.gil_ensure(), builder.inttoptr(reference, api.pyobj)
    data = _emit_record(api, thing)
    owner = api.nrt_meminfo_new_from_pyobject(data, thing)
    api.decref(thing)
    api.gil_release(state)
    return emit_owned(context, builder, kind, builder.ptrtoint(data, WORD), owner)


@unbox(OwnedType)
def _unbox(kind: OwnedType, thing: Any, c: Any) -> NativeValue:
    """For a problem whose derivatives are automatic, compiled code gets what `_derive` returns."""
    builder, api = c.builder, c.pyapi
    taken = cgutils.alloca_once_value(builder, thing)
    data = cgutils.alloca_once_value(builder, _emit_record(api, thing))
    api.incref(thing)
    if kind.struct == Bundle.numba_type:
        address = builder.ptrtoint(builder.load(data), WORD)
        flag = builder.load(emit_field(c.context, builder, kind.struct, address, "is_derivable"))
        with builder.if_then(cgutils.is_not_null(builder, flag)):
            derivation = api.call_method(thing, "_derive")
            with builder.if_then(cgutils.is_not_null(builder, derivation)):
                api.decref(thing)
                builder.store(derivation, taken)
                builder.store(_emit_record(api, derivation), data)
    owner = api.nrt_meminfo_new_from_pyobject(builder.load(data), builder.load(taken))
    api.decref(builder.load(taken))
    address = builder.ptrtoint(builder.load(data), WORD)
    return NativeValue(emit_owned(c.context, builder, kind, address, owner))


@box(OwnedType)
def _box(kind: OwnedType, value: Any, c: Any) -> Any:
    builder, api = c.builder, c.pyapi
    field = emit_field(c.context, builder, kind.struct, emit_struct(builder, value), "owner")
    thing = cgutils.alloca_once_value(builder, builder.inttoptr(builder.load(field), api.pyobj))
    with builder.if_else(cgutils.is_null(builder, builder.load(thing))) as (wrap, known):
        with wrap:
            maker = api.unserialize(api.serialize_object(functools.partial(_wrap, kind)))
            owner = c.box(OWNER, builder.extract_value(value, 0))
            address = api.long_from_ssize_t(emit_struct(builder, value))
            builder.store(api.call_function_objargs(maker, [owner, address]), thing)
            for used in maker, owner, address:
                api.decref(used)
        with known:
            api.incref(builder.load(thing))
            c.context.nrt.decref(builder, kind, value)
    return builder.load(thing)


def _wrap(kind: OwnedType, owner: Any, address: int) -> Returned:
    returned = Returned.__new__(Returned.by_struct[kind.struct])
    returned._adopt(kind, owner, address)
    return returned


immortal: list[Any] = []


@imputils.lower_constant(OwnedType)
def _constant(context: Any, builder: Any, kind: OwnedType, thing: Any) -> Any:
    if getattr(thing, "_is_derivable", False):
        thing = thing._derive(is_lasting=True)
    immortal.append(thing)
    address = context.add_dynamic_addr(builder, thing._address, info=kind.name)
    return emit_owned(context, builder, kind, builder.ptrtoint(address, WORD))


@intrinsic
def record(typing_context: Any, owned: Any) -> Any:
    """The struct of a manifold or problem. It lasts only as long as they do."""
    if not isinstance(owned, OwnedType):
        raise errors.TypingError(f"expected a Manifold or a Problem, not {owned}")
    return owned.struct(owned), lambda c, builder, _, values: emit_struct(builder, values[0])


def emit_layout(context: Any, builder: Any, kind: OwnedType, owned: Any) -> Any:
    struct = emit_struct(builder, owned)
    return builder.load(emit_field(context, builder, kind.struct, struct, "layout"))


@intrinsic
def flat_size(typing_context: Any, owned: Any) -> Any:
    """The length of a flat point of a manifold or problem."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        layout = emit_layout(context, builder, owned, values[0])
        return builder.load(builder.inttoptr(layout, WORD.as_pointer()))

    return types.intp(owned), emit


@intrinsic
def as_point(typing_context: Any, owned: Any, flat: Any) -> Any:
    """A flat vector viewed as a point of a manifold or problem."""
    if isinstance(owned.point, types.Number):
        return flat(owned, flat), lambda c, b, _, v: imputils.impl_ret_borrowed(c, b, flat, v[1])

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        layout = emit_layout(context, builder, owned, values[0])
        address = emit_address(context, builder, flat, values[1])
        owner = context.make_array(flat)(context, builder, values[1]).meminfo
        view = emit_view(context, builder, owned.point, layout, address, WORD(0), owner)
        return imputils.impl_ret_borrowed(context, builder, owned.point, view)

    return owned.point(owned, flat), emit


@intrinsic
def as_flat(typing_context: Any, owned: Any) -> Any:
    """The same thing with flat points, for a function that is to compile once for all manifolds."""
    kind = owned.with_point(types.float64)
    return kind(owned), lambda c, b, _, v: imputils.impl_ret_borrowed(c, b, kind, v[0])


@intrinsic
def lent(typing_context: Any, owned: Any) -> Any:
    """What `borrowed` is for arrays."""
    return owned(owned), lambda c, b, _, v: emit_owned(c, b, owned, emit_struct(b, v[0]))


@intrinsic
def part_of(typing_context: Any, owned: Any, struct: Any) -> Any:
    """A reference to a struct that lasts as long as `owned` does, and has its points."""
    kind = owned_type(struct, owned.point)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = emit_owned(context, builder, kind, values[1], builder.extract_value(values[0], 0))
        return imputils.impl_ret_borrowed(context, builder, kind, part)

    return kind(owned, struct), emit


@intrinsic
def with_args(typing_context: Any, problem: Any, args: Any, item: Any) -> Any:
    """An item of a batch: a compiled problem with other arguments, which must be of just the types
    that it was made with. It borrows the rest from the original."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        owner, bundle, held = handles.emit_hold(context, builder, args, values[1])
        original = emit_struct(builder, values[0])
        for name in ("codes", "layout", "count", "space", "derivation"):
            field = builder.load(emit_field(context, builder, problem.struct, original, name))
            builder.store(field, emit_field(context, builder, problem.struct, bundle, name))
        builder.store(held, emit_field(context, builder, problem.struct, bundle, "args"))
        builder.store(values[2], emit_field(context, builder, problem.struct, bundle, "item"))
        return emit_owned(context, builder, problem, bundle, owner)

    return problem(problem, args, types.intp), emit
