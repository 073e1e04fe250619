"""What SciPy takes, rgeo takes, with SciPy's answer."""

import itertools

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from numba import njit
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult
from scipy.sparse.linalg import aslinearoperator

import rgeo
from rgeo import Status, euclidean, product, sphere, stiefel

CENTRE, SPACE, PLANE = np.array([2.0, -1, 3]), euclidean.manifold(3), euclidean.manifold(2)
CAP = {"type": "ineq", "fun": lambda x: 1 - x[0]}


def bowl(x):
    return np.sum((x - CENTRE[: len(x)]) ** 2)


FORMS = {
    "zip": lambda: {"bounds": zip([0, 0, 0], [1, None, 1])},
    "generator": lambda: {"bounds": ((0, 1) for _ in range(3))},
    "values": lambda: {"constraints": {"cap": CAP}.values()},
    "chain": lambda: {"constraints": itertools.chain([CAP], [CAP | {"fun": lambda x: x[1]}])},
    "none": lambda: {"constraints": iter(())},
    "no rows": lambda: {"constraints": [{"type": "eq", "fun": lambda x: x[:0]}, CAP]},
    "no rows alone": lambda: {"constraints": {"type": "ineq", "fun": lambda x: np.zeros(0)}},
    "no rows, with jac": lambda: {
        "constraints": [CAP, {"type": "eq", "fun": lambda x: [], "jac": lambda x: np.ones((0, 3))}]
    },
    "args": lambda: {"constraints": CAP | {"fun": lambda x, a, b: a - b * x[0], "args": [1, 2]}},
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_bounds_and_constraints_in_any_iterable(form):
    theirs = scipy.optimize.minimize(bowl, [0.5] * 3, method="SLSQP", tol=1e-14, **form())
    ours = rgeo.minimize(bowl, [0.5] * 3, SPACE, **form())
    assert ours.success and "Differences" not in ours.message
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-6)


def test_a_constraint_without_rows_must_stay_so():
    empty = LinearConstraint(np.zeros((0, 3)), [], [])
    result = rgeo.minimize(bowl, [0.5] * 3, SPACE, constraints=[empty, CAP])
    assert np.allclose(result.x, [1, -1, 3]) and len(result.multipliers) == 1
    with pytest.raises(ValueError, match=r"has length \d, but the residual at x0 had length 0"):
        rgeo.minimize(bowl, [0.5] * 3, SPACE, constraints=CAP | {"fun": lambda x: x[x < 0]})


@pytest.mark.parametrize(
    ("bounds", "answer"),
    [
        ([(-3, 0), (1, 5)], [0, 1]),
        (((0, None), (0, None)), [2, 0]),
        ([[-3, 0], [1, 5]], [0, 1]),
        (np.array([[-3, 0], [1, 5]]), [0, 1]),
        (pd.DataFrame({"low": [-3, 1], "high": [0, 5]}), [0, 1]),
        ([(1, 1), (2, 5)], [1, 2]),
        (([0, 1], [0, 1]), [1, 0]),
        (([3, 0], [4, 5]), [3, 0]),
        (Bounds([-2, -2], [5, 5]), [2, -1]),
    ],
)
def test_bounds_on_two_variables_that_have_one_reading(bounds, answer):
    assert rgeo.minimize(bowl, [0, 0], PLANE, bounds=bounds).x == pytest.approx(answer)


@pytest.mark.parametrize(
    "bounds",
    [
        ([-2, -2], [5, 5]),
        ([-2, -1], [5, 6]),
        [np.array([-2, -1]), np.array([5, 6])],
        [[-2, -2], [5, 6]],
        ((-2, -2), (5, None)),
        [(-2, -2), (5, 5)],
    ],
)
def test_those_that_have_two_are_refused_with_both(bounds):
    message = r"\(low, high\), for -2 <= x\[0\] <= 5 and .* each variable, for -2 <= x\[0\] <= -\d "
    with pytest.raises(ValueError, match=message):
        rgeo.minimize(bowl, [0, 0], PLANE, bounds=bounds)


