"""What docs/derivatives.md says of derivatives that are given by hand, or not at all."""

import numpy as np
import pytest

import rgeo
from rgeo import euclidean, sphere, stiefel

A, X0 = np.diag([1.0, 2, 3, 4]), np.full(4, 0.5)


def rayleigh(x):
    return x @ A @ x


def test_formulas_that_agree_on_the_manifold_take_the_same_step():
    first, second = (
        rgeo.minimize(rayleigh, X0, sphere.manifold(4), egrad=egrad, ehess=ehess, max_iter=2).x
        for egrad, ehess in [
            (lambda x: 2 * A @ x, lambda x, u: 2 * A @ u),
            (lambda x: 2 * A @ x + 7 * x, lambda x, u: 2 * A @ u + 7 * u),  # adds 3.5 (x'x - 1)
        ]
    )
    assert first == pytest.approx(second, abs=1e-10) and rayleigh(first) < rayleigh(X0)


def test_a_grad_that_is_not_tangent_is_projected():
    with pytest.warns(RuntimeWarning, match="not tangent"):
        result = rgeo.minimize(rayleigh, X0, sphere.manifold(4), grad=lambda x: 2 * A @ x)
    assert result.success and abs(result.x) == pytest.approx([1, 0, 0, 0], abs=1e-9)


def test_differences_take_two_costs_a_number_and_stay_on_the_manifold():
    lengths = []

    def cost(x):
        lengths.append(x @ x)
        return rayleigh(x)

    assert (
        rgeo.minimize(cost, X0, sphere.manifold(4), max_iter=0, autodiff="differences").nfev
        == 1 + 2 * 4
    )
    result = rgeo.minimize(cost, X0, sphere.manifold(4), autodiff="differences")
    assert result.success and abs(result.x) == pytest.approx([1, 0, 0, 0], abs=1e-9)
    assert lengths == pytest.approx(np.ones(len(lengths)), abs=1e-14)


def test_differences_shrink_beside_the_edge_of_the_domain():
    def cost(x):
        return x[0] - 1e-8 * np.log(x[0]) if x[0] > 0 else np.nan

    result = rgeo.minimize(cost, [1.0], euclidean.manifold(1), autodiff="differences")
    assert result.success and result.x[0] == pytest.approx(1e-8, rel=1e-4)


def test_a_symmetry_gives_the_hessian_a_zero():
    functions = lambda x: np.vdot(x, A @ x), lambda x: 2 * A @ x, lambda x, u: 2 * A @ u
    problem = rgeo.Problem(stiefel.manifold(4, 2), *functions)
    assert rgeo.hessian_extremes(problem, np.eye(4, 2)) == pytest.approx((0, 6), abs=1e-7)
