"""Many small problems: in one call, and in a user's own prange loop."""

import functools

import numba
import numpy as np
from numba import njit, prange

import rgeo
from benchmarks.brockett import GTOL, PLAIN
from rgeo import rtr, stiefel

WEIGHTS, START = np.array([1.0, 2.0]), np.eye(5, 2)


def matrices(count):
    g = np.random.default_rng(0).standard_normal((count, 5, 5))
    return g + g.transpose(0, 2, 1)


def in_one_call(stack, workers, functions=PLAIN):
    (cost, egrad, ehess), args = functions, (rgeo.Each(stack), WEIGHTS)
    settings = {"egrad": egrad, "ehess": ehess, "args": args, "gtol": GTOL, "workers": workers}
    return rgeo.minimize_many(cost, START, stiefel.manifold(5, 2), **settings).fun


@functools.cache
def _loop(cost, egrad, ehess):
    @njit(parallel=True)
    def loop(stack, w, x0):
        costs = np.empty(len(stack))
        for i in prange(len(stack)):
            problem = rgeo.Problem(stiefel.manifold(5, 2), cost, egrad, ehess, args=(stack[i], w))
            costs[i] = rtr.solve(problem, x0, gtol=GTOL).fun
        return costs

    return loop


def in_prange(stack, workers, functions=PLAIN):
    numba.set_num_threads(min(workers, numba.config.NUMBA_NUM_THREADS))
    return _loop(*functions)(stack, WEIGHTS, START)


class Batches:
    def setup(self):
        self.stack = matrices(5000)
        in_one_call(self.stack[:2], 1)

    def time_5000_problems(self):
        in_one_call(self.stack, 1)
