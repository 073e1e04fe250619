"""The uncertainty of a least-squares estimate, from its Jacobian and its residual."""

import copy
from typing import Any

import numpy as np

from rgeo._native.layouts import leaves
from rgeo._numerics.annotations import Array, Vector
from rgeo._numerics.loss import LINEAR
from rgeo._terms.terms import Terms, kinds_in
from rgeo._uncertainty import scatter as _scatter
from rgeo._uncertainty.dense_inverse import invert_dense
from rgeo._uncertainty.estimate import Inverse, Marginals, is_near_minimum, require_near_minimum
from rgeo._uncertainty.expansion import Expansion, Jacobian
from rgeo._uncertainty.scatter import Kind, Scatter
from rgeo._uncertainty.sparse_inverse import SparseInverse
from rgeo._uncertainty.symmetries import find_symmetries

_ROUNDING = 1e-13  # of a column beside its norm, with room to spare
_MARGIN = 30.0  # on the errors of a column that were measured
_SMALL, _FEW = 100, 1 << 22  # coordinates and entries, up to which a sparse Jacobian is made dense
_EXACT = 1e-10  # a change in the residual, beside the numbers behind it, that no solver need chase
_NO_STEP = 1e-12  # the same for a step, where x is about zero and so does not show those numbers
_PARTS = 4.0 ** -np.arange(8)  # of Newton's step


def without_losses(residual: Any) -> Any:
    """Terms whose residuals come as they are."""
    kinds = list(map(copy.copy, kinds_in(residual)))
    for terms in kinds:
        terms._loss = LINEAR
    return kinds or residual


def _kinds(
    listed: list[Terms], heads: Array, is_complex: bool, loss: int, scale: float
) -> list[Kind]:
    if not listed:
        return [Kind(slice(None), 1 + is_complex, loss, scale)]
    kinds, first = [], 0
    for terms in (terms for terms in listed if terms._count):
        rows = slice(heads[first], heads[first + terms._count])
        own = loss if terms._loss < 0 else terms._loss, terms._f_scale or scale
        kinds.append(Kind(rows, heads[first + 1] - heads[first], *own))
        first += terms._count
    return kinds


def _column_norms(matrix: Any) -> Vector:
    if isinstance(matrix, np.ndarray):
        return np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    return np.sqrt(np.bincount(matrix.indices, matrix.data**2, matrix.shape[1]))


def _require_finite(norms: Vector) -> Vector:
    if not np.isfinite(norms).all():
        raise ValueError("the Jacobian, or its square, is NaN or infinite at x")
    return norms


def _weigh(matrix: Any, weights: Vector) -> None:
    if isinstance(matrix, np.ndarray):
        matrix *= np.sqrt(weights)[:, None]
    elif (weights != 1.0).any():
        matrix.data *= np.repeat(np.sqrt(weights), np.diff(matrix.indptr))


def _noises(near: Expansion, matrix: Any, weights: Vector) -> Vector:
    """The lengths of the columns' errors: what differences leave, and what changes if x does by a
    few roundings. That shows where large numbers have cancelled."""
    near.jiggle()
    errors = near.difference_errors() * np.sqrt(weights.max(initial=0.0))
    other = near.jacobian().matrix
    _weigh(other, weights)
    if not isinstance(other, np.ndarray) and np.array_equal(other.indices, matrix.indices):
        other.data -= matrix.data  # far quicker than SciPy's, which sorts
    else:
        other -= matrix
    return _MARGIN * _require_finite(np.maximum(errors, _column_norms(other)))


def _invert(
    near: Expansion, jacobian: Jacobian, scatter: Scatter, gradient: Vector, has_blocks: bool
) -> tuple[Inverse, Vector]:
    """Also returns the size of each column."""
    matrix, coordinates = jacobian.matrix, near.coordinates
    norms = coordinates.shared(_column_norms(matrix))
    is_held = near.is_held(gradient, norms**2)
    norms[norms == 0.0] = 1.0
    noises = np.maximum(
        coordinates.shared(_noises(near, matrix, scatter.weights)), _ROUNDING * norms
    )
    if is_held.all():
        matrix = np.zeros((1, near.dim))
    elif not isinstance(matrix, np.ndarray) and near.dim <= min(_SMALL, _FEW / matrix.shape[0]):
        matrix = matrix.toarray()
    if isinstance(matrix, np.ndarray):
        return invert_dense(matrix, norms, noises, is_held), norms
    stacks = list(map(np.atleast_2d, leaves(coordinates.stacks()))) if has_blocks else []
    return SparseInverse(jacobian, norms, noises, is_held, stacks), norms


def _real_gain(near: Expansion, scatter: Scatter, step: Vector) -> float:
    """Twice the fall along Newton's step. The model also promises one for a point at infinity."""
    residual, best = np.empty(len(near.residual)), 0.0
    for part in _PARTS:
        if np.isfinite(near.cost_after(-part * step, residual)):
            best = max(best, scatter.discounts @ (near.residual**2 - residual**2))
    return best / scatter.curvature


def marginals_of_fit(
    near: Expansion,
    terms: list[Terms],
    loss: tuple[int, float],
    variance: float | None,
    variables: list[Any] | None,
    has_blocks: bool,
    is_strict: bool,
) -> Marginals:
    """`loss` has its code and f_scale. If `is_strict`, x must be a minimum."""
    jacobian, residual = near.jacobian(), near.residual.copy()
    matrix, kinds = jacobian.matrix, _kinds(terms, jacobian.heads, near.is_complex, *loss)
    _require_finite(_column_norms(matrix))
    # A row that a weight of zero has cleared is no datum.
    is_data = (residual != 0.0) | (matrix @ np.random.default_rng(0).random(near.dim) != 0.0)
    if variance is None:
        scatter = _scatter.estimated(kinds, residual, is_data, (~near.is_fixed).sum())
    else:
        scatter = _scatter.given(kinds, residual, is_data, variance)
    gradient = scatter.discounts * residual @ matrix / scatter.curvature
    _weigh(matrix, scatter.weights)
    inverse, norms = _invert(near, jacobian, scatter, gradient, has_blocks)

    step, size = inverse.solve(gradient), np.linalg.norm(norms * near.sizes)
    square, rank, symmetries, left = step @ gradient, inverse.rank, None, 1.0
    if variance is None:  # take that at the minimum, which matters beside a tiny residual
        left = max(1.0 - square / (scatter.weights @ residual**2 or 1.0), 0.0)
    if is_strict and square > (_EXACT * size) ** 2 and abs(step).max() > _NO_STEP:
        unit = scatter.variance(rank) * max(left, _EXACT)
        if not is_near_minimum(square / unit, rank):
            require_near_minimum(_real_gain(near, scatter, step) / unit, rank)
    if np.linalg.norm(residual) > _ROUNDING * size:
        symmetries = find_symmetries(near, matrix, scatter, inverse, is_strict)
        rank -= len(symmetries[0])
    return Marginals(
        inverse, near.coordinates, left * scatter.variance(rank), variables, symmetries
    )
