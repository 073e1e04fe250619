"""The derivatives of a PyTensor graph, as Numba functions. Importing this imports PyTensor."""

import copy
import hashlib
import logging
import math
import pickle
from collections.abc import Hashable
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor import graph
from pytensor.compile import Mode, get_mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.rewriting.basic import in2out
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS
from pytensor.link.numba.dispatch import numba_funcify

from rgeo._autodiff.decompositions import compile_stacks
from rgeo._autodiff.operations import stacked_inverse, use_own_product
from rgeo._autodiff.through_factors import curved, lifted, lowered
from rgeo._native.layouts import leaves, mapped

# The first comes after the algebra and before loops are fused; the second after that, and before
# operations are made to work in place, which would stand in its way.
_OWN_REWRITES = (in2out(use_own_product), 48.0), (in2out(compile_stacks), 49.2)
# PyTensor can damage a graph when it puts fused loops in place.
_MODE = get_mode("NUMBA").excluding("inplace_elemwise").register(*_OWN_REWRITES)
_PLAIN_MODE = Mode("numba", "fast_compile").excluding("py_only").register(*_OWN_REWRITES)


def _gradient(scalar: Any, tree: Any) -> Any:
    parts = iter(pt.grad(scalar, list(leaves(tree)), disconnected_inputs="ignore"))
    return mapped(lambda _: next(parts), tree)


def _paired(first: Any, second: Any) -> Any:
    return sum((a * b).sum() for a, b in zip(leaves(first), leaves(second), strict=True))


def _replaced(tree: Any, old: Any, new: Any) -> Any:
    pairs = dict(zip(leaves(old), leaves(new), strict=True))
    parts = iter(graph.graph_replace(list(leaves(tree)), pairs, strict=False))
    return mapped(lambda _: next(parts), tree)


@graph.node_rewriter([pt.math.Prod])
def _without_zeros(_: Any, node: Any) -> Any:
    """PyTensor can differentiate a product twice only by dividing by its factors."""
    twin = pt.prod(node.inputs[0], node.op.axis, node.op.dtype, no_zeros_in_input=True)
    return None if node.op.no_zeros_in_input else [twin]


def _second_derivative(value: Any, x: Any, move: Any) -> Any:
    """Where this gives NaN, the solvers turn to differences of the gradient."""
    value = graph.rewrite_graph(
        value, include=(), custom_rewrite=in2out(_without_zeros), clone=True
    )
    try:
        return _gradient(_paired(_gradient(value, x), move), x)
    except (NotImplementedError, NullTypeGradError):
        return mapped(lambda leaf: pt.full_like(leaf, math.nan), x)


def derivatives(role: str, value: Any, x: Any) -> dict[str, tuple[list[Any], Any]]:
    """For each role its inputs, before the data, and its output."""
    invert, (u, move) = stacked_inverse, (mapped(lambda leaf: leaf.type(), x) for _ in range(2))
    value = value.astype("float64").ravel() if role == "residual" else value.astype("float64").sum()
    if role == "cost":
        slopes = _gradient(value, x)
        product = curved(invert, x, _second_derivative(value, x, move), slopes, move)
        ehess = lowered(invert, x, _replaced(product, move, lifted(invert, x, u)))
        more = {"egrad": ([x], lowered(invert, x, slopes)), "ehess": ([x, u], ehess)}
    else:
        weights = value.type()
        back = lowered(invert, x, _gradient(_paired(value, weights), x))
        # The product with J is linear in the weights, so its value does not depend on them.
        forward = _replaced(_gradient(_paired(back, u), weights), weights, pt.zeros_like(value))
        more = {"jvp": ([x, u], forward), "vjp": ([x, weights], back)}
    return {role: ([x], value)} | more


def simplified(inputs: list[Any], outputs: list[Any]) -> Any:
    """A PyTensor function. It would go on after a rewrite that failed halfway, so then it starts
    again with the fewest."""
    log = logging.getLogger("pytensor.graph.rewriting.basic")
    was_disabled, log.disabled = log.disabled, True
    try:
        with pytensor.config.change_flags(on_opt_error="raise"):
            try:
                return pytensor.function(inputs, outputs, _MODE, on_unused_input="ignore")
            except Exception:
                return pytensor.function(inputs, outputs, _PLAIN_MODE, on_unused_input="ignore")
    finally:
        log.disabled = was_disabled


def jitted(inputs: list[Any], output: Any) -> tuple[Any, str | None]:
    """PyTensor's function from the leaves of the inputs to those of the output, not yet compiled,
    and the key that its own cache has for it, if any."""
    function = simplified(list(leaves(tuple(inputs))), list(leaves(output)))
    # Not its `jit_fn`, whose wrapper would have the whole optimised once more.
    key = CACHED_SRC_FUNCTIONS.get(function.vm.jit_fn.py_func)
    return numba_funcify(function.maker.fgraph), key


def frozen(value: Any, inputs: list[Any]) -> tuple[Any, Hashable]:
    """The graph with its own copy of each constant, and a key that tells it from any other."""
    names: dict[Any, Hashable] = {leaf: (i, leaf.type) for i, leaf in enumerate(inputs)}
    steps, copies = [], {}

    def name(variable: Any) -> Hashable:
        if variable not in names and isinstance(variable, graph.Constant):
            copies[variable] = type(variable)(variable.type, copy.deepcopy(variable.data))
            names[variable] = variable.type, hashlib.sha256(pickle.dumps(variable.data)).digest()
        return names.get(variable, variable)

    for node in graph.FunctionGraph(outputs=[value], clone=False).toposort():
        steps.append((node.op, *map(name, node.inputs)))
        names |= {output: (len(steps), i) for i, output in enumerate(node.outputs)}
    key = tuple(names[leaf] for leaf in inputs), tuple(steps), name(value)
    return graph.graph_replace(value, copies, strict=False), key
