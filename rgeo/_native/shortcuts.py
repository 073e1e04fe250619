"""Numba's pipeline, less the work that rgeo's own functions do not need."""

import dis
import inspect
import operator
from typing import Any

from numba import types
from numba.core import compiler, compiler_machinery, ir, typed_passes, untyped_passes
from numba.extending import intrinsic

from rgeo._native.callers import OwnLower
from rgeo._native.calls import Exit
from rgeo._native.wrappers import create_wrapper

_SCALAR = types.Integer | types.Float | types.Boolean
_FOR_NESTED_CODE = (
    untyped_passes.WithLifting,
    untyped_passes.InlineClosureLikes,
    untyped_passes.MakeFunctionToJitFunction,
)
_signatures: dict[Any, Any] = {}


def _picking(beats: Any) -> Any:
    """`min` or `max` of numbers. Numba compiles a function for each set of types and options."""

    def typer(typing_context: Any, *kinds: types.Type) -> Any:
        kinds = tuple(map(types.unliteral, kinds))
        if not all(isinstance(kind, _SCALAR) for kind in kinds):
            return None
        result = typing_context.unify_types(*kinds)

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            is_better = context.get_function(beats, types.boolean(result, result))
            best, *others = (builder.extract_value(values[0], i) for i in range(len(kinds)))
            for other in others:  # as in Python, NaN stays only if it comes first
                best = builder.select(is_better(builder, (other, best)), other, best)
            return best

        return result(types.StarArgTuple([result] * len(kinds))), emit

    return intrinsic(typer)


_IN_PLACE = {min: _picking(operator.lt), max: _picking(operator.gt)}


class _Remembering:
    """A typing context that looks up each operation on numbers once. Numba tries every overload of
    the operator every time, those for strings and lists too."""

    def __init__(self, context: Any) -> None:
        self.context = context

    def __getattr__(self, name: str) -> Any:
        return getattr(self.context, name)

    def resolve_function_type(self, function: Any, args: Any, kws: Any) -> Any:
        is_plain = isinstance(function, types.Function) and not kws
        if not (is_plain and all(isinstance(kind, _SCALAR) for kind in args)):
            return self.context.resolve_function_type(function, args, kws)
        key = function, tuple(args)
        signature = _signatures.get(key) or self.context.resolve_function_type(function, args, kws)
        # Not an overload, which is compiled with the options of its caller.
        if signature is not None and function.get_impl_key(signature) is function.typing_key:
            _signatures[key] = signature
        return signature


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Typing(typed_passes.NopythonTypeInference):
    _name = "rgeo_typing"

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for call in block.find_exprs("call"):
                found = state.func_ir._definitions[call.func.name][0]
                is_extreme = isinstance(found, ir.Global) and found.value is min
                is_extreme |= isinstance(found, ir.Global) and found.value is max
                if is_extreme and len(call.args) > 1:
                    found.value = _IN_PLACE[found.value]
        context, state.typingctx = state.typingctx, _Remembering(state.typingctx)
        try:
            return super().run_pass(state)
        finally:
            state.typingctx = context


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Fusing(typed_passes.NopythonRewrites):
    """Runs only where there is arithmetic on whole arrays to fuse."""

    _name = "rgeo_fusing"

    def run_pass(self, state: Any) -> bool:
        operations = (e for e in state.calltypes if getattr(e, "op", "") in ("binop", "unary"))
        results = (state.calltypes[e].return_type for e in operations)
        return any(isinstance(kind, types.Array) for kind in results) and super().run_pass(state)


class _Lower(OwnLower):
    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        create_wrapper(self, release_gil)

    def pre_lower(self) -> None:
        super().pre_lower()
        if not _has_handlers(self.func_ir.func_id.code):
            self.builder.way_out = Exit()

    def delvar(self, name: str) -> None:
        if name in self.counted:
            super().delvar(name)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        signature, context = self.fndesc.calltypes[expr], self.context
        operands = expr.lhs.name, expr.rhs.name
        function = context.typing_context.resolve_value_type(op)
        is_known = (function, tuple(map(self.typeof, operands))) in _signatures
        if op in (operator.pow, operator.ipow):  # Numba has ways of its own for constant powers
            is_square = type(expr.static_rhs) is int and expr.static_rhs == 2
            if is_square and self.typeof(operands[0]) == resty == types.float64:
                return self.builder.fmul(*[self.loadvar(operands[0])] * 2)
            is_known = False
        if not is_known:
            return super().lower_binop(resty, expr, op)
        values = [
            context.cast(self.builder, self.loadvar(name), self.typeof(name), kind)
            for name, kind in zip(operands, signature.args, strict=True)
        ]
        value = context.get_function(function, signature)(self.builder, values)
        return context.cast(self.builder, value, signature.return_type, resty)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "rgeo_lowering"
    lowering_class = _Lower


_REPLACED = {
    typed_passes.NopythonTypeInference: _Typing,
    typed_passes.NopythonRewrites: _Fusing,
    typed_passes.NativeLowering: _Lowering,
}


def _has_handlers(code: Any) -> bool:
    return bool(code.co_exceptiontable)


def _is_flat(code: Any) -> bool:
    """Whether it has no `with`, no inner function and no list."""
    has_list = dis.opmap["BUILD_LIST"] in code.co_code[::2]
    return not (has_list or _has_handlers(code) or any(map(inspect.iscode, code.co_consts)))


class Short(compiler.Compiler):
    def define_pipelines(self) -> list[Any]:
        (manager,) = super().define_pipelines()
        idle = _FOR_NESTED_CODE if _is_flat(self.state.func_id.code) else ()
        manager.passes = [(_REPLACED.get(p, p), s) for p, s in manager.passes if p not in idle]
        manager.finalize()
        return [manager]
