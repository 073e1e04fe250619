"""Brockett's problem against Pymanopt, and the share of the time that is the user's own."""

import numpy as np
from numba import njit

import rgeo
from benchmarks import brockett
from benchmarks.compare import best_seconds, duration, figure, print_table
from benchmarks.peers import pymanopt_brockett
from benchmarks.solvers.every_method import SOLVERS
from rgeo import stiefel

SEEDS = {5: 5, 20: 5, 100: 5, 1000: 2, 300: 1, 200: 1}


def geometric_mean(values):
    return np.exp(np.mean(np.log(values), axis=0))


def ours(name, a, w, x0, functions=brockett.PLAIN):
    solve, options = SOLVERS[name]
    problem = rgeo.Problem(stiefel.manifold(*x0.shape), *functions, args=(a, w))

    def call():
        return solve(problem, x0, gtol=brockett.GTOL, **options)

    assert call().success
    return call


def race(name, optimizer, n, p, variants):
    """Times of the peer and of each variant, and the worst gradient that the peer ends at."""
    times, worst = [], 0.0
    for seed in range(SEEDS[n]):
        data = brockett.data(n, p, seed)
        peer = pymanopt_brockett(*data, optimizer)
        calls = [ours(name, *data, functions) for functions in variants]
        worst = max(worst, peer().gradient_norm)
        times.append(best_seconds(peer, *calls, seconds=0.5, rounds=3 if n < 200 else 1))
    return geometric_mean(times), worst


@njit
def replay(cost, egrad, ehess, x, a, w, nfev, ngev, nhev):
    for _ in range(nfev):
        cost(x, a, w)
    for _ in range(ngev):
        egrad(x, a, w)
    for _ in range(nhev):
        ehess(x, x, a, w)


def time_and_users_share(name, n, p):
    """The share is the time of the same calls of the user's functions alone, over the solve's.
    Both read the same copy of the matrix, since its place in memory affects the speed."""
    a, w, x = brockett.data(n, p)
    call = ours(name, a, w, x)
    result, repeats = call(), 1 + 2000 // n**2
    counts = repeats * np.array([result.nfev, result.ngev, result.nhev])
    alone, whole = best_seconds(lambda: replay(*brockett.PLAIN, x, a, w, *counts), call, rounds=2)
    return f"{duration(whole)}, {alone / repeats / whole:.0%}"


def print_shares():
    rows = []
    for name in SOLVERS:
        sizes = brockett.SIZES[: 3 if name in ("bfgs", "descent") else 4]
        cells = [time_and_users_share(name, *size) for size in sizes]
        rows.append([name, *cells, *[""] * (4 - len(cells))])
    header = ["method", *(f"{n} x {p}" for n, p in brockett.SIZES)]
    print_table("Each solver's time, and the share inside the user's functions", header, rows)


def main():
    rows = []
    for n, p in brockett.SIZES + brockett.WIDE_SIZES:
        (peer, plain, thin), _ = race("rtr", "TrustRegions", n, p, [brockett.PLAIN, brockett.THIN])
        rows.append([f"{n} x {p}", duration(peer), duration(plain), figure(peer / plain)])
        rows[-1] += [duration(thin), figure(peer / thin)]
    header = ["Stiefel", "Pymanopt", "rgeo", "ratio", "rgeo with `matmul`", "ratio"]
    print_table("Trust regions", header, rows)

    rows = []
    for n, p in brockett.SIZES[:3]:
        (peer, cg), worst = race("cg", "ConjugateGradient", n, p, [brockett.PLAIN])
        rows.append([f"{n} x {p}", duration(peer), f"{worst:.0e}", duration(cg), figure(peer / cg)])
    header = ["Stiefel", "Pymanopt", "its worst final gradient", "rgeo", "ratio"]
    print_table("Conjugate gradients", header, rows)
    print_shares()
