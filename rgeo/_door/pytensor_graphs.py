"""Derivatives by PyTensor, as jitted functions, so that the whole solve stays compiled."""

import copy
import hashlib
import pickle
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any

import numpy as np
from numba import njit

from rgeo._bundle.manifold import Manifold
from rgeo._door.extras import optional
from rgeo._door.programs import remembered
from rgeo._native.layouts import leaves, mapped

Function = Callable[..., Any]


def _spelled(tree: Any) -> str:
    return (
        f"({''.join(_spelled(part) + ', ' for part in tree)})" if isinstance(tree, tuple) else tree
    )


def _paths(name: str, tree: Any) -> list[str]:
    if not isinstance(tree, tuple):
        return [name]
    return [path for i, part in enumerate(tree) for path in _paths(f"{name}[{i}]", part)]


def _jitted(inputs: list[Any], args: list[Any], output: Any) -> Any:
    """A jitted function of `inputs` and `args`, which are variables, tuples of them, or None for
    an argument that the graph does not read. PyTensor's own takes and gives flat lists."""
    pytensor = optional("pytensor", "pytensor", "")
    named = {f"a{i}": tree for i, tree in enumerate(inputs + args)}
    used = {name: tree for name, tree in named.items() if tree is not None}
    graph = pytensor.function(
        list(leaves(tuple(used.values()))),
        list(leaves(output)),
        mode="NUMBA",
        on_unused_input="ignore",
    )
    values = [
        path if leaf.ndim else f"np.asarray({path})"
        for name, tree in used.items()
        for path, leaf in zip(_paths(name, tree), leaves(tree))
    ]
    places = iter(range(len(graph.outputs)))
    answer = mapped(lambda leaf: f"out[{next(places)}]" + ".item()" * (leaf.ndim == 0), output)
    source = f"def derived({', '.join(named)}):\n"
    source += f"    out = graph({', '.join(values)})\n    return {_spelled(answer)}"
    namespace = {"graph": graph.vm.jit_fn, "np": np, "__name__": "autodiff"}
    exec(source, namespace)
    return njit(namespace["derived"])


def _frozen(value: Any, inputs: list[Any]) -> tuple[Any, Hashable]:
    """The graph with its own copy of each constant, and a key that tells it from any other."""
    graph = optional("pytensor.graph", "pytensor", "")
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


def _derive(role: str, function: Function, form: Any, specs: tuple[Any, ...]) -> Any:
    """Each of `specs` is (dtype, shape) for data, or (None, value) for a constant."""
    pt = optional("pytensor.tensor", "pytensor", "autodiff='pytensor'")
    x = mapped(lambda leaf: pt.tensor(dtype="float64", shape=leaf.shape), form)
    args = [None if dtype is None else pt.tensor(dtype=dtype, shape=n) for dtype, n in specs]
    try:
        value = function(x, *(spec[1] if arg is None else arg for arg, spec in zip(args, specs)))
        value = pt.stack(value) if isinstance(value, list | tuple) else pt.as_tensor(value)
    except (TypeError, ValueError, AttributeError) as error:
        raise TypeError(
            f"{role} must be written with pytensor.tensor operations: {error}"
        ) from error
    value, key = _frozen(value, [*leaves(x), *(arg for arg in args if arg is not None)])
    program = role, form, tuple(arg is None for arg in args), key
    return remembered(program, lambda: _compile(role, value, x, args))


def _compile(role: str, value: Any, x: Any, args: list[Any]) -> Any:
    pt = optional("pytensor.tensor", "pytensor", "")

    def gradient(scalar: Any, tree: Any) -> Any:
        parts = iter(pt.grad(scalar, list(leaves(tree)), disconnected_inputs="ignore"))
        return mapped(lambda _: next(parts), tree)

    def paired(first: Any, second: Any) -> Any:
        return sum((a * b).sum() for a, b in zip(leaves(first), leaves(second)))

    u = mapped(lambda leaf: leaf.type(), x)
    if role == "cost":
        if value.ndim:
            raise ValueError(f"what cost returned must be a real scalar, not {value.type}")
        egrad = gradient(value, x)
        graphs = {"egrad": ([x], egrad), "ehess": ([x, u], gradient(paired(egrad, u), x))}
    else:
        value, w = value.ravel(), pt.dvector()
        back = gradient(paired(value, w), x)
        # The product with J is linear in w, so its value does not depend on it.
        zero = {w: pt.zeros_like(value)}
        substitute = optional("pytensor.graph.replace", "pytensor", "").graph_replace
        forward = substitute(gradient(paired(back, u), w), zero, strict=False)
        graphs = {"jvp": ([x, u], forward), "vjp": ([x, w], back)}
    graphs[role] = [x], value
    return {name: _jitted(inputs, args, output) for name, (inputs, output) in graphs.items()}


def _pattern(shape: tuple[int, ...]) -> tuple[int | None, ...]:
    """Sizes stay symbolic, so that one compilation serves all. Only a 1 changes broadcasting."""
    return tuple(1 if n == 1 else None for n in shape)


def differentiate(
    role: str, function: Function, manifold: Manifold, args: Any, dense: bool, traces: Any
) -> Any:
    if any(leaf.dtype.kind == "c" for leaf in leaves(manifold._form)):
        raise TypeError("PyTensor cannot differentiate complex points; use autodiff='jax'")

    def spec(arg: Any) -> Any:
        if isinstance(arg, np.ndarray | float):
            return np.asarray(arg).dtype.name, _pattern(np.shape(arg))
        if isinstance(arg, int | str) or arg is None:
            return None, arg
        raise TypeError(f"with autodiff='pytensor', args may not hold a {type(arg).__name__}")

    form = mapped(lambda leaf: replace(leaf, shape=_pattern(leaf.shape)), manifold._form)
    specs = tuple(map(spec, args))
    if specs not in traces:
        traces[specs] = _derive(role, function, form, specs)
    return traces[specs], args
