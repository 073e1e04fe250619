"""A small solve whose functions are not jitted."""

import rgeo
from benchmarks import brockett
from rgeo import rtr, stiefel

PYTHON = [function.py_func for function in brockett.PLAIN]
A, W, X0 = brockett.data(20, 3)


def replay(result):
    """The calls that a solve made, and nothing else."""
    cost, egrad, ehess = PYTHON
    for _ in range(result.nfev):
        cost(X0, A, W)
    for _ in range(result.ngev):
        egrad(X0, A, W)
    for _ in range(result.nhev):
        ehess(X0, X0, A, W)


class PythonFunctions:
    def setup(self):
        self.problem = rgeo.Problem(stiefel.manifold(20, 3), *PYTHON, args=(A, W))
        self.time_solve()

    def time_solve(self):
        rtr.solve(self.problem, X0, gtol=brockett.GTOL)
