"""How often each solver is right about seeded problems in awkward units. Nothing is timed."""

from concurrent.futures import ProcessPoolExecutor

from benchmarks.awkward import (
    constrained,
    costs,
    degenerate_pencils,
    edges,
    fit_saddles,
    fits,
    kinks,
    lassos,
    mistakes,
    outcomes,
    pencils,
    plateaus,
    saddles,
    valleys,
    zeros,
)
from benchmarks.compare import print_table

# Each with its number of seeds
FAMILIES = {
    "minimize": (costs, 1000),
    "saddles": (saddles, 300),
    "wrong gradients": (mistakes, 300),
    "edges": (edges, 300),
    "valleys": (valleys, 300),
    "least_squares": (fits, 1000),
    "fits with plateaus": (plateaus, 300),
    "fits with saddles or wrong Jacobians": (fit_saddles, 300),
    "eigenspace": (pencils, 1000),
    "eigenspace, complex": (pencils.HERMITIAN, 1000),
    "degenerate pencils": (degenerate_pencils, 300),
    "zeros": (zeros, 300),
    "constraints": (constrained, 200),
    "l1": (lassos, 200),
    "without derivatives": (kinks, 200),
}


def row(entry, label):
    family, seeds = FAMILIES[entry]
    found = outcomes(family, label, range(seeds))
    counts = [len(found[outcome]) for outcome in ("solved", "gave up", "false")]
    return [label, sum(counts), *counts]


def main():
    with ProcessPoolExecutor() as pool:
        for entry, (family, _) in FAMILIES.items():
            rows = pool.map(row, [entry] * len(family.SOLVERS), family.SOLVERS)
            print_table(entry, ["solver", "problems", "solved", "gave up", "false success"], rows)
