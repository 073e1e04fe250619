"""The graph's arithmetic. Nothing here changes the order of the user's own sums.

Two products serve derivatives alone. `scale(g, p)` is g p, but 0 where g is 0 whatever p is, so
that what a mask leaves out stays out; and also where p is 0 and g infinite, as for the root of a
sum of squares that is 0 for good. `steep(t, p)` is t p, but 0 where t is 0 and p is NaN. It leaves
0 times infinity as NaN, which tells the solver that the chain rule has failed.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from rgeo._tape.graph import (
    FIXED,
    Node,
    Shape,
    broadcast,
    c_strides,
    geometry,
    number_of,
    reshaped,
    stored,
    summed,
    transposed,
    view,
)

PRODUCTS = "mul", "scale", "steep"
# The machine's own entrywise operations, as NumPy has them. Any other is a ufunc.
ENTRYWISE: dict[str, Any] = {
    "add": np.add,
    "sub": np.subtract,
    "div": np.divide,
    "less": np.less,
    "less_equal": np.less_equal,
    "equal": np.equal,
    "where": np.where,
    **dict.fromkeys(PRODUCTS, np.multiply),
}
_broadcast_shapes = functools.lru_cache(1024)(np.broadcast_shapes)


def is_entrywise(node: Node) -> bool:
    return node.op in ENTRYWISE or isinstance(node.op, np.ufunc)


def _shrunk(op: Any, shape: Shape, args: list[Node]) -> Node:
    """Along an axis on which all arguments repeat, the work is done once."""
    places = list(map(geometry, args))
    moves = map(any, zip(*[strides for _, _, strides in places]))
    least = tuple([n if is_moving else 1 for n, is_moving in zip(shape, moves)])
    if least == shape:
        return args[0].graph.node(op, shape, tuple(args))
    if all(arg.op == "constant" for arg in args):
        with np.errstate(all="ignore"):
            value = ENTRYWISE.get(op, op)(*(np.float64(number_of(arg)) for arg in args))
        return args[0].graph.constant(value, shape)
    parts = tuple(view(base, offset, least, strides) for base, offset, strides in places)
    return broadcast(args[0].graph.node(op, least, parts), shape)


def entrywise(op: Any, first: Node, *others: Any) -> Node:
    """The others may be numbers."""
    graph, shape, args = first.graph, first.shape, [first]
    is_plain = first.op != "view" and first.op != "constant"
    for arg in others:
        if type(arg) is not Node:
            arg = graph.constant(arg, shape)
        elif arg.shape != shape:
            shape, is_plain = _broadcast_shapes(shape, arg.shape), False
        args.append(arg)
    if is_plain or not shape:
        return graph.node(op, shape, tuple(args))
    if 0 in shape:
        return graph.constant(0.0, shape)
    return _shrunk(op, shape, [broadcast(arg, shape) for arg in args])


def _is(value: Any, number: float) -> bool:
    if type(value) is not Node:
        return value == number
    return value.op == "constant" and float.fromhex(value.param) == number


def _alone(node: Node, other: Any) -> Node:
    is_even = type(other) is not Node or other.shape == node.shape
    return node if is_even else broadcast(node, _broadcast_shapes(node.shape, other.shape))


def add(a: Node, b: Any) -> Node:
    if _is(b, 0.0):
        return _alone(a, b)
    return _alone(b, a) if type(b) is Node and _is(a, 0.0) else entrywise("add", a, b)


def sub(a: Node, b: Any) -> Node:
    return _alone(a, b) if _is(b, 0.0) else entrywise("sub", a, b)


def mul(a: Node, b: Any) -> Node:
    if _is(b, 1.0):
        return _alone(a, b)
    if a is b and isinstance(a.op, np.ufunc):
        return _square(a)
    return _alone(b, a) if type(b) is Node and _is(a, 1.0) else entrywise("mul", a, b)


def _square(a: Node) -> Node:
    """The square of a norm is smooth at 0, which the norm is not."""
    if a.op is np.absolute or a.op is np.hypot:
        return functools.reduce(add, (mul(part, part) for part in a.args))
    if a.op is np.sqrt:
        return entrywise("where", entrywise("less", a.args[0], 0.0), math.nan, a.args[0])
    return entrywise("mul", a, a)


def div(a: Node, b: Any) -> Node:
    return _alone(a, b) if _is(b, 1.0) else entrywise("div", a, b)


def neg(a: Node) -> Node:
    return mul(a, -1.0)


def reciprocal(a: Node) -> Node:
    return entrywise("div", a.graph.constant(1.0, a.shape), a)


def power(a: Node, b: Any) -> Node:
    exponent = number_of(b) if type(b) is Node else b
    if exponent in (0, 1):
        return _alone(a if exponent else a.graph.constant(1.0, a.shape), b)
    if exponent in (2, 3, 4):
        return _alone(mul(power(a, exponent // 2), power(a, exponent - exponent // 2)), b)
    if exponent in (-1, 0.5):
        return _alone(reciprocal(a) if exponent == -1 else entrywise(np.sqrt, a), b)
    return entrywise(np.power, a, b)


def where(mask: Node, a: Any, b: Any) -> Node:
    return entrywise("where", mask, a, b)


def scale(g: Node, p: Any) -> Node:
    if type(p) is not Node or (p.op == "constant" and "n" not in p.param):  # not inf or nan
        return mul(g, p)
    if g.op == "constant":
        return mul(p, g) if number_of(g) else _alone(g, p)
    return entrywise("scale", g, p)


class Core(NamedTuple):
    """The parameter of an operation on the last axes of stacks."""

    ranks: tuple[int, ...]  # how many axes those are, for each argument
    shape: Shape  # what they become
    detail: Any


def _is_dense(node: Node, rank: int) -> bool:
    return rank == 0 or geometry(node)[2][-rank:] == c_strides(node.shape[-rank:])


def stacked(op: str, args: Any, ranks: tuple[int, ...], shape: Shape, detail: Any = None) -> Node:
    """Each item of an argument lies in C order, unless it is a transposed left factor."""
    stack = _broadcast_shapes(*[a.shape[: len(a.shape) - r] for a, r in zip(args, ranks)])
    ready: list[Node] = []
    for arg, rank in zip(args, ranks):
        may_turn = op == "matmul" and not ready
        if not (_is_dense(arg, rank) or (may_turn and _is_dense(transposed(arg), 2))):
            arg = stored(arg)
        ready.append(broadcast(arg, stack + arg.shape[len(arg.shape) - rank :]))
    if 0 in stack + shape:
        return args[0].graph.constant(0.0, stack + shape)
    return args[0].graph.node(op, stack + shape, tuple(ready), Core(ranks, shape, detail))


def contracted(a: Node, b: Node, absorbs: bool) -> Node:
    """A matrix product as a sum of entrywise ones, which the machine does without forming them."""
    left, right = reshaped(a, (*a.shape, 1)), reshaped(b, (*b.shape[:-2], 1, *b.shape[-2:]))
    left, right = (right, left) if right.level > left.level else (left, right)
    total = summed((scale if absorbs else mul)(left, right), [-2])
    return reshaped(total, (*total.shape[:-2], total.shape[-1]))


def _known_product(a: Node, b: Node) -> Node | None:
    shape = a.shape[0], b.shape[1]
    return a.graph.nodes.get(("matmul", shape, (a, b), Core((2, 2), shape, False)))


def _shared_product(a: Node, b: Node) -> Node | None:
    """a b from a product that the user's function has, if b is its factor with columns mixed."""
    if known := _known_product(a, b):
        return known
    if b.op == "matmul" and len(b.shape) == 2 and (known := _known_product(a, b.args[0])):
        return matmul(known, b.args[1], True)
    for k in range(2 if b.op in PRODUCTS else 0):
        weights, block = b.args[k], b.args[1 - k]
        base, offset, strides = geometry(weights)
        if strides[0] == 0 and (known := _shared_product(a, block)):
            weights = view(base, offset, known.shape, strides)
            return entrywise(b.op, *((known, weights) if k else (weights, known)))
    return None


