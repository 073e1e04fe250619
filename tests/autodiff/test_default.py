"""The cost alone, through every entry point."""

import gc
import pickle
import threading
import weakref

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numba import njit, prange
from support.problems import brockett_data, brockett_problem
from support.processes import script

import rgeo
from benchmarks.compare import peak_bytes
from benchmarks.plain_costs import MAKERS
from rgeo import Each, euclidean, rtr, sphere, stiefel
from rgeo._bundle.result import note_of
from rgeo.linalg import matmul


def brockett(x, a, w):
    return np.trace(x.T @ a @ x @ np.diag(w))


class Counted:
    """Counts calls out of the trace's sight, which would take a changed count for a new cost."""

    def __init__(self, function):
        self.function, self.calls = function, iter(range(10**9))

    def __call__(self, *args):
        next(self.calls)
        return self.function(*args)


def is_exact(result):
    return bool(np.all(result.success)) and not note_of(result)


@pytest.mark.parametrize("name", MAKERS)
def test_ordinary_costs_reach_a_minimum_of_the_function_itself(name):
    cost, x0, manifold = MAKERS[name]()
    result = rgeo.minimize(cost, x0, manifold)
    assert is_exact(result) and result.nhev > 0
    assert result.fun == pytest.approx(cost(result.x), rel=1e-10, abs=1e-14)
    further = rgeo.minimize(cost, result.x, manifold, autodiff="differences", max_iter=1)
    assert further.fun >= result.fun - 1e-10 * max(abs(result.fun), 1)


@pytest.mark.parametrize("method", ["rtr", "cg", "lbfgs", "bfgs", "descent", "newton"])
def test_every_method(method):
    a, w, x0, least = brockett_data(6, 2)
    given = {"args": (a, w), "method": method, "max_iter": 10_000}
    result = rgeo.minimize(brockett, x0, stiefel.manifold(6, 2), **given)
    assert is_exact(result) and result.ngev > 0 and result.fun == pytest.approx(least, rel=1e-12)


@pytest.mark.parametrize("is_symmetric", [True, False])
def test_follows_the_path_of_exact_derivatives(is_symmetric, rng):
    a, w, x0, _ = brockett_data(20, 3)
    skew = np.triu(rng.standard_normal((20, 20))) * (not is_symmetric)
    exact = rtr.solve(*brockett_problem(20, 3)[:2], gtol=1e-9)
    args = a + skew - skew.T, w
    result = rgeo.minimize(brockett, x0, stiefel.manifold(20, 3), args=args, gtol=1e-9)
    assert result.nit == exact.nit and abs(result.nhev - exact.nhev) <= 3


def test_a_symmetric_matrix_is_multiplied_once_and_may_cease_to_be_symmetric(rng):
    from rgeo._tape.encoding import kernel

    a, w, x0, _ = brockett_data(20, 3)
    problem = rgeo.Problem(stiefel.manifold(20, 3), lambda x, a: np.sum(x * (a @ x) * w), args=(a,))
    derivation = problem._derive()
    rtr.solve(derivation, x0)
    assert np.sum(derivation.tapes.all[0].held[0].program._code == kernel("matmul")) == 2
    a[0, 7] += 5
    least = np.linalg.eigvalsh((a + a.T) / 2)[:3] @ np.sort(w)[::-1]
    assert rtr.solve(problem, x0).fun == pytest.approx(least, rel=1e-12)


def test_a_point_too_large_for_differences():
    target = np.linspace(1, 2, 50_000)
    result = rgeo.minimize(
        lambda x: np.sum(np.exp(x) - target * x), 0 * target, euclidean.manifold(50_000)
    )
    assert is_exact(result) and np.allclose(result.x, np.log(target), atol=1e-9)


def test_given_a_gradient_nothing_is_traced():
    kinds = set()

    def cost(x):
        kinds.add(type(x))
        return x @ x

    result = rgeo.minimize(cost, [1.0, 2], euclidean.manifold(2), egrad=lambda x: 2 * x)
    assert kinds == {np.ndarray} and result.nhev == 0


def test_differences_can_be_forced_and_pytensor_gives_the_default():
    a, w, x0, _ = brockett_data(6, 2)
    default, named, forced = (
        rgeo.minimize(brockett, x0, stiefel.manifold(6, 2), args=(a, w), autodiff=choice)
        for choice in (None, "pytensor", "differences")
    )
    assert np.array_equal(default.x, named.x) and default[5:9] == named[5:9]
    assert forced.success and forced.ngev == 0 and forced.nfev > 20 * default.nfev
    assert not note_of(forced)


