"""Counting what a solve allocates."""

import tracemalloc

import numpy as np
from numba import njit
from numba.core.runtime import _nrt_python, rtsys

import rgeo
from rgeo import sphere


# trace(x' diag(d) x), by functions that allocate nothing themselves.
@njit
def cost(x, d):
    total, width = 0.0, x.size // len(d)
    for i, entry in enumerate(x.flat):
        total += d[i // width] * entry * entry
    return total


@njit
def ehess(x, u, d, out):
    width = x.size // len(d)
    for i, entry in enumerate(u.flat):
        out.flat[i] = 2 * d[i // width] * entry


@njit
def egrad(x, d, out):
    ehess(x, x, d, out)


def problem_on(manifold, **more):
    d = np.linspace(1, 100, manifold.shape[0])
    functions = {"cost": cost, "egrad": egrad, "ehess": ehess} | more
    return rgeo.Problem(manifold, args=(d,), **functions), manifold.random_point(
        np.random.default_rng(0)
    )


def allocations(call):
    """How many blocks a call allocates, and how many of them it leaves behind."""
    call()
    _nrt_python.memsys_enable_stats()
    before = rtsys.get_allocation_stats()
    call()
    after = rtsys.get_allocation_stats()
    made = after.alloc - before.alloc
    return made, made - (after.free - before.free)


def peak_points(solve, n, **options):
    problem, x0 = problem_on(sphere.manifold(n))
    solve(problem, x0, **options)
    tracemalloc.start()
    try:
        solve(problem, x0, **options)
        return tracemalloc.get_traced_memory()[1] / x0.nbytes
    finally:
        tracemalloc.stop()