def test_args_as_a_list():
    def residual(x, a, b):
        return a * x - b

    def cost(x, a, b):
        return np.sum(residual(x, a, b) ** 2)

    start, args = np.zeros(3), [2.0, 2 * CENTRE]
    found = [
        rgeo.least_squares(residual, start, args=args).x,
        rgeo.least_squares(njit(residual), start, args=args).x,
        rgeo.least_squares(lambda x, c: x - c[:3], start, args=[CENTRE]).x,
        rgeo.least_squares(lambda x, c: x - c, start, args=list(CENTRE)).x,
        rgeo.minimize(cost, start, SPACE, args=args).x,
        rgeo.minimize(lambda x, c: cost(x, *c), start, SPACE, args=args).x,
        rgeo.minimize(lambda x, c: cost(x, 1, c[0]), start, SPACE, args=[CENTRE]).x,
        rgeo.minimize_many(cost, start, SPACE, args=[1, rgeo.Each([CENTRE])]).x[0],
        rgeo.rtr.solve(rgeo.Problem(SPACE, cost, args=args), start).x,
    ]
    np.testing.assert_allclose(found, [CENTRE] * len(found))
    assert np.allclose(rgeo.covariance(residual, CENTRE, args=args, variance=4), np.eye(3))


TIMES = np.linspace(0, 3, 30)
SEEN = 2 * np.exp(-0.7 * TIMES) + 0.05 * np.sin(40 * TIMES) + 3 * np.isin(np.arange(30), [4, 20])


def decay(b):
    return b[0] * np.exp(-b[1] * TIMES) - SEEN


def decay_jac(b):
    return np.exp(-b[1] * TIMES)[:, None] * np.column_stack([np.ones(30), -b[0] * TIMES])


def fit_by_scipy(**options):
    tight = dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15)
    return scipy.optimize.least_squares(decay, [2, 1], decay_jac, **tight, **options)


def test_a_jacobian_as_an_operator_or_a_name():
    def operator(b):
        return aslinearoperator(decay_jac(b))

    for jac in operator, "3-point":
        result = rgeo.least_squares(decay, [2, 1], jac=jac)
        np.testing.assert_allclose(result.x, fit_by_scipy().x, 1e-6)
    spread = rgeo.covariance(decay, result.x, jac=operator)
    np.testing.assert_allclose(spread, rgeo.covariance(decay, result.x), 1e-7)
    with pytest.raises(ValueError, match=r"what jac returned has shape \(2, 30\)"):
        rgeo.least_squares(decay, [2, 1], jac=lambda b: operator(b).T)
    with pytest.raises(TypeError, match="give its products as jvp and vjp"):
        rgeo.gauss_newton.solve(rgeo.Problem(PLANE, residual=decay, jac=operator), np.ones(2))


def cauchy(z):
    return np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])


def tukey(z):
    t = np.maximum(1 - z, 0)
    return [(1 - t**3) / 3, t**2, -2 * t]


@pytest.mark.parametrize(
    "loss",
    [
        cauchy,
        lambda z: np.array(tukey(z)),
        lambda z: cauchy(z) * (1 + TIMES),
        lambda z: cauchy(z) - [[5], [0], [0]],
    ],
    ids=["cauchy", "flat", "weighted", "negative"],
)
@pytest.mark.parametrize("method", ["lm", "gn"])
def test_a_loss_as_a_function(loss, method):
    theirs = fit_by_scipy(loss=loss, f_scale=0.5)
    ours = rgeo.least_squares(decay, [2, 1], loss=loss, f_scale=0.5, method=method)
    assert ours.success and ours.fun == pytest.approx(theirs.cost, rel=1e-10)
    np.testing.assert_allclose(ours.x, theirs.x, 1e-6)


def test_such_a_loss_serves_wherever_a_name_does():
    def everything(loss):
        x = rgeo.least_squares(decay, [2, 1], loss=loss).x
        turned = rgeo.least_squares(lambda b: decay(b) * np.exp(1j * TIMES), [2, 1], loss=loss).x
        many = rgeo.minimize_many(None, [[2, 1]], PLANE, residual=decay, method="lm", loss=loss).x
        return [x, turned, many[0], *rgeo.covariance(decay, x, loss=loss)]

    np.testing.assert_allclose(everything(cauchy), everything("cauchy"), 1e-7)
    with pytest.raises(ValueError, match=r"what loss returned .* shape \(3, 30\)"):
        rgeo.least_squares(decay, [2, 1], loss=np.log1p)
    with pytest.raises(ValueError, match="terms are compiled"):
        rgeo.least_squares(rgeo.Terms(lambda v: v, [[0, 1]]), [2, 1], loss=cauchy)


