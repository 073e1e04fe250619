"""Solvers that users write with `iteration`, each in Python and under a plain `@njit`."""

import gc
import pickle
import threading
import weakref

import numpy as np
import pytest
from numba import njit, prange
from support.problems import (
    brockett_problem,
    minimize_rayleigh,
    quadratic,
    quadratic_egrad,
    rayleigh,
    unit,
)

import rgeo
from rgeo import Status, descent, euclidean, fixed_rank, iteration, product, rtr, spd, sphere
from solvers.memory import allocations

A, X = np.diag([1.0, 2, 3]), unit([1, 1, 1])


@njit
def fixed_steps(problem, x0):
    run = iteration.start(problem, x0, max_iter=5000)
    while not run.finished():
        run.try_step(-0.1 * run.grad)
        run.accept()
    return run.result()


@njit
def backtracking(problem, x0, gtol=None):
    run, t = iteration.start(problem, x0, gtol), 1.0
    while not run.finished():
        if run.try_step(run.manifold.scale(-t, run.precondition(run.grad))) < run.fun:
            run.accept()
            t *= 1.5
        else:
            run.reject()
            t *= 0.3
    return run.result()


def conjugate_gradients(problem, x0):
    run = iteration.start(problem, x0)
    manifold, direction = run.manifold, run.downhill()
    while not run.finished():
        squares, t = run.grad_norm**2, run.wolfe(direction, c2=0.1)
        if t == 0.0:
            run.wolfe(run.downhill(direction))
        run.accept()
        beta = max(run.inner(run.grad, run.gradient_change()) / squares, 0.0)
        direction = manifold.add(
            manifold.scale(-1.0, run.grad), manifold.scale(beta, run.transport(direction))
        )
    return run.result()


def both(function):
    return pytest.mark.parametrize("solve", [function, function.py_func], ids=["njit", "Python"])


@both(fixed_steps)
def test_steps_are_those_of_the_formula(solve):
    x, costs = X, [X @ A @ X]
    for _ in range(7):
        x = unit(x - 0.2 * (A @ x - costs[-1] * x))
        costs.append(x @ A @ x)
    seen = []
    result = minimize_rayleigh(A, X, method=solve, max_iter=7, history=True, callback=seen.append)
    assert result.status == Status.MAX_ITER and (result.nfev, result.ngev) == (8, 8)
    np.testing.assert_allclose(result.history["fun"], costs)
    np.testing.assert_allclose([state.fun for state in seen], costs[1:])
    np.testing.assert_allclose(result.x, x)


@both(fixed_steps)
def test_the_stopping_rule_and_the_limits_hold(solve):
    assert solve(rayleigh(A), X).fun == pytest.approx(1, abs=1e-15)
    assert 1e-5 < minimize_rayleigh(A, X, method=solve, gtol=1e-4).grad_norm <= 1e-4
    assert minimize_rayleigh(A, X, method=solve, max_time=0).status == Status.MAX_TIME
    stopped = minimize_rayleigh(A, X, method=solve, callback=lambda state: state.nit == 3)
    assert (stopped.status, stopped.nit) == (Status.CALLBACK, 3)
    derived = rgeo.minimize(lambda x: x @ A @ x, X, sphere.manifold(3), method=solve)
    assert derived.success and derived.nfev < 1.2 * derived.ngev


@both(fixed_steps)
@pytest.mark.parametrize("scale", [1e-20, 1e-6, 30.0, 1e20])
def test_a_step_in_the_wrong_units_is_no_false_success(solve, scale):
    problem = rgeo.Problem(euclidean.manifold(3), quadratic, quadratic_egrad, args=(scale * A,))
    result = solve(problem, X)
    assert result.success == (abs(result.x).max() < 1e-6) and np.isfinite(result.x).all()


TARGET = np.array([[2.0, 0.5, 0], [0.5, 1, 0], [0, 0, 3]])
PAIR = product.manifold((sphere.manifold(3, dtype=complex), spd.manifold(3)))


