import numpy as np

from geometry import Case, orthonormality
from rgeo import fixed_rank


def full(x):
    return x[0] @ x[1] @ x[2].T


def matrix_cost(rng, x):
    a, weights = rng.standard_normal(full(x).shape), rng.uniform(0.5, 2, full(x).shape)

    def ehess(x, u):
        left, right = fixed_rank.tangent_factors(x, u)
        return weights * (left @ right.T)

    return (
        lambda x: np.sum(weights * (full(x) - a) ** 2) / 2,
        lambda x: weights * (full(x) - a),
        ehess,
    )


CASES = [
    Case(
        name,
        fixed_rank,
        sizes,
        lambda x: max(orthonormality(x[0]), orthonormality(x[2])),
        cost=matrix_cost,
        embedded=False,
    )
    for name, sizes in {"fixed-rank": (7, 5, 2), "fixed-rank-high": (4, 5, 3)}.items()
]
