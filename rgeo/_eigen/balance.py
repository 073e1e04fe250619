"""How large each row of a pencil is, in a sense that does not depend on the variables' units.

The balanced sizes of M are numbers m_i for which M_ij / sqrt(m_i m_j) has rows of length about 1.
For a definite matrix they are near its diagonal, and a change of units D M D multiplies them by D².
They come from Ruiz's iteration, which needs only the lengths of rows.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rgeo._eigen.equilibration import GOAL, ROUNDS, balance_sparse, positive_range
from rgeo._native.jit import public
from rgeo._numerics.annotations import Array, Vector
from rgeo._operators.block_operator import Operator
from rgeo._operators.operator_checks import Symmetric, inverse_roots, root_mean_squares

EVEN = 1e2  # a spread of sizes that the noise of their estimates might explain
_KEPT_DRAWS = 8192
_TOLERABLE = 1e4  # a spread that is not worth products to resolve


class Rows(NamedTuple):
    """What is known of each row of an operator, with its factor applied."""

    lengths: Array  # Euclidean
    sizes: Array  # balanced
    diagonal: Array  # NaN if unknown; an estimate is accurate where it dominates its row


def spread(sizes: Array) -> float:
    least, most = positive_range(sizes)
    return most / least


def unit(lengths: Array) -> float:
    """A power of 4 that brings a matrix to where no square overflows or vanishes. Usually 1."""
    least, most = positive_range(lengths)
    exponent = (math.frexp(least)[1] + math.frexp(most)[1]) // 2
    return 1.0 if abs(exponent) < 64 else math.ldexp(1.0, -2 * (max(exponent, -1000) // 2))


def _balanced(measure: Callable[[Array], Array], sizes: Array, goal: float, rounds: int) -> Array:
    """`measure(w)` gives the lengths of the rows of diag(w) M diag(w)."""
    for _ in range(rounds):
        lengths = measure(inverse_roots(sizes))
        sizes = sizes * lengths
        if spread(lengths) <= goal:
            break
    return sizes


def _from_entries(matrix: Any, factor: float, start: Array) -> Array:
    if not isinstance(matrix, np.ndarray):
        if not matrix.has_canonical_format:  # duplicates may cancel
            matrix = matrix.copy()
            matrix.sum_duplicates()
        moduli, sizes = np.abs(matrix.data), start.copy()
        moduli *= abs(factor)
        balance_sparse(moduli, matrix.indices, matrix.indptr, sizes)
        return sizes
    magnitudes = abs(factor * matrix)
    sizes = _balanced(lambda w: w * (magnitudes @ w), start, GOAL, ROUNDS)  # sums cannot overflow
    weights = inverse_roots(sizes)
    return sizes * np.linalg.norm(magnitudes * weights * weights[:, None], axis=1)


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
    diagonal = matrix.diagonal().real if checked.diagonal is None else checked.diagonal
    return Rows(lengths, lengths, factor * diagonal)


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


@public(lean=True)
def _compare_rows(a_sizes: Vector, b_sizes: Vector) -> tuple[float, float, float]:
    """Of the ratios of sizes: a typical one, their spread, and the largest ordinary one."""
    count, total, least, most = 0, 0.0, np.inf, 0.0
    for i in range(len(a_sizes)):
        if a_sizes[i] > 0.0 and b_sizes[i] > 0.0:
            ratio = a_sizes[i] / b_sizes[i]
            count, total = count + 1, total + 1.0 / ratio
            least, most = min(least, ratio), max(most, ratio)
    if count == 0:
        return 1.0, 1.0, 1.0
    # A harmonic mean, which no number of stiff or light rows can raise by much.
    typical = ordinary = count / total
    for i in range(len(a_sizes)):
        if b_sizes[i] > 0.0 and a_sizes[i] / b_sizes[i] <= _TOLERABLE * typical:
            ordinary = max(ordinary, a_sizes[i] / b_sizes[i])
    return typical, most / least, ordinary


class Balance:
    """The rows of A and B together."""

    def __init__(self, a: Rows, b: Rows) -> None:
        self.typical_value, self.grading, ordinary = _compare_rows(a.sizes, b.sizes)
        # A vector that lives on empty rows still meets the rounding of the ordinary ones.
        filled = 2.0 * ordinary * b.sizes
        lengths, sizes = (np.where(part > 0.0, part, filled) for part in a[:2])
        self.is_empty = sizes == 0.0  # in A and in B
        if self.is_empty.any():
            lengths[self.is_empty], sizes[self.is_empty] = lengths.max(), sizes.max()
        self.a, self.b = Rows(lengths, sizes, a.diagonal), b
        self.is_even = max(spread(sizes), spread(b.sizes)) <= EVEN

    def table(self, parts: int) -> Array:
        """The rows that `residuals` names, with an entry for each part of a variable. Lengths alone
        serve if balancing changes nothing."""
        pairs = [*zip(self.a, self.b, strict=True)][: 1 if self.is_even else 3]
        table = np.empty((2 * len(pairs), len(self.a.sizes) * parts))
        for i, row in enumerate(itertools.chain(*pairs)):
            for part in range(parts):
                table[i, part::parts] = row
        return table


@functools.cache
def _first_draws() -> Array:
    return np.random.default_rng(0).standard_normal((_KEPT_DRAWS, 1))


def _random_column(n: int) -> Array:
    """Always the same. To seed a generator takes as long as a small product."""
    if n <= _KEPT_DRAWS:
        return _first_draws()[:n].copy()
    return np.random.default_rng(0).standard_normal((n, 1))


def _median(numbers: Array) -> float:
    """Several times quicker than NumPy's, which selects twice more and looks for NaN."""
    half = len(numbers) // 2
    parted = np.partition(numbers, half)
    return float(0.5 * (parted[half] + parted[: len(numbers) - half].max()))


def bulk_of_spectrum(a: Symmetric, b: Symmetric | None, balance: Balance) -> tuple[float, float]:
    """About the mean and the standard deviation of the eigenvalues, but for huge ones."""
    masses, sample = balance.b.sizes, a.sample or (b and b.sample)
    weights = (np.sqrt(masses) / (masses + balance.a.sizes / balance.typical_value))[:, None]
    probe = sample[0] if sample else _random_column(len(masses))

    def weighed_image(checked: Symmetric | None) -> Array:
        if not balance.is_even:
            vector = weights * probe
            return weights * (vector if checked is None else checked.operator @ vector)
        if checked is None or checked.sample is None:
            return probe if checked is None else checked.operator @ probe
        return checked.operator.handle.factor * checked.sample[1]

    of_a, of_b = weighed_image(a), weighed_image(b)
    shrink = 1.0 / np.sqrt(np.vdot(of_b, of_b).real)
    of_a, of_b = shrink * of_a[:, 0], shrink * of_b[:, 0]
    centre = float(np.vdot(of_a, of_b).real)
    rest = of_a - centre * of_b
    width = math.sqrt(np.vdot(rest, rest).real)
    # Under a large shift a light row does not look light, yet it dominates these sums.
    if not of_b.all():
        of_a, of_b = of_a[of_b != 0.0], of_b[of_b != 0.0]
    middle = _median((of_a / of_b).real)
    usual = _median(np.abs(of_a - middle * of_b)) / _median(np.abs(of_b))
    return (middle, usual) if 0.0 < 10.0 * usual < width else (centre, width)
