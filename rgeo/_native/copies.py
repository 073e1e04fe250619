"""Arrays to hand to a user's function, which may write to them or keep them."""

from collections.abc import Iterator
from typing import Any

from numba import types
from numba.core import cgutils

from rgeo._native.bridge import WORD
from rgeo._native.scratch import emit_scratch

_BYTES = types.uint8[::1]
_ALIGNMENT = 64  # bytes, as in an arena
_HIDDEN_WORDS = 2  # of a call, before its arguments: the places for a result and for an exception
_UNWRITTEN = frozenset((b"readonly", b"readnone"))
_PLAIN = types.Array, types.Record, types.Number, types.Boolean, types.NoneType, types.UnicodeType


def read_only(kind: types.Type) -> types.Type:
    """The type of an array, or of a tuple of arrays, to which Numba compiles no write."""
    if isinstance(kind, types.BaseTuple):
        parts, cls = list(map(read_only, kind)), getattr(kind, "instance_class", None)
        return types.BaseTuple.from_types(parts, cls)
    return kind.copy(readonly=True)


def _data_places(context: Any, kind: types.Type, first: int) -> Iterator[int | None]:
    """Of each array's data among the words of a call, given where the value's own words start."""
    if isinstance(kind, types.Array):
        yield first + context.data_model_manager[kind].get_field_position("data")
    elif isinstance(kind, types.BaseTuple):
        for part in kind:
            yield from _data_places(context, part, first)
            first += len(context.get_arg_packer([part]).argument_types)
    else:
        yield None


def may_write(context: Any, compiled: Any, position: int) -> bool:
    """False if LLVM has proved that a function leaves the arrays of an argument as they are. It
    mostly can for plain loops and arithmetic, beside which a copy would be noticed."""
    kinds = compiled.signature.args[: position + 1]
    if any(isinstance(kind, types.StarArgTuple | types.StarArgUniTuple) for kind in kinds):
        return True
    module = compiled.library._get_module_for_linking()
    words = list(module.get_function(compiled.fndesc.llvm_func_name).arguments)[_HIDDEN_WORDS:]
    first = len(context.get_arg_packer(kinds[:-1]).argument_types)
    places = _data_places(context, kinds[-1], first)
    return any(p is None or _UNWRITTEN.isdisjoint(words[p].attributes) for p in places)


def _is_plain(kind: types.Type) -> bool:
    is_tuple = isinstance(kind, types.BaseTuple)
    return all(map(_is_plain, kind)) if is_tuple else isinstance(kind, _PLAIN)


def calls_python(compiled: Any) -> bool:
    """As through `objmode`."""
    module = compiled.library._get_module_for_linking()
    return any(function.name == "PyObject_CallFunctionObjArgs" for function in module.functions)


def may_keep(compiled: Any) -> bool:
    """Whether a function has a place for an array to outlast its call, such as a typed list."""
    return calls_python(compiled) or not all(map(_is_plain, compiled.signature.args))


def emit_copies(
    context: Any, builder: Any, views: list[Any], owned: list[Any], is_counted: bool
) -> list[Any]:
    """Pairs of a type and a value like the views, whose arrays are C-ordered, but over one block of
    temporary memory. That is added to `owned`."""
    if not views:
        return []
    size, moves = WORD(0), []

    def measure(kind: types.Type, value: Any) -> None:
        nonlocal size
        if isinstance(kind, types.BaseTuple):
            for i, part in enumerate(kind):
                measure(part, builder.extract_value(value, i))
            return
        array = context.make_array(kind)(context, builder, value)
        moves.append((array, size))
        size = builder.add(size, builder.mul(array.nitems, array.itemsize))
        size = builder.and_(builder.add(size, WORD(_ALIGNMENT - 1)), WORD(-_ALIGNMENT))

    def copy(kind: types.Type) -> Any:
        if isinstance(kind, types.BaseTuple):
            return context.make_tuple(builder, kind, list(map(copy, kind)))
        array, start = moves.pop(0)
        place = builder.bitcast(builder.gep(block.data, [start]), array.data.type)
        cgutils.raw_memcpy(builder, place, array.data, array.nitems, array.itemsize)
        array.data = place
        if is_counted:
            array.meminfo = block.meminfo
        return array._getvalue()

    for view in views:
        measure(*view)
    owned.append((_BYTES, emit_scratch(context, builder, _BYTES, [size], is_counted)))
    block = context.make_array(_BYTES)(context, builder, owned[-1][1])
    return [(kind, copy(kind)) for kind, _ in views]
