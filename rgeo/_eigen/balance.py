"""How large each row of a pencil is, in a sense that does not depend on the variables' units.

The balanced sizes of M are numbers m_i for which M_ij / sqrt(m_i m_j) has rows of length about 1.
For a definite matrix they are near its diagonal, and a change of units D M D multiplies them by D².
They come from Ruiz's iteration, which needs only the lengths of rows.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rgeo._bundle.block_operator import Operator
from rgeo._bundle.operator_checks import Symmetric, root_mean_squares
from rgeo._numerics.annotations import Array

EVEN = 1e2  # a spread of sizes that the noise of their estimates might explain
_TOLERABLE = 1e4  # a spread that is not worth products to resolve


class Rows(NamedTuple):
    """What is known of each row of an operator, with its factor applied."""

    lengths: Array  # Euclidean
    sizes: Array  # balanced
    diagonal: Array  # NaN if unknown; an estimate is accurate where it dominates its row


def spread(sizes: Array) -> float:
    positive = sizes[sizes > 0.0]
    return float(positive.max() / positive.min()) if len(positive) else 1.0


def unit(lengths: Array) -> float:
    """A power of 4 that brings a matrix to where no square overflows or vanishes. Usually 1."""
    least = lengths.min(where=lengths > 0.0, initial=lengths.max())
    exponent = (math.frexp(least)[1] + math.frexp(lengths.max())[1]) // 2
    return 1.0 if abs(exponent) < 64 else math.ldexp(1.0, -2 * (max(exponent, -1000) // 2))


def _weights(sizes: Array) -> Array:
    return np.where(sizes > 0.0, sizes, np.inf) ** -0.5


def _balanced(measure: Callable[[Array], Array], sizes: Array, goal: float, rounds: int) -> Array:
    """`measure(w)` gives the lengths of the rows of diag(w) M diag(w)."""
    for _ in range(rounds):
        lengths = measure(_weights(sizes))
        sizes = sizes * lengths
        if spread(lengths) <= goal:
            break
    return sizes


def _from_entries(matrix: Any, factor: float, start: Array) -> Array:
    magnitudes = abs(factor * matrix)
    sizes = _balanced(lambda w: w * (magnitudes @ w), start, 2.0, 40)  # sums cannot overflow
    weights = _weights(sizes)
    if isinstance(matrix, np.ndarray):
        return sizes * np.linalg.norm(magnitudes * weights * weights[:, None], axis=1)
    rows = np.repeat(np.arange(len(sizes)), np.diff(magnitudes.indptr))
    entries = magnitudes.data * weights[magnitudes.indices] * weights[rows]
    return sizes * np.sqrt(np.bincount(rows, entries**2, len(sizes)))


def probed(operator: Operator, rows: Rows, probes: int, goal: float, rounds: int) -> Rows:
    """Better sizes, and the diagonal, from products with random vectors."""
    rng, diagonal = np.random.default_rng(2), np.zeros(operator.n)

    def measure(weights: Array) -> Array:
        noise = rng.standard_normal((operator.n, probes))
        images = operator @ (weights[:, None] * noise)
        along = (noise * images.real).sum(axis=1) / (noise * noise).sum(axis=1)
        np.divide(along, weights, diagonal, where=weights > 0.0)
        return weights * root_mean_squares(images)

    return Rows(rows.lengths, _balanced(measure, rows.sizes, goal, rounds), diagonal)


def _as_given(checked: Symmetric) -> Rows:
    matrix, factor = checked.operator.matrix, checked.operator.handle.factor
    lengths = abs(factor) * checked.row_sizes
    if matrix is None:
        return Rows(lengths, lengths, np.full(len(lengths), np.nan))
    return Rows(lengths, lengths, factor * matrix.diagonal().real)


def mass_rows(b: Symmetric | None, n: int) -> Rows:
    if b is None:
        return Rows(*[np.ones(n)] * 3)
    rows = _as_given(b)
    if b.operator.matrix is not None:
        return rows._replace(sizes=rows.diagonal)
    if spread(rows.lengths) > _TOLERABLE:
        return probed(b.operator, rows, 4, EVEN, 12)
    return rows


def stiffness_rows(a: Symmetric, mass: Rows) -> Rows:
    """An indefinite matrix can be balanced in many ways, so the search starts from B's units."""
    rows, operator = _as_given(a), a.operator
    unevenness = max(spread(rows.lengths), spread(mass.sizes))
    start = np.where(mass.sizes > 0.0, mass.sizes, rows.lengths) * (rows.lengths > 0.0)
    if operator.matrix is not None and unevenness > EVEN:
        rows = rows._replace(sizes=_from_entries(operator.matrix, operator.handle.factor, start))
    elif unevenness > _TOLERABLE:
        rows = probed(operator, rows._replace(sizes=start), 4, EVEN, 12)
    return rows


class Balance:
    """The rows of A and B together."""

    def __init__(self, a: Rows, b: Rows) -> None:
        both = (a.sizes > 0.0) & (b.sizes > 0.0)
        ratios = a.sizes[both] / b.sizes[both] if both.any() else np.ones(1)
        # A harmonic mean, which no number of stiff or light rows can raise by much.
        self.typical_value = float(1.0 / np.mean(1.0 / ratios))
        self.grading = spread(ratios)
        # A vector that lives on empty rows still meets the rounding of the ordinary ones.
        ordinary = ratios <= _TOLERABLE * self.typical_value
        filled = 2.0 * ratios.max(where=ordinary, initial=self.typical_value) * b.sizes
        lengths, sizes = (np.where(part > 0.0, part, filled) for part in a[:2])
        self.a, self.b = Rows(lengths, sizes, a.diagonal), b
        self.is_even = max(spread(sizes), spread(b.sizes)) <= EVEN

    def table(self) -> Array:
        """The rows that `residuals` names. Lengths alone serve if balancing changes nothing."""
        pairs = [*zip(self.a, self.b, strict=True)][: 1 if self.is_even else 3]
        return np.array([row for pair in pairs for row in pair])


def bulk_of_spectrum(a: Symmetric, b: Symmetric | None, balance: Balance) -> tuple[float, float]:
    """About the mean and the standard deviation of the eigenvalues, but for huge ones."""
    masses = balance.b.sizes
    weights = (np.sqrt(masses) / (masses + balance.a.sizes / balance.typical_value))[:, None]

    def weighed_image(checked: Symmetric | None) -> Array:
        if balance.is_even:
            return a.probe if checked is None else checked.operator.handle.factor * checked.image
        vector = weights * a.probe
        return weights * (vector if checked is None else checked.operator @ vector)

    of_a, of_b = weighed_image(a), weighed_image(b)
    length = np.linalg.norm(of_b)
    of_a, of_b = of_a / length, of_b / length
    centre = float(np.vdot(of_a, of_b).real)
    width = float(np.linalg.norm(of_a - centre * of_b))
    # Under a large shift a light row does not look light, yet it dominates these sums.
    of_a, of_b = of_a[of_b != 0.0], of_b[of_b != 0.0]
    middle = float(np.median((of_a / of_b).real))
    usual = float(np.median(np.abs(of_a - middle * of_b)) / np.median(np.abs(of_b)))
    return (middle, usual) if 0.0 < 10.0 * usual < width else (centre, width)
