"""What a call from Python costs."""

import numpy as np

import rgeo
from benchmarks import brockett
from rgeo import rtr


class Overhead:
    """Calls that stop at once."""

    def setup(self):
        self.problem, self.x0 = brockett.problem(5, 2)
        self.time_solve()
        self.time_minimize()
        self.integers = tuple(np.rint(arg).astype(int) for arg in self.problem.args)
        self.time_minimize_integer_data()

    def time_solve(self):
        rtr.solve(self.problem, self.x0, gtol=1e9)

    def time_minimize(self):
        self._minimize(self.problem.args)

    def time_minimize_integer_data(self):
        self._minimize(self.integers)

    def _minimize(self, args):
        derivatives = {"egrad": brockett.egrad, "ehess": brockett.ehess}
        manifold = rgeo.stiefel.manifold(5, 2)
        rgeo.minimize(brockett.cost, self.x0, manifold, args=args, gtol=1e9, **derivatives)