def matmul(a: Node, b: Node, absorbs: bool = False) -> Node:
    """Of matrices or stacks. With `absorbs`, as in a derivative, zeros prevail over NaN."""
    (m, k), n = a.shape[-2:], b.shape[-1]
    if k <= 1 or m * n <= 1:
        return contracted(a, b, absorbs)
    if len(a.shape) == 2 and (len(b.shape) > 2 or m < n):  # the kernels are best at tall results
        return transposed(matmul(transposed(b), transposed(a), absorbs))
    if len(b.shape) == 2 < len(a.shape):
        rows = reshaped(a, (math.prod(a.shape[:-1]), k))
        return reshaped(matmul(rows, b, absorbs), (*a.shape[:-1], n))
    if absorbs and len(b.shape) == 2 and a.level == FIXED and (known := _shared_product(a, b)):
        return known
    return stacked("matmul", (a, b), (2, 2), (m, n), absorbs)


def accumulated(a: Node, b: Node) -> Node:
    """a + b within a derivative, where a common factor may be taken out."""
    if a.op == b.op == "matmul" and a.args[0] is b.args[0] and a.shape == b.shape:
        return matmul(a.args[0], accumulated(a.args[1], b.args[1]), True)
    if a is b and a.op in PRODUCTS and a.args[0].level != a.args[1].level:
        least = min(arg.level for arg in a.args)
        return entrywise(a.op, *(add(arg, arg) if arg.level == least else arg for arg in a.args))
    return add(a, b)


