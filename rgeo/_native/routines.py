"""Linked functions as values, which a struct can hold. So one compiled caller serves them all."""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from rgeo._native.bridge import WORD, emit_lazy_address
from rgeo._native.calls import emit_checked_call, function_at
from rgeo._native.jit import numba_type
from rgeo._native.memory import StructType


def _as_word(kind: types.Type) -> types.Type:
    """A caller passes the address of a struct that only the callee knows."""
    return types.intp if isinstance(kind, StructType) else kind


class RoutineType(types.Type):
    """That of a function whose parameters, and then result, have these annotations."""

    def __init__(self, *annotations: Any) -> None:
        *kinds, result = map(numba_type, annotations)
        self.signature = result(*map(_as_word, kinds))
        super().__init__(f"routine{self.signature}")


@register_model(RoutineType)
class _RoutineModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: RoutineType) -> None:
        super().__init__(manager, kind, WORD)


@intrinsic
def routine(typing_context: Any, function: Any) -> Any:
    """A linked function as a value. It is compiled here, and not at its first call."""
    linked = function.typing_key
    annotations = linked.dispatcher().py_func.__annotations__.values()
    *kinds, result = map(numba_type, annotations)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return linked.emit_address(context, builder, result(*kinds), emit_lazy_address)

    return RoutineType(*annotations)(function), emit


@intrinsic
def is_set(typing_context: Any, value: RoutineType) -> Any:
    """False for a field that is still zero."""
    return types.boolean(value), lambda c, builder, _, v: cgutils.is_not_null(builder, v[0])


@intrinsic
def call(typing_context: Any, value: RoutineType, *arguments: types.Type) -> Any:
    declared = value.signature

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        callee = function_at(context, builder, values[0], declared)
        given = cgutils.unpack_tuple(builder, values[1], len(arguments))
        return emit_checked_call(context, builder, callee, declared, given)

    fits = tuple(map(_as_word, arguments)) == declared.args
    return (declared.return_type(value, types.StarArgTuple(arguments)), emit) if fits else None
