"""Derivatives by rgeo's own tracing, as programs for its machine."""

import bisect
import ctypes
import functools
import itertools
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np

from rgeo._autodiff.programs import remembered
from rgeo._autodiff.through_factors import curved, lifted, lowered
from rgeo._native.collector import collector_paused
from rgeo._native.layouts import has_factors, leaves
from rgeo._native.loops import data_address
from rgeo._tape.differentiation import Tangents, pull_back
from rgeo._tape.graph import ALONG, FIXED, Node, Piece, ancestry, assembled, joined, strided
from rgeo._tape.lanes import fault_count, in_lanes
from rgeo._tape.machine import DIRECTION
from rgeo._tape.matrices import inverse
from rgeo._tape.scheduling import Compiled, compiled, setup_size
from rgeo._tracing.reads import Read, replayed
from rgeo._tracing.recorder import MOST_STEPS, Refusal
from rgeo._tracing.traces import Trace, flat_node, pairs_in

_MOST_KEYED = 3000  # nodes of a graph whose program is kept for equal graphs
_MOST_FUNCTIONS, _MOST_BRANCHES = 64, 4  # whose recordings are kept for later solves
_MOST_KEPT_BYTES = 1 << 22  # of the arrays that such a recording may hold
_MOST_TERM_SETUP = 5000  # numbers, since terms repeat that work at every call
Outputs = Callable[[Trace], Compiled]


def _flat(pairs: Any) -> Node:
    parts = list(map(flat_node, leaves(pairs)))
    return joined(parts, 0) if len(parts) > 1 else parts[0]


def _direction(trace: Trace, name: str, like: Node) -> Node:
    return trace.graph.input(DIRECTION, like.size, ALONG, name)


def _through(formula: Any, form: Any, trace: Trace, *vectors: Node) -> Node:
    """One of the formulas for points that are held as factors."""
    if not has_factors(form):
        return vectors[0]
    return _flat(formula(inverse, *(pairs_in(v, form) for v in (trace.point, *vectors))))


def of_cost(form: Any, has_hessian: bool, trace: Trace) -> Compiled:
    u, one = _direction(trace, "u", trace.point), trace.graph.constant(1.0, (1,))
    tangents = Tangents({trace.point: u}, is_for_hessian=True)
    gradient = pull_back(tangents.of([trace.output]), [one], u)
    outputs = [trace.output, _through(lowered, form, trace, gradient)]
    if has_hessian:
        move = _through(lifted, form, trace, u)
        tangents = tangents if move is u else Tangents({trace.point: move}, is_for_hessian=True)
        product = _through(curved, form, trace, *tangents.of([gradient]), gradient, move)
        outputs.append(_through(lowered, form, trace, product))
    return compiled(outputs, list(trace.graph.guards), False)


def of_residual(form: Any, trace: Trace) -> Compiled:
    u, weights = _direction(trace, "u", trace.point), _direction(trace, "v", trace.output)
    move = _through(lifted, form, trace, u)
    change = Tangents({trace.point: move}, is_for_hessian=False).of([trace.output])
    outputs = [trace.output, pull_back(change, [weights], u), *change]
    return compiled(outputs, list(trace.graph.guards), False)


def _unit(like: Node, k: int) -> Node:
    return assembled(like.graph, like.shape, [(k, (), like.graph.constant(1.0))])


def _pieces(row: Node, starts: list[int]) -> list[Piece]:
    """A gradient in pieces that each lie within one array. Those that it is the sum of mostly do,
    and then need not be put together first."""

    def is_within(offset: int, strides: Any, node: Node) -> bool:
        spans = [stride * (n - 1) for stride, n in zip(strides, node.shape)]
        low, high = (offset + sum(pick(span, 0) for span in spans) for pick in (min, max))
        return bisect.bisect(starts, low) == bisect.bisect(starts, high)

    own: list[Any] = (
        [(*place, arg) for place, arg in zip(row.param, row.args)] if row.op == "assemble" else []
    )
    if own and all(itertools.starmap(is_within, own)):
        return own
    return [(a, (1,), strided(row, a, (b - a,), (1,))) for a, b in itertools.pairwise(starts)]


