"""What PyTensor makes of one graph. Importing this imports PyTensor."""

import contextlib
import copy
import hashlib
import math
import pickle
import threading
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor import graph
from pytensor.compile import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.rewriting.basic import in2out
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.link.vm import VMLinker

# NumPy does the work, so nothing waits for a compiler or is written to disk. The rewrites that
# make formulas stable stay; fused loops would be run by Python, an entry at a time.
_MODE = Mode(
    VMLinker(use_cloop=False, c_thunks=False),
    RewriteDatabaseQuery(["fast_run", "py_only"], exclude=["fusion", "inplace", "BlasOpt"]),
)
# PyTensor's settings are global, and its functions are not re-entrant and may share inner ones.
_turns = threading.RLock()


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    with _turns, pytensor.config.change_flags(mode=_MODE, cxx="", floatX="float64"):
        yield


def _gradient(scalar: Any, inputs: list[Any]) -> list[Any]:
    return pt.grad(scalar, inputs, disconnected_inputs="ignore")


def _paired(first: list[Any], second: list[Any]) -> Any:
    return sum((a * b).sum() for a, b in zip(first, second, strict=True))


@graph.node_rewriter([pt.math.Prod])
def _without_zeros(_: Any, node: Any) -> Any:
    """PyTensor can differentiate a product twice only by dividing by its factors."""
    twin = pt.prod(node.inputs[0], node.op.axis, node.op.dtype, no_zeros_in_input=True)
    return None if node.op.no_zeros_in_input else [twin]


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


class Program:
    """The methods that `run` names give their inputs after x and the data, and their outputs."""

    def __init__(self, value: Any, x: list[Any], data: list[Any]) -> None:
        self.value, self.x, self.data = value, x, data
        self._functions: dict[str, Any] = {}

    def values(self) -> tuple[list[Any], list[Any]]:
        return [], [self.value]

    def egrad(self) -> tuple[list[Any], list[Any]]:
        return [], _gradient(self.value, self.x)

    def ehess(self) -> tuple[list[Any], list[Any]]:
        """Where this gives NaN, the solvers turn to differences of the gradient."""
        u, rewrite = [leaf.type() for leaf in self.x], in2out(_without_zeros)
        value = graph.rewrite_graph(self.value, include=(), custom_rewrite=rewrite, clone=True)
        try:
            return u, _gradient(_paired(_gradient(value, self.x), u), self.x)
        except (NotImplementedError, NullTypeGradError):
            return u, [pt.full_like(leaf, math.nan) for leaf in self.x]

    def vjp(self) -> tuple[list[Any], list[Any]]:
        weights = [self.value.type()]
        return weights, _gradient(_paired([self.value], weights), self.x)

    def jvp(self) -> tuple[list[Any], list[Any]]:
        u, (weights, back) = [leaf.type() for leaf in self.x], self.vjp()
        # The product is linear in the weights, so its derivative does not depend on them.
        anywhere = {weights[0]: pt.zeros_like(self.value)}
        return u, graph.graph_replace(_gradient(_paired(back, u), weights), anywhere, strict=False)

    def run(self, name: str, *inputs: Any) -> list[np.ndarray]:
        # Both branches of a switch are computed, and one may be undefined.
        with _turns, np.errstate(all="ignore"):
            if name in self._functions:
                return self._functions[name](*inputs)
            with own_settings():  # for the first call too, which makes the inner functions
                more, outputs = getattr(self, name)()
                self._functions[name] = pytensor.function(
                    [*self.x, *self.data, *more], outputs, _MODE, on_unused_input="ignore"
                )
                return self._functions[name](*inputs)
