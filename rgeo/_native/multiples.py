"""Sums of multiples of rows, by real or complex weights. A complex row is its parts in turn."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from rgeo._native.bridge import call_c
from rgeo._native.simd import LanesType, emit_splat


def _number(weight: types.Type) -> types.Type:
    return types.complex128 if isinstance(weight, types.Complex) else types.float64


def _emit_sum(builder: Any, weight: Any, row: Any, total: Any) -> Any:
    count = row.type.count

    def fused(a: Any, b: Any, c: Any) -> Any:
        return call_c(builder, f"llvm.fmuladd.v{count}f64", row.type, a, b, c)

    if isinstance(weight.type, ir.DoubleType):
        return fused(emit_splat(builder, weight, count), row, total)
    real, imaginary = (emit_splat(builder, builder.extract_value(weight, i), count) for i in (0, 1))
    partners = ir.VectorType(ir.IntType(32), count)([i ^ 1 for i in range(count)])
    signed = builder.fmul(imaginary, row.type([-1.0, 1.0] * (count // 2)))
    return fused(real, row, fused(signed, builder.shuffle_vector(row, row, partners), total))


@intrinsic
def add_scaled(typing_context: Any, weight: Any, lanes: Any, total: Any) -> Any:
    """total + weight lanes."""
    return lanes(_number(weight), lanes, lanes), lambda c, builder, _, v: _emit_sum(builder, *v)


def _adder(count: int) -> Any:
    place = LanesType(count).vector.as_pointer()

    @intrinsic
    def add(typing_context: Any, weight: Any, source: Any, start: Any, target: Any, at: Any) -> Any:
        """Add weight times `count` numbers from `source[start]` on to those at `target[at]`."""

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            given, written = (
                builder.bitcast(builder.gep(values[i], [values[i + 1]]), place) for i in (1, 3)
            )
            row, total = builder.load(given, align=8), builder.load(written, align=8)
            builder.store(_emit_sum(builder, values[0], row, total), written, align=8)
            return context.get_dummy_value()

        return types.none(_number(weight), source, types.intp, target, types.intp), emit

    return add


add_two, add_four, add_eight = _adder(2), _adder(4), _adder(8)
