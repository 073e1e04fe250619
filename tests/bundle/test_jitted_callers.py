"""The same calls from Python, from @njit functions and under prange."""

import gc
import pickle
import threading
import weakref
from typing import NamedTuple

import numpy as np
import pytest
from numba import njit, prange
from numba.core.errors import TypingError
from support.problems import (
    brockett,
    brockett_data,
    brockett_egrad,
    brockett_ehess,
    brockett_problem,
    quadratic,
    quadratic_egrad,
)

import rgeo
from rgeo import Status, bfgs, cg, descent, newton, rtr, sphere, stiefel

SPHERE = sphere.manifold(4)
D = np.diag([1.0, 2, 3, 4])
HALVES = np.full(4, 0.5)


def many(matrices, w, x0):
    costs, points = np.empty(len(matrices)), np.empty((len(matrices), *x0.shape))
    for i in prange(len(matrices)):
        manifold = stiefel.manifold(x0.shape[0], x0.shape[1])
        problem = rgeo.Problem(
            manifold, brockett, brockett_egrad, brockett_ehess, args=(matrices[i], w)
        )
        result = rtr.solve(problem, x0, gtol=1e-6, max_iter=1000)
        costs[i] = result.fun if result.success and result.status == Status.CONVERGED else np.nan
        points[i, 0, 0] = result.x[0, 0]
    return costs, points[:, 0, 0]


@pytest.mark.parametrize("parallel", [False, True])
def test_same_call_everywhere(parallel):
    compiled = njit(many, parallel=parallel)
    for n, p in (5, 2), (7, 3):
        matrices, weights, starts, least = zip(*(brockett_data(n, p, s) for s in range(200)))
        inputs = np.array(matrices), weights[0], starts[0]
        np.testing.assert_array_equal(compiled(*inputs), many(*inputs))
        np.testing.assert_allclose(compiled(*inputs)[0], least, rtol=1e-10)


def test_every_solver_takes_a_problem_made_in_python():
    @njit
    def pipeline(problem, x0):
        rough = descent.solve(problem, x0, max_iter=3, barzilai_borwein=True)
        better = cg.solve(problem, rough.x, max_iter=3, beta="dai-yuan")
        close = bfgs.solve(problem, better.x, gtol=1e-2, history=True)
        return newton.solve(problem, close.x), close.history["fun"][0] - better.fun

    problem, x0, least = brockett_problem(8, 2)
    result, jump = pipeline(problem, x0)
    assert result.success and result.fun == pytest.approx(least) and abs(jump) < 1e-13
    assert "Converged" in result.message


def test_functions_as_arguments_and_a_manifold_as_a_global():
    @njit
    def make(cost, egrad, a):
        return rgeo.Problem(SPHERE, cost, egrad=egrad, args=(a.copy(),))

    problem = make(quadratic, njit(lambda x, a: 2 * (a @ x)), D)
    gc.collect()
    assert rtr.solve(problem, HALVES).fun == pytest.approx(1)
    with pytest.raises(TypeError, match="does not pickle"):
        pickle.dumps(problem)


def test_jitted_callback_records_and_stops():
    @njit
    def watch(state, a, log):
        log[state.nit] = state.fun
        if state.nit == 2:
            return True

    cost, egrad = njit(lambda x, a, _: x @ (a @ x)), njit(lambda x, a, _: 2 * (a @ x))

    @njit
    def run(a, log):
        problem = rgeo.Problem(SPHERE, cost, egrad, args=(a, log), callback=watch)
        return rtr.solve(problem, HALVES, history=True)

    log = np.zeros(5)
    result = run(D, log)
    assert result.status == Status.CALLBACK
    np.testing.assert_array_equal(log, [0, *result.history["fun"][1:], 0, 0])


def test_mistakes_in_jitted_code_are_named():
    with pytest.raises(TypingError, match="cost failed to compile"):
        njit(lambda: rgeo.Problem(SPHERE, quadratic, quadratic_egrad, args=(1, 2)))()
    with pytest.raises(ValueError, match="p = 3"):
        njit(lambda n: stiefel.manifold(n, 3).dim)(2)
    with pytest.raises(TypeError, match="problem must be a rgeo"):
        rtr.solve(SPHERE, HALVES)


