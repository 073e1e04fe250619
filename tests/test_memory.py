"""Solvers allocate a fixed number of arrays, none in their loops, and free them all."""

import tracemalloc

import numpy as np
import pytest
from numba import njit
from numba.core.runtime import _nrt_python, rtsys

import rgeo
from rgeo import bfgs, cg, descent, grassmann, newton, rtr, sphere, stiefel

SOLVERS = pytest.mark.parametrize(
    "solver", [rtr, cg, bfgs, descent, newton], ids=lambda m: m.__name__
)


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


@SOLVERS
@pytest.mark.parametrize(
    "manifold",
    [sphere.manifold(500), stiefel.manifold(500, 12), grassmann.manifold(90, 5)],
    ids=str,
)
def test_iterations_allocate_nothing(solver, manifold):
    for more in {}, {"ehess": None}:
        problem, x0 = problem_on(manifold, **more)
        assert solver.solve(problem, x0, max_iter=11).nit == 11
        shorter = allocations(lambda: solver.solve(problem, x0, max_iter=9))  # noqa: B023
        longer = allocations(lambda: solver.solve(problem, x0, max_iter=12))  # noqa: B023
        assert shorter == longer and shorter[0] > 0 == shorter[1]


def peak_points(solve, n, **options):
    problem, x0 = problem_on(sphere.manifold(n))
    solve(problem, x0, **options)
    tracemalloc.start()
    try:
        solve(problem, x0, **options)
        return tracemalloc.get_traced_memory()[1] / x0.nbytes
    finally:
        tracemalloc.stop()


def test_memory_is_a_fixed_number_of_points():
    small, large = (peak_points(rtr.solve, n, max_iter=4) for n in (10**5, 10**6))
    assert 5 < large < 22 and small == pytest.approx(large, abs=0.1)


def test_lbfgs_memory_is_two_points_a_pair():
    short, long = (peak_points(bfgs.solve, 10**5, max_iter=30, memory=m) for m in (5, 25))
    assert long - short == pytest.approx(40, abs=0.1) and short < 36


def test_an_exception_frees_the_work_arrays():
    def fail(x, u, d):
        raise ZeroDivisionError

    problem, x0 = problem_on(sphere.manifold(10**4), ehess=fail)

    def call():
        with pytest.raises(ZeroDivisionError):
            rtr.solve(problem, x0)

    made, left = allocations(call)
    assert made > 15 and left <= 2  # Numba keeps its references to the two arguments
