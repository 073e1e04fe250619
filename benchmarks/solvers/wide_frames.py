"""Trust regions on frames too wide for a kernel's temporaries to fit on the stack."""

from benchmarks import brockett
from rgeo import rtr


class WideFrames:
    params = (brockett.WIDE_SIZES,)
    param_names = ("size",)

    def setup(self, size):
        self.problem, self.start = brockett.problem(*size)
        rtr.solve(self.problem, self.start, max_iter=1)

    def time_twenty_iterations(self, size):
        rtr.solve(self.problem, self.start, gtol=brockett.GTOL, max_iter=20)
