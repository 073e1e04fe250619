import numpy as np

from manifolds.cases import TINY, Case
from manifolds.conformance import conformance
from rgeo import circle


def unit_moduli(x):
    return np.abs(np.abs(x) - 1).max()


CASES = [
    # Pymanopt's exp drops the imaginary part, and its transport is a projection.
    Case(
        "circle",
        circle,
        (6,),
        unit_moduli,
        twin=lambda m: m.ComplexCircle(6),
        skip=("exp", "transport"),
    ),
]
DISTANCES = [
    (circle, np.array([1, 1j]), np.array([1, 1j - TINY]), TINY),
]
OUTSIDERS = [
    (circle.manifold(2), [1, 2], "modulus 1"),
]

TestConformance = conformance(
    CASES, distances=DISTANCES, outsiders=OUTSIDERS, is_round=True, nests=True
)
