"""How often each solver is right about seeded problems in awkward units. Nothing is timed."""

from concurrent.futures import ProcessPoolExecutor

from benchmarks.awkward import constrained, costs, fits, kinks, lassos, outcomes, pencils
from benchmarks.compare import print_table

FAMILIES = {
    "minimize": costs,
    "least_squares": fits,
    "eigenspace": pencils,
    "eigenspace, complex": pencils.HERMITIAN,
    "constraints": constrained,
    "l1": lassos,
    "without derivatives": kinks,
}
SEEDS = 1000
FEWER_SEEDS = 200  # for the minimisers that are not the default, which take far more evaluations


def row(entry, label):
    is_slow = entry == "minimize" and label.startswith("rgeo") and "rtr" not in label
    is_slow |= FAMILIES[entry] in (constrained, lassos, kinks)
    found = outcomes(FAMILIES[entry], label, range(FEWER_SEEDS if is_slow else SEEDS))
    counts = [len(found[outcome]) for outcome in ("solved", "gave up", "false")]
    return [label, sum(counts), *counts]


def main():
    with ProcessPoolExecutor() as pool:
        for entry, family in FAMILIES.items():
            rows = pool.map(row, [entry] * len(family.SOLVERS), family.SOLVERS)
            print_table(entry, ["solver", "problems", "solved", "gave up", "false success"], rows)
