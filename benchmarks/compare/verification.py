"""What the default stopping rule costs: in time beside `gtol`, and in evaluations beside SciPy."""

import numpy as np

import rgeo
from benchmarks import brockett, classic_costs
from benchmarks.compare import best_seconds, figure, print_table
from rgeo import rtr, stiefel

SEEDS = {5: 8, 20: 8, 100: 5, 1000: 2}


def ratios(n, p, seed):
    """Of times, to a gradient of 1e-6 and to the one that the default rule ends at."""
    a, w, x0 = brockett.data(n, p, seed)
    problem = rgeo.Problem(stiefel.manifold(n, p), *brockett.PLAIN, args=(a, w))
    reached = 1.01 * rtr.solve(problem, x0).grad_norm
    default, *others = best_seconds(
        lambda: rtr.solve(problem, x0),
        lambda: rtr.solve(problem, x0, gtol=brockett.GTOL),
        lambda: rtr.solve(problem, x0, gtol=reached),
        seconds=0.5,
        rounds=3 if n < 1000 else 2,
    )
    return default / np.array(others)


def main():
    means = [
        np.exp(np.mean(np.log([ratios(n, p, seed) for seed in range(SEEDS[n])]), axis=0))
        for n, p in brockett.SIZES
    ]
    labels = "`gtol=1e-6`", "the `gtol` that it reaches"
    rows = [[label, *map(figure, row)] for label, row in zip(labels, np.transpose(means))]
    header = ["the default's time over that with", *(f"{n} x {p}" for n, p in brockett.SIZES)]
    print_table("The stopping rule", header, rows)
    rows = []
    for name in classic_costs.PROBLEMS:
        ours, peer = classic_costs.solve_both(name)
        counts = ours.nfev + ours.ngev, peer.nfev + peer.njev
        costs = (format(result.fun, ".6g" if result.fun > 1 else ".0e") for result in (ours, peer))
        rows.append([name, *counts, f"{counts[0] / counts[1]:.1f}", *costs])
    header = ["problem", "rgeo", "SciPy's BFGS", "ratio", "rgeo's cost", "SciPy's cost"]
    print_table("Calls of the cost and the gradient", header, rows)
