"""A problem's cost, gradient and Hessian at a point."""

import numpy as np
import pytest
from numba import njit
from support.problems import quadratic, quadratic_egrad, quadratic_ehess, rayleigh, unit

import rgeo
from rgeo import euclidean, product, sphere

A, X, U = np.diag([1.0, 2, 4]), unit([1, 2, 3]), np.array([1.0, -1, 0.5])
PROJECT, COST = np.eye(3) - np.outer(X, X), X @ A @ X
GRAD, PRODUCT = PROJECT @ (2 * A @ X), PROJECT @ (2 * (A - COST * np.eye(3))) @ PROJECT @ U


def evaluate(problem, x, u):
    for _ in range(2):  # within one call, the second turn trusts what the first has checked
        found = problem.cost(x), problem.gradient(x), problem.hessian(x, u)
    return found + (problem.manifold.dim,)


EVALUATE = pytest.mark.parametrize("call", [evaluate, njit(evaluate)], ids=["Python", "njit"])
FORMS = {
    "jitted": ({"cost": quadratic, "egrad": quadratic_egrad, "ehess": quadratic_ehess}, 1e-14),
    "no Hessian": ({"cost": quadratic, "egrad": quadratic_egrad}, 1e-6),
    "together": ({"cost_and_egrad": lambda x, a: (x @ a @ x, 2 * a @ x)}, 1e-6),
    "Riemannian": ({"cost": quadratic, "grad": lambda x, a: 2 * (a @ x - (x @ a @ x) * x)}, 1e-6),
    "traced": ({"cost": lambda x, a: x @ a @ x}, 1e-14),
    "differences": ({"cost": quadratic, "autodiff": "differences"}, 1e-3),
    "residual": ({"residual": lambda x, a: np.sqrt(2 * a) @ x}, 1e-6),
}


@EVALUATE
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_formulas(call, form):
    functions, tolerance = FORMS[form]
    cost, grad, image, dim = call(rgeo.Problem(sphere.manifold(3), args=(A,), **functions), X, U)
    assert cost == pytest.approx(COST, rel=1e-15) and dim == 2
    np.testing.assert_allclose(grad, GRAD, atol=max(tolerance**3, 1e-14))
    np.testing.assert_allclose(image, PRODUCT, atol=tolerance)


@EVALUATE
def test_a_product_has_tuples(call):
    manifold = product.manifold((sphere.manifold(3), euclidean.manifold((2, 2))))
    problem = rgeo.Problem(manifold, lambda x: x[0] @ A @ x[0] + np.sum(x[1] ** 3))
    cost, grad, image, _ = call(problem, (X, np.eye(2)), (U, np.ones((2, 2))))
    assert cost == pytest.approx(COST + 2) and type(grad) is type(image) is tuple
    total = manifold.add(grad, manifold.scale(2, image))
    np.testing.assert_allclose(total[0], GRAD + 2 * PRODUCT)
    np.testing.assert_allclose(total[1], 15 * np.eye(2))


def test_the_hessian_at_an_exact_critical_point_is_exact():
    problem = rgeo.Problem(sphere.manifold(3), lambda x: x @ A @ x)
    assert problem.hessian([0, 1, 0], [1, 0, 1]).tolist() == [-2, 0, 4]


def test_data_that_change_between_calls_are_seen():
    a = A.copy()
    problem = rgeo.Problem(sphere.manifold(3), lambda x: x @ a @ x)
    for factor in 1, 3:
        a[:] = factor * A
        np.testing.assert_allclose(problem.gradient(X), factor * GRAD)


def test_a_problem_from_jitted_code_has_the_same_methods():
    make = njit(lambda a: rgeo.Problem(sphere.manifold(3), quadratic, quadratic_egrad, args=(a,)))
    np.testing.assert_allclose(evaluate(make(A), X, U)[1], GRAD)


def test_a_field_has_no_cost():
    problem = rgeo.Problem(sphere.manifold(3), field=lambda x: 2 * A @ x)
    np.testing.assert_allclose(problem.gradient(X), GRAD)
    with pytest.raises(ValueError, match="has no cost"):
        problem.cost(X)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.cost(np.ones(4)), r"^x has shape \(4,\)"),
        (lambda p: p.gradient(2 * X), "^x is not on the manifold"),
        (lambda p: p.gradient(np.nan * X), "^x holds NaN"),
        (lambda p: p.hessian(X, np.ones((3, 1))), "^u has shape"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(rayleigh(A))
