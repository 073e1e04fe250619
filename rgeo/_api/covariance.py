"""The covariance of a least-squares estimate."""

import math
import numbers
from typing import Any

import numpy as np

from rgeo._api import preparation
from rgeo._api.least_squares import on_manifold
from rgeo._bundle.manifold import Manifold
from rgeo._bundle.options import choose
from rgeo._bundle.roles import Function
from rgeo._bundle.selection import choices_of, item_at, locate
from rgeo._fit.uncertainty import curvature_at
from rgeo._native.layouts import leaves
from rgeo._numerics.annotations import EPS, Array
from rgeo._numerics.loss import LOSS_CODES


def covariance(
    residual: Any,
    x: Any,
    manifold: Manifold | None = None,
    *,
    variables: list[Any] | None = None,
    variance: float | None = None,
    jac: Function | None = None,
    jvp: Function | None = None,
    vjp: Function | None = None,
    jac_sparsity: Any = None,
    args: Any = (),
    fixed: list[Any] | None = None,
    loss: str = "linear",
    f_scale: float = 1.0,
    autodiff: str | None = None,
) -> Array:
    """The covariance of an estimate x from `least_squares`, in the coordinates of `to_coordinates`.

    It is the variance times the inverse of J'J, with outliers discounted as the loss does. Fixed
    variables get zeros. It is an error to ask for a variable that the residual does not determine.

    Parameters
    ----------
    variables : a list of those wanted, each entry as in the `variables` of `Terms`. The matrix has
        their items in turn. Default: all coordinates.
    variance : of one real residual. Give 1 if the weights are true inverse variances. Default:
        twice the cost, over the number of real residuals less that of free coordinates.
    residual, manifold and the rest : as for `least_squares`.
    """
    if not (variance is None or (isinstance(variance, numbers.Real) and 0 < variance < math.inf)):
        raise ValueError(f"variance must be positive and finite, not {variance!r}")
    x, manifold = on_manifold(residual, x, manifold)
    if not manifold._offers("to_coordinates"):
        raise TypeError(f"a covariance needs to_coordinates, which {manifold._name} lacks")
    functions = {"residual": residual, "jac": jac, "jvp": jvp, "vjp": vjp}
    functions |= {"jac_sparsity": jac_sparsity, "fixed": fixed}
    positions = _positions(manifold)
    chosen = (
        np.arange(manifold.dim) if variables is None else _chosen(manifold, variables, positions)
    )
    with preparation.Announcing():
        problem = preparation.bind(manifold, functions, args, autodiff)
        start, rho = preparation.starting_point(x, manifold, None), choose("loss", loss, LOSS_CODES)
        found = curvature_at(problem, start, rho, float(f_scale), chosen, positions[chosen])
    matrix, is_inverse, is_differenced, cost, m = found
    is_free = ~problem._terms.fixed[positions] if problem._terms else np.ones(manifold.dim, bool)
    if not is_inverse:
        matrix = _inverse(matrix, is_free, chosen, 1e-8 if is_differenced else 10 * EPS * m**0.5)
    if np.isnan(matrix).any():
        item = item_at(manifold, positions[chosen[np.isnan(matrix.diagonal()).argmax()]])
        raise ValueError(
            f"the residual does not determine x{item}, so it has no covariance; if all variables "
            "can move together at no cost, hold some with fixed"
        )
    if variance is None and m <= is_free.sum():
        raise ValueError(
            f"{m} residuals for {is_free.sum()} coordinates leave none to estimate the variance; "
            "give it"
        )
    return (
        (2.0 * cost / (m - is_free.sum()) if variance is None else variance)
        * 0.5
        * (matrix + matrix.T)
    )


def _positions(manifold: Manifold) -> Array:
    """For each coordinate, where its item starts in the flat point; a flat one is its own item."""
    found, start = [], 0
    for part in manifold._parts:
        sizes = [leaf.doubles for leaf in leaves(part.form)]
        items = np.repeat(np.arange(part.count) * sizes[0], part.dim)
        found.append(start + (np.arange(len(items)) if part.is_flat else items))
        start += part.count * sum(sizes)
    return np.concatenate(found)


def _chosen(manifold: Manifold, variables: Any, positions: Array) -> Array:
    found = [np.zeros(0, np.intp)]
    for k, choice in enumerate(choices_of(variables, "variables")):
        form, places = locate(manifold, choice, f"variables[{k}]")
        starts = np.column_stack(places)
        ends = starts + [leaf.doubles for leaf in leaves(form)]
        found += map(np.arange, *np.searchsorted(positions, [starts.ravel(), ends.ravel()]))
    return np.concatenate(found)


def _inverse(columns: Array, is_free: Array, chosen: Array, least: float) -> Array:
    """From J', by singular values. A coordinate that they leave open gets NaN."""
    lengths = np.linalg.norm(columns[is_free], axis=1, keepdims=True)
    lengths[lengths == 0.0] = 1.0
    triangle: Any = np.linalg.qr((columns[is_free] / lengths).T, "r")
    directions, values, _ = np.linalg.svd(triangle.T)
    rank = np.count_nonzero(values > least)
    roots = np.zeros((len(columns), rank))
    roots[is_free] = directions[:, :rank] / values[:rank] / lengths
    is_open = np.zeros(len(columns), bool)
    is_open[is_free] = np.linalg.norm(directions[:, rank:], axis=1) > 1e-6
    inverse = roots[chosen] @ roots[chosen].T
    inverse[is_open[chosen]] = np.nan
    return inverse
