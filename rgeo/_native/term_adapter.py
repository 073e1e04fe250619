"""Generates the loop that runs a term's function on many sets of variables.

Every shape is a constant in it, so that once the function is inlined its small loops unroll.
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
from rgeo._native.threads import emit_nesting_check, is_parallel

# The words that the adapter's first slot points to. It runs `REPEATS` times on each of `COUNT`
# terms from `FIRST` on, each time on the next set of `VARIABLES`, and writes to `OUT` in turn.
VARIABLES, FIRST, COUNT, REPEATS, HEIGHT, OUT, UNIT = range(7)

_VECTOR = types.float64[::1]


class Gives(enum.Enum):
    """What the function returns. A Jacobian is stored as one matrix for each of the arrays."""

    VALUES = enum.auto()  # the adapter returns their number
    BLOCKS = enum.auto()  # it returns 0, or 1 more than the place of a block of the wrong shape
    GRADIENT = enum.auto()  # that of v @ residual, for v after the variables; `UNIT` is room for v


@dataclass(frozen=True)
class TermCall:
    """Builds an adapter. The jitted `pour(answer, address, room)` stores numbers and returns how
    many there were, and `has_rows(block, height)` says whether a block has so many rows."""

    gives: Gives
    form: tuple[Any, ...]  # of the variables
    rows: tuple[tuple[int, ...] | None, ...]  # of each argument, or None if all terms share it
    is_packed: bool  # whether the variables go in as one tuple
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


class _TermEmitter(Emitter):
    def __init__(self, call: TermCall, entry: Entry, point: types.Type, inline: bool) -> None:
        super().__init__(point, inline)
        self.plan, self.entry, builder = call, entry, self.builder
        table = builder.inttoptr(self.slots[0], WORD.as_pointer())
        self.words = [builder.load(builder.gep(table, [WORD(i)])) for i in range(UNIT + 1)]
        self.height = WORD(call.height) if call.height else self.words[HEIGHT]
        self.width = sum(leaf.doubles for leaf in leaves(call.form))

    def beyond(self, address: Any, count: Any, doubles: Any) -> Any:
        doubles = WORD(doubles) if isinstance(doubles, int) else doubles
        return self.builder.add(address, self.builder.mul(self.builder.mul(count, doubles), WORD(8)))

    def arrays(self, address: Any, leading: list[Any]) -> tuple[types.Type, Any]:
        """Views of the variables, or with a leading height those of their Jacobians."""
        context, builder, done = self.context, self.builder, 0

        def view(form: Any, kind: types.Type) -> tuple[types.Type, Any]:
            nonlocal done
            if isinstance(form, tuple):
                kinds, values = zip(*map(view, form, kind))
                kind = types.BaseTuple.from_types(kinds, type(form))
                return kind, context.make_tuple(builder, kind, values)
            kind, shape = kind.copy(ndim=kind.ndim + len(leading)), map(WORD, form.shape)
            start = self.beyond(address, leading[0] if leading else WORD(1), done)
            done += form.doubles
            return kind, emit_array(context, builder, kind, start, [*leading, *shape])

        return view(self.plan.form, self.point)

    def row(self, argument: Any, shape: tuple[int, ...], term: Any) -> tuple[types.Type, Any]:
        context, builder, (kind, _) = self.context, self.builder, argument
        item = context.get_data_type(kind.dtype)
        size = WORD(context.get_abi_sizeof(item) * math.prod(shape))
        address = builder.add(emit_address(context, builder, *argument), builder.mul(term, size))
        if not shape:
            place = builder.inttoptr(address, item.as_pointer())
            return kind.dtype, context.unpack_value(builder, kind.dtype, place)
        kind = kind.copy(ndim=len(shape))
        return kind, emit_array(context, builder, kind, address, list(map(WORD, shape)))

    def run(self, inputs: list[Any], keywords: dict[str, Any]) -> tuple[types.Type, Any]:
        kinds = [kind for kind, _ in inputs], {name: pair[0] for name, pair in keywords.items()}
        compiled = compile_entry(self.entry, *kinds)
        self.is_parallel = is_parallel(compiled)
        if self.is_parallel:
            emit_nesting_check(self.context, self.builder)
        answer = self.call_compiled(self.entry.function(), compiled, inputs, keywords)
        self.owned.append(answer)
        return answer[0], emit_borrowed(self.builder, *answer)

    def pour(self, answer: Any, address: Any, room: Any) -> Any:
        return self.call(self.plan.pour, answer, (types.intp, address), (types.intp, room))[1]

    def leave_if(self, condition: Any, number: Any) -> None:
        with cgutils.if_unlikely(self.builder, condition):
            self.release()
            answer = self.builder.sitofp(number, ir.DoubleType())
            self.context.call_conv.return_value(self.builder, answer)

    def clear(self, address: Any, count: Any) -> None:
        place = self.builder.inttoptr(address, cgutils.voidptr_t)
        cgutils.memset(self.builder, place, self.builder.mul(count, WORD(8)), 0)

    def values(self, inputs: list[Any], out: Any) -> None:
        keywords = {}
        if self.entry.takes_out:
            self.clear(out, self.height)
            view = emit_array(self.context, self.builder, _VECTOR, out, [self.height])
            keywords["out"] = _VECTOR, view
        answer = self.run(inputs, keywords)
        if not (keywords and answer[0] == types.none):
            size = self.pour(answer, out, self.height)
            self.leave_if(self.builder.icmp_signed("!=", size, self.height), size)

    def blocks(self, inputs: list[Any], out: Any) -> None:
        builder, form, height, keywords = self.builder, self.plan.form, self.height, {}
        if self.entry.takes_out:
            self.clear(out, builder.mul(height, WORD(self.width)))
            keywords["out"] = self.arrays(out, [height])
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

    def gradients(self, inputs: list[Any], out: Any) -> None:
        builder, form, height, unit = self.builder, self.plan.form, self.height, self.words[UNIT]
        v = _VECTOR, emit_array(self.context, builder, _VECTOR, unit, [height])
        with cgutils.for_range(builder, height) as row:
            self.clear(unit, height)
            place = self.beyond(unit, row.index, 1)
            builder.store(ir.DoubleType()(1.0), builder.inttoptr(place, ir.DoubleType().as_pointer()))
            answers = _matched(form, *self.run([inputs[0], v, *inputs[1:]], {}), builder)
            for leaf, part in zip(leaves(form), answers, strict=True):
                self.pour(part, self.beyond(out, row.index, leaf.doubles), WORD(leaf.doubles))
                out = self.beyond(out, height, leaf.doubles)
            self.release()
            self.owned.clear()

    def build(self, args: types.Type) -> Adapter:
        context, builder, plan, words = self.context, self.builder, self.plan, self.words
        extra = []
        if len(args):
            place = builder.inttoptr(self.field("args"), context.get_value_type(args).as_pointer())
            values = cgutils.unpack_tuple(builder, emit_borrowed(builder, args, builder.load(place)))
            extra = list(zip(args, values, strict=True))[slice(*self.entry.share)]
        emit = {Gives.VALUES: self.values, Gives.BLOCKS: self.blocks, Gives.GRADIENT: self.gradients}
        gives_values = plan.gives is Gives.VALUES
        step = builder.mul(self.height, WORD(1 if gives_values else self.width))
        terms = cgutils.for_range(builder, words[COUNT])
        with context.push_code_library(self.library), terms as outer:
            term = builder.add(words[FIRST], outer.index)
            pairs = zip(extra, plan.rows, strict=True)
            data = [given if row is None else self.row(given, row, term) for given, row in pairs]
            with cgutils.for_range(builder, words[REPEATS]) as inner:
                turn = builder.add(builder.mul(outer.index, words[REPEATS]), inner.index)
                kind, value = self.arrays(self.beyond(words[VARIABLES], turn, self.width), [])
                apart = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
                variables = [(kind, value)] if plan.is_packed else list(apart)
                emit[plan.gives](variables + data, self.beyond(words[OUT], turn, step))
                self.release()
        return self.finish(builder.sitofp(self.height if gives_values else WORD(0), ir.DoubleType()))