def on_pair(x):
    return np.vdot(x[0], A @ x[0]).real + np.sum((x[1] - TARGET) ** 2)


def on_factors(x):
    return np.sum((x[0] @ x[1] @ x[2].T - A) ** 2)


@pytest.mark.parametrize(
    ("solve", "manifold", "cost"),
    [
        (backtracking, PAIR, on_pair),
        (backtracking.py_func, PAIR, on_pair),
        (conjugate_gradients, PAIR, on_pair),
        (conjugate_gradients, fixed_rank.manifold(3, 3, 2), on_factors),
    ],
)
def test_points_that_are_tuples(solve, manifold, cost):
    result = rgeo.minimize(cost, None, manifold, method=solve, rng=0)
    assert result.success and result.fun == pytest.approx(1) == cost(result.x)


@pytest.mark.parametrize("solve", [conjugate_gradients, njit(conjugate_gradients)])
def test_line_searches_and_transport_make_conjugate_gradients(solve):
    problem, x0, least = brockett_problem(20, 3)
    result = solve(problem, x0)
    assert result.success and result.fun == pytest.approx(least, rel=1e-13)
    assert result.nit < 0.5 * descent.solve(problem, x0).nit


@pytest.mark.parametrize("loop", ["_steepest", "_barzilai_borwein"])
def test_descent_is_written_in_the_public_api(loop):
    problem, x0, _ = brockett_problem(8, 2)
    function, is_plain = getattr(descent, loop).dispatcher().py_func, loop == "_steepest"
    expected = descent.solve(problem, x0, barzilai_borwein=not is_plain)
    for version in function, njit(function):
        run = iteration.start(problem, x0)
        room = run.grad, run.grad, run.grad
        version(run, *(room[0], False, 1e-4, 0.9) if is_plain else (room, np.empty(10), 1e-4))
        assert run.result()[1:9] == expected[1:9]


def test_members_agree_with_their_formulas(rng):
    weights = np.array([1.0, 2, 4])
    run = iteration.start(rayleigh(A, preconditioner=lambda x, u, a: u / weights), X)
    project, u = np.eye(3) - np.outer(X, X), rng.standard_normal(3)
    grad, tangent = project @ (2 * A @ X), project @ u
    assert run.manifold is sphere.manifold(3) and (run.nit, run.fun) == (0, pytest.approx(2))
    np.testing.assert_allclose(run.hessian(u), project @ (2 * A - 4 * np.eye(3)) @ tangent)
    np.testing.assert_allclose(run.downhill(), -project @ (grad / weights))
    assert run.slope(tangent) == pytest.approx(grad @ u) == run.inner(grad, tangent)
    y, kept, same = unit(X + tangent), run.grad, tangent.copy()
    assert run.try_step(list(u)) == pytest.approx(y @ A @ y) and (run.x == X).all()
    for _ in range(2):  # with the trial open, and once it is accepted
        np.testing.assert_allclose(run.transport(grad), grad - y * (y @ grad))
        change = 2 * A @ y - grad
        np.testing.assert_allclose(run.gradient_change(), change - y * (y @ change))
        if run.nit == 0:
            run.accept()
    run.hessian(same, out=same)
    np.testing.assert_allclose(same, run.hessian(tangent))
    run.x[:] = run.grad[:] = 0
    np.testing.assert_allclose([run.x, kept], [y, grad], atol=1e-14)


def test_an_undefined_trial_is_infinite_and_ends_the_run_if_accepted():
    line = euclidean.manifold(1)
    problem = rgeo.Problem(line, lambda x: x[0] if x[0] > 0 else np.nan, np.ones_like)
    run = iteration.start(problem, np.ones(1))
    assert [run.try_step([t]) for t in (-2, np.nan, np.inf, -0.5, -3)] == [
        *[np.inf] * 3,
        0.5,
        np.inf,
    ]
    run.accept()
    assert run.finished() and run.result().status == Status.NOT_FINITE and run.x == 1