def test_a_manifolds_options_must_be_constants(rng):
    polar = njit(lambda n: stiefel.manifold(n, 2, retraction="polar"))(5)
    x = stiefel.random_point(rng, 5, 2)
    u = stiefel.random_tangent(rng, x)
    left, _, right = np.linalg.svd(x + u, full_matrices=False)
    np.testing.assert_allclose(polar.retract(x, u), left @ right, atol=1e-13)
    with pytest.raises(TypingError, match="constant"):
        njit(lambda name: stiefel.manifold(5, 2, retraction=name))("polar")


def test_a_bad_start_under_prange_spoils_only_its_own_item():
    @njit(parallel=True)
    def statuses(starts, a):
        found = np.full(len(starts), -1)
        for i in prange(len(starts)):
            problem = rgeo.Problem(sphere.manifold(4), quadratic, quadratic_egrad, args=(a,))
            found[i] = rtr.solve(problem, starts[i], gtol=1e-6).status.value
        return found

    for bad in range(8):
        starts = np.tile(HALVES, (8, 1))
        starts[bad] *= 2 if bad % 2 else np.nan
        expected = [Status.ERROR if i == bad else Status.CONVERGED for i in range(8)]
        assert list(statuses(starts, D)) == expected


def test_solvers_release_the_gil():
    """The cost waits for a flag that only another Python thread can raise."""

    @njit
    def wait(flags):
        return np.sum(flags)

    @njit
    def cost(x, flags):
        flags[0], turns = 1, 0
        while wait(flags.copy()) < 2 and turns < 10**8:
            turns += 1
        return 1.0 * flags[1]

    flags = np.zeros(2, int)
    problem = rgeo.Problem(SPHERE, cost, njit(lambda x, flags: 0 * x), args=(flags,))

    def answer():
        while not flags[0]:
            pass
        flags[1] = 1

    threading.Thread(target=answer, daemon=True).start()
    assert rtr.solve(problem, HALVES).fun == 1


def test_a_problem_holds_its_arguments_exactly_as_long_as_it_lives():
    a = D.copy()
    problem, watcher = rgeo.Problem(SPHERE, quadratic, quadratic_egrad, args=(a,)), weakref.ref(a)
    a *= 2
    del a
    assert rtr.solve(problem, HALVES).fun == pytest.approx(2)
    del problem
    assert watcher() is None


def test_problems_pickle():
    problem, x0, _ = brockett_problem(6, 2)
    assert rtr.solve(pickle.loads(pickle.dumps(problem)), x0)[1:9] == rtr.solve(problem, x0)[1:9]


@njit
def _project(x, u, b):
    normal = b * x
    return u - normal * (normal @ u) / (normal @ normal)


@njit
def _retract(x, u, b):
    return (x + u) / np.sqrt((x + u) @ (b * (x + u)))


@pytest.mark.parametrize("method", ["rtr", "cg", "lbfgs", "bfgs", "newton"])
@pytest.mark.parametrize("jitted", [True, False])
def test_a_manifold_of_the_users_own(method, jitted):
    """An ellipsoid, which carries its data and has nothing but a projection and a retraction."""
    b = np.array([1.0, 8, 1, 1])
    project, retract = (f if jitted else f.py_func for f in (_project, _retract))
    ellipsoid = rgeo.Manifold((4,), 3, project=project, retract=retract, data=(b,))
    x0 = np.ones(4) / np.sqrt(b.sum())
    result = rgeo.minimize(quadratic, x0, ellipsoid, egrad=quadratic_egrad, args=D, method=method)
    assert result.success and result.fun == pytest.approx(0.25) and result.nit < 40
    with pytest.raises(TypeError, match="the manifold has no riemannian_hessian"):
        rgeo.Problem(ellipsoid, quadratic, quadratic_egrad, lambda x, u, a: u, args=(D,))


def test_a_start_may_be_a_named_tuple_of_a_local_class():
    class Pair(NamedTuple):
        first: np.ndarray
        second: np.ndarray

    manifold = rgeo.product.manifold((SPHERE, SPHERE))
    problem = rgeo.Problem(manifold, lambda x: x[0][0] + x[1][1])
    assert rtr.solve(problem, Pair(HALVES, HALVES)).fun == pytest.approx(-2)
    with pytest.raises(ValueError, match="u must be an array"):
        sphere.project(HALVES, Pair(HALVES, HALVES))
