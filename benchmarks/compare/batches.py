"""10,000 eigenproblems on Stiefel(5, 2), on one thread and on two, against a Pymanopt loop."""

import functools
import os
import subprocess
import sys

import numba
import numpy as np
from numba import njit, prange

from benchmarks.api import batches
from benchmarks.brockett import PLAIN, THIN
from benchmarks.compare import best_seconds, duration, figure, print_table
from benchmarks.peers import pymanopt_brockett

COUNT, SAMPLE = 10_000, 100


@njit(parallel=True)
def _arithmetic(stack):
    """Shares nothing, and like a solve keeps a core's units busy. Two threads of one physical core
    gain little on it."""
    sums = np.empty(len(stack))
    for i in prange(len(stack)):
        words = np.arange(64) + i
        for turn in range(1000):
            for k in range(64):
                words[k] = (words[k] ^ (words[k] << 3)) + turn
        sums[i] = words.sum()
    return sums


def arithmetic(stack, workers):
    numba.set_num_threads(workers)
    return _arithmetic(stack)


def measure():
    stack = batches.matrices(COUNT)
    least = np.linalg.eigvalsh(stack)[:, :2] @ batches.WEIGHTS[::-1]
    solves = [pymanopt_brockett(a, batches.WEIGHTS, batches.START) for a in stack[:SAMPLE]]
    runs = {
        f"{way}, {style}": functools.partial(run, functions=functions)
        for way, run in (("`minimize_many`", batches.in_one_call), ("`prange`", batches.in_prange))
        for style, functions in (("with `@`", PLAIN), ("with `matmul`", THIN))
    }
    assert all(abs(run(stack, 2) - least).max() < 1e-8 for run in runs.values())
    runs["`prange`, pure arithmetic"] = arithmetic
    calls = [functools.partial(run, stack, workers) for run in runs.values() for workers in (1, 2)]
    peer, *times = best_seconds(lambda: [solve() for solve in solves], *calls, rounds=8)
    peer *= COUNT / SAMPLE
    rows = [
        [name, duration(one), duration(two), figure(one / two), figure(peer / two)]
        for name, one, two in zip(runs, times[::2], times[1::2])
    ]
    rows[-1][-1] = ""
    header = ["", "one thread", "two threads", "gain", "two threads, times a Pymanopt loop"]
    print_table(f"{COUNT:,} problems on Stiefel(5, 2)", header, rows)


def main():
    command = [sys.executable, "-m", "benchmarks.compare.batches"]
    subprocess.run(
        command, env=os.environ | {"NUMBA_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}, check=True
    )


if __name__ == "__main__":
    measure()
