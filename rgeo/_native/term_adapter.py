"""Generates the loop that runs a term's function on many sets of variables.

Every shape is a constant in it, so that once the function is inlined its small loops unroll. The
sets are the columns of a table, and so are their residuals. So LLVM can run several at a time, one
in each lane of a register.
"""

import enum
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from rgeo._native.adapter import Adapter, CompileError, Emitter, Entry, compile_entry
from rgeo._native.bridge import WORD
from rgeo._native.layouts import leaves
from rgeo._native.memory import emit_address, emit_array, emit_borrowed
from rgeo._native.simd import LANES
from rgeo._native.threads import emit_nesting_check, is_parallel

# The words that the adapter's first slot points to. For values it runs `REPEATS` times on each of
# `COUNT` terms from `FIRST` on, each time on the next column of the tables `VARIABLES` and `OUT`.
# For a Jacobian it runs once, and those are plain vectors. `SPARE` is room for one column of each.
# `PITCH` is the length of the tables' rows, which an adapter has as a constant.
VARIABLES, FIRST, COUNT, REPEATS, HEIGHT, OUT, SPARE, PITCH = range(8)

_FEW = 128  # numbers, which are worth copying to where LLVM can see that nothing else writes
_DOUBLE = ir.DoubleType()
_VECTOR = types.float64[::1]