@pytest.mark.parametrize("compile", [njit, lambda function: function])
@pytest.mark.parametrize("method", ["rtr", "cg", "cma", "alm"])
def test_a_callback_may_raise_stop_iteration(method, compile):
    def callback(state):
        if state.nit == 2:
            raise StopIteration

    rosen = scipy.optimize.rosen
    result = rgeo.minimize(rosen, np.zeros(3), SPACE, method=method, callback=compile(callback))
    assert (result.status, result.nit) == (Status.CALLBACK, 2)


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda: rgeo.minimize(bowl, CENTRE, SPACE, jac=bowl), "SciPy's jac, rgeo has egrad"),
        (lambda: rgeo.minimize(bowl, CENTRE, SPACE, hessp=bowl), "has ehess"),
        (lambda: rgeo.minimize(bowl, CENTRE, SPACE, hess=bowl), "as ehess"),
        (lambda: rgeo.minimize(bowl, 0 * CENTRE, SPACE, grad=np.exp, hess=bowl), "as ehess"),
        (lambda: rgeo.minimize(bowl, CENTRE, SPACE, options={}), "max_iter=100"),
        (lambda: rgeo.minimize(bowl, CENTRE, SPACE, method="L-BFGS-B"), "has lbfgs"),
        (lambda: rgeo.least_squares(decay, [2, 1], x_scale=1), "measures the scales"),
        (lambda: rgeo.least_squares(decay, [2, 1], max_nfev=9), "has max_iter"),
        (lambda: rgeo.least_squares(decay, [2, 1], method="trf"), "has lm"),
        (lambda: rgeo.covariance(decay, [2, 1], kwargs={}), "functools.partial"),
        (lambda: rgeo.eigenspace(np.eye(3), 1, which="SA"), "has largest"),
    ],
)
def test_hints(call, hint):
    with pytest.raises((TypeError, ValueError), match=hint):
        call()


def test_a_method_in_capitals():
    assert rgeo.minimize(bowl, np.zeros(3), SPACE, method="BFGS").x == pytest.approx(CENTRE)


A = np.diag([1.0, 2, 3, 4])


def trace(x, a):
    assert x.shape == (8,)
    return np.trace(x.reshape(4, 2).T @ a @ x.reshape(4, 2))


def trace_jac(x, a):
    return 2 * (a @ x.reshape(4, 2)).ravel()


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jac": "2-point", "tol": 1e-9},
        {"jac": trace_jac, "options": {"method": "cg", "maxiter": 500}},
        {"jac": trace_jac, "hessp": lambda x, u, a: trace_jac(u, a)},
        {"jac": trace_jac, "hess": lambda x, a: 2 * scipy.sparse.kron(a, np.eye(2))},
        {"fun": lambda x, a: (trace(x, a), trace_jac(x, a)), "jac": True},
    ],
)
def test_as_a_method_of_scipy(given):
    x0, method = stiefel.random_point(0, 4, 2), rgeo.scipy_method(stiefel.manifold(4, 2))
    result = scipy.optimize.minimize(**{"fun": trace} | given, x0=x0.ravel(), args=A, method=method)
    assert isinstance(result, OptimizeResult) and result.success and result.fun == pytest.approx(3)
    assert np.array_equal(result.x, result.point.ravel()) and result.point.shape == (4, 2)
    assert (result.nhev > 0) == (given.get("jac") in (None, "2-point") or "hess" in str(given))
    assert "Differences" not in result.message and result.njev > 0


def test_with_scipys_bounds_constraints_and_callbacks():
    both, points, states = product.manifold((sphere.manifold(2), PLANE)), [], []

    def solve(**given):
        return scipy.optimize.minimize(
            lambda x: np.sum((x - [3, 4, 5, 6]) ** 2),
            [1, 0, 0, 0],
            method=rgeo.scipy_method(both),
            **given,
        )

    def stop(intermediate_result):
        states.append(intermediate_result)
        raise StopIteration

    limits = (
        NonlinearConstraint(lambda x: x[2], 0, 1),
        {"type": "ineq", "fun": lambda x: 0.6 - x[1]},
    )
    result = solve(bounds=[(None, None)] * 3 + [(0, 2)], constraints=limits, callback=points.append)
    np.testing.assert_allclose([result.x, points[-1]], [[0.8, 0.6, 1, 2]] * 2, 1e-6)
    assert not solve(callback=stop).success and states[0].x.shape == (4,) and states[0].nit == 1
    with pytest.raises(ValueError, match="x0 has 3 entries"):
        scipy.optimize.minimize(bowl, CENTRE, method=rgeo.scipy_method(both))