def test_the_rule_sees_each_point_once_however_it_is_asked():
    seen = []
    run = iteration.start(rayleigh(A, callback=seen.append), X, history=True)
    for _ in range(3):
        run.try_step(-0.1 * run.grad)
        run.accept()
    assert not any(run.finished() for _ in range(5))
    run.try_step(run.grad)
    result = run.result()
    assert (result.status, result.success, result.nit) == (Status.STOPPED, False, 4)
    assert [state.nit for state in seen] == [1, 2, 3, 4] and "solver itself" in result.message
    assert (np.diff(result.history["fun"]) < 0).tolist() == [True, True, True, False]
    assert run.finished() and run.result()[1:9] == result[1:9]


def test_wrong_automatic_derivatives_start_the_run_again():
    calls = []

    def drifting(x):  # whose trace holds at the first point only
        calls.append(1)
        return x @ (A if len(calls) < 2 else A[::-1, ::-1]) @ x

    result = rgeo.minimize(drifting, X, sphere.manifold(3), method=fixed_steps)
    assert result.success and abs(result.x[2]) == pytest.approx(1)


def ended(run):
    run.result()
    return run


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda run: run.accept(), "no trial to accept"),
        (lambda run: (run.try_step(run.grad), run.reject(), run.reject()), "no trial to accept"),
        (lambda run: run.try_step(np.ones(4)), r"u has shape \(4,\)"),
        (lambda run: run.try_step(1j * X), "u is complex"),
        (lambda run: run.hessian(X, out=np.ones(2)), "out has shape"),
        (lambda run: run.wolfe(X, step=-1.0), "step must be zero or more"),
        (lambda run: run.armijo(X, c1=2.0), "c1 must lie between"),
        (lambda run: run.inner(X, X, at_trial=True), "at_trial needs a trial"),
        (lambda run: ended(run).try_step(X), "has finished"),
        (lambda run: ended(run).accept(), "has finished"),
        (lambda run: ended(run).transport(X), "has finished"),
        (lambda run: [run.finished() for _ in range(10**5)], "tries no step"),
    ],
)
def test_misuse_is_named_and_spoils_nothing(misuse, message):
    run = iteration.start(rayleigh(A), X)
    with pytest.raises(ValueError, match=message):
        misuse(run)
    assert run.result().fun == pytest.approx(2)


def test_a_run_cannot_be_made_copied_or_entered_twice():
    runs = []
    problem = rayleigh(A, cost=lambda x, a: runs[0].try_step(X) if runs else 0.0)
    runs.append(iteration.start(problem, X))
    for call, message in (iteration.Run, "comes from"), (lambda: pickle.dumps(runs[0]), "pickle"):
        with pytest.raises(TypeError, match=message):
            call()
    for call in lambda: runs[0].try_step(X), runs[0].finished, runs[0].result:
        with pytest.raises(ValueError, match="in use, or an exception has interrupted it"):
            call()
    assert (runs[0].x == X).all()


def test_threads_that_share_a_run_get_an_error():
    entered, released = threading.Event(), threading.Event()

    def waiting(x, a):
        if threading.current_thread().name == "other":
            entered.set()
            released.wait(60)
        return x @ a @ x

    run = iteration.start(rayleigh(A, cost=waiting), X)
    other = threading.Thread(target=run.try_step, args=(-run.grad,), name="other")
    other.start()
    entered.wait(60)
    with pytest.raises(ValueError, match="in use"):
        run.try_step(X)
    released.set()
    other.join()
    run.accept()
    assert run.nit == 1


@njit
def begun(a, x0):
    problem = rgeo.Problem(sphere.manifold(len(a)), quadratic, quadratic_egrad, args=(a.copy(),))
    return iteration.start(problem, x0)


