"""The max-cut relaxation of three Gset graphs, against Pymanopt's trust regions.

Both start at the same point of rank 20 and use sparse products. Pymanopt's gradient is memoised,
since it asks for it again with every Hessian product.
"""

import os
import time
from pathlib import Path

import numpy as np

from benchmarks.compare import best_seconds, duration, example, figure, print_table
from rgeo import oblique

RANK, GTOL, PATIENCE = 20, 1e-6, 40.0
THETA = 0.5  # for Pymanopt, which it suits where the Hessian is singular


def pymanopt_solver(a, start, gtol=GTOL):
    import pymanopt

    manifold, last = pymanopt.manifolds.Oblique(*start.T.shape), [None, None]
    function = pymanopt.function.numpy(manifold)

    def egrad(x):
        if last[0] is not x:
            last[:] = x, (a @ x.T).T
        return last[1]

    problem = pymanopt.Problem(
        manifold,
        function(lambda x: 0.5 * np.vdot(x.T, egrad(x).T)),
        euclidean_gradient=function(egrad),
        euclidean_hessian=function(lambda x, u: (a @ u.T).T),
    )
    solver = pymanopt.optimizers.TrustRegions(
        theta=THETA, min_gradient_norm=gtol, max_time=PATIENCE, verbosity=0
    )
    return lambda: solver.run(problem, initial_point=start.T)


def objective(a, y):
    return (a.sum() - np.vdot(y, a @ y)) / 4


def relative_gap(a, y):
    """To the dual bound, by a dense eigenvalue."""
    slack = a.toarray() - np.diag(np.sum(y * (a @ y), axis=1))
    return -np.linalg.eigvalsh(slack)[0] * len(y) / 4 / objective(a, y)


def start_for(a, seed=0):
    return oblique.random_point(np.random.default_rng(seed), a.shape[0], RANK)


def fixed_rank_row(maxcut, name, a):
    """The mean over three starts, for the count of inner iterations varies much between them."""
    starts = [start_for(a, seed) for seed in range(3)]
    peers = [pymanopt_solver(a, start) for start in starts]
    ours, theirs = best_seconds(
        lambda: [maxcut.descend(a, y, GTOL) for y in starts], lambda: [peer() for peer in peers]
    )
    expected = objective(a, peers[0]().point.T)
    for result in (maxcut.descend(a, y, GTOL) for y in starts):
        assert result.success and abs(objective(a, result.x) / expected - 1) < 1e-9
    return name, f"{expected:.4f}", duration(ours / 3), duration(theirs / 3), figure(theirs / ours)


def pymanopt_row(a, gtol, ours):
    solver, began = pymanopt_solver(a, start_for(a), gtol), time.perf_counter()
    y, theirs = solver().point.T, time.perf_counter() - began
    name = f"Pymanopt, to a gradient of {gtol:g}" + ", cut short" * (theirs > PATIENCE)
    gap, times = relative_gap(a, y), (duration(theirs), figure(theirs / ours))
    return gap, (name, f"{objective(a, y):.6f}", f"{gap:.1e}", *times)


def certificate_rows(maxcut, a):
    (ours,) = best_seconds(lambda: maxcut.solve(a, log=str))
    _, value, bound = maxcut.solve(a, log=str)
    yield (
        "rgeo, with its certificate",
        f"{value:.6f}",
        f"{bound / value - 1:.1e}",
        duration(ours),
        1,
    )
    for gtol in (3e-3, 1e-3, 3e-4, 1e-4, 3e-5):  # the loosest that serves, found with hindsight
        gap, row = pymanopt_row(a, gtol, ours)
        if gap <= maxcut.GAP:
            break
    yield row
    yield pymanopt_row(a, GTOL, ours)[1]


def main():
    if not os.environ.get("RGEO_DATA"):
        print("\nMax-cut is skipped: set RGEO_DATA to the folder of public data sets.")
        return
    maxcut = example("maxcut")
    folder = Path(os.environ["RGEO_DATA"]) / "maxcut"
    graphs = {name: maxcut.read_graph(folder / f"{name}.txt") for name in ("G1", "G14", "G11")}
    print_table(
        f"Max-cut at rank {RANK} by trust regions, to a gradient of {GTOL:g}",
        ["graph", "objective", "rgeo", "Pymanopt", "speed-up"],
        [fixed_rank_row(maxcut, name, graphs[name]) for name in ("G1", "G14")],
    )
    print_table(
        "Max-cut on G11, which is badly conditioned",
        ["solver", "objective", "relative gap", "time", "time over rgeo's"],
        list(certificate_rows(maxcut, graphs["G11"])),
    )
