"""100,000 eigenproblems on Stiefel(5, 2), on one thread and on two, against a Pymanopt loop."""

import functools
import os
import subprocess
import sys

import numpy as np

from benchmarks.compare import best_seconds, duration, figure, print_table
from benchmarks.door import batches
from benchmarks.peers import pymanopt_brockett

COUNT, SAMPLE = 100_000, 100


def measure():
    stack = batches.matrices(COUNT)
    least = np.linalg.eigvalsh(stack)[:, :2] @ batches.WEIGHTS[::-1]
    solves = [pymanopt_brockett(a, batches.WEIGHTS, batches.START) for a in stack[:SAMPLE]]
    rows = []
    for name, run in (
        ("`minimize_many`", batches.in_one_call),
        ("a `prange` loop", batches.in_prange),
    ):
        assert abs(run(stack, 2) - least).max() < 1e-8
        ours = [functools.partial(run, stack, workers) for workers in (1, 2)]
        peer, one, two = best_seconds(lambda: [solve() for solve in solves], *ours)
        peer *= COUNT / SAMPLE
        rows.append([name, duration(one), duration(two), figure(one / two), figure(peer / two)])
    header = ["", "one thread", "two threads", "gain", "two threads, times a Pymanopt loop"]
    print_table(f"{COUNT:,} problems on Stiefel(5, 2)", header, rows)


def main():
    command = [sys.executable, "-m", "benchmarks.compare.batches"]
    subprocess.run(
        command, env=os.environ | {"NUMBA_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}, check=True
    )


if __name__ == "__main__":
    measure()
