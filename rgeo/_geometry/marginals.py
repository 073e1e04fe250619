"""Restoring the row and column sums of square matrices, also near the boundary of their polytope.

Both tasks come down to a Laplacian system for one unknown at each column, with the weights x'x.
Near the boundary those span dozens of orders of magnitude, and Cholesky's method would lose the
small ones in the rounding of the large.
"""

import math

import numpy as np

from rgeo._native.jit import helper, linked
from rgeo._native.scratch import scratch, square_scratch
from rgeo._numerics.annotations import EPS, Matrix, Vector
from rgeo._numerics.products import gram, product
from rgeo._numerics.vectors import fill, largest

# The least entry. The gradient of one that should grow goes as its root, which must not be so small
# that the stopping rule takes it for rounding.
SMALLEST = 1e-15
_TOLERANCE = 8.0 * EPS  # which compensated sums can meet at any size
_SAFE_RADIUS = 0.75  # over such a change of the logarithms, Newton's step is sure to descend
_LARGEST_RADIUS = 48.0
_MOST_NEWTON_STEPS = 500


@linked(lean=True)
def _eliminate(weights: Matrix, flows: Matrix) -> None:
    """Remove the nodes from the last down, sharing each one's edges among its neighbours. Its row
    of `weights` then holds those shares, and its diagonal flow the sum of its flows over that of
    its weights."""
    for m in range(len(weights) - 1, 0, -1):
        shares, own, total, net = weights[m], flows[m], 0.0, 0.0
        for k in range(m):
            total, net = total + shares[k], net + own[k]
        own[m] = net / total
        for k in range(m):
            shares[k] /= total
        for j in range(m):
            share, flow = shares[j], own[j]
            for k in range(j):
                weights[j, k] += share * total * shares[k]
            for k in range(j):
                flows[j, k] += share * own[k] - flow * shares[k]


@linked(lean=True)
def _solve_laplacian(weights: Matrix, flows: Matrix) -> None:
    """Replace `flows` by the differences b[j] - b[k] for which, at each j, the sum over k of
    weights[j, k] (b[j] - b[k]) is that of flows[j, k].

    The weights are symmetric and the flows skew, and only their lower triangles are read. Neither
    a net flow nor b is formed first, since either would swamp what belongs to the light edges.
    """
    _eliminate(weights, flows)
    flows[0, 0] = 0.0
    for m in range(1, len(weights)):
        row = flows[m]
        for k in range(m):
            row[k] = row[m]
        for j in range(m):
            share = weights[m, j]
            for k in range(m):
                row[k] += share * flows[j, k]
        row[m] = 0.0
        for k in range(m):
            flows[k, m] = -row[k]


@linked
def cancel_sums(x: Matrix, u: Matrix, out: Matrix) -> None:
    """out[i, j] = u[i, j] - x[i, j] (a[i] + b[j]), for the a and b that make each row and column
    sum to 0. The rows of x must sum to 1, and `out` may be u."""
    n, weights, flows = len(x), square_scratch(x), square_scratch(x)
    gram(x, x, weights)
    gram(u, x, flows)
    for j in range(n):
        for k in range(j):
            flows[j, k] -= flows[k, j]
    _solve_laplacian(weights, flows)
    shifts = weights
    product(x, flows, shifts)
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += u[i, j]
        for j in range(n):
            out[i, j] = u[i, j] - x[i, j] * (total - shifts[i, j])


@helper(lean=True)
def _add(total: float, lost: float, term: float) -> tuple[float, float]:
    """One step of Kahan's summation."""
    term += lost
    larger = total + term
    return larger, term - (larger - total)


@linked
def _rescale(y: Matrix, factors: Vector, deficits: Vector) -> float:
    """Multiply the columns by the factors, and make the rows sum to 1. `deficits` gets what each
    column's sum then lacks of 1. Returns a measure of the errors in all sums."""
    n, lost, most_added = len(y), scratch(factors.shape, y), 0.0
    fill(deficits, 1.0)
    fill(lost, 0.0)
    for i in range(n):
        total = rest = added = 0.0
        for j in range(n):
            y[i, j] *= factors[j]
            total, rest = _add(total, rest, y[i, j])
        for j in range(n):
            share = y[i, j] / total
            y[i, j] = SMALLEST if share < SMALLEST else share
            added += y[i, j] - share
            deficits[j], lost[j] = _add(deficits[j], lost[j], -y[i, j])
        most_added = max(most_added, added)
    return largest(deficits) + 0.25 * most_added


@linked
def _newton_step(y: Matrix, deficits: Vector, damping: float, factors: Vector) -> bool:
    """Factors for the columns, from a damped Newton step on their logarithms b. Returns whether
    it lowers the convex function sum(log(y exp(b))) - sum(b), whose minimiser is sought."""
    # The damping is the weight of an edge from each column to one more node, where b = 0.
    n, overlaps = len(y), square_scratch(y)
    weights, flows = scratch((n + 1, n + 1), y), scratch((n + 1, n + 1), y)
    gram(y, y, overlaps)
    for j in range(n):
        weights[n, j], flows[n, j] = damping, -deficits[j]
        for k in range(j):
            weights[j, k], flows[j, k] = overlaps[j, k], 0.0
    _solve_laplacian(weights, flows)
    change = promise = longest = 0.0
    for j in range(n):
        factors[j], longest = math.exp(flows[j, n]), max(longest, abs(flows[j, n]))
        promise += deficits[j] * flows[j, n]
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += y[i, j] * factors[j]
        change += math.log(total) - flows[i, n]
    return longest <= 1.01 * _SAFE_RADIUS or change < -0.1 * promise


@linked
def balance(y: Matrix) -> None:
    """Scale the rows and columns of y, which has no negative entry, until each sums to 1. If that
    fails, as it does for a matrix that is not finite, y becomes NaN.

    Sinkhorn's sweeps serve while they are quick. Near the boundary they take for ever, and
    Newton's method goes on, damped so that no logarithm changes by more than a radius.
    """
    n = len(y)
    factors, deficits = scratch((n,), y), scratch((n,), y)
    fill(factors, 1.0)
    error, before = _rescale(y, factors, deficits), np.inf
    while _TOLERANCE < error < 0.7 * before:
        for j in range(n):
            factors[j] = 1.0 / max(1.0 - deficits[j], EPS)
        error, before = _rescale(y, factors, deficits), error
    radius = 4.0 * _SAFE_RADIUS
    for _ in range(_MOST_NEWTON_STEPS):
        if not error > _TOLERANCE:
            break
        if _newton_step(y, deficits, error / radius, factors):
            error, radius = _rescale(y, factors, deficits), min(2.0 * radius, _LARGEST_RADIUS)
        else:
            radius = max(0.25 * radius, _SAFE_RADIUS)
    if not error <= _TOLERANCE:
        fill(y, np.nan)
