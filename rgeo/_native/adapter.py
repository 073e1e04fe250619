"""Generates the code between a solver's flat vectors and one jitted function.

It is written as LLVM IR because that takes milliseconds, where Numba's pipeline would add a good
part of a second to every process, for every function of every problem.
"""

import contextlib
import enum
import inspect
import itertools
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils, errors, imputils, typing
from numba.core.registry import cpu_target

from rgeo._native.bridge import WORD, emit_adopt, emit_python_call, emit_relay, exception_address
from rgeo._native.calls import emit_call
from rgeo._native.copies import calls_python, emit_copies, may_keep, may_write, read_only
from rgeo._native.jit import compile_for, entry_address, is_own, owns_its_name
from rgeo._native.layouts import emit_view
from rgeo._native.libraries import ForAdapter, Sealed, Trusted
from rgeo._native.memory import Struct, emit_array, emit_borrowed, emit_field
from rgeo._native.mistakes import require_parameters
from rgeo._native.threads import emit_nesting_check, is_parallel

# An adapter takes a bundle, four inputs and an output, all as addresses.
SIGNATURE = types.float64(*[types.intp] * 6)

_serial = itertools.count()


class CompileError(TypeError):
    """A user's function did not compile."""


class Bundle(metaclass=Struct):
    owner: int  # id of the public Python object, if there is one
    servers: int  # address of a word for each role: the id of a server, or the address of a kit
    codes: int
    layout: int
    args: int
    data_size: int  # the real or complex numbers in the arguments: see `handles.data_size`
    count: int  # items that each call loops over
    dim: int  # of one item
    coordinates: int  # where the first item's tangent coordinates start
    space: int  # a problem's manifold
    is_derivable: int  # whether its owner is to be asked for a derivation at each call from Python
    derivation: int  # address of what compiled code knows of that
    item: int  # its place in a batch
    evaluator: int  # address of the state of its tapes in one run
    terms: int  # a problem's, if its residual is given so
    sparsity: int  # the pattern of its Jacobian, if that is all it knows
    seed: int  # of its runs' random numbers, if it is an item of a batch that uses chance
    settings: int  # address of the options that `minimize` was given for a user's solver


class Span(enum.Enum):
    """What an address is viewed as."""

    NONE = enum.auto()
    POINT = enum.auto()
    COORDINATES = enum.auto()


class Input(NamedTuple):
    """The function gets the view, or else the jitted `convert(view, address)`, where the address
    is that in the slot `shift` places on."""

    span: Span
    convert: Any = None
    shift: int = 0


class Output(NamedTuple):
    """The jitted `convert(answer, view, address, name)` stores an answer and returns a number.
    `from_python(answer, form, name)` first makes a Python function's answer fit for it. The
    address is that in the slot `shift` places from the last. `shortcut(answer, view, address)`
    does the work of both for the usual kind of answer, and returns None for any other."""

    span: Span
    convert: Any
    from_python: Callable[[Any, Any, str], Any]
    shift: int = 0
    shortcut: Callable[[Any, Any, int], float | None] = lambda answer, view, address: None
    usual: type | None = None  # float, or np.ndarray for a point: what needs no converting at all


class Entry(NamedTuple):
    name: str
    function: Any  # a weak reference, or None for a Python callable
    inputs: tuple[tuple[int, Input], ...]  # which slots it reads, and how
    output: Output
    takes_args: bool
    takes_out: bool
    trusted: bool = False  # whether rgeo itself matched the function to the layout
    share: tuple[int | None, int | None] = (None, None)  # its slice of the bundle's arguments
    build: Any = None  # what makes its adapter, if `build` does not
    reads_little: bool = False  # of a point, so that copying all of it would outweigh the call

    @property
    def returned(self) -> str:
        return f"what {self.name} returned"


def _view_type(span: Span, point: types.Type) -> types.Type:
    return {Span.POINT: point, Span.COORDINATES: types.float64[::1], Span.NONE: types.none}[span]


class Adapter(NamedTuple):
    address: int
    is_parallel: bool  # whether its function starts Numba's threads
    library: Any


