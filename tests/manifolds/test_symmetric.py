import numpy as np

from manifolds.cases import COMPLEX, Case, mirrored
from manifolds.conformance import conformance
from rgeo import symmetric

CASES = [
    Case("symmetric", symmetric, (4,), mirrored(1), twin=lambda m: m.Symmetric(4)),
    Case("hermitian", symmetric, (3,), mirrored(1), options=COMPLEX),
]
OUTSIDERS = [
    (symmetric.manifold(2), [[1, 2], [3, 4]], "be symmetric"),
]
MISTAKES = [
    (lambda: symmetric.project(np.ones((2, 3)), np.ones((2, 3))), "square"),
]

TestConformance = conformance(CASES, outsiders=OUTSIDERS, mistakes=MISTAKES, nests=True)
