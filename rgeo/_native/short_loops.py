"""Code for loops of a few turns."""

from typing import Any

from numba import types
from numba.extending import intrinsic

from rgeo._native.jit import helper

# In a function with `short_loops`, other helpers may stay calls.
spliced = helper(lean=True, spliced=True)


@intrinsic
def short_loops(typing_context: Any) -> Any:
    """Keeps LLVM from unrolling and vectorising the calling function's loops. For a few turns the
    preparations take longer than the loop, and unrolled tiles no longer fit the registers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.function.attributes.add("optsize")
        return context.get_dummy_value()

    return types.none(), emit
