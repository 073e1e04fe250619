"""Whole solves of Brockett's problem: time and evaluations."""

from benchmarks import brockett
from rgeo import bfgs, cg, descent, newton, rtr

SOLVERS = {
    "rtr": (rtr.solve, {}),
    "cg": (cg.solve, {}),
    "lbfgs": (bfgs.solve, {}),
    "bfgs": (bfgs.solve, {"dense": True}),
    "descent": (descent.solve, {"barzilai_borwein": True}),
    "newton": (newton.solve, {}),
}


class Brockett:
    params = (list(SOLVERS), brockett.SIZES[:3])
    param_names = ("solver", "size")

    def setup(self, solver, size):
        self.problem, self.x0 = brockett.problem(*size)
        self.solve, self.options = SOLVERS[solver]
        self.result = self.solve(self.problem, self.x0, gtol=brockett.GTOL, **self.options)
        assert self.result.success

    def time_solve(self, solver, size):
        self.solve(self.problem, self.x0, gtol=brockett.GTOL, **self.options)

    def track_evaluations(self, solver, size):
        return self.result.nfev + self.result.ngev + self.result.nhev

    track_evaluations.unit = "calls"


class LargeBrockett:
    params = ("plain", "thin")
    param_names = ("product",)

    def setup(self, product):
        functions = brockett.THIN if product == "thin" else brockett.PLAIN
        self.problem, self.x0 = brockett.problem(1000, 5, functions=functions)
        rtr.solve(self.problem, self.x0, max_iter=2)

    def time_rtr(self, product):
        rtr.solve(self.problem, self.x0, gtol=brockett.GTOL)
