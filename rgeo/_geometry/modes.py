"""A tensor as one of its modes sees it. ' is the transpose.

Whatever its order, it is then viewed with the shape (before, rank, after), so that all here
compiles once. Its unfolding is the matrix with a row for each middle index.
"""

import math

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.memory import viewed
from rgeo._native.scratch import scratch
from rgeo._numerics.annotations import Array, Matrix
from rgeo._numerics.factorizations import invert
from rgeo._numerics.products import add_product, adjoint, product_adjoint
from rgeo._numerics.vectors import combine, dot, fill, length, scale

# Beside the tensor's norm. It keeps the metric definite where a fit has more rank than it needs.
_LEAST_SINGULAR_VALUE = 1e-10


@helper(lean=True)
def around(shape: tuple[int, ...], mode: int) -> tuple[int, int, int]:
    """The products of the sizes before the mode, at it, and after it."""
    before = after = 1
    for k in range(len(shape)):
        before *= shape[k] if k < mode else 1
        after *= shape[k] if k > mode else 1
    return before, shape[mode], after


@linked
def add_mode_product(beta: float, matrix: Matrix, tensor: Array, out: Array) -> None:
    """out = beta out + matrix tensor, in their unfoldings."""
    before, rank, after = tensor.shape
    if after == 1:
        turned, rows = scratch((rank, len(matrix)), matrix), viewed(out, (before, len(matrix)), out)
        adjoint(matrix, turned)
        add_product(beta, rows, 1.0, viewed(tensor, (before, rank), tensor), turned, rows)
    else:
        for k in range(before):
            add_product(beta, out[k], 1.0, matrix, tensor[k], out[k])


@linked(lean=True)
def unfold(tensor: Array, out: Matrix) -> None:
    """Write the unfolding into the first columns of `out`."""
    before, rank, after = tensor.shape
    for k in range(before):
        for i in range(rank):
            for j in range(after):
                out[i, k * after + j] = tensor[k, i, j]


@linked
def mode_gram(a: Array, b: Array, out: Matrix) -> None:
    """out = a b', in their unfoldings."""
    shape = len(out), a.size // len(out)
    left, right = scratch(shape, a), scratch(shape, a)
    unfold(a, left)
    unfold(b, right)
    product_adjoint(left, right, out)


@linked
def _factorize(tensor: Array, root: Matrix, rows: Matrix) -> None:
    """[unfolding, floor I] = root rows, with orthonormal rows, by modified Gram-Schmidt."""
    rank, size = len(root), max(length(tensor), 1e-290)
    fill(rows, 0.0)
    fill(root, 0.0)
    unfold(tensor, rows)
    scale(1.0 / size, rows, rows)
    for i in range(rank):
        rows[i, rows.shape[1] - rank + i] = _LEAST_SINGULAR_VALUE
        for _ in range(2):
            for j in range(i):
                part = dot(rows[j], rows[i])
                combine(1.0, rows[i], -part, rows[j], rows[i])
                root[i, j] += size * part
        rest = math.sqrt(dot(rows[i], rows[i]))
        scale(1.0 / rest, rows[i], rows[i])
        root[i, i] = size * rest


@linked
def gram_root(tensor: Array, root: Matrix) -> None:
    """The lower triangular root of the unfolding's M = t t' + floor^2 I = root root'. Forming M
    would lose the singular values below 1e-8."""
    rank = len(root)
    _factorize(tensor, root, scratch((rank, tensor.size // rank + rank), np.float64))


@linked
def divide(a: Array, tensor: Array, out: Matrix) -> None:
    """out = a t' inv(M), in the unfoldings: the matrix for which `out t` is nearest to a."""
    rank = len(out)
    shape = rank, tensor.size // rank + rank
    rows, given = scratch(shape, a), scratch(shape, a)
    root, inverse, half = scratch(out.shape, a), scratch(out.shape, a), scratch(out.shape, a)
    _factorize(tensor, root, rows)
    invert(root, inverse)
    fill(given, 0.0)
    unfold(a, given)
    product_adjoint(given, rows, half)
    add_product(0.0, out, 1.0, half, inverse, out)