def _is_rgeos_fault(error: Exception) -> bool:
    """Whether rgeo's own code raised it, and not as a verdict on the types that it was given."""
    if isinstance(error, errors.TypingError):
        return False
    modules = (
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)
    )
    callers = (__name__, compile_for.__module__)
    inner = itertools.dropwhile(lambda module: module in callers, modules)
    return any(str(module).startswith("rgeo.") for module in inner)


def compile_entry(entry: Entry, inputs: list[Any], keywords: dict[str, Any]) -> Any:
    """For arguments that are pairs of a type and a value."""
    kinds = [kind for kind, _ in inputs]
    try:
        return compile_for(entry.function(), kinds, {n: pair[0] for n, pair in keywords.items()})
    except Exception as error:  # the compiler raises all sorts
        if entry.trusted or _is_rgeos_fault(error):
            raise
        count = len(entry.inputs)
        parts = count > 0 and isinstance(kinds[0], types.BaseTuple)
        cause = error
        try:
            require_parameters(entry.name, entry.function(), count, len(kinds) - count, parts)
        except TypeError as mismatch:
            cause = mismatch
        given = ", ".join(map(str, kinds))
        message = f"{entry.name} failed to compile for arguments ({given}): {cause}"
        raise CompileError(message) from error


class Emitter:
    def __init__(self, point: types.Type, inline: bool) -> None:
        self.context = context = cpu_target.target_context.subtarget(enable_nrt=True)
        self.point, self.inline, self.is_parallel = point, inline, False
        self.owned: list[tuple[types.Type, Any]] = []
        self.name = f"rgeo_adapter_{next(_serial)}"
        self.library = (Sealed if inline else ForAdapter)(context.codegen(), self.name)
        self.module = self.library.create_ir_module(self.name)
        prototype = context.call_conv.get_function_type(SIGNATURE.return_type, SIGNATURE.args)
        function = ir.Function(self.module, prototype, self.name)
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.bundle, *self.slots = context.call_conv.get_arguments(function)

    def field(self, name: str) -> Any:
        place = emit_field(self.context, self.builder, Bundle.numba_type, self.bundle, name)
        return self.builder.load(place)

    def view(self, span: Span, address: Any, item: Any) -> tuple[types.Type, Any]:
        context, builder, kind = self.context, self.builder, _view_type(span, self.point)
        if span is Span.POINT:
            return kind, emit_view(context, builder, kind, self.field("layout"), address, item)
        if span is Span.NONE:
            return kind, context.get_dummy_value()
        start = builder.add(self.field("coordinates"), builder.mul(item, self.field("dim")))
        address = builder.add(address, builder.mul(start, WORD(8)))
        return kind, emit_array(context, builder, kind, address, [self.field("dim")])

    def call(self, function: Any, *arguments: Any) -> tuple[types.Type, Any]:
        """Call one of rgeo's functions on pairs of a type and a value, and return such a pair."""
        compiled = compile_for(function, [kind for kind, _ in arguments])
        return self.call_compiled(function, compiled, arguments, {})

    def call_compiled(self, function: Any, compiled: Any, arguments: Any, keywords: Any) -> Any:
        context, builder, signature = self.context, self.builder, compiled.signature

        def cast(index: int, _: Any, given: Any) -> Any:
            return context.cast(builder, given[1], given[0], signature.args[index])

        def default(index: int, _: Any, value: Any) -> Any:
            return context.get_constant_generic(builder, signature.args[index], value)

        def starred(index: int, _: Any, given: Any) -> Any:
            return context.make_tuple(builder, signature.args[index], [v for _, v in given])

        parameters = inspect.signature(function.py_func)
        values = typing.fold_arguments(parameters, arguments, keywords, cast, default, starred)
        if self.inline or not owns_its_name(compiled):
            self.library.add_linking_library(compiled.library)
            callee = context.declare_function(self.module, compiled.fndesc)
            hints = ("alwaysinline",) if self.inline else ()
            status, value = context.call_conv.call_function(
                builder, callee, signature.return_type, signature.args, values, hints
            )
        else:
            address = WORD(entry_address(compiled))
            status, value = emit_call(context, builder, address, signature, values)
        with cgutils.if_unlikely(builder, status.is_error):
            self.on_error(status)
        value = imputils.fix_returning_optional(context, builder, signature, status, value)
        return signature.return_type, value

    def on_error(self, status: Any) -> None:
        emit_adopt(self.context, self.builder, exception_address(self.builder, status))
        self.release()
        emit_relay(self.context, self.builder)

    def finish(self, number: Any) -> Adapter:
        self.context.call_conv.return_value(self.builder, number)
        self.library.add_ir_module(self.module)
        address = self.library.get_pointer_to_function(self.name)
        return Adapter(address, self.is_parallel, self.library)

    def release(self) -> None:
        for kind, value in self.owned:
            self.context.nrt.decref(self.builder, kind, value)

    def prepared(self, entry: Entry, inputs: list[Any], keywords: Any) -> tuple[Any, list[Any]]:
        """The entry's code, and inputs by which a user's cannot change the solver's vectors."""
        is_users = not is_own(entry.function())
        lent = [i for i, (_, kind) in enumerate(entry.inputs) if is_users and not kind.convert]
        if entry.reads_little:
            frozen = [(read_only(k) if i in lent else k, v) for i, (k, v) in enumerate(inputs)]
            with contextlib.suppress(CompileError):  # as when it writes to one, or stores it
                if not calls_python(compiled := compile_entry(entry, frozen, keywords)):
                    return compiled, frozen
        compiled = compile_entry(entry, inputs, keywords)
        lent = [i for i in lent if may_write(self.context, compiled, i)]
        views, is_counted = [inputs[i] for i in lent], bool(lent) and may_keep(compiled)
        copies = emit_copies(self.context, self.builder, views, self.owned, is_counted)
        return compiled, [copies.pop(0) if i in lent else given for i, given in enumerate(inputs)]

    def apply(self, entry: Entry, extra: list[Any], item: Any) -> Any:
        context, builder, function = self.context, self.builder, entry.function()
        inputs = []
        for slot, kind in entry.inputs:
            given = self.view(kind.span, self.slots[slot], item)
            if kind.convert:
                given = self.call(kind.convert, given, (types.intp, self.slots[slot + kind.shift]))
                self.owned.append(given)
            inputs.append(given)
        inputs += extra
        target = self.view(entry.output.span, self.slots[-1], item)
        keywords = {"out": target} if entry.takes_out else {}
        trusted = entry.takes_out and entry.trusted
        if trusted and function.py_func.__defaults__:  # a public kernel, which has checks
            wrapper = types.BaseTuple.from_types([target[0]], Trusted)
            keywords["out"] = wrapper, context.make_tuple(builder, wrapper, [target[1]])
        compiled, inputs = self.prepared(entry, inputs, keywords)
        self.is_parallel = is_parallel(compiled)
        if self.is_parallel:
            emit_nesting_check(context, builder)
        answer = self.call_compiled(function, compiled, inputs, keywords)
        if trusted:
            return ir.DoubleType()(0.0)
        self.owned.append(answer)
        if self.is_parallel:  # after an exception in prange, Numba returns with it still pending
            emit_python_call(context, builder, int)
        # What was filled in place is still converted, since that may refuse it.
        filled = entry.takes_out and answer[0] == types.none
        text = types.unicode_type
        name = text, context.get_constant_generic(builder, text, entry.returned)
        address = types.intp, self.slots[entry.output.shift - 1]
        value = target if filled else (answer[0], emit_borrowed(builder, *answer))
        kind, number = self.call(entry.output.convert, value, target, address, name)
        number = context.cast(builder, number, kind, types.float64)
        self.release()
        return number


def build(entry: Entry, point: types.Type, args: types.Type, inline: bool) -> Adapter:
    """An adapter that runs the entry on each item and sums the numbers."""
    emitter = Emitter(point, inline)
    context, builder = emitter.context, emitter.builder
    extra = []
    if entry.takes_args and len(args):
        place = builder.inttoptr(emitter.field("args"), context.get_value_type(args).as_pointer())
        values = cgutils.unpack_tuple(builder, emit_borrowed(builder, args, builder.load(place)))
        extra = list(zip(args, values, strict=True))[slice(*entry.share)]
    total = cgutils.alloca_once_value(builder, ir.DoubleType()(0.0))
    items = cgutils.for_range(builder, emitter.field("count"))
    with context.push_code_library(emitter.library), items as loop:
        number = emitter.apply(entry, extra, loop.index)
        builder.store(builder.fadd(builder.load(total), number), total)
    return emitter.finish(builder.load(total))
