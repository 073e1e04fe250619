"""Smooth convex costs plus an l1 term, each built around its sparse minimiser."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import rgeo
from benchmarks.awkward.units import TOLERANCE, signed_powers
from rgeo import euclidean


class Case(NamedTuple):
    cost: Callable
    egrad: Callable
    x0: Any
    l1: float
    answer: Any
    unit: Any

    def error(self, x):
        """In the plain problem's units, or 1 if a zero is not exact."""
        return max(np.abs((x - self.answer) / self.unit).max(), x[self.answer == 0].any())


def draw(seed):
    """An l1 term fixes the origin, and ties the units together: they differ by up to 1e4."""
    rng = np.random.default_rng(seed)
    n = rng.choice([1, 3, 8, 30])
    unit = 10 ** rng.uniform(-9, 9) * 10 ** (rng.uniform(-2, 2, n) * (seed % 2))
    answer = unit * rng.standard_normal(n) * rng.choice([0, 1], n)
    weight = 10 ** rng.uniform(-3, 0) / unit.max()
    pull = -weight * np.where(answer == 0, rng.uniform(-0.9, 0.9, n), np.sign(answer))
    mixing = rng.standard_normal((n + 3, n)) / np.sqrt(n) / unit
    factor, offset = 10 ** rng.uniform(-12, 12), signed_powers(rng, 4)
    return Case(
        lambda x: factor * (np.cosh(mixing @ (x - answer)).sum() + pull @ x + offset),
        lambda x: factor * (np.sinh(mixing @ (x - answer)) @ mixing + pull),
        answer + unit * rng.standard_normal(n),
        factor * weight,
        answer,
        unit,
    )


def solve(case, has_gradient, **options):
    egrad = case.egrad if has_gradient else None
    manifold = euclidean.manifold(len(case.x0))
    return rgeo.minimize(case.cost, case.x0, manifold, egrad=egrad, l1=case.l1, **options)


def _ours(case, has_gradient):
    result = solve(case, has_gradient)
    return result.success, case.error(result.x) <= TOLERANCE


SOLVERS = {
    f"rgeo proximal, {'gradient' if given else 'values alone'}": functools.partial(
        _ours, has_gradient=given
    )
    for given in (True, False)
}
