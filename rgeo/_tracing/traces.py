"""One run of a function on stand-ins, and whether its record still serves."""

import linecache
import traceback
from collections.abc import Callable, Collection
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from rgeo._native.layouts import Leaf, leaves, mapped
from rgeo._tape.graph import AT_POINT, Graph, Node, c_strides, interleaved, reshaped, strided
from rgeo._tape.machine import POINT, ROWS
from rgeo._tape.pairs import Pair, as_complex
from rgeo._tracing import (  # noqa: F401
    distance_rules,
    distribution_rules,
    entrywise_rules,
    index_rules,
    linalg_rules,
    matrix_function_rules,
    matrix_kernel_rules,
    product_rules,
    reduction_rules,
    shape_rules,
    signal_rules,
    special_rules,
)
from rgeo._tracing.reads import Read
from rgeo._tracing.recorder import Refusal, Untraceable, recording
from rgeo._tracing.registry import Unsupported
from rgeo._tracing.scopes import Outside, is_installed
from rgeo._tracing.stand_ins import Traced, apply, concrete, pair_of


class Trace(NamedTuple):
    graph: Graph
    point: Node  # flat
    output: Node  # flat, with each real part before its imaginary part
    is_complex: bool
    reads: list[Read]
    is_opaque: bool


def pairs_in(flat: Node, form: Any) -> Any:
    """The arrays of a point, as they lie in a flat one."""
    end = 0

    def pair(leaf: Leaf) -> Pair:
        nonlocal end
        count, start, end = leaf.dtype.itemsize // 8, end, end + leaf.doubles
        strides = tuple(count * stride for stride in c_strides(leaf.shape))
        return Pair(*(strided(flat, start + k, leaf.shape, strides) for k in range(count)))

    return mapped(pair, form)


def flat_node(pair: Pair) -> Node:
    node = pair.real if pair.imag is None else interleaved(pair.parts)
    return reshaped(node, (node.size,))


def _stand_ins(graph: Graph, base: int, arrays: Any) -> tuple[Node, Any]:
    """For a tree of arrays or numbers, which lie in turn in a flat input."""

    def leaf(array: Any) -> Leaf:
        return Leaf(np.shape(array), np.dtype(complex if np.iscomplexobj(array) else float))

    form = mapped(leaf, arrays)
    flat = graph.input(base, sum(part.doubles for part in leaves(form)), AT_POINT)
    pairs = leaves(pairs_in(flat, form))
    return flat, mapped(lambda array: Traced(array.copy(), next(pairs)), arrays)


def _explained(error: BaseException) -> str:
    """At the last line of the user's that it passed, with the function that was called there."""
    frames = list(traceback.walk_tb(error.__traceback__))
    homes = [str(frame.f_globals.get("__name__")) for frame, _ in frames]
    own = [k for k, home in enumerate(homes) if not is_installed(home)]
    own = own or [k for k, home in enumerate(homes) if not home.startswith("rgeo.")][:1]
    cause = str(error) if isinstance(error, Untraceable) else f"{type(error).__name__}: {error}"
    cause = cause.strip().partition("\n")[0]
    if not own:
        return f"its call: {cause}"
    frame, line = frames[own[-1]]
    if own[-1] + 1 < len(frames) and not homes[own[-1] + 1].startswith("rgeo._tracing"):
        callee = frames[own[-1] + 1][0].f_code.co_qualname
        callee = callee.removesuffix(".__init__").removesuffix(".__call__")
        cause = f"{homes[own[-1] + 1].partition('._')[0]}.{callee} is not supported"
    code = frame.f_code
    text = linecache.getline(code.co_filename, line).strip()
    place = f"line {line} of {code.co_filename}, in {code.co_name}"
    return f"{place}{f', `{text}`' if text else ''}: {cause}"


def _flattened(answer: Any) -> Any:
    """A term may give a tuple of numbers and arrays of any shapes."""
    if not isinstance(answer, tuple | list):
        return answer
    parts = [apply(np.ravel, (_flattened(part),), {}) for part in answer]
    parts = [np.stack([p.real, p.imag], 1).ravel() if np.iscomplexobj(p) else p for p in parts]
    return apply(np.concatenate, (parts,), {})


def _zeros(count: int) -> Traced:
    return apply(np.zeros, (count,), {})


def traced(
    function: Any,
    x: Any,
    args: tuple[Any, ...],
    varying: Collection[int] = (),
    rows: tuple[Any, ...] = (),
    call: Callable[..., Any] | None = None,
) -> Trace:
    """Of `function(x, *args)`, or of `call(function, x, *rows, *args)`. Numbers at the places
    `varying` in args are data, as floats always are. `rows` differ from lane to lane."""
    with recording() as recorder:
        source = getattr(function, "py_func", function)
        outside = Outside(str(getattr(source, "__module__", "")).partition(".")[0])
        graph, roots, recorder.varies = recorder.graph, (function, *args), bool(varying)
        point, given = _stand_ins(graph, POINT, x)
        try:
            own = outside.read(0, roots, getitem, 0)
            data = [
                outside.read(0, roots, getitem, k + 1, k in varying or isinstance(arg, float))
                for k, arg in enumerate(args)
            ]
            if call is None:
                answer = own(given, *data)
            else:
                own_rows = _stand_ins(graph, ROWS, rows)[1]
                answer = _flattened(call(own, given, *own_rows, *data, zeros=_zeros))
            if np.asarray(concrete(answer)).dtype.kind not in "biufc":
                raise Unsupported
            is_complex, pair = np.iscomplexobj(concrete(answer)), pair_of(answer)
        except (Exception, Untraceable) as error:
            recorder.refusal = _with_place(recorder.refusal, error)
        outside.clear()
        if recorder.refusal is not None:
            # An exception that this frame held would make a cycle, which keeps the user's data.
            cause, recorder.refusal = _explained(recorder.refusal), None
            graph.clear()
            raise Refusal(cause) from None
    output = flat_node(as_complex(pair) if is_complex else pair)
    return Trace(graph, point, output, is_complex, outside.reads, recorder.is_opaque)


def _with_place(first: BaseException | None, last: BaseException) -> BaseException:
    """NumPy turns some refusals into errors of its own, which then have the line."""
    if isinstance(last, Unsupported):
        last = Untraceable("it returns no array")
    if not isinstance(first, Untraceable):
        return last
    return first.with_traceback(last.__traceback__)
