"""Products and sums whose rounding errors are kept, on numbers or on the registers of `simd`."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from rgeo._native.bridge import call_c


@intrinsic
def add_long_product(
    typing_context: Any, high: Any, low: Any, a: Any, a_low: Any, b: Any, b_low: Any
) -> Any:
    """(high + low) + (a + a_low) (b + b_low), as the rounded sum of the high parts and the rest.

    See Ogita, Rump and Oishi, "Accurate sum and dot product" (2005).
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        high, low, a, a_low, b, b_low = values
        count = getattr(a.type, "count", 0)

        def fused(*operands: Any) -> Any:
            name = f"llvm.fma.v{count}f64" if count else "llvm.fma.f64"
            return call_c(builder, name, a.type, *operands)

        product = builder.fmul(a, b)
        rest = fused(a_low, b, fused(a, b_low, fused(a, b, builder.fneg(product))))
        total = builder.fadd(high, product)
        taken = builder.fsub(total, high)
        lost = builder.fsub(high, builder.fsub(total, taken)), builder.fsub(product, taken)
        low = builder.fadd(low, builder.fadd(rest, builder.fadd(*lost)))
        return context.make_tuple(builder, signature.return_type, (total, low))

    return types.UniTuple(high, 2)(*[high] * 6), emit
