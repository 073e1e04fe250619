"""Raw memory: structs by pointer and array views, all free of reference counts."""

import ctypes
import functools
import importlib
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, imputils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    typeof_impl,
)

from rgeo._native.bridge import WORD
from rgeo._native.calls import emit_checked_call, function_at
from rgeo._native.jit import numba_type

_STRUCTS: dict[str, dict[str, types.Type]] = {}


class StructType(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)

    @property
    def declared_in(self) -> str:
        """Tells the cache which module decides the layout."""
        return self.name.rpartition(".")[0]

    @property
    def fields(self) -> dict[str, types.Type]:
        if self.name not in _STRUCTS:  # the type came from another process
            importlib.import_module(self.declared_in)
        return _STRUCTS[self.name]


@register_model(StructType)
class _StructModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: StructType) -> None:
        super().__init__(manager, kind, WORD)


class Struct(type):
    """The metaclass of mutable structs, which compiled code holds by pointer. The annotations are
    the fields. A struct owns nothing: arrays put in it must be kept alive elsewhere."""

    def __init__(cls, name: str, bases: tuple[type, ...], namespace: dict[str, Any]) -> None:
        super().__init__(name, bases, namespace)
        cls.numba_type = StructType(f"{cls.__module__}.{name}")
        _STRUCTS[cls.numba_type.name] = {
            field: numba_type(kind) for field, kind in cls.__annotations__.items()
        }


@functools.cache
def in_ctypes(cls: Any) -> Any:
    """The ctypes twin of a struct. Nested structs appear as addresses, arrays as opaque words."""

    def twin(kind: types.Type) -> Any:
        if isinstance(kind, types.Array):
            return ctypes.c_ssize_t * (5 + 2 * kind.ndim)
        scalars = {types.float64: ctypes.c_double, types.boolean: ctypes.c_bool}
        return scalars.get(kind, ctypes.c_ssize_t)

    fields = [(name, twin(kind)) for name, kind in cls.numba_type.fields.items()]
    return type(cls.__name__, (ctypes.Structure,), {"_fields_": fields})


def _layout(context: Any, kind: StructType) -> Any:
    return ir.LiteralStructType([context.get_data_type(field) for field in kind.fields.values()])


def emit_field(context: Any, builder: Any, kind: StructType, address: Any, name: str) -> Any:
    """A pointer to one field."""
    whole = builder.inttoptr(address, _layout(context, kind).as_pointer())
    return cgutils.gep_inbounds(builder, whole, 0, list(kind.fields).index(name))


@infer_getattr
class _Fields(AttributeTemplate):
    key = StructType

    def generic_resolve(self, kind: StructType, name: str) -> types.Type | None:
        return kind.fields.get(name)


@lower_getattr_generic(StructType)
def _get_field(context: Any, builder: Any, kind: StructType, address: Any, name: str) -> Any:
    field = emit_field(context, builder, kind, address, name)
    if isinstance(kind.fields[name], types.Array):  # which is stored as it is used
        value = builder.load(field)
    else:
        value = context.unpack_value(builder, kind.fields[name], field)
    return emit_borrowed(builder, kind.fields[name], value)


@lower_setattr_generic(StructType)
def _set_field(context: Any, builder: Any, signature: Any, values: Any, name: str) -> None:
    kind, given = signature.args
    value = context.cast(builder, values[1], given, kind.fields[name])
    field = emit_field(context, builder, kind, values[0], name)
    if isinstance(kind.fields[name], types.Array):
        builder.store(value, field)
    else:
        context.pack_value(builder, kind.fields[name], value, field)


def emit_borrowed(builder: Any, kind: types.Type, value: Any) -> Any:
    """The value, with its arrays cut loose from their owners, so that no count of references to
    them is kept. That saves atomic operations, on which threads would also wait for each other."""
    if isinstance(kind, types.BaseTuple):
        for i, item in enumerate(kind):
            part = emit_borrowed(builder, item, builder.extract_value(value, i))
            value = builder.insert_value(value, part, i)
    elif isinstance(kind, types.Optional):
        part = emit_borrowed(builder, kind.type, builder.extract_value(value, 0))
        value = builder.insert_value(value, part, 0)
    elif isinstance(kind, types.Array):
        for position in (0, 1):  # meminfo and parent
            value = builder.insert_value(value, value.type.elements[position](None), position)
    return value


