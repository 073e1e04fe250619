"""What a new process pays: compiling on an empty cache, and loading from a full one."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

FIRST_SOLVE = """
import time
from benchmarks import brockett
from rgeo import rtr
start = time.perf_counter()
assert rtr.solve(*brockett.problem(5, 2), gtol=1e-6).success
print(time.perf_counter() - start)
"""

JITTED_CALLER = """
import time
import numpy as np
from numba import njit, prange
import rgeo
from benchmarks.brockett import cost, data, egrad, ehess, problem
from rgeo import rtr, stiefel

@njit(parallel={parallel})
def many(matrices, w, x0):
    costs = np.empty(len(matrices))
    for i in prange(len(matrices)):
        problem = rgeo.Problem(stiefel.manifold(5, 2), cost, egrad, ehess, args=(matrices[i], w))
        costs[i] = rtr.solve(problem, x0, 1e-6, 1000).fun
    return costs

rtr.solve(*problem(5, 2), gtol=1e-6)
a, w, x0 = data(5, 2)
start = time.perf_counter()
many(np.array([a, a]), w, x0)
print(time.perf_counter() - start)
"""


def run(code, **environment):
    """The seconds that a new process reports, and the seconds that it took in all."""
    path = os.pathsep.join([str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH", "")])
    # Last on the path, so that an installed rgeo is measured in preference to the checkout.
    prelude = f"import sys; sys.path += {path.split(os.pathsep)!r}\n"
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        output = subprocess.check_output(
            [sys.executable, "-c", prelude + code], env=os.environ | environment, cwd=folder
        )
    return float(output or 0), time.perf_counter() - start


class Startup:
    timeout = 300
    unit = "seconds"

    def track_cold_compile(self):
        with tempfile.TemporaryDirectory() as cache:
            return run(FIRST_SOLVE, NUMBA_CACHE_DIR=cache)[0]

    def track_cold_default_rule(self):
        with tempfile.TemporaryDirectory() as cache:
            return run(FIRST_SOLVE.replace(", gtol=1e-6", ""), NUMBA_CACHE_DIR=cache)[0]

    def track_warm_process(self):
        return min(run(FIRST_SOLVE)[1] for _ in range(4))

    def track_caller_compile(self, parallel):
        return min(run(JITTED_CALLER.format(parallel=parallel))[0] for _ in range(2))

    track_caller_compile.params = (False, True)
    track_caller_compile.param_names = ("parallel",)
