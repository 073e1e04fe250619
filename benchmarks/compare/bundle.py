"""The bundle-adjustment example against Ceres, on the files in $RGEO_DATA/bundle.

It needs g++ and Ceres (Debian's libceres-dev). Neither side's time includes compiling or reading.
rgeo's includes setting up its terms; Ceres's is that of `Solve` alone.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.compare import duration, example, figure, print_table

ROUNDS = 5
SOLVERS = "dense_schur", "sparse_schur", "iterative_schur"


def build(folder):
    source, program = Path(__file__).with_name("ceres_bundle.cc"), Path(folder, "ceres_bundle")
    options = "-O3", "-DNDEBUG", "-std=c++17", "-I/usr/include/eigen3"
    subprocess.run(["g++", *options, source, "-o", program, "-lceres", "-lglog"], check=True)
    return program


def ceres(program, *arguments):
    """Seconds, cost and iterations."""
    return tuple(map(float, subprocess.check_output([program, *map(str, arguments)]).split()))


def rgeo(path, threads):
    command = sys.executable, example("bundle_adjustment").__file__, path
    words = subprocess.check_output(command, env=os.environ | {"NUMBA_NUM_THREADS": str(threads)})
    _, _, iterations, _, _, seconds, _, cost = words.split()
    return float(seconds), float(cost), float(iterations)


def compare(program, path):
    """Ceres is stopped as soon as it has rgeo's cost."""
    target = rgeo(path, 1)[1]
    calls = {"rgeo": lambda: rgeo(path, 1), "rgeo, 2 threads": lambda: rgeo(path, 2)}
    for solver in SOLVERS:
        calls[f"Ceres, {solver}"] = lambda s=solver: ceres(program, path, s, 1, target)
    calls["Ceres, dense_schur, 2 threads"] = lambda: ceres(program, path, SOLVERS[0], 2, target)
    best = np.min([[call() for call in calls.values()] for _ in range(ROUNDS)], axis=0)
    rows = [
        (name, duration(seconds), figure(seconds / best[0, 0]), f"{cost:.8g}", int(iterations))
        for name, (seconds, cost, iterations) in zip(calls, best)
    ]
    print_table(path.stem, ("solver", "time", "ratio", "cost", "iterations"), rows)


def main():
    if "RGEO_DATA" not in os.environ:
        print("\nBundle adjustment: set RGEO_DATA to the folder of public data sets.")
        return
    with tempfile.TemporaryDirectory() as folder:
        try:
            program = build(folder)
        except (OSError, subprocess.CalledProcessError):
            print("\nBundle adjustment: install g++ and libceres-dev.")
            return
        for path in sorted(Path(os.environ["RGEO_DATA"], "bundle").iterdir()):
            compare(program, path)
