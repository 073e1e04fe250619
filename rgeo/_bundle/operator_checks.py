"""Checks that an operator is symmetric, finite and definite, from its products alone."""

from typing import Any, NamedTuple

import numpy as np

from rgeo._bundle.block_operator import Operator, as_operator
from rgeo._numerics.annotations import Array

_PROBES = 6
_DEFINITENESS_STEPS = 2000
SINGULAR = 1e-13  # an eigenvalue of a matrix whose diagonal is scaled to 1


class Symmetric(NamedTuple):
    operator: Operator
    row_sizes: Array  # estimates of the rows' Euclidean lengths
    probe: Array  # a random column, the same for all operators of a size
    image: Array  # its product


def root_mean_squares(block: Array) -> Array:
    """Of each row, however large or small."""
    tops = np.abs(block).max(axis=1)
    scaled = block / np.where(tops > 0.0, tops, 1.0)[:, None]
    return tops * np.sqrt(np.einsum("ij,ij->i", scaled, scaled) / block.shape[1])


def symmetric(value: Any, name: str, n: int, args: tuple[Any, ...] = ()) -> Symmetric:
    """A finite symmetric operator. A matrix that is so only to rounding is symmetrised."""
    operator = as_operator(value, name, n, args)
    probes = np.random.default_rng(0).standard_normal((n, _PROBES))
    images = operator @ probes
    top, sample = np.abs(images).max(), (probes[:, :1].copy(), images[:, :1].copy())
    if not top < np.inf:
        raise ValueError(f"{name} holds NaN or infinity")
    if top == 0.0:
        return Symmetric(operator, np.zeros(n), *sample)
    row_sizes = root_mean_squares(images)
    images /= top
    form = probes.T @ images
    asymmetry = np.abs(form - form.T).max() / np.linalg.norm(row_sizes / top)
    coarse = operator.matrix is None or getattr(value, "dtype", None) == np.float32
    if asymmetry > (1e-5 if coarse else 1e-9):
        raise ValueError(
            f"{name} is not symmetric: it differs from its transpose by about "
            f"{asymmetry / 4:.0e} of its norm"
        )
    if asymmetry > 1e-13 and operator.matrix is not None:
        weights = np.where(row_sizes > 0.0, row_sizes, np.inf) ** -0.5
        if (weights * (abs(operator.matrix - operator.matrix.T) @ weights)).max() > 1e-2:
            raise ValueError(f"{name} is not symmetric: its small rows differ from their columns")
        operator = as_operator(0.5 * (operator.matrix + operator.matrix.T), name, n)
    return Symmetric(operator, row_sizes, *sample)


def is_singular(b: Symmetric) -> bool:
    """Whether b is only semidefinite. Raises if it is not even that."""
    matrix = b.operator.matrix
    return definiteness(b, b.row_sizes if matrix is None else matrix.diagonal()) < SINGULAR


def definiteness(b: Symmetric, diagonal: Array) -> float:
    """An upper bound on the least eigenvalue of b, scaled by its diagonal or an estimate of that.
    Raises if it is negative."""
    operator = b.operator
    refusal = f"{operator.name} is not positive definite: "
    wrong = (diagonal < 0.0) | ((diagonal == 0.0) & (b.row_sizes > 0.0))
    if wrong.any():
        i = int(wrong.argmax())
        entry = diagonal[i] / operator.handle.factor
        raise ValueError(refusal + f"its diagonal entry {i} is {entry:g}")
    if not diagonal.any():
        raise ValueError(refusal + "it is zero")
    weights = np.where(diagonal > 0.0, diagonal, np.inf)[:, None] ** -0.5
    curvature = _least_curvature(operator, weights)
    if curvature < -1e-10:
        raise ValueError(refusal + "it has a negative eigenvalue")
    return curvature if diagonal.all() else 0.0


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
        if least < SINGULAR:
            break
        residual -= squares / curvature * image
        previous, squares = squares, np.vdot(residual, residual)
        if squares < 1e-6:  # every part began at about 1
            break
        direction = residual + squares / previous * direction
    return float(least)