def of_term(form: Any, lanes: int, trace: Trace) -> Compiled:
    """The Jacobian is a matrix for each array of the term's variables, one after the other."""
    graph, m, u = trace.graph, trace.output.size, _direction(trace, "u", trace.point)
    change = Tangents({trace.point: _through(lifted, form, trace, u)}, False).of([trace.output])
    if m * len(graph.nodes) > MOST_STEPS:
        raise Refusal(f"its Jacobian takes over {MOST_STEPS} steps; split it into smaller terms")
    rows = [pull_back(change, [_unit(trace.output, i)], u) for i in range(m)]
    starts = [0, *itertools.accumulate(leaf.doubles for leaf in leaves(form))]
    pieces = []
    for i, row in enumerate(rows):
        for offset, strides, node in _pieces(row, starts):
            k = bisect.bisect(starts, offset) - 1
            place = m * starts[k] + i * (starts[k + 1] - starts[k]) + offset - starts[k]
            pieces.append((place, strides, node))
    shared = [guard for guard in graph.guards if guard.level == FIXED]
    faults = fault_count([g for g in graph.guards if g.level != FIXED], graph.constant(0.0, (1,)))
    outputs = [joined([trace.output, faults], 0), assembled(graph, (m * u.size,), pieces)]
    if setup_size([*outputs, *shared]) > _MOST_TERM_SETUP:
        raise Refusal("it computes much from its args alone; do that before, in float64")
    return compiled(in_lanes(outputs, lanes), shared, True)


class Recording(NamedTuple):
    """A program, and how to find its data."""

    program: Compiled
    reads: list[Read]
    data: list[Any]
    is_opaque: bool


def _structure(trace: Trace) -> Hashable:
    nodes = ancestry([trace.output, *trace.graph.guards])
    places = {node: k for k, node in enumerate(nodes)}
    steps = ((n.op, n.shape, n.param, *map(places.__getitem__, n.args)) for n in nodes)
    return len(trace.graph.data), places[trace.output], trace.is_complex, *steps


def recorded(trace: Trace, outputs: Outputs, purpose: Hashable) -> Recording:
    """`purpose` tells what `outputs` does."""
    data = trace.graph.data
    count = len(data)

    def compile_it() -> tuple[Compiled, list[np.ndarray]]:
        program = outputs(trace)
        program.record.height, program.record.is_complex = trace.output.size, trace.is_complex
        program.has_branches = bool(trace.graph.guards)
        return program, data[count:]

    with collector_paused():
        if len(trace.graph.nodes) > _MOST_KEYED:
            program, more = compile_it()
        else:
            program, more = remembered((purpose, _structure(trace)), compile_it)
        trace.graph.clear()
    return Recording(program, trace.reads, data[:count] + more, trace.is_opaque)


_recent: OrderedDict[Hashable, list[Recording]] = OrderedDict()


def code_of(function: Any) -> Hashable:
    """What equal functions have in common, without keeping any of them alive."""
    while inner := getattr(function, "py_func", None) or _wrapped(function):
        function = inner
    return getattr(function, "__code__", None) or type(function).__qualname__


def _wrapped(function: Any) -> Any:
    return function.func if type(function) is functools.partial else None


def keep(key: Hashable, recording: Recording) -> None:
    """For later solves. The user's arrays are left out, to be found again."""
    outside = {read.slot for read in recording.reads}
    data = [None if slot in outside else array for slot, array in enumerate(recording.data)]
    size = sum(array.nbytes for array in data if array is not None)
    if not recording.is_opaque and size <= _MOST_KEPT_BYTES:
        _recent[key] = [recording._replace(data=data), *_recent.pop(key, ())][:_MOST_BRANCHES]
        if len(_recent) > _MOST_FUNCTIONS:
            _recent.popitem(last=False)


def forget(key: Hashable) -> None:
    _recent.pop(key, None)


def recalled(key: Hashable, roots: tuple[Any, ...]) -> list[Recording]:
    """Those that were made from what the function and its arguments would read now."""
    found = []
    for program, reads, own, _ in _recent.get(key, ()):
        if replayed(reads, roots, data := own.copy()):
            found.append(Recording(program, reads, data, False))
    return found


def tape_of(recording: Recording, stacks: dict[int, np.ndarray] | None = None) -> Any:
    """The words of a `Tape`. `stacks` has, by slot, the data of which each item has a slice."""
    words = [recording.program.address, 0, len(recording.data)]
    for slot, array in enumerate(recording.data):
        stack = stacks.get(slot) if stacks else None
        words += (
            (data_address(array), 0) if stack is None else (data_address(stack), stack.strides[0])
        )
    tape = (ctypes.c_ssize_t * len(words))(*words)
    tape.held = recording, stacks  # type: ignore[attr-defined]
    return tape


class Tapes:
    """A list that compiled code walks, and that only grows while it may."""

    def __init__(self, holder: Any) -> None:
        """`holder` is a struct whose field `tapes` is to lead to the first."""
        self.holder, self.all = holder, list[Any]()

    def add(self, tape: Any) -> int:
        address = ctypes.addressof(tape)
        if self.holder.tapes:
            self.all[-1][1] = address
        else:
            self.holder.tapes = address
        self.all.append(tape)
        return address
