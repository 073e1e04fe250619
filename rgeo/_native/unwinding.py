"""Releasing a function's variables when an exception passes. Numba keeps them alive for good.

Every exit with an error goes through one block that releases what is still held. Numba zeroes a
variable before its first use and after its last, so that block may release all.
"""

from collections.abc import Iterable
from typing import Any

from llvmlite import ir
from numba.core import callconv

from rgeo._native.records import holds_records

_RETURNED = callconv.RETCODE_OK, callconv.RETCODE_NONE


def _is_counted(models: Any, kind: Any) -> bool:
    try:
        return bool(models[kind].contains_nrt_meminfo())
    except KeyError:  # a type that only the compiler sees, and that no variable will hold
        return False


def prepare(lower: Any, keeps_records: bool) -> None:
    """Note the variables that count references. Arrays of records may be `lasting`: released only
    at the end, so that `records` can find the owner of a record."""
    models, kinds = lower.context.data_model_manager, lower.fndesc.typemap
    counts = lower.context.enable_nrt and lower.generator_info is None
    lower.counted = {n for n in kinds if counts and _is_counted(models, kinds[n])}
    lower._singly_assigned_vars -= lower.counted  # those would have no slot to be found in
    lower.lasting = {n for n in lower.counted if keeps_records and holds_records(kinds[n])}
    lower.builder.record_arrays = lambda: _held(lower, lower.lasting)


def _held(lower: Any, names: Iterable[str]) -> list[tuple[Any, Any]]:
    return [(lower.typeof(n), lower.loadvar(n)) for n in sorted(names) if n in lower.varmap]


def exits(lower: Any, failing: bool) -> list[Any]:
    """The blocks that return from the function, with an exception or without."""
    returning = (b for b in lower.function.blocks if isinstance(b.terminator, ir.Ret))
    return [b for b in returning if (b.terminator.return_value not in _RETURNED) == failing]


def release_at_exits(lower: Any) -> None:
    builder = lower.builder
    for block in exits(lower, failing=False) if lower.lasting else ():
        builder.position_before(block.terminator)
        for kind, value in _held(lower, lower.lasting):
            lower.decref(kind, value)
    failures = exits(lower, failing=True) if lower.counted & lower.varmap.keys() else ()
    if not failures:
        return
    unwind = builder.append_basic_block("unwind")
    builder.position_at_end(unwind)
    code = builder.phi(lower.function.function_type.return_type)
    for kind, value in _held(lower, lower.counted):
        lower.decref(kind, value)
    builder.ret(code)
    for block in failures:
        code.add_incoming(block.terminator.return_value, block)
        builder.position_at_end(block)
        builder.remove(block.terminator)
        builder.branch(unwind)
