"""Releasing a function's variables when an exception passes. Numba keeps them alive for good."""

from llvmlite import ir
from numba.core import callconv, lowering

_RETURNED = callconv.RETCODE_OK, callconv.RETCODE_NONE


class Unwinding(lowering.Lower):
    """Sends every exit with an error through one block that releases what is still held. Numba
    zeroes a variable before its first use and after its last, so that block may release all."""

    def pre_lower(self) -> None:
        super().pre_lower()
        models, kinds = self.context.data_model_manager, self.fndesc.typemap
        counts = self.context.enable_nrt
        self.counted = {n for n in kinds if counts and models[kinds[n]].contains_nrt_meminfo()}
        self._singly_assigned_vars -= self.counted  # those would have no slot to be found in

    def post_lower(self) -> None:
        super().post_lower()
        held = sorted(self.counted & self.varmap.keys())
        failures = [
            block
            for block in self.function.blocks
            if isinstance(block.terminator, ir.Ret)
            and block.terminator.return_value not in _RETURNED
        ]
        if not (held and failures):
            return
        unwind = self.builder.append_basic_block("unwind")
        self.builder.position_at_end(unwind)
        code = self.builder.phi(self.function.function_type.return_type)
        for name in held:
            self.decref(self.typeof(name), self.loadvar(name))
        self.builder.ret(code)
        for block in failures:
            code.add_incoming(block.terminator.return_value, block)
            self.builder.position_at_end(block)
            self.builder.remove(block.terminator)
            self.builder.branch(unwind)