def pitch_of(numbers: int) -> int:
    """The length of the tables' rows, for variables of so many numbers."""
    return (2 * numbers // (2 * LANES) + 1) * 2 * LANES


class Gives(enum.Enum):
    """What the function returns. A Jacobian is stored as one matrix for each of the arrays."""

    VALUES = enum.auto()  # the adapter returns their number
    BLOCKS = enum.auto()  # it returns 0, or 1 more than the place of a block of the wrong shape


@dataclass(frozen=True)
class TermCall:
    """Builds an adapter. The jitted `pour(answer, address, room, step)` stores numbers and returns
    how many there were, and `has_rows(block, height)` says whether a block has so many rows."""

    gives: Gives
    form: tuple[Any, ...]  # of the variables
    rows: tuple[tuple[int, ...] | None, ...]  # of each argument, or None if all terms share it
    height: int  # if the user declared it
    pour: Any
    has_rows: Any

    def __call__(self, entry: Entry, point: types.Type, args: types.Type, inline: bool) -> Adapter:
        return _TermEmitter(self, entry, point, inline).build(args)


def _matched(form: Any, kind: types.Type, value: Any, builder: Any) -> Iterator[Any]:
    """The part of an answer that goes with each array of the form."""
    if not isinstance(form, tuple):
        yield kind, value
        return
    if not (isinstance(kind, types.BaseTuple) and len(kind) == len(form)):
        raise CompileError(
            f"jac must return a tuple with a block for each variable, and a tuple of blocks for a "
            f"variable that is a tuple; it has {kind} where a tuple of {len(form)} is due"
        )
    for i, branch in enumerate(form):
        yield from _matched(branch, kind[i], builder.extract_value(value, i), builder)


def _count(kind: types.Type) -> int:
    """Of the numbers in an answer that is made of real ones and tuples alone; or else 0."""
    if isinstance(kind, types.BaseTuple):
        counts = list(map(_count, kind))
        return sum(counts) * all(counts)
    return int(isinstance(kind, types.Float | types.Integer))


def _numbers(kind: types.Type, value: Any, builder: Any) -> Iterator[Any]:
    if not isinstance(kind, types.BaseTuple):
        yield kind, value
        return
    for i, part in enumerate(kind):
        yield from _numbers(part, builder.extract_value(value, i), builder)


def _vectorize_plainly(module: Any, back_edge: Any) -> None:
    """The loop is short, so one register at a time is all that it can fill."""
    hints = [("llvm.loop.interleave.count", ir.IntType(32)(1)), ("llvm.loop.unroll.disable",)]
    loop = ir.MDValue(module, (), str(len(module.metadata)))
    loop.operands = (loop, *map(module.add_metadata, hints))
    back_edge.set_metadata("llvm.loop", loop)


class _TermEmitter(Emitter):
    def __init__(self, call: TermCall, entry: Entry, point: types.Type, inline: bool) -> None:
        super().__init__(point, inline)
        self.plan, self.entry, builder = call, entry, self.builder
        table = builder.inttoptr(self.slots[0], WORD.as_pointer())
        self.words = [builder.load(builder.gep(table, [WORD(i)])) for i in range(SPARE + 1)]
        self.height = WORD(call.height) if call.height else self.words[HEIGHT]
        self.width = sum(leaf.doubles for leaf in leaves(call.form))
        self.pitch, self.flag = pitch_of(self.width), None

    def beyond(self, address: Any, count: Any, doubles: int) -> Any:
        return self.builder.add(address, self.builder.mul(count, WORD(8 * doubles)))

    def arrays(self, place: Any, leading: list[Any]) -> tuple[types.Type, Any]:
        """Views of the variables, or with a leading height those of their Jacobians."""
        context, builder, done = self.context, self.builder, 0

        def view(form: Any, kind: types.Type) -> tuple[types.Type, Any]:
            nonlocal done
            if isinstance(form, tuple):
                kinds, values = zip(*map(view, form, kind))
                kind = types.BaseTuple.from_types(kinds, type(form))
                return kind, context.make_tuple(builder, kind, values)
            kind, shape = kind.copy(ndim=kind.ndim + len(leading)), map(WORD, form.shape)
            start = builder.gep(
                place, [builder.mul(leading[0] if leading else WORD(1), WORD(done))]
            )
            done += form.doubles
            return kind, self.view_of(kind, start, [*leading, *shape])

        return view(self.plan.form, self.point)

    def variables(self, place: Any) -> list[Any]:
        kind, value = self.arrays(place, [])
        return list(zip(kind, cgutils.unpack_tuple(self.builder, value), strict=True))

    def place(self, address: Any, index: Any, kind: Any = _DOUBLE) -> Any:
        index = WORD(index) if isinstance(index, int) else index
        return self.builder.gep(self.builder.inttoptr(address, kind.as_pointer()), [index])

    def local(self, count: int, kind: Any = _DOUBLE) -> Any:
        return cgutils.alloca_once(self.builder, kind, max(count, 1))

    def row(self, argument: Any, shape: tuple[int, ...], term: Any) -> tuple[types.Type, Any]:
        context, builder, (kind, _) = self.context, self.builder, argument
        item, count = context.get_data_type(kind.dtype), math.prod(shape)
        whole = emit_address(context, builder, *argument)
        place = self.place(whole, builder.mul(term, WORD(count)), item)
        if not shape:
            return kind.dtype, context.unpack_value(builder, kind.dtype, place)
        if count <= _FEW:
            place, given = self.local(count, item), place
            for i in range(count):
                builder.store(
                    builder.load(builder.gep(given, [WORD(i)])), builder.gep(place, [WORD(i)])
                )
        kind = kind.copy(ndim=len(shape))
        return kind, self.view_of(kind, place, list(map(WORD, shape)))

    def view_of(self, kind: types.Array, place: Any, shape: list[Any]) -> Any:
        """`emit_array`, but LLVM can still tell where the pointer came from."""
        array = emit_array(self.context, self.builder, kind, WORD(0), shape)
        view = self.context.make_array(kind)(self.context, self.builder, array)
        view.data = self.builder.bitcast(place, view.data.type)
        return view._getvalue()

    def compiled(self, inputs: list[Any], keywords: dict[str, Any]) -> Any:
        compiled = compile_entry(self.entry, inputs, keywords)
        self.is_parallel = is_parallel(compiled)
        if self.is_parallel:
            emit_nesting_check(self.context, self.builder)
        return compiled

    def run(self, inputs: list[Any], keywords: dict[str, Any]) -> tuple[types.Type, Any]:
        compiled = self.compiled(inputs, keywords)
        answer = self.call_compiled(self.entry.function(), compiled, inputs, keywords)
        self.owned.append(answer)
        return answer[0], emit_borrowed(self.builder, *answer)

    def pour(self, answer: Any, address: Any, room: Any, step: int = 1) -> Any:
        numbers = ((types.intp, number) for number in (address, room, WORD(step)))
        return self.call(self.plan.pour, answer, *numbers)[1]

    def leave_if(self, condition: Any, number: Any) -> None:
        with cgutils.if_unlikely(self.builder, condition):
            self.release()
            answer = self.builder.sitofp(number, ir.DoubleType())
            self.context.call_conv.return_value(self.builder, answer)

    def clear(self, address: Any, count: Any) -> None:
        place = self.builder.inttoptr(address, cgutils.voidptr_t)
        cgutils.memset(self.builder, place, self.builder.mul(count, WORD(8)), 0)

    def copy(self, source: Any, step: int, target: Any, stride: int, count: int) -> None:
        builder = self.builder

        def move(i: Any) -> None:
            number = builder.load(builder.gep(source, [builder.mul(i, WORD(step))]))
            builder.store(number, builder.gep(target, [builder.mul(i, WORD(stride))]))

        for i in range(count if count <= _FEW else 0):
            move(WORD(i))
        with cgutils.for_range(builder, WORD(count * (count > _FEW))) as loop:
            move(loop.index)

    def column(self, turn: Any, data: list[Any], hastily: Any = None) -> None:
        """Run on one column. With `hastily`, errors are only counted there."""
        builder, words, height, pitch = self.builder, self.words, self.plan.height, self.pitch
        is_small = hastily is not None and self.width + height <= 2 * _FEW
        given = self.local(self.width) if is_small else self.place(words[SPARE], 0)
        self.copy(self.place(words[VARIABLES], turn), pitch, given, 1, self.width)
        inputs, keywords = self.variables(given) + data, {}
        if self.entry.takes_out:
            filled = self.local(height) if is_small else self.place(words[SPARE], self.width)
            cgutils.memset(builder, filled, WORD(8 * height), 0)
            keywords["out"] = _VECTOR, self.view_of(_VECTOR, filled, [WORD(height)])
        self.flag = hastily
        answer = self.run(inputs, keywords)
        if keywords and answer[0] == types.none:
            self.copy(filled, 1, self.place(words[OUT], turn), pitch, height)
        elif hastily is not None:
            for i, (kind, value) in enumerate(_numbers(*answer, builder)):
                number = self.context.cast(builder, value, kind, types.float64)
                builder.store(number, builder.gep(self.place(words[OUT], turn), [WORD(i * pitch)]))
        else:
            size = self.pour(answer, self.beyond(words[OUT], turn, 1), self.height, pitch)
            self.leave_if(builder.icmp_signed("!=", size, self.height), size)
        self.release()
        self.owned.clear()

    def on_error(self, status: Any) -> None:
        if self.flag is None:
            super().on_error(status)
        else:
            self.builder.store(self.builder.add(self.builder.load(self.flag), WORD(1)), self.flag)

    def columns(self, extra: list[Any], hastily: Any) -> None:
        builder, words = self.builder, self.words
        with cgutils.for_range(builder, words[COUNT]) as outer:
            data = self.data(extra, builder.add(words[FIRST], outer.index))
            with cgutils.for_range(builder, words[REPEATS]) as inner:
                turn = builder.add(builder.mul(outer.index, words[REPEATS]), inner.index)
                self.column(turn, data, hastily)
                last = builder.block
            _vectorize_plainly(self.module, last.terminator)

    def values(self, extra: list[Any]) -> None:
        """A loop with a second way out is never vectorised, and any division may raise. So where
        the number of residuals is sure, a hasty loop goes first, and a careful one if need be."""
        builder, height = self.builder, self.plan.height
        inputs = self.variables(self.place(WORD(0), 0)) + self.data(extra, self.words[FIRST])
        keywords = {"out": (_VECTOR, None)} if self.entry.takes_out else {}
        kind = self.compiled(inputs, keywords).signature.return_type
        count = height if keywords and kind == types.none else _count(kind)
        if not (self.inline and count):
            self.columns(extra, None)
            return
        differs = builder.icmp_signed("!=", self.height, WORD(count))
        failures = cgutils.alloca_once_value(builder, builder.zext(differs, WORD))
        with builder.if_then(builder.not_(differs)):
            self.columns(extra, failures)
        self.inline = False
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, builder.load(failures))):
            self.columns(extra, None)

    def data(self, extra: list[Any], term: Any) -> list[Any]:
        pairs = zip(extra, self.plan.rows, strict=True)
        return [given if row is None else self.row(given, row, term) for given, row in pairs]

    def blocks(self, inputs: list[Any], out: Any) -> None:
        builder, form, height, keywords = self.builder, self.plan.form, self.height, {}
        if self.entry.takes_out:
            self.clear(out, builder.mul(height, WORD(self.width)))
            keywords["out"] = self.arrays(self.place(out, 0), [height])
        kind, value = self.run(inputs, keywords)
        if keywords and kind == types.none:
            return
        is_bare = len(form) == 1 and not (isinstance(kind, types.BaseTuple) and len(kind) == 1)
        answers = _matched(form[0] if is_bare else form, kind, value, builder)
        for place, (leaf, block) in enumerate(zip(leaves(form), answers, strict=True), 1):
            room = builder.mul(height, WORD(leaf.doubles))
            size = self.pour(block, out, room)
            self.leave_if(builder.icmp_signed("!=", size, room), WORD(place))
            if leaf.doubles > 1:
                fits = self.call(self.plan.has_rows, block, (types.intp, height))[1]
                self.leave_if(builder.not_(fits), WORD(place))
            out = self.beyond(out, height, leaf.doubles)

    def build(self, args: types.Type) -> Adapter:
        context, builder, plan, words = self.context, self.builder, self.plan, self.words
        extra = []
        if len(args):
            place = builder.inttoptr(self.field("args"), context.get_value_type(args).as_pointer())
            values = cgutils.unpack_tuple(
                builder, emit_borrowed(builder, args, builder.load(place))
            )
            extra = list(zip(args, values, strict=True))
        with context.push_code_library(self.library):
            if plan.gives is Gives.VALUES:
                self.values(extra)
                return self.finish(builder.sitofp(self.height, _DOUBLE))
            inputs = self.variables(self.place(words[VARIABLES], 0)) + self.data(
                extra, words[FIRST]
            )
            self.blocks(inputs, words[OUT])
            self.release()
        return self.finish(_DOUBLE(0.0))
