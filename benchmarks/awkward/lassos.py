"""Smooth costs plus an l1 term, each built around its sparse minimisers."""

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
    other: Any  # a second minimiser with the same zeros, or the first again

    def error(self, x):
        """In the plain problem's units, or 1 if a zero is not exact."""
        gap = min(np.abs((x - answer) / self.unit).max() for answer in (self.answer, self.other))
        return max(gap, x[self.answer == 0].any())


def draw(seed):
    """An l1 term fixes the origin. The units differ by nothing, by up to 1e4 or by up to 1e8. Every
    fourth problem has two minimisers, and starts at the saddle between them."""
    rng = np.random.default_rng(seed)
    n, spread, has_saddle = rng.choice([1, 3, 8, 30]), 2 * (seed % 3), seed % 4 == 3
    common = 10 ** rng.uniform(-9, 9)
    unit = common * 10 ** rng.uniform(-spread, spread, n)
    centre = rng.standard_normal(n) * rng.choice([0, 1], n)
    centre[0] += 2 * has_saddle * np.copysign(1, centre[0])
    turn = has_saddle * centre * rng.uniform(0.3, 0.7, n) * rng.choice([-1, 1], n)
    weight = 10 ** rng.uniform(-2, 0) / common
    pull = -weight * np.where(centre == 0, rng.uniform(-0.9, 0.9, n), np.sign(centre))
    across = turn / (turn @ turn or 1)
    mixing = rng.standard_normal((n + 3, n)) / np.sqrt(n) @ (np.eye(n) - np.outer(turn, across))
    factor, offset = 10 ** rng.uniform(-12, 12), signed_powers(rng, 4)

    def cost(x):
        z = x / unit - centre
        return factor * (
            np.cosh(mixing @ z).sum() + ((across @ z) ** 2 - 1) ** 2 + pull @ x + offset
        )

    def egrad(x):
        z = x / unit - centre
        well = 4 * ((across @ z) ** 2 - 1) * (across @ z) * across
        return factor * ((np.sinh(mixing @ z) @ mixing + well) / unit + pull)

    x0 = unit * (centre + (not has_saddle) * rng.standard_normal(n))
    return Case(
        cost, egrad, x0, factor * weight, unit * (centre + turn), unit, unit * (centre - turn)
    )


def solve(case, has_gradient, **options):
    egrad = case.egrad if has_gradient else None
    manifold = euclidean.manifold(len(case.x0))
    return rgeo.minimize(case.cost, case.x0, manifold, egrad=egrad, l1=case.l1, **options)


def _ours(case, has_gradient):
    result = solve(case, has_gradient)
    return result.success, case.error(result.x) <= TOLERANCE


def _misled(case, factor, entries):
    """A wrong gradient must be named, unless it has led to the answer all the same."""
    factors = np.ones(len(case.x0))
    factors[entries] = factor
    result = solve(case._replace(egrad=lambda x: factors * case.egrad(x)), True)
    if result.status == rgeo.Status.BAD_GRADIENT:
        return True, True
    return result.success, case.error(result.x) <= TOLERANCE


SOLVERS = {
    f"rgeo proximal, {'gradient' if given else 'values alone'}": functools.partial(
        _ours, has_gradient=given
    )
    for given in (True, False)
}
SOLVERS["rgeo proximal, a factor forgotten"] = functools.partial(_misled, factor=0.5, entries=...)
SOLVERS["rgeo proximal, an entry forgotten"] = functools.partial(_misled, factor=0, entries=0)
