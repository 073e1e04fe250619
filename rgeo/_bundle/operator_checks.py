"""Checks that an operator is symmetric, finite and definite, from its products alone."""

import math
from typing import Any, NamedTuple

import numpy as np

from rgeo._bundle.block_operator import Operator, as_operator
from rgeo._numerics.annotations import Array

_PROBES = 6
_DEFINITENESS_STEPS = 2000


class Symmetric(NamedTuple):
    operator: Operator
    row_sizes: Array  # estimates of the rows' Euclidean lengths


def symmetric(value: Any, name: str, n: int, args: tuple[Any, ...] = ()) -> Symmetric:
    """A finite symmetric operator. A matrix that is so only to rounding is symmetrised."""
    operator = as_operator(value, name, n, args)
    probes = np.random.default_rng(0).standard_normal((n, _PROBES))
    images = operator @ probes
    top = np.abs(images).max()
    if not top < np.inf:
        raise ValueError(f"{name} holds NaN or infinity")
    if top == 0.0:
        return Symmetric(operator, np.zeros(n))
    images /= top
    squares = np.einsum("ij,ij->i", images, images) / _PROBES
    form = probes.T @ images
    asymmetry = np.abs(form - form.T).max() / math.sqrt(squares.sum())
    coarse = operator.matrix is None or getattr(value, "dtype", None) == np.float32
    if asymmetry > (1e-5 if coarse else 1e-9):
        raise ValueError(
            f"{name} is not symmetric: it differs from its transpose by about "
            f"{asymmetry / 4:.0e} of its norm"
        )
    if asymmetry > 1e-13 and operator.matrix is not None:
        operator = as_operator(0.5 * (operator.matrix + operator.matrix.T), name, n)
    return Symmetric(operator, top * np.sqrt(squares))


def is_singular(b: Symmetric) -> bool:
    """Whether b is only semidefinite. Raises if it is not even that."""
    operator, matrix = b.operator, b.operator.matrix
    refusal = f"{operator.name} is not positive definite: "
    diagonal = b.row_sizes if matrix is None else matrix.diagonal()
    wrong = (diagonal < 0.0) | ((diagonal == 0.0) & (b.row_sizes > 0.0))
    if wrong.any():
        i = int(wrong.argmax())
        raise ValueError(refusal + f"its diagonal entry {i} is {diagonal[i]:g}")
    if not diagonal.any():
        raise ValueError(refusal + "it is zero")
    weights = np.where(diagonal > 0.0, diagonal, np.inf)[:, None] ** -0.5
    curvature = _least_curvature(operator, weights)
    if curvature < -1e-10:
        raise ValueError(refusal + "it has a negative eigenvalue")
    return curvature < 1e-13 or not diagonal.all()


def _least_curvature(b: Operator, weights: Array) -> float:
    """The least Rayleigh quotient that conjugate gradients meet on weights b weights.

    While curvatures are positive, no part of the residual along an eigenvalue of zero or less can
    shrink. So a random residual that vanishes shows that there is none.
    """
    residual = np.random.default_rng(1).standard_normal(weights.shape) * (weights > 0.0)
    direction, squares, least = residual.copy(), np.vdot(residual, residual), np.inf
    for _ in range(_DEFINITENESS_STEPS):
        image = weights * (b @ (weights * direction))
        curvature = np.vdot(direction, image)
        least = min(least, curvature / np.vdot(direction, direction))
        if least < 1e-13:
            break
        residual -= squares / curvature * image
        previous, squares = squares, np.vdot(residual, residual)
        if squares < 1e-6:  # every part began at about 1
            break
        direction = residual + squares / previous * direction
    return float(least)
