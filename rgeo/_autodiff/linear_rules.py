"""Rules for products and for np.linalg. See `vocabulary`."""

import functools
import itertools
import string
from typing import Any

import numpy as np

from rgeo._autodiff.array_rules import as_tuple
from rgeo._autodiff.task import Function

RULES: dict[str, Function] = {}


def _rule(function: Function) -> Function:
    RULES[function.__name__.strip("_")] = function
    return function


@_rule
def _matmul(pt: Any, a: Any, b: Any) -> Any:
    if callable(a):  # a sparse matrix
        return a(pt.tensor_of(b), False)
    if callable(b):
        return b(pt.tensor_of(a).T, True).T
    a, b = pt.reals_of(a), pt.reals_of(b)
    return pt.dot(a, b) if max(a.ndim, b.ndim) <= 2 else pt.matmul(a, b)


@_rule
def _dot(pt: Any, a: Any, b: Any) -> Any:
    a, b = pt.reals_of(a), pt.reals_of(b)
    if min(a.ndim, b.ndim) == 0:
        return a * b
    return pt.dot(a, b) if max(a.ndim, b.ndim) <= 2 else pt.tensordot(a, b, ([-1], [b.ndim - 2]))


@_rule
def _inner(pt: Any, a: Any, b: Any) -> Any:
    a, b = pt.reals_of(a), pt.reals_of(b)
    return _dot(pt, a, b.mT if a.ndim and b.ndim > 1 else b)


@_rule
def _trace(pt: Any, a: Any, offset: int = 0, axis1: int = 0, axis2: int = 1) -> Any:
    return pt.diagonal(a, offset, axis1, axis2).sum(-1)


@_rule
def _square_trace(pt: Any, a: Any) -> Any:
    if a.owner and isinstance(a.owner.op, pt.math.Dot):
        left, right = a.owner.inputs
        return (left * right.T).sum()  # without the product's other entries
    return pt.switch(pt.eye(a.shape[0], dtype="bool"), a, 0).sum()


