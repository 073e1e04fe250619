from fractions import Fraction

import numpy as np

from manifolds.cases import TINY, Case, bowl, holds
from manifolds.conformance import conformance
from rgeo import poincare


def in_ball(x):
    return holds(x @ x < 1)


CASES = [
    Case(
        "poincare",
        poincare,
        (4,),
        in_ball,
        twin=lambda m: m.PoincareBall(4),
        skip=("transport",),
        cost=bowl,
    ),
]
DISTANCES = [
    (poincare, np.array([0.5, 0]), np.array([0.5, TINY]), TINY * 8 / 3),
    (poincare, np.array([0.0]), np.array([1 - TINY]), np.log(2 / TINY - 1)),
]
OUTSIDERS = [
    (poincare.manifold(2), [1, 0], "below 1"),
]
MISTAKES = [
    (lambda: poincare.dist(np.zeros(2), np.ones(2)), "y must have a length below 1"),
    (lambda: poincare.norm(np.zeros(2, complex), np.ones(2)), "x is complex"),
]

TestConformance = conformance(
    CASES, distances=DISTANCES, outsiders=OUTSIDERS, mistakes=MISTAKES, nests=True
)


def test_distances_at_the_rim_keep_their_digits():
    x = (1 - 1e-15) * np.array([0.6, 0.8])
    room = float(1 - sum(Fraction(entry) ** 2 for entry in x))
    assert abs(poincare.dist(x, np.zeros(2)) - np.log(4 / room)) < 1e-12
