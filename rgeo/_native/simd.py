"""A vector register as a value, with masked loads and stores for rows that do not fill it."""

from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from rgeo._native.bridge import WORD, call_c


def _features() -> str:
    if config.CPU_FEATURES is not None:
        return config.CPU_FEATURES
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


LANES = 8 if "+avx512f" in _features() else 4
HAS_MASKS = "+avx" in _features()  # elsewhere a masked load is a branch for each lane
# How many values of that many lanes the registers hold. Without AVX each takes two.
REGISTERS = (
    32 if LANES == 8 else 16 if HAS_MASKS or "x86" not in binding.get_process_triple() else 8
)

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_ALIGNMENT = ir.IntType(32)(8)
_SUFFIX = f"v{LANES}f64"


class LanesType(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"rgeo.lanes{count}")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.count)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


_lanes = LanesType(LANES)


def emit_splat(builder: Any, value: Any, count: int = LANES) -> Any:
    vector = ir.VectorType(value.type, count)(ir.Undefined)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(ir.IntType(32), count)(None))


def _masked(builder: Any, data: Any, start: Any, count: Any) -> tuple[Any, Any]:
    place = builder.bitcast(builder.gep(data, [start]), _DOUBLES.as_pointer())
    positions = ir.VectorType(WORD, LANES)(list(range(LANES)))
    return place, builder.icmp_signed("<", positions, emit_splat(builder, count))


def emit_load(builder: Any, data: Any, start: Any, count: Any) -> Any:
    place, mask = _masked(builder, data, start, count)
    name = f"llvm.masked.load.{_SUFFIX}.p0"
    return call_c(builder, name, _DOUBLES, place, _ALIGNMENT, mask, _DOUBLES(None))


def emit_store(builder: Any, data: Any, start: Any, count: Any, lanes: Any) -> None:
    place, mask = _masked(builder, data, start, count)
    call_c(
        builder, f"llvm.masked.store.{_SUFFIX}.p0", ir.VoidType(), lanes, place, _ALIGNMENT, mask
    )


@intrinsic
def zero(typing_context: Any) -> Any:
    return _lanes(), lambda context, builder, signature, values: _DOUBLES(None)


@intrinsic
def splat(typing_context: Any, number: Any) -> Any:
    """The number in every lane."""
    return _lanes(types.float64), lambda context, builder, _, values: emit_splat(builder, values[0])


@intrinsic
def load(typing_context: Any, data: Any, start: Any, count: Any) -> Any:
    """Up to `count` numbers from `data[start]` on, padded with zeros."""
    return _lanes(data, types.intp, types.intp), lambda c, builder, _, v: emit_load(builder, *v)


@intrinsic
def load_start(typing_context: Any, data: Any, start: Any, count: Any, end: Any) -> Any:
    """`load`, but that the lanes beyond `count` may hold anything from before `data[end]`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, start, count, end = values
        if HAS_MASKS:
            return emit_load(builder, data, start, count)
        lanes = cgutils.alloca_once(builder, _DOUBLES)
        is_inside = builder.icmp_signed("<=", start, builder.sub(end, WORD(LANES)))
        with builder.if_else(is_inside, likely=True) as (inside, at_the_end):
            with inside:
                builder.store(emit_load(builder, data, start, WORD(LANES)), lanes)
            with at_the_end:
                builder.store(emit_load(builder, data, start, count), lanes)
        return builder.load(lanes)

    return _lanes(data, *[types.intp] * 3), emit


@intrinsic
def store(typing_context: Any, data: Any, start: Any, count: Any, lanes: Any) -> Any:
    """Write up to `count` lanes to `data[start]` on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        emit_store(builder, *values)
        return context.get_dummy_value()

    return types.none(data, types.intp, types.intp, _lanes), emit


@intrinsic
def fma(typing_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a b + c, where a is a number or lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        factor = values[0] if a == b else emit_splat(builder, values[0], b.count)
        return call_c(builder, f"llvm.fmuladd.v{b.count}f64", b.vector, factor, *values[1:])

    return b(a if a == b else types.float64, b, b), emit


@intrinsic
def total(typing_context: Any, lanes: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), _DOUBLES])
        name = f"llvm.vector.reduce.fadd.{_SUFFIX}"
        reduce = cgutils.get_or_insert_function(builder.module, prototype, name)
        return builder.call(reduce, [ir.DoubleType()(-0.0), values[0]], fastmath=("reassoc",))

    return types.float64(_lanes), emit


@intrinsic
def registers(typing_context: Any) -> Any:
    """A pointer to 96 zeros, which stay in registers if every index is a constant."""
    kind = types.CPointer(types.float64)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        block = cgutils.alloca_once(builder, ir.ArrayType(_DOUBLES, 96 // LANES))
        builder.store(block.type.pointee(None), block)
        return builder.bitcast(block, context.get_value_type(kind))

    return kind(), emit
