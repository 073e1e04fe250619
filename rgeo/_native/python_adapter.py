"""Generates the code between a solver's flat vectors and a Python function of the usual kind.

It does what `python_calls.server` does, by Python's C API, in a fifth of the time. An answer that
is not a float, or not arrays just like the point's, is handed to Python to convert or refuse.
"""

import ctypes
import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from rgeo._native.adapter import Adapter, Emitter, Entry, Input, Span
from rgeo._native.bridge import WORD, call_c, emit_keep, emit_relay, enter_from_worker
from rgeo._native.layouts import leaves

_OBJECT, _INT, _DOUBLE = cgutils.voidptr_t, ir.IntType(32), ir.DoubleType()
# NumPy's array after its head, by its C API: data, ndim, shape, strides, base, dtype and flags.
_ARRAY = ir.LiteralStructType([_OBJECT, _INT, WORD.as_pointer(), _OBJECT, _OBJECT, _OBJECT, _INT])
_C_ORDERED = 1
_FUNCTION, _ARGS, _SETTLE, _MAKERS = range(4)  # the places in a kit
_MOST_ARRAYS = 8  # the code grows with each, and beyond this gains little on the server


def _is_plain(point: types.Type) -> bool:
    if isinstance(point, types.BaseTuple):
        return not isinstance(point, types.BaseNamedTuple) and all(map(_is_plain, point))
    return True


def _count_arrays(point: types.Type) -> int:
    return sum(map(_count_arrays, point)) if isinstance(point, types.BaseTuple) else 1


def is_usual(entry: Entry, point: types.Type) -> bool:
    reads_points = all(kind == Input(Span.POINT) for _, kind in entry.inputs)
    is_short = _count_arrays(point) <= _MOST_ARRAYS
    return reads_points and not entry.takes_out and is_short and _is_plain(point)


def kit(function: Any, args: tuple[Any, ...], settle: Callable[..., float], form: Any) -> Any:
    """The objects that the code needs, as a C array that keeps them alive."""
    makers = [functools.partial(np.empty, leaf.shape, leaf.dtype) for leaf in leaves(form)]
    things: list[Any] = [function, args, settle, *makers]
    return (ctypes.py_object * len(things))(*things)


