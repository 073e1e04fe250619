"""The machine's steps for each kind of node. `machine` and `instructions` explain their words."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rgeo._native.jit import annotated, link
from rgeo._native.loops import inner_loop
from rgeo._tape import instructions
from rgeo._tape.graph import Node, Shape, c_strides
from rgeo._tape.machine import BASE_BITS, DATA

ENTRY = 8 << BASE_BITS  # what moves an operand on by one number
Operand = tuple[int, Shape]  # its word, and its strides
Loop = tuple[int, ...]  # its turns, and each operand's stride

_SHORT_LOOP = 8  # turns, which are better made outside a longer loop


@functools.cache
def kernel(name: str) -> int:
    return link(*annotated(instructions.__name__, name))


def _loops(shape: Shape, strides: Sequence[Shape]) -> list[Loop]:
    """As few as will do, in the order of memory."""
    axes = [(n, *(s[k] for s in strides)) for k, n in enumerate(shape) if n != 1]
    axes.sort(key=lambda axis: -sum(map(abs, axis[1:])))
    merged: list[Loop] = []
    for n, *steps in axes:
        if merged and all(outer == n * s for outer, s in zip(merged[-1][1:], steps)):
            n *= merged.pop()[0]
        merged.append((n, *steps))
    if len(merged) > 1 and merged[-1][0] < _SHORT_LOOP:
        merged.append(merged.pop(max(range(len(merged)), key=lambda k: merged[k][0])))
    return merged


def _outer(loops: list[Loop], units: Sequence[int] = (8, 8, 8, 8)) -> list[int]:
    words = [len(loops)]
    for n, *steps in loops:
        words += [n, *(s * unit for s, unit in zip([*steps, 0, 0, 0], units))]
    return words


def _step(name: str, operands: Sequence[int], tail: Sequence[int]) -> list[int]:
    """Operands that a kernel does not use repeat the last, which is safe to read."""
    return [kernel(name), 8 * (6 + len(tail)), *(*operands, *[operands[-1]] * 3)[:4], *tail]


@functools.lru_cache(4096)
def _entrywise_tail(shape: Shape, strides: tuple[Shape, ...], is_load: bool = False) -> list[int]:
    loops = _loops(shape, (*strides, *strides[-1:] * 2)[:4])
    if not is_load and len(loops) <= 1 and all(loop[1:] == (1, 1, 1, 1) for loop in loops):
        return [0, math.prod(shape)]
    (m, *down), (n, *across) = [(1, 0, 0, 0, 0)] * (2 - len(loops)) + loops[-2:]
    head = _outer(loops[:-2], (8, 1, 1, 1) if is_load else (8, 8, 8, 8))
    return [*head, 0, m, n, *(s for pair in zip(down, across) for s in pair)]


def entrywise(name: str, shape: Shape, out: Operand, *args: Operand) -> list[int]:
    (a, p), (b, q), (c, r) = args[0], args[len(args) > 1], args[-1]
    tail = _entrywise_tail(shape, (out[1], p, q, r)) if shape else (0, 1)
    return [kernel(name), 48 + 8 * len(tail), out[0], a, b, c, *tail]


def load(node: Node, out: Operand) -> list[int]:
    slot, start, dtype, strides = node.param
    source = DATA + slot + (start << BASE_BITS)
    return _step(
        f"load_{dtype}", (out[0], source), _entrywise_tail(node.shape, (out[1], strides), True)
    )


def verdict(flag: int, are_equal: bool) -> list[int]:
    return _step("verdict", [flag], [0, int(are_equal)])


@functools.lru_cache(1024)
def _ufunc_tail(
    ufunc: np.ufunc, kinds: str, stack: Shape, strides: Any, sizes: Shape = (), cores: Shape = ()
) -> list[int]:
    *outer, (n, *steps) = _loops(stack, strides) or [(1, *[1] * len(strides))]
    sizes, strides = (n, *sizes), (8 * s for s in (*steps, *cores))
    return [*_outer(outer), *inner_loop(ufunc, kinds), len(sizes), *sizes, *strides]


def ufunc(node: Node, out: Operand, *args: Operand) -> list[int]:
    words, strides = zip(*args, out)
    return _step("ufunc", words, _ufunc_tail(node.op, "d" * len(args) + "->d", node.shape, strides))


def _full_strides(shape: Shape, is_complex: bool) -> Shape:
    """NumPy's loops hand a stride to BLAS even for an axis of length 1."""
    return tuple(math.prod(shape[k + 1 :]) for k in range(len(shape) - is_complex))


def _routine(node: Node, out: Operand, args: Sequence[Operand], depth: int) -> list[int]:
    routine, stack = node.param.detail, node.shape[:depth]
    inputs, letters = routine.kinds.split("->")
    operands = [(word, strides[:depth]) for word, strides in args]
    shapes, start, steps = [arg.shape[depth:] for arg in node.args], out[0], []
    if routine.overwrites:
        copy = out[0], out[1][:depth] + c_strides(shapes[0])
        steps, operands, shapes = entrywise("copy", node.args[0].shape, copy, args[0]), [], []
    for shape in routine.outputs:
        operands.append((start, out[1][:depth]))
        shapes.append(shape)
        start += ENTRY * math.prod(shape)
    kinds = zip(shapes, inputs + letters, strict=True)
    cores = tuple(s for shape, letter in kinds for s in _full_strides(shape, letter == "D"))
    words, strides = zip(*operands)
    tail = _ufunc_tail(routine.ufunc, routine.kinds, stack, strides, routine.sizes, cores)
    return steps + _step("ufunc", words, tail)


def _fourier(node: Node, out: Operand, given: Operand, one: int, depth: int) -> list[int]:
    from numpy.fft import _pocketfft_umath as loops  # type: ignore[attr-defined]

    transform, n = loops.ifft if node.param.detail else loops.fft, node.shape[-2]
    strides = given[1][:depth], (0,) * depth, out[1][:depth]
    tail = _ufunc_tail(transform, "Dd->D", node.shape[:depth], strides, (n, n), (2, 2))
    return _step("ufunc", (given[0], one, out[0]), tail)


def on_stacks(node: Node, out: Operand, args: Sequence[Operand], one: int) -> list[int]:
    """`one` is an operand that holds that number."""
    name, core, first = node.op, node.param, node.args[0].shape
    depth = len(node.shape) - len(core.shape)
    if name == "routine":
        return _routine(node, out, args, depth)
    if name == "fft":
        return _fourier(node, out, args[0], one, depth)
    rest: Any = first[-1:]
    if name == "matmul":
        is_turned = args[0][1][-2:] != c_strides(first[-2:])
        rest = *first[-2:], core.shape[1], int(is_turned), int(core.detail)
    elif name == "sparse":
        (shape, slot, dtype), is_transposed = core.detail
        name, rest = f"sparse_{dtype}", (DATA + slot, *shape, first[-1], int(is_transposed))
    elif name == "gather":
        rest = core.shape[0], *first[-2:]
    elif name == "scatter":
        rest = first[-2], *core.shape
    words, strides = zip(out, *args)
    outer = _outer(_loops(node.shape[:depth], strides)) if depth else [0]
    return _step(name, words, [*outer, *rest])
