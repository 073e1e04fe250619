"""How rgeo's own functions take their arguments from Python, and hand back their results.

Numba takes a masked array for a plain one, once it has met that type. And it runs Python code to
convert a generator or a result, where a signal's exception then crashes it or is misreported.
"""

import functools
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.core.pythonapi import PythonAPI
from numba.extending import NativeValue

from rgeo._native.bridge import WORD, call_c
from rgeo._native.masks import refuse_masks

_INT = ir.IntType(32)
# The start of a `bitgen_t` in NumPy's C API, by the names that Numba gives its words.
_BIT_GENERATOR = "state", "fnptr_next_uint64", "fnptr_next_uint32", "fnptr_next_double"

binding.add_symbol("rgeo_ndarray", id(np.ndarray))
binding.add_symbol("rgeo_refuse_masks", id(refuse_masks))


class _Conversions(PythonAPI):
    def __init__(self, function: Any, context: Any, builder: Any) -> None:
        super().__init__(context, builder)
        self.function = function

    def may_be_masked(self, kind: types.Type, thing: Any) -> Any:
        builder = self.builder
        if isinstance(kind, types.Optional) and isinstance(kind.type, types.Array):
            is_given = builder.icmp_unsigned("!=", thing, self.borrow_none())
            return builder.and_(is_given, self.may_be_masked(kind.type, thing))
        if isinstance(kind, types.Array):
            plain = self.get_c_object("rgeo_ndarray")
            return builder.icmp_unsigned("!=", self.get_type(thing), plain)
        if isinstance(kind, types.BaseTuple):
            return self.any_may_be_masked(kind, thing)
        return cgutils.true_bit if isinstance(kind, types.List) else cgutils.false_bit

    def any_may_be_masked(self, kinds: Any, things: Any) -> Any:
        parts = (self.may_be_masked(k, self.tuple_getitem(things, i)) for i, k in enumerate(kinds))
        return functools.reduce(self.builder.or_, parts, cgutils.false_bit)

    def unpack_tuple(self, args: Any, *rest: Any) -> Any:
        """The first thing that a wrapper does. It gives 0 after an exception."""
        builder, kinds = self.builder, self.function.argtypes
        outcome = cgutils.alloca_once_value(builder, super().unpack_tuple(args, *rest))
        is_unpacked = cgutils.is_not_null(builder, builder.load(outcome))
        with (
            builder.if_then(is_unpacked),
            cgutils.if_unlikely(builder, self.any_may_be_masked(kinds, args)),
        ):
            listed = self.context.insert_const_string(self.module, " ".join(self.function.args))
            names = self.string_from_string(listed)
            refuse = self.get_c_object("rgeo_refuse_masks")
            answer = self.call_function_objargs(refuse, [args, names])
            builder.store(builder.zext(cgutils.is_not_null(builder, answer), _INT), outcome)
            self.decref(names)
            self.decref(answer)
        return builder.load(outcome)

    def to_native_value(self, typ: types.Type, obj: Any) -> Any:
        if not isinstance(typ, types.NumPyRandomBitGeneratorType):
            return super().to_native_value(typ, obj)
        builder, capsule = self.builder, self.object_getattr_string(obj, "capsule")
        name = self.context.insert_const_string(self.module, "BitGenerator")
        words = call_c(builder, "PyCapsule_GetPointer", WORD.as_pointer(), capsule, name)
        self.decref(capsule)
        native = self.context.make_helper(builder, typ)
        for i, field in enumerate(_BIT_GENERATOR):
            setattr(native, field, builder.load(builder.gep(words, [WORD(i)])))
        native.parent, native.state_address = obj, native.state
        return NativeValue(native._getvalue())

    def unserialize(self, structptr: Any) -> Any:
        """A constant is unpickled once, and kept."""
        if not isinstance(structptr, ir.GlobalVariable):
            return super().unserialize(structptr)
        builder = self.builder
        slot = cgutils.add_global_variable(
            self.module, self.pyobj, self.module.get_unique_name("rgeo_constant")
        )
        slot.linkage, slot.initializer = "internal", self.pyobj(None)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            builder.store(super().unserialize(structptr), slot)
        self.incref(builder.load(slot))
        return builder.load(slot)

    def from_native_return(self, typ: types.Type, val: Any, env_manager: Any) -> Any:
        """The handlers of signals that came during the call run first."""
        builder = self.builder
        has_raised = cgutils.is_not_null(builder, call_c(builder, "PyErr_CheckSignals", _INT))
        with cgutils.if_unlikely(builder, has_raised):
            if self.context.enable_nrt:
                self.context.nrt.decref(builder, typ, val)
            builder.ret(self.get_null_object())
        return super().from_native_return(typ, val, env_manager)


def create_wrapper(lower: Any, release_gil: bool) -> None:
    """Add the wrapper by which Python calls a function that has just been lowered."""
    context = lower.context.subtarget()
    context.get_python_api = functools.partial(_Conversions, lower.fndesc, context)
    context.create_cpython_wrapper(
        lower.library, lower.fndesc, lower.env, lower.call_helper, release_gil=release_gil
    )
