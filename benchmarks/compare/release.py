"""This checkout against an earlier commit, which RGEO_RELEASE names. They take turns."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import brockett
from benchmarks.compare import duration, figure, print_table
from benchmarks.native.startup import FIRST_SOLVE

ROOT = Path(__file__).parents[2]
COLD = {
    "first solve, Brockett's problem": FIRST_SOLVE,
    "the same under the default rule": FIRST_SOLVE.replace(", gtol=1e-6", ""),
    "first solve, a small problem": """
import time, numpy as np, rgeo
a, start = np.diag([1.0, 2, 3, 4]), time.perf_counter()
rgeo.minimize(lambda x: x @ a @ x, None, rgeo.sphere.manifold(4), egrad=lambda x: 2 * a @ x, rng=0)
print(time.perf_counter() - start)
""",
}
SIZES = brockett.SIZES + brockett.WIDE_SIZES[:1]
WARM = f"""
import json, numpy as np, rgeo
from benchmarks import brockett
from benchmarks.compare import best_seconds

def seconds(n, p):
    problems = [brockett.problem(n, p, seed) for seed in range(5 if n < 200 else 1)]
    calls = [lambda given=given: rgeo.rtr.solve(*given, gtol=1e-6) for given in problems]
    return np.exp(np.log(best_seconds(*calls, seconds=1.0, rounds=1)).mean())

print(json.dumps([seconds(*size) for size in {SIZES}]))
"""


def output(code, root, **more):
    environment = os.environ | {"PYTHONPATH": str(root)} | more
    return json.loads(
        subprocess.check_output([sys.executable, "-c", code], cwd=root, env=environment)
    )


def cold(code, root):
    with tempfile.TemporaryDirectory() as cache:
        return output(code, root, NUMBA_CACHE_DIR=cache)


def main():
    commit = os.environ.get("RGEO_RELEASE", "198e808")
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        roots = earlier, ROOT
        firsts = [
            np.min([[cold(code, root) for root in roots] for _ in range(5)], axis=0)
            for code in COLD.values()
        ]
        solves = np.min([[output(WARM, root) for root in roots] for _ in range(3)], axis=0)
    then, now = np.vstack([firsts, solves.T]).T
    names = *COLD, *(f"trust regions on Stiefel({n}, {p})" for n, p in SIZES)
    rows = [(name, duration(a), duration(b), figure(b / a)) for name, a, b in zip(names, then, now)]
    print_table(f"Times against {commit}", ["", commit, "now", "ratio"], rows)
