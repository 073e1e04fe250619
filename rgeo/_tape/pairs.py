"""Real or complex arrays as nodes, calls of NumPy's own loops on them, and rules for tangents."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import _umath_linalg

from rgeo._tape import operations as op
from rgeo._tape.graph import (
    ALONG,
    Node,
    Shape,
    c_strides,
    geometry,
    interleaved,
    number_of,
    transposed,
    view,
)


class Pair:
    """An array by its real part, and its imaginary part if it has one."""

    def __init__(self, real: Node, imag: Node | None = None) -> None:
        self.real, self.imag, self.shape = real, imag, real.shape
        self.parts: tuple[Node, ...] = (real,) if imag is None else (real, imag)

    def each(self, function: Callable[[Node], Node]) -> "Pair":
        return Pair(*map(function, self.parts))

    def bilinear(self, other: "Pair", product: Callable[[Node, Node], Node]) -> "Pair":
        def times(a: Node, b: Node) -> Node:
            node = product(a, b)
            is_zero = number_of(a) == 0.0 or number_of(b) == 0.0
            return node.graph.constant(0.0, node.shape) if is_zero else node

        if other.imag is None:
            return self.each(lambda part: times(part, other.real))
        if self.imag is None:
            return other.each(lambda part: times(self.real, part))
        real = op.sub(times(self.real, other.real), times(self.imag, other.imag))
        return Pair(real, op.add(times(self.real, other.imag), times(self.imag, other.real)))

    def __add__(self, other: "Pair") -> "Pair":
        real = op.add(self.real, other.real)
        imags = [*self.parts[1:], *other.parts[1:]]
        zero = real.graph.constant(0.0, real.shape)
        return Pair(real, functools.reduce(op.add, imags, zero) if imags else None)

    def __neg__(self) -> "Pair":
        return self.each(op.neg)

    def __sub__(self, other: "Pair") -> "Pair":
        if len(self.parts) == len(other.parts):
            return Pair(*map(op.sub, self.parts, other.parts))
        return self + -other

    def __mul__(self, other: "Pair") -> "Pair":
        return self.bilinear(other, op.scale if self.real.level == ALONG else op.mul)

    def __truediv__(self, number: float) -> "Pair":
        return self.each(lambda part: op.div(part, number))

    def __matmul__(self, other: "Pair") -> "Pair":
        absorbs = ALONG in (self.real.level, other.real.level)
        return self.bilinear(other, lambda a, b: op.matmul(a, b, absorbs))

    def reciprocal(self) -> "Pair":
        if self.imag is None:
            return Pair(op.reciprocal(self.real))
        square = op.add(op.mul(self.real, self.real), op.mul(self.imag, self.imag))
        return self.conj().each(lambda part: op.div(part, square))

    def conj(self) -> "Pair":
        return Pair(self.real, self.imag and op.neg(self.imag))

    @property
    def mT(self) -> "Pair":
        return self.each(transposed)

    @property
    def H(self) -> "Pair":
        return self.conj().mT

    def masked(self, weights: np.ndarray) -> "Pair":
        return self * Pair(self.real.graph.array(weights))

    def columns(self, start: int, end: int) -> "Pair":
        def part(node: Node) -> Node:
            base, offset, strides = geometry(node)
            shape = (*node.shape[:-1], end - start)
            return view(base, offset + start * strides[-1], shape, strides)

        return self.each(part)


def as_complex(pair: Pair) -> Pair:
    return Pair(pair.real, pair.imag or pair.real.graph.constant(0.0, pair.shape))


class Routine(NamedTuple):
    """A call of a generalised ufunc, whose outputs lie one after the other."""

    ufunc: np.ufunc
    kinds: str
    sizes: Shape  # of its core dimensions
    outputs: tuple[Shape, ...]  # with a last axis of 2 if complex
    overwrites: bool  # whether it works in a copy of its input, which is then the first output


def _ufunc(name: Any, shape: Shape) -> np.ufunc:
    """NumPy 2.0 has some twice: for wide matrices, and for tall."""
    if isinstance(name, np.ufunc):
        return name
    if hasattr(_umath_linalg, name):
        return getattr(_umath_linalg, name)
    if name == "qr_r_raw":
        return getattr(_umath_linalg, name + ("_m" if shape[-2] <= shape[-1] else "_n"))
    return getattr(_umath_linalg, name.replace("_", "_m_" if shape[-2] < shape[-1] else "_n_"))


def call_routine(
    name: Any, inputs: list[Pair], ranks: Shape, sizes: Shape, *outputs: Shape, real: int = -1
) -> list[Pair]:
    """`name` is a ufunc, or that of one in NumPy's linear algebra. All operands are complex if one
    is, but for that in the place `real`, inputs first. The outputs of "eig" always are."""
    is_complex, count = any(pair.imag is not None for pair in inputs), len(inputs)
    letters = "".join("dD"[is_complex and k != real] for k in range(count + len(outputs)))
    given, letters = letters[:count], "DD" if name == "eig" else letters[count:]
    args = [interleaved(as_complex(p).parts) if c == "D" else p.real for p, c in zip(inputs, given)]
    shapes = tuple(shape + (2,) * (letter == "D") for shape, letter in zip(outputs, letters))
    ufunc, overwrites = _ufunc(name, inputs[0].shape), name == "qr_r_raw"
    kinds = f"{given}->{letters[overwrites:]}"
    routine = Routine(ufunc, kinds, sizes[: len(_dimensions(ufunc))], shapes, overwrites)
    ranks = tuple(rank + (letter == "D") for rank, letter in zip(ranks, given))
    total = sum(map(math.prod, shapes))
    packed = op.stacked("routine", args, ranks, (total,), routine)
    stack, steps, start, found = packed.shape[:-1], c_strides(packed.shape)[:-1], 0, []
    for core, shape in zip(outputs, shapes):
        strides = steps + c_strides(shape)[: len(core)]
        starts = range(start, start + 1 + len(shape) - len(core))
        found.append(Pair(*(view(packed, at, stack + core, strides) for at in starts)))
        start += math.prod(shape)
    return found


def _dimensions(ufunc: np.ufunc) -> set[str]:
    return set((ufunc.signature or "").translate(str.maketrans("(),->", "     ")).split())


class _Rule(NamedTuple):
    """Hands a tangent's formula its arguments as pairs."""

    formula: Callable[..., list[Pair]]
    counts: Shape  # of each input's parts
    options: tuple[Any, ...]

    def __call__(self, inputs: Any, tangents: Any) -> list[Node]:
        nodes = iter((*inputs, *tangents))
        pairs = [Pair(*(next(nodes) for _ in range(count))) for count in self.counts * 2]
        return [part for pair in self.formula(*pairs, *self.options) for part in pair.parts]


def derivable(outputs: list[Pair], formula: Any, inputs: list[Pair], *options: Any) -> list[Pair]:
    rule = _Rule(formula, tuple(len(pair.parts) for pair in inputs), options)
    nodes, places = tuple(p for pair in inputs for p in pair.parts), iter(range(2 * len(outputs)))
    return [pair.each(lambda part: op.custom(part, nodes, rule, next(places))) for pair in outputs]
