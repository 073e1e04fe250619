"""How much of LLVM's work each kind of function gets. The optimiser is most of a compilation."""

from typing import Any, NamedTuple

from llvmlite.binding import Linkage, create_new_module_pass_manager
from numba.core.codegen import JITCodeLibrary

from rgeo._native.cache import build_of, depend
from rgeo._native.shortcuts import Short

_MANGLED = "_ZN"  # what the name of every function that Numba compiles starts with
_COLD = "cfunc."  # the C wrapper, which Numba's first-class calls pass by


class Trusted(NamedTuple):
    """Wraps `out` to tell one of rgeo's kernels that its arguments need no checking. Only compiled
    code may pass it."""

    array: Any


def is_trusted(kind: Any) -> bool:
    return getattr(kind, "instance_class", None) is Trusted


class Sealed(JITCodeLibrary):
    """Keeps its copies of callees to itself. Numba tells closures apart by a counter that starts
    again in each process, so code from the cache may hold another function of the same name."""

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if function.name.startswith(_COLD):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, module: Any) -> None:
        """Only tidies, in one go. Numba builds a whole optimiser for each function, even for one
        that is merely declared."""
        module.data_layout = self._codegen._data_layout
        passes = create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_refprune_pass()
        passes.run(module, self._codegen._pass_builder())

    def _optimize_final_module(self) -> None:
        if any(function.name == "NRT_incref" for function in self._final_module.functions):
            super()._optimize_final_module()  # whose first round is for the counts of references
        else:
            passes, builder = self._codegen._module_pass_manager()
            passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        for function in self.get_defined_functions():
            if function.name.startswith(_MANGLED) and function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.private  # the loader would still list an internal one
        super()._finalize_final_module()


class ForInlining(Sealed):
    """Holds IR for its callers to optimise, and never becomes machine code itself."""

    def _optimize_final_module(self) -> None:
        """Left to the callers."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class ForSplicing(ForInlining):
    """Its callers inline its function, whatever the size."""

    def add_ir_module(self, ir_module: Any) -> None:
        # Before parsing: the llvmlite of Numba 0.65 would put the attribute on the result.
        for function in ir_module.functions:
            is_own = function.name.startswith(_MANGLED) and not function.is_declaration
            if is_own and "noinline" not in function.attributes:  # as in debugging
                function.attributes.add("alwaysinline")
        super().add_ir_module(ir_module)


class ForAdapter(Sealed):
    """Optimising an adapter in full would double the time to build it, and gain nothing."""

    _optimize_functions = JITCodeLibrary._optimize_functions

    def _optimize_final_module(self) -> None:
        """There is nothing to inline."""


class Pipeline(Short):
    """For rgeo's dispatchers. For a `Trusted` argument it makes no wrappers, and compiles the
    function's attribute `unchecked` in its place, if there is one."""

    def compile_extra(self, func: Any) -> Any:
        state = self.state
        state.library = Sealed(state.targetctx.codegen(), func.__qualname__)
        state.library.enable_object_caching()
        depend(state.library, build_of(func.__module__))
        if any(map(is_trusted, state.args)):
            state.flags.no_cpython_wrapper = state.flags.no_cfunc_wrapper = True
            func = getattr(func, "unchecked", func)
        return super().compile_extra(func)
