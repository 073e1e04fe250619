"""Start-up and compile times, and the cost of calls from Python."""

import numpy as np

from benchmarks.api.overhead import Overhead
from benchmarks.compare import best_seconds, duration, print_table
from benchmarks.native import startup

PYMANOPT = """
import numpy as np
from benchmarks.peers import pymanopt_brockett
pymanopt_brockett(np.diag(np.arange(5.0)) + 1, np.array([1.0, 2]), np.eye(5, 2))()
"""
NUMBA_ALONE = """
import numpy as np
from benchmarks.numba_alone import square
square(np.eye(2))
"""


def main():
    suite, overhead = startup.Startup(), Overhead()
    overhead.setup()
    solve, minimize = best_seconds(overhead.time_solve, overhead.time_minimize)
    codes = startup.FIRST_SOLVE, PYMANOPT, NUMBA_ALONE
    warm, peer, floor = np.min([[startup.run(code)[1] for code in codes] for _ in range(8)], axis=0)
    rows = {
        "first solve on an empty cache, the user's functions included": suite.track_cold_compile(),
        "a warm process: import and one small solve": warm,
        "the same with Pymanopt": peer,
        "a process that only loads one cached Numba function": floor,
        "compiling a jitted caller of `rtr.solve`": suite.track_caller_compile(False),
        "the same with `parallel=True`": suite.track_caller_compile(True),
        "a call of `rtr.solve` that stops at once": solve,
        "what `minimize` adds to it": minimize - solve,
    }
    print_table("Start-up", ["", "time"], [(name, duration(time)) for name, time in rows.items()])
