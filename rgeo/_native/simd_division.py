"""Division for the registers of `simd`."""

from typing import Any

from numba.extending import intrinsic


@intrinsic
def reciprocal(typing_context: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = values[0].type
        return builder.fdiv(kind([1.0] * kind.count), values[0])

    return lanes(lanes), emit
