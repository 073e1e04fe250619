import numpy as np

from manifolds.cases import COMPLEX, Case, mirrored
from manifolds.conformance import conformance
from rgeo import skew

CASES = [
    Case("skew", skew, (4,), mirrored(-1), twin=lambda m: m.SkewSymmetric(4)),
    Case("skew-hermitian", skew, (3,), mirrored(-1), options=COMPLEX),
]
OUTSIDERS = [
    (skew.manifold(2), np.eye(2), "be skew"),
]

TestConformance = conformance(CASES, outsiders=OUTSIDERS, nests=True)