def test_the_cost_is_called_a_few_times_and_the_gil_is_free_meanwhile():
    a, w, x0, _ = brockett_data(300, 5)
    cost, results, turns = Counted(brockett), [], 0
    rgeo.minimize(cost, x0, stiefel.manifold(300, 5), args=(a, w), max_iter=1)
    before = next(cost.calls)
    options = {"args": (a, w), "method": "descent", "max_iter": 3000}
    thread = threading.Thread(
        target=lambda: results.append(rgeo.minimize(cost, x0, stiefel.manifold(300, 5), **options))
    )
    thread.start()
    while thread.is_alive():
        turns += 1
    assert results[0].nfev > 300 and next(cost.calls) - before <= 5 and turns > 1000


@njit
def quadratic(x, a):
    return x @ matmul(a, x)


@njit
def through_a_callee(x, a):
    total = np.zeros(1)
    for _ in range(2):
        total[0] += quadratic(x, a) / 2
    return total[0]


@pytest.mark.parametrize("kind", [np.array, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_a_jitted_cost_is_traced_with_its_callees(kind):
    a = kind(np.diag([3.0, 1, 2]) + 0.1)
    result = rgeo.minimize(through_a_callee, None, sphere.manifold(3), args=(a,), rng=0)
    least = np.linalg.eigvalsh(np.diag([3.0, 1, 2]) + 0.1)[0]
    assert is_exact(result) and result.nhev > 0 and result.fun == pytest.approx(least)


@njit(parallel=True)
def from_each(problem, starts):
    found = np.empty_like(starts)
    for i in prange(len(starts)):
        found[i] = rtr.solve(problem, starts[i]).x
    return found


def two_wells(x, depth):
    side = 1.0 if x[0] > 0 else -1.0
    return (x[0] - side * depth[0]) ** 2 + x[1] ** 2


def test_a_problem_serves_under_prange_and_follows_its_data(rng):
    depth, starts, cost = np.array([2.0]), rng.standard_normal((400, 2)), Counted(two_wells)
    problem = rgeo.Problem(euclidean.manifold(2), cost, args=(depth,))
    for depth[0] in 2.0, 3.0:
        before, found = next(cost.calls), from_each(problem, starts)
        np.testing.assert_allclose(abs(found), np.tile([depth[0], 0], (400, 1)), atol=1e-9)
        assert next(cost.calls) - before < 100


def test_a_jitted_caller_may_change_the_data_between_solves():
    @njit
    def follow(problem, target):
        found = np.empty(3)
        for k in range(3):
            target[:] = k
            found[k] = rtr.solve(problem, np.full(1, 7.0)).x[0]
        return found

    for target in np.zeros(4), np.zeros(4, np.float32), np.zeros((4, 2), int)[:, 0]:
        cost = lambda x, t: np.sum((x[0] - t) ** 2) * len(np.unique(t))  # noqa: E731
        problem = rgeo.Problem(euclidean.manifold(1), cost, args=(target,))
        np.testing.assert_allclose(follow(problem, target), [0, 1, 2], atol=1e-9)


def test_a_problem_that_jitted_code_holds_sees_changes_too():
    scope = {"shift": 1.0}
    problem = rgeo.Problem(euclidean.manifold(1), eval("lambda x: (x[0] - shift) ** 2", scope))
    solve = njit(lambda: rtr.solve(problem, np.zeros(1)))
    for scope["shift"] in 1.0, 1.0 + 1e-9, 4.0:
        result = solve()
        assert result.x[0] == pytest.approx(scope["shift"], abs=1e-13) and result.nhev > 0


@pytest.mark.parametrize("jit", [lambda f: f, njit])
def test_a_batch_is_that_of_its_items_alone(jit, rng):
    def cost(x, a, place, weight):
        return x @ a @ x + (weight * x[place] if weight > 0.5 else 0.0)

    g, places, weights = rng.standard_normal((60, 4, 4)), rng.integers(-4, 4, 60), rng.random(60)
    matrices = np.where(rng.random((60, 1, 1)) < 0.5, g + g.mT, g)
    cost, x0, args = jit(cost), np.full(4, 0.5), (matrices, places, weights)
    alone = [rgeo.minimize(cost, x0, sphere.manifold(4), args=item) for item in zip(*args)]
    for workers in 1, 2:
        found = rgeo.minimize_many(
            cost, x0, sphere.manifold(4), args=tuple(map(Each, args)), workers=workers
        )
        assert is_exact(found) and list(found.nit) == [result.nit for result in alone]
        np.testing.assert_allclose(found.x, [result.x for result in alone], atol=1e-12)


def test_a_batch_calls_python_for_few_items_and_reports_those_that_raise():
    cost, places = Counted(lambda x, k: np.sum(x**2) - 2 * x[k]), np.arange(300) % 3
    places[100] = 7
    found = rgeo.minimize_many(cost, np.zeros(3), euclidean.manifold(3), args=Each(places))
    assert np.flatnonzero(~found.success) == [100] and found.status[100] == rgeo.Status.ERROR
    np.testing.assert_allclose(found.x[found.success], np.eye(3)[places[found.success]], atol=1e-9)
    assert next(cost.calls) < 30


def decay(p, t, y):
    return p[0] * np.exp(-p[1] * t) - y


def test_least_squares_has_the_exact_jacobian(rng):
    t = np.linspace(0, 3, 40)
    y = 2 * np.exp(-1.3 * t) + 0.01 * rng.standard_normal(40)

    def jac(p, t, y):
        return np.column_stack([np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t)])

    ours, exact = (rgeo.least_squares(decay, [1, 1], args=(t, y), jac=j) for j in (None, jac))
    assert is_exact(ours) and ours[5:9] == exact[5:9] and np.allclose(ours.x, exact.x, 1e-13)
    covariances = [rgeo.covariance(decay, ours.x, args=(t, y), jac=j) for j in (None, jac)]
    np.testing.assert_allclose(*covariances, rtol=1e-12)


def test_residuals_that_are_few_or_too_many_for_a_matrix():
    few = rgeo.least_squares(lambda x: np.array([x.sum() - 1, x[0] * x[1] - 2]), np.ones(5))
    assert is_exact(few) and few.fun < 1e-25
    target = np.linspace(1, 2, 30_000)
    many = rgeo.least_squares(lambda x: np.exp(x) - target, np.zeros(30_000))
    assert is_exact(many) and np.allclose(many.x, np.log(target), atol=1e-9)


def test_constraints_are_derived():
    """Hock and Schittkowski's problem 71."""
    product = Counted(lambda x: np.prod(x) - 25)
    constraints = [
        {"type": "ineq", "fun": product},
        scipy.optimize.NonlinearConstraint(lambda x: x @ x, 40, 40),
    ]
    result = rgeo.minimize(
        lambda x: x[0] * x[3] * x[:3].sum() + x[2],
        [1, 5, 5, 1],
        euclidean.manifold(4),
        constraints=constraints,
        bounds=(1, 5),
    )
    assert is_exact(result) and result.fun == pytest.approx(17.0140173)
    assert next(product.calls) < 10


def test_an_l1_term():
    target = np.array([3.0, 0.2, -2])
    result = rgeo.minimize(
        lambda x: np.sum((x - target) ** 2) / 2, np.ones(3), euclidean.manifold(3), l1=0.5
    )
    assert is_exact(result) and result.x == pytest.approx([2.5, 0, -1.5])


def test_the_checks_and_pickles_take_a_problem():
    a, w, x0, least = brockett_data(6, 2)
    problem = rgeo.Problem(stiefel.manifold(6, 2), brockett, args=(a, w))
    assert rgeo.check_gradient(problem) and rgeo.check_hessian(problem)
    exact = rgeo.hessian_extremes(brockett_problem(6, 2)[0], x0)
    assert rgeo.hessian_extremes(problem, x0) == pytest.approx(exact, rel=1e-12)
    assert rtr.solve(pickle.loads(pickle.dumps(problem)), x0).fun == pytest.approx(least)


def test_nothing_of_the_users_is_kept():
    a, w, x0, _ = brockett_data(6, 2)
    cost = lambda x, a: brockett(x, a, w)  # noqa: E731
    rgeo.minimize(cost, x0, stiefel.manifold(6, 2), args=(a,))
    references = weakref.ref(cost), weakref.ref(a)
    del cost, a
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_an_untraceable_cost_leaves_no_garbage_that_holds_its_data():
    def cost(x, a):
        return np.linalg.eig(a + np.outer(x, x))[0].real.max()

    a = np.diag([1.0, 2, 3])
    rgeo.minimize(cost, None, rgeo.sphere.manifold(3), args=(a.copy(),), rng=0)  # may compile
    gc.disable()
    try:
        assert "eig" in rgeo.minimize(cost, None, rgeo.sphere.manifold(3), args=(a,), rng=0).message
        reference = weakref.ref(a)
        del a
        assert reference() is None
    finally:
        gc.enable()


def test_memory_is_a_few_times_the_costs_own_and_linear():
    def cost(x):
        squares = np.zeros(len(x))
        for i in range(1, len(x), 10):
            squares[i] = (x[i] - x[i - 1] ** 2) ** 2
        return squares.sum() + np.sum(np.log1p((x - 1) ** 2))

    def solve(n):
        rgeo.minimize(cost, np.linspace(0, 1, n), euclidean.manifold(n), max_iter=2)

    solve(50)
    assert peak_bytes(lambda: solve(5000)) < 15 * peak_bytes(lambda: solve(500))


def test_only_the_operations_in_use_are_loaded(tmp_path):
    source = """
        import numpy as np
        import rgeo
        from rgeo._native.jit import _linked

        rgeo.minimize(lambda x: np.sum((x - 1) ** 2), [0.0, 3], rgeo.euclidean.manifold(2))
        kernels = (name for (module, name), function in _linked.items()
                   if module == "rgeo._tape.instructions" and function.dispatcher().overloads)
        print(*kernels)
    """
    loaded = set(script(tmp_path, source).split())
    assert {"sub", "add_mul"} <= loaded <= {"sub", "add_mul", "copy", "add", "scale", "mul"}
