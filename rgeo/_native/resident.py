"""Functions that are built once in a process, and that all compiled code calls by name.

They hold the slow paths of calls. A copy in each caller would be a third of all that is compiled.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.registry import cpu_target

MODULE = "rgeo_resident"
_engines: list[Any] = []  # which own the code


def prototype(signature: Any) -> Any:
    """That of a function which Numba compiles for this signature."""
    convention = cpu_target.target_context.call_conv
    return convention.get_function_type(signature.return_type, signature.args)


def declared(builder: Any, name: str, kind: Any) -> Any:
    return cgutils.get_or_insert_function(builder.module, kind, name)


def define(functions: dict[str, tuple[Any, Callable[..., None]]]) -> None:
    """Build each from its prototype and `emit(context, builder, *arguments)`. This runs during an
    import, and so keeps clear of Numba's compiler and its lock."""
    context, module = cpu_target.target_context, ir.Module(MODULE)
    for name, (kind, emit) in functions.items():
        function = cgutils.get_or_insert_function(module, kind, name)
        emit(context, ir.IRBuilder(function.append_basic_block()), *function.args)
    target = binding.Target.from_triple(binding.get_process_triple())
    engine = binding.create_mcjit_compiler(
        binding.parse_assembly(str(module), binding.create_context()),
        target.create_target_machine(opt=0, jit=True),
    )
    engine.finalize_object()
    _engines.append(engine)
    for name in functions:
        binding.add_symbol(name, engine.get_function_address(name))
