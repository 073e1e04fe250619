"""The solvers for constraints, l1 terms, mini-batches and kinks, in a user's parallel loop."""

import numpy as np
from numba import njit, prange
from support.problems import quadratic, quadratic_egrad

import rgeo
from rgeo import Status, augmented_lagrangian, cma, nelder_mead, proximal, sphere, stochastic


@njit
def last_entry(x, least):
    return x[3] - least


@njit
def last_entry_vjp(x, v, least):
    return v[0] * np.array([0.0, 0, 0, 1])


@njit
def batch_egrad(x, indices, a):
    return quadratic_egrad(x, a)


def beyond_smooth(levels, a, x0):
    found = np.empty((len(levels), 6))
    for i in prange(len(levels)):
        manifold = sphere.manifold(4)
        problem = rgeo.Problem(
            manifold, quadratic, quadratic_egrad, args=(a,), batch_egrad=batch_egrad
        )
        floor = rgeo.Problem(manifold, constraint=last_entry, vjp=last_entry_vjp, args=(levels[i],))
        result = augmented_lagrangian.solve(problem, x0, constraints=(floor, 0.0, np.inf))
        found[i, 0], found[i, 1] = result.fun, result.status.value
        found[i, 2] = proximal.solve(problem, x0, l1=0.5).fun
        found[i, 3] = stochastic.solve(problem, x0, samples=64).fun
        found[i, 4], found[i, 5] = nelder_mead.solve(problem, x0).fun, cma.solve(problem, x0).fun
    return found


def test_each_solves_and_an_error_becomes_a_status():
    found = njit(beyond_smooth, parallel=True)(
        np.array([0.5, 0.1, 2, np.nan]), np.diag([1.0, 2, 3, 4]), np.full(4, 0.5)
    )
    np.testing.assert_allclose(found[:2, 0], [1.75, 1.03])
    assert found[:2, 1].max() <= Status.ROUNDING
    assert found[2:, 1].tolist() == [Status.INFEASIBLE, Status.ERROR]
    np.testing.assert_allclose(found[:, 2:], [[1.5, 1, 1, 1]] * 4, rtol=1e-5)
