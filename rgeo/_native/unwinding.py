"""Releasing a function's variables when an exception passes. Numba keeps them alive for good.

It is done for rgeo's own functions, and for a user's that holds a value whose type `is_unwound`.
Every exit with an error goes through one block that releases what is still held. Numba zeroes a
variable before its first use and after its last, so that block may release all.
"""

from typing import Any

from llvmlite import ir
from numba.core import callconv, lowering

_RETURNED = callconv.RETCODE_OK, callconv.RETCODE_NONE
_numba_pre_lower, _numba_post_lower = lowering.Lower.pre_lower, lowering.Lower.post_lower


class Unwinding(lowering.Lower):
    is_unwound = True


def _is_counted(models: Any, kind: Any) -> bool:
    try:
        return bool(models[kind].contains_nrt_meminfo())
    except KeyError:  # a type that only the compiler sees, and that no variable will hold
        return False


def _pre_lower(lower: Any) -> None:
    _numba_pre_lower(lower)
    models, kinds = lower.context.data_model_manager, lower.fndesc.typemap
    is_wanted = any(getattr(thing, "is_unwound", False) for thing in (lower, *kinds.values()))
    counts = is_wanted and lower.context.enable_nrt and lower.generator_info is None
    lower.counted = {n for n in kinds if counts and _is_counted(models, kinds[n])}
    lower._singly_assigned_vars -= lower.counted  # those would have no slot to be found in


def _post_lower(lower: Any) -> None:
    _numba_post_lower(lower)
    held, builder = sorted(lower.counted & lower.varmap.keys()), lower.builder
    failures = [
        block
        for block in (lower.function.blocks if held else ())
        if isinstance(block.terminator, ir.Ret) and block.terminator.return_value not in _RETURNED
    ]
    if not failures:
        return
    unwind = builder.append_basic_block("unwind")
    builder.position_at_end(unwind)
    code = builder.phi(lower.function.function_type.return_type)
    for name in held:
        lower.decref(lower.typeof(name), lower.loadvar(name))
    builder.ret(code)
    for block in failures:
        code.add_incoming(block.terminator.return_value, block)
        builder.position_at_end(block)
        builder.remove(block.terminator)
        builder.branch(unwind)


lowering.Lower.pre_lower, lowering.Lower.post_lower = _pre_lower, _post_lower