class _PythonEmitter(Emitter):
    def __init__(self, point: types.Type, role: int) -> None:
        super().__init__(point, False)
        self.kit = self.builder.load(self.place(self.field("servers"), role, WORD))
        self.references: list[Any] = []
        self.gil = call_c(self.builder, "PyGILState_Ensure", _INT)

    def place(self, address: Any, index: int, kind: Any = _OBJECT) -> Any:
        return self.builder.gep(self.builder.inttoptr(address, kind.as_pointer()), [WORD(index)])

    def from_kit(self, index: int) -> Any:
        return self.builder.load(self.place(self.kit, index))

    def lasting(self, thing: Any) -> Any:
        return WORD(id(thing)).inttoptr(_OBJECT)

    def drop_references(self) -> None:
        for thing in self.references:
            call_c(self.builder, "Py_DecRef", ir.VoidType(), thing)

    def leave_if(self, has_failed: Any) -> None:
        with cgutils.if_unlikely(self.builder, has_failed):
            emit_keep(self.context, self.builder)
            self.drop_references()
            call_c(self.builder, "PyGILState_Release", ir.VoidType(), self.gil)
            emit_relay(self.context, self.builder)

    def owning(self, thing: Any) -> Any:
        """A new reference, or NULL after an exception."""
        self.leave_if(cgutils.is_null(self.builder, thing))
        self.references.append(thing)
        return thing

    def variadic(self, name: str, first: Any, *rest: Any) -> Any:
        prototype = ir.FunctionType(_OBJECT, [first.type], var_arg=True)
        function = cgutils.get_or_insert_function(self.module, prototype, name)
        return self.builder.call(function, [first, *rest])

    def packed(self, things: list[Any]) -> Any:
        return self.owning(self.variadic("PyTuple_Pack", WORD(len(things)), *things))

    def array_field(self, array: Any, index: int) -> Any:
        body = self.builder.gep(array, [WORD(object.__basicsize__)])
        fields = self.builder.bitcast(body, _ARRAY.as_pointer())
        return self.builder.load(cgutils.gep_inbounds(self.builder, fields, 0, index))

    def copy(self, kind: Any, view: Any, array: Any, into_array: bool) -> None:
        native = self.context.make_array(kind)(self.context, self.builder, view)
        ends = (self.array_field(array, 0), native.data)[:: 1 if into_array else -1]
        cgutils.raw_memcpy(self.builder, *ends, native.nitems, native.itemsize)

    def boxed(self, kind: Any, view: Any, places: Any) -> Any:
        if isinstance(kind, types.BaseTuple):
            parts = zip(kind, cgutils.unpack_tuple(self.builder, view), strict=True)
            return self.packed([self.boxed(*part, places) for part in parts])
        maker = self.from_kit(next(places))
        array = self.owning(call_c(self.builder, "PyObject_CallNoArgs", _OBJECT, maker))
        self.copy(kind, view, array, True)
        return array

    def require(self, first: Any, second: Any, otherwise: Any) -> None:
        following = self.builder.append_basic_block()
        self.builder.cbranch(self.builder.icmp_unsigned("==", first, second), following, otherwise)
        self.builder.position_at_end(following)

    def type_of(self, thing: Any) -> Any:
        last_word = object.__basicsize__ // ctypes.sizeof(ctypes.c_void_p) - 1
        return self.builder.load(self.place(self.builder.ptrtoint(thing, WORD), last_word))

    def store(self, answer: Any, kind: Any, view: Any, otherwise: Any) -> None:
        builder, is_tuple = self.builder, isinstance(kind, types.BaseTuple)
        self.require(
            self.type_of(answer), self.lasting(tuple if is_tuple else np.ndarray), otherwise
        )
        if is_tuple:
            self.require(call_c(builder, "PyTuple_Size", WORD, answer), WORD(len(kind)), otherwise)
            for i, part in enumerate(cgutils.unpack_tuple(builder, view)):
                item = call_c(builder, "PyTuple_GetItem", _OBJECT, answer, WORD(i))
                self.store(item, kind[i], part, otherwise)
            return
        self.require(
            self.array_field(answer, 5), self.lasting(np.dtype(kind.dtype.name)), otherwise
        )
        order = builder.and_(self.array_field(answer, 6), _INT(_C_ORDERED))
        self.require(order, _INT(_C_ORDERED), otherwise)
        self.require(self.array_field(answer, 1), _INT(kind.ndim), otherwise)
        shape = self.context.make_array(kind)(self.context, builder, view).shape
        for i, extent in enumerate(cgutils.unpack_tuple(builder, shape)):
            given = builder.load(builder.gep(self.array_field(answer, 2), [WORD(i)]))
            self.require(given, extent, otherwise)
        self.copy(kind, view, answer, False)

    def take(self, answer: Any, usual: type | None, item: Any, total: Any) -> None:
        """Store the answer, and add its number to the total."""
        builder = self.builder
        unusual, done = builder.append_basic_block(), builder.append_basic_block()

        def add(thing: Any) -> None:
            number = call_c(builder, "PyFloat_AsDouble", _DOUBLE, thing)
            builder.store(builder.fadd(builder.load(total), number), total)

        if usual is float:
            kinds = self.type_of(answer), self.lasting(float)
            self.require(call_c(builder, "PyType_IsSubtype", _INT, *kinds), _INT(1), unusual)
            add(answer)
        elif usual is np.ndarray:
            self.store(answer, *self.view(Span.POINT, self.slots[-1], item), unusual)
        builder.branch(done if usual else unusual)
        builder.position_at_end(unusual)
        layout = self.context.insert_const_string(self.module, "Onnn")
        given = self.from_kit(_SETTLE), layout, answer, item, *self.slots[-2:]
        prototype = ir.FunctionType(_OBJECT, [_OBJECT, _OBJECT], var_arg=True)
        call = cgutils.get_or_insert_function(self.module, prototype, "PyObject_CallFunction")
        add(self.owning(builder.call(call, given)))
        call_c(builder, "Py_DecRef", ir.VoidType(), self.references.pop())
        builder.branch(done)
        builder.position_at_end(done)


@functools.cache
def build(slots: tuple[int, ...], usual: type | None, point: types.Type, role: int) -> Adapter:
    """An adapter for any function of the points in these slots. It finds the role's `kit` among the
    bundle's servers."""
    emitter = _PythonEmitter(point, role)
    builder = emitter.builder
    emitter.leave_if(cgutils.is_not_null(builder, call_c(builder, "PyErr_Occurred", _OBJECT)))
    with builder.if_then(cgutils.is_null(builder, call_c(builder, "PyEval_GetFrame", _OBJECT))):
        emitter.owning(
            call_c(builder, "PyObject_CallNoArgs", _OBJECT, emitter.lasting(enter_from_worker))
        )
        call_c(builder, "Py_DecRef", ir.VoidType(), emitter.references.pop())
    total = cgutils.alloca_once_value(builder, _DOUBLE(0.0))
    with cgutils.for_range(builder, emitter.field("count")) as loop:
        views = [emitter.view(Span.POINT, emitter.slots[slot], loop.index) for slot in slots]
        inputs = emitter.packed([emitter.boxed(*view, itertools.count(_MAKERS)) for view in views])
        given = call_c(builder, "PySequence_Concat", _OBJECT, inputs, emitter.from_kit(_ARGS))
        call = emitter.from_kit(_FUNCTION), emitter.owning(given), _OBJECT(None)
        answer = emitter.owning(call_c(builder, "PyObject_Call", _OBJECT, *call))
        emitter.take(answer, usual, loop.index, total)
        emitter.drop_references()
    call_c(builder, "PyGILState_Release", ir.VoidType(), emitter.gil)
    return emitter.finish(builder.load(total))