@functools.lru_cache(256)
def contraction_order(subscripts: str, *shapes: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """The places of the operands that einsum does best to take together, step by step."""
    operands = [np.broadcast_to(0.0, shape) for shape in shapes]
    return tuple(np.einsum_path(subscripts, *operands, optimize=("greedy", 2**62))[0][1:])


def _spelled_out(subscripts: str, dimensions: list[int]) -> tuple[list[str], str]:
    """The letters of each operand and of the result, with none left implicit."""
    left, arrow, result = subscripts.replace(" ", "").partition("->")
    spare, terms = "".join(sorted(set(string.ascii_letters) - set(left))), left.split(",")
    counts = [n - len(term.replace("...", "")) for term, n in zip(terms, dimensions, strict=True)]
    if not arrow:
        result = "..." + "".join(sorted(c for c in left if c.isalpha() and left.count(c) == 1))
    most = max(counts)
    terms = [term.replace("...", spare[most - n : most]) for term, n in zip(terms, counts)]
    return terms, result.replace("...", spare[:most])


def _alone(pt: Any, a: Any, letters: str, needed: str) -> tuple[Any, str]:
    """An operand with each letter once, and summed over those that are not needed."""
    for letter in dict.fromkeys(letters):
        while letters.count(letter) > 1:
            i, j = letters.index(letter), letters.rindex(letter)
            a = pt.diagonal(a, 0, i, j)
            letters = letters[:i] + letters[i + 1 : j] + letters[j + 1 :] + letter
    axes = [i for i, letter in enumerate(letters) if letter not in needed]
    return a.sum(axes) if axes else a, "".join(c for c in letters if c in needed)


def _arranged(a: Any, letters: str, order: str) -> Any:
    return a.dimshuffle([letters.index(c) if c in letters else "x" for c in order])


def _together(
    pt: Any, first: tuple[Any, str], second: tuple[Any, str], needed: str
) -> tuple[Any, str]:
    (a, left), (b, right) = (
        _alone(pt, *first, needed + second[1]),
        _alone(pt, *second, needed + first[1]),
    )
    shared = [c for c in left if c in right]
    batch, summed = ("".join(c for c in shared if (c in needed) == kept) for kept in (True, False))
    rows, columns = ("".join(c for c in letters if c not in shared) for letters in (left, right))
    pairs = ((a.broadcastable[left.index(c)], b.broadcastable[right.index(c)]) for c in summed)
    is_product, result = summed and all(x == y for x, y in pairs), batch + rows + columns
    if is_product and not batch and len(summed) == 1 and max(a.ndim, b.ndim) == 2:
        return pt.dot(
            _arranged(a, left, rows + summed), _arranged(b, right, summed + columns)
        ), result
    if is_product and rows and columns:  # where all the terms would take too much room
        a, b = (
            _arranged(a, left, batch + rows + summed),
            _arranged(b, right, batch + summed + columns),
        )
        if not batch:
            return pt.tensordot(a, b, len(summed)), result
        if len(rows + summed + columns) == 3:
            return pt.matmul(a, b), result
        left, right = batch + rows + summed, batch + summed + columns
    terms = _arranged(a, left, result + summed) * _arranged(b, right, result + summed)
    return _alone(pt, terms, result + summed, result)


@_rule
def _einsum(pt: Any, subscripts: str, *operands: Any, optimize: Any) -> Any:
    """In plain products and sums, which PyTensor simplifies as it does not its own einsum."""
    tensors = [pt.reals_of(operand) for operand in operands]
    terms, result = _spelled_out(subscripts, [tensor.ndim for tensor in tensors])
    waiting = list(zip(tensors, terms, strict=True))
    for places in optimize:
        made, *chosen = (waiting.pop(place) for place in sorted(places, reverse=True))
        while chosen:
            other = chosen.pop()
            made = _together(pt, made, other, result + "".join(p[1] for p in waiting + chosen))
        waiting.append(made)
    return _arranged(*_alone(pt, *waiting[0], result), result)


@_rule
def _cross(pt: Any, a: Any, b: Any, *, axis: int = -1) -> Any:
    a, b = (pt.moveaxis(pt.tensor_of(vectors), axis, -1) for vectors in (a, b))
    pairs = itertools.pairwise((1, 2, 0, 1))
    return pt.stack([a[..., i] * b[..., j] - a[..., j] * b[..., i] for i, j in pairs], axis)


RULES["vdot"] = lambda pt, a, b: pt.dot(pt.reals_of(a).ravel(), pt.reals_of(b).ravel())
RULES["vecdot"] = lambda pt, a, b: (pt.tensor_of(a) * pt.tensor_of(b)).sum(-1)
RULES["outer"] = lambda pt, a, b: pt.tensor_of(a).ravel()[:, None] * pt.tensor_of(b).ravel()
RULES["tensordot"] = lambda pt, a, b, axes=2: pt.tensordot(pt.reals_of(a), pt.reals_of(b), axes)


# np.linalg


@_rule
def _norm(pt: Any, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x, keepdims = pt.reals_of(x), bool(keepdims)
    axes = tuple(range(x.ndim)) if axis is None else as_tuple(axis)
    if ord in (None, "fro", "f") or (ord == 2 and len(axes) == 1):
        squares = pt.square(x).sum(axes, keepdims=keepdims)
        length = pt.sqrt(squares)
        length.tag.squares = squares  # for the rule of powers
        return length
    if not isinstance(ord, int | float | str):
        raise NotImplementedError("ord must be a plain number")
    if len(axes) == 1 and ord not in (0, 1, np.inf, -np.inf):  # PyTensor rounds 1 / ord to float32
        powers = abs(x) ** np.float64(ord)
        return powers.sum(axes, keepdims=keepdims) ** np.float64(1 / float(ord))
    return pt.linalg.norm(x, ord, axes, keepdims)


@_rule
def _solve(pt: Any, a: Any, b: Any) -> Any:
    a, b = pt.reals_of(a), pt.reals_of(b)
    return pt.linalg.solve(a, b, b_ndim=min(b.ndim, 2))


@_rule
def _cholesky(pt: Any, a: Any, *, upper: bool = False) -> Any:
    a = pt.reals_of(a)
    return pt.stacked_cholesky(a.mT).mT if upper else pt.stacked_cholesky(a)


@_rule
def _eigh(pt: Any, a: Any, UPLO: str = "L") -> Any:
    a = pt.reals_of(a)
    return pt.stacked_eigh(a if UPLO.upper() == "L" else a.mT)


@_rule
def _matrix_power(pt: Any, a: Any, n: int) -> Any:
    if not isinstance(n, int):
        raise NotImplementedError("matrix_power needs a plain integer")
    base = pt.linalg.inv(a) if n < 0 else a
    identity = pt.zeros_like(a) + pt.eye(a.shape[-1])
    return functools.reduce(functools.partial(_matmul, pt), [base] * abs(n) or [identity])


RULES["eigvalsh"] = lambda pt, a, UPLO="L": _eigh(pt, a, UPLO)[0]
RULES["inv"] = lambda pt, a: pt.linalg.inv(pt.reals_of(a))
RULES["det"] = lambda pt, a: pt.linalg.det(pt.reals_of(a))
RULES["slogdet"] = lambda pt, a: pt.stacked_slogdet(pt.reals_of(a))
