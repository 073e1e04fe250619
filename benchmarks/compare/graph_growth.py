"""How the time and memory of the pose-graph example grow, beside its Cholesky factor."""

import functools

import numpy as np
import scipy.sparse

from benchmarks.compare import best_seconds, example, figure, peak_bytes, print_table
from benchmarks.factor_sizes import factor_size


def jacobian_pattern(ends):
    """Without the first pose, which is held."""
    ties = scipy.sparse.csr_array((np.ones(ends.size), ends.ravel(), 2 * np.arange(len(ends) + 1)))
    return scipy.sparse.kron(ties[:, 1:], np.ones((1, 6)), "csr")


def main():
    graphs = [example("g2o_files").spiral(laps, laps).edges for laps in (50, 158)]
    calls = [functools.partial(example("pose_graph").optimise, *edges) for edges in graphs]
    sizes = [factor_size(jacobian_pattern(edges.ends)) for edges in graphs]
    measures = {
        "poses": [edges.ends.max() + 1 for edges in graphs],
        "iterations": [call().nit for call in calls],
        "seconds": best_seconds(*calls),
        "multiplications in a factorisation, millions": [s.multiplications / 1e6 for s in sizes],
        "peak memory, MB": [peak_bytes(call) / 1e6 for call in calls],
        "numbers in the factor, millions": [s.nonzeros / 1e6 for s in sizes],
    }
    rows = [(name, figure(a), figure(b), figure(b / a)) for name, (a, b) in measures.items()]
    print_table("Spirals on a sphere", ("", "50 laps of 50", "158 of 158", "growth"), rows)
