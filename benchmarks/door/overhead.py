"""What a call from Python costs."""

import rgeo
from benchmarks import brockett
from rgeo import rtr


class Overhead:
    """Calls that stop at once."""

    def setup(self):
        self.problem, self.x0 = brockett.problem(5, 2)
        self.time_solve()
        self.time_minimize()

    def time_solve(self):
        rtr.solve(self.problem, self.x0, gtol=1e9)

    def time_minimize(self):
        derivatives = {"egrad": brockett.egrad, "ehess": brockett.ehess}
        manifold, args = rgeo.stiefel.manifold(5, 2), self.problem.args
        rgeo.minimize(brockett.cost, self.x0, manifold, args=args, gtol=1e9, **derivatives)