@intrinsic
def borrowed(typing_context: Any, value: Any) -> Any:
    """`emit_borrowed` for compiled code. Something else must keep the arrays alive meanwhile."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lent = emit_borrowed(builder, value, values[0])
        return imputils.impl_ret_borrowed(context, builder, value, lent)

    return value(value), emit


@intrinsic
def owner_of(typing_context: Any, value: Any) -> Any:
    """The address of an array's count of references, without adding to it. Else 0."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind, array = value, values[0]
        if isinstance(kind, types.Optional):
            kind, array = kind.type, builder.extract_value(array, 0)
        is_array = isinstance(kind, types.Array)
        return builder.ptrtoint(builder.extract_value(array, 0), WORD) if is_array else WORD(0)

    return types.intp(value), emit


@intrinsic
def owned_by(typing_context: Any, value: Any, owner: Any) -> Any:
    """An array that was borrowed from `owner`, fit to be returned. Anything else stays as it is."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = values[0]
        if isinstance(value, types.Array):
            held = builder.extract_value(result, 0)
            given = builder.inttoptr(values[1], held.type)
            result = builder.insert_value(
                result, builder.select(cgutils.is_null(builder, held), given, held), 0
            )
        return imputils.impl_ret_borrowed(context, builder, value, result)

    return value(value, types.intp), emit


@intrinsic
def present(typing_context: Any, value: Any) -> Any:
    """An optional value that is known not to be None."""
    kind = value.type if isinstance(value, types.Optional) else value
    return kind(kind), lambda c, builder, _, v: imputils.impl_ret_borrowed(c, builder, kind, v[0])


@typeof_impl.register(Struct)
def _typeof_struct_class(cls: Any, context: Any) -> types.Type:
    return types.TypeRef(cls.numba_type)


@intrinsic
def at(typing_context: Any, cls: Any, address: Any) -> Any:
    """The struct of the given type at an address."""
    return cls.instance_type(cls, types.intp), lambda context, builder, _, values: values[1]


@intrinsic
def enum_member(typing_context: Any, enum: Any, value: Any) -> Any:
    """The member of an IntEnum that has this value."""
    return enum.member_type(enum, types.int64), lambda context, builder, _, values: values[1]


def _emit_size(context: Any, kind: StructType) -> Any:
    return WORD(context.get_abi_sizeof(_layout(context, kind)))


@intrinsic
def size_of(typing_context: Any, cls: Any) -> Any:
    return types.intp(cls), lambda context, *_: _emit_size(context, cls.instance_type)


def struct_allocator(claim: Any) -> Any:
    """`new(arena, cls)`: a struct at the address that the linked `claim(arena, size)` gives. As a
    helper it would be compiled for each class, and a first solve makes over twenty."""

    def new(typing_context: Any, arena: Any, cls: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = types.intp(arena, types.intp)
            callee = function_at(context, builder, claim.emit_address(context, builder, kind), kind)
            given = values[0], _emit_size(context, cls.instance_type)
            return emit_checked_call(context, builder, callee, kind, given)

        return cls.instance_type(arena, cls), emit

    return intrinsic(new)


@intrinsic
def swap(typing_context: Any, first: StructType, second: StructType) -> Any:
    """Exchange the contents of two structs."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (builder.inttoptr(v, _layout(context, first).as_pointer()) for v in values)
        was_a, was_b = builder.load(a), builder.load(b)
        builder.store(was_b, a)
        builder.store(was_a, b)
        return context.get_dummy_value()

    return (types.none(first, second), emit) if first == second else None


@intrinsic
def assign(typing_context: Any, target: StructType, source: StructType) -> Any:
    """Give one struct the contents of another."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        a, b = (builder.inttoptr(v, cgutils.voidptr_t) for v in values)
        cgutils.raw_memcpy(builder, a, b, _emit_size(context, target), 1)
        return context.get_dummy_value()

    return (types.none(target, source), emit) if target == source else None


def emit_address(context: Any, builder: Any, kind: types.Type, value: Any) -> Any:
    if isinstance(kind, types.Array):
        place = context.data_model_manager[kind].get_field_position("data")
        return builder.ptrtoint(builder.extract_value(value, place), WORD)
    return value if isinstance(kind, StructType | types.Integer) else WORD(0)


@intrinsic
def address_of(typing_context: Any, thing: Any) -> Any:
    """The address of a struct, or of an array's data."""
    return types.intp(thing), lambda c, builder, _, v: emit_address(c, builder, thing, v[0])