def diagonal(a: Node) -> Node:
    """Of the last two axes. That of a product is found without the rest."""
    base, offset, strides = geometry(a)
    n = min(a.shape[-2:])
    is_square = base.shape[-2:] == (n, n) and a.shape == base.shape
    if base.op == "matmul" and is_square and (a is base or transposed(a) is base):
        left, right = base.args
        return reshaped(summed(mul(left, transposed(right)), [-1]), a.shape[:-1])
    return view(base, offset, (*a.shape[:-2], n), (*strides[:-2], strides[-2] + strides[-1]))


def sparse_product(matrix: tuple[Any, ...], is_transposed: bool, b: Node) -> Node:
    """`matrix` has the shape, the first of the slots of its three arrays, and its indices' type."""
    rows = matrix[0][is_transposed]
    return stacked("sparse", (b,), (2,), (rows, b.shape[-1]), (matrix, is_transposed))


def gathered(rows: Node, indices: Node) -> Node:
    """`rows[..., indices, :]`, with NaN for an index out of range."""
    return stacked("gather", (rows, indices), (2, 1), (indices.shape[-1], rows.shape[-1]))


def scattered(rows: Node, indices: Node, count: int) -> Node:
    """The transpose of `gathered`."""
    return stacked("scatter", (rows, indices), (2, 1), (count, rows.shape[-1]))


def along_last(op: str, a: Node) -> Node:
    """One of "cumsum", "argsort", "argmax" and "argmin", which all keep the axis."""
    return stacked(op, (a,), (1,), (1,) if op in ("argmax", "argmin") else a.shape[-1:])


def fourier(pairs: Node, is_inverse: bool) -> Node:
    """The unscaled transform of interleaved complex numbers."""
    return stacked("fft", (pairs,), (2,), pairs.shape[-2:], is_inverse)


def custom(value: Node, inputs: tuple[Node, ...], rule: Any, place: int = 0) -> Node:
    """The value, whose tangent is `rule(inputs, their tangents)[place]`."""
    if value.level == FIXED:
        return value
    return value.graph.node("custom", value.shape, (stored(value), *inputs), (rule, place))


def _flat_tie(inputs: Any, tangents: Any) -> list[Node]:
    """NaN where the tie holds along the direction too, for then curvature decides the side."""
    change = where(inputs[1], tangents[0], 1.0)
    return [entrywise("div", change.graph.constant(0.0, change.shape), change)]


def level_slope(slope: Node, gap: Node, ties: Node) -> Node:
    """One that changes only at ties, where `gap` changes sign."""
    return custom(slope, (broadcast(gap, slope.shape), ties), _flat_tie)


def _extreme_tangent(op: str, inputs: Any, tangents: Any) -> list[Node]:
    """Ties share the derivative evenly, which gives the gradient wherever the cost is smooth."""
    are_best = entrywise("equal", inputs[0], extreme(op, inputs[0]))
    count = summed(are_best, [-1])
    is_alone = entrywise("equal", count, 1.0)
    shares = level_slope(div(are_best, count), inputs[0], where(is_alone, 0.0, are_best))
    change = summed(scale(tangents[0], shares), [-1])
    change.graph.kinked[change] = where(is_alone, 0.0, math.nan)
    return [change]


_EXTREME_RULES = {op: functools.partial(_extreme_tangent, op) for op in ("argmax", "argmin")}


def extreme(op: str, a: Node) -> Node:
    """The entry that "argmax" or "argmin" picks, with the last axis kept."""
    picked = gathered(reshaped(a, (*a.shape, 1)), along_last(op, a))
    return custom(reshaped(picked, picked.shape[:-1]), (a,), _EXTREME_RULES[op])
