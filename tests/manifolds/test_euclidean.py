from manifolds.cases import COMPLEX, Case
from manifolds.conformance import conformance
from rgeo import euclidean

CASES = [
    Case("euclidean", euclidean, ((3, 4),), lambda x: 0.0, twin=lambda m: m.Euclidean(3, 4)),
    Case("complex-euclidean", euclidean, (5,), lambda x: 0.0, options=COMPLEX),
]
MISTAKES = [
    (lambda: euclidean.manifold((2, 0)), "shape must be at least 1"),
]

TestConformance = conformance(CASES, mistakes=MISTAKES)