def test_a_run_keeps_its_problem_and_no_longer():
    run = begun(A, X)
    litter = [np.full((3, 3), np.nan) for _ in range(100)]
    assert run.try_step(np.zeros(3)) == pytest.approx(2) and len(litter) == 100
    problem = rayleigh(A)
    alive, run = weakref.ref(problem), iteration.start(problem, X)
    del problem
    gc.collect()
    assert alive() is not None
    del run
    gc.collect()
    assert alive() is None


@njit
def raising(x, a):
    if x[0] > 0.9:
        raise ZeroDivisionError
    return x @ a @ x


@njit
def gives_up(problem, x0):
    run = iteration.start(problem, x0)
    step = -0.1 * run.grad
    if run.try_step(step) < run.fun:
        raise ZeroDivisionError
    return run.result(), step


@pytest.mark.parametrize("solve", [fixed_steps, fixed_steps.py_func, gives_up, descent.solve])
def test_an_exception_leaks_nothing(solve, young_heap):
    problem = rayleigh(A, cost=raising)

    def fail():
        with pytest.raises(ZeroDivisionError):
            solve(problem, X)
        gc.collect()

    made, left = allocations(fail)
    assert made > 0 and left == 0


def test_under_prange_an_exception_becomes_a_status():
    @njit(parallel=True)
    def statuses(matrices):
        found = np.empty(len(matrices), np.int64)
        for i in prange(len(matrices)):
            problem = rgeo.Problem(
                sphere.manifold(3), raising, quadratic_egrad, args=(matrices[i],)
            )
            found[i] = fixed_steps(problem, X).status.value
        return found

    found = statuses(np.array([A, A[::-1, ::-1]] * 3))
    assert (found[::2] == Status.ERROR).all() and (found[1::2] <= Status.ROUNDING).all()


def test_options_go_to_the_parameters_that_there_are():
    def with_options(problem, x0, rate, max_iter=9, **others):
        return rtr.solve(problem, x0, max_iter=max_iter - 1)._replace(x=(rate, others))

    found = minimize_rayleigh(A, X, method=with_options, rate=2, max_iter=2, more=3, history=True)
    assert (found.x, found.nit, len(found.history)) == ((2, {"more": 3}), 1, 2)
    assert minimize_rayleigh(A, X, method=rtr.solve, radius=0.1, max_iter=1).nit == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_itr": 3}, "'fixed_steps' has no option 'max_itr'; did you mean 'max_iter'"),
        ({"bounds": (0, 1)}, "has no option 'bounds'"),
        ({"max_iter": 2.5}, "max_iter must be a whole number"),
        ({"gtol": -1}, "gtol must be zero or more"),
        ({"max_time": np.nan}, "max_time must be zero or more"),
        ({"method": lambda x: x}, r"take \(problem, x0\)"),
        ({"method": lambda problem, x0: x0}, r"must return run.result\(\), not ndarray"),
    ],
)
def test_mistakes_in_a_method_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize_rayleigh(A, X, **{"method": fixed_steps} | options)


@both(backtracking)
@pytest.mark.parametrize("egrad", [quadratic_egrad, None])
def test_a_batch_gives_what_single_solves_do(solve, egrad):
    matrices, manifold = np.array([A, 2 * A, np.nan * A, A[::-1, ::-1]]), sphere.manifold(3)
    given = {"method": solve, "egrad": egrad, "gtol": 1e-5, "max_iter": 500}
    batch = rgeo.minimize_many(quadratic, X, manifold, args=rgeo.Each(matrices), **given)
    assert batch.success.tolist() == [True, True, False, True]
    for i in 0, 1, 3:
        alone = rgeo.minimize(quadratic, X, manifold, args=matrices[i], **given)
        assert (batch.nit[i], batch.fun[i]) == (alone.nit, pytest.approx(alone.fun))