@intrinsic
def pointer(typing_context: Any, address: Any, dtype: Any) -> Any:
    """A typed pointer, to index without bounds or wrap-around."""
    kind = types.CPointer(dtype.dtype)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = emit_address(context, builder, address, values[0])
        return builder.inttoptr(word, context.get_value_type(kind))

    return kind(address, dtype), emit


def emit_array(
    context: Any, builder: Any, kind: types.Array, address: Any, shape: Any, meminfo: Any = None
) -> Any:
    """A C-ordered array over the memory at `address`."""
    item = WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    model, array = context.data_model_manager[kind], context.get_value_type(kind)(None)
    place, stride = model.get_field_position, item
    for axis, extent in reversed(list(enumerate(shape))):
        array = builder.insert_value(array, extent, [place("shape"), axis])
        array = builder.insert_value(array, stride, [place("strides"), axis])
        stride = builder.mul(stride, extent) if axis else stride
    fields = {
        "nitems": functools.reduce(builder.mul, shape) if shape else WORD(1),
        "itemsize": item,
        "data": builder.inttoptr(address, array.type.elements[place("data")]),
    }
    for name, value in (fields | ({"meminfo": meminfo} if meminfo else {})).items():
        array = builder.insert_value(array, value, place(name))
    return array


def array_type(dtype: Any, shape: Any) -> tuple[types.Array, types.Type]:
    return types.Array(dtype.dtype, len(shape), "C"), types.UniTuple(types.intp, len(shape))


@intrinsic
def array_at(typing_context: Any, address: Any, shape: Any, dtype: Any) -> Any:
    """An array that borrows the memory at an address. `dtype` may be any array of that type."""
    kind, extents = array_type(dtype, shape)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit_array(
            context, builder, kind, values[0], cgutils.unpack_tuple(builder, values[1])
        )

    return kind(types.intp, extents, dtype), emit


@intrinsic
def viewed(typing_context: Any, source: Any, shape: Any, dtype: Any) -> Any:
    """The start of a C-ordered array's memory under another shape and type. Nothing is checked."""
    kind, extents = array_type(dtype, shape)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        owner = context.make_array(source)(context, builder, values[0]).meminfo
        address = emit_address(context, builder, source, values[0])
        dimensions = cgutils.unpack_tuple(builder, values[1])
        view = emit_array(context, builder, kind, address, dimensions, owner)
        return imputils.impl_ret_borrowed(context, builder, kind, view)

    return (kind(source, extents, dtype), emit) if source.layout == "C" else None


@intrinsic
def empty(typing_context: Any, shape: Any, dtype: Any) -> Any:
    """np.empty for sizes known to be sane, and quicker to compile."""
    kind, extents = array_type(dtype, shape)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        dimensions = cgutils.unpack_tuple(builder, values[0])
        item = WORD(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
        size = functools.reduce(builder.mul, dimensions, item)
        owner = context.nrt.meminfo_alloc_aligned(builder, size, 64)
        address = builder.ptrtoint(context.nrt.meminfo_data(builder, owner), WORD)
        return emit_array(context, builder, kind, address, dimensions, owner)

    return kind(extents, dtype), emit


@intrinsic
def allocate(typing_context: Any, size: Any) -> Any:
    """The address of `size` new bytes, to be given to `free`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.ptrtoint(context.nrt.allocate(builder, values[0]), WORD)

    return types.intp(types.intp), emit


@intrinsic
def free(typing_context: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        context.nrt.free(builder, builder.inttoptr(values[0], cgutils.voidptr_t))
        return context.get_dummy_value()

    return types.none(types.intp), emit


@intrinsic
def characters(typing_context: Any, text: Any) -> Any:
    """A string's address, length and bytes a character. Numba's string methods compile slowly."""
    triple = types.UniTuple(types.intp, 3)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        string = context.make_helper(builder, types.unicode_type, values[0])
        parts = builder.ptrtoint(string.data, WORD), string.length, builder.sext(string.kind, WORD)
        return context.make_tuple(builder, triple, parts)

    return triple(types.unicode_type), emit


@intrinsic
def keep(typing_context: Any, array: Any) -> Any:
    """Numba frees an array after its last use, which a use of a pointer to it is not. This is."""
    return types.none(array), lambda context, *_: context.get_dummy_value()
