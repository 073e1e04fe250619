"""The derivative checks, and the Hessian's extreme eigenvalues."""

import numpy as np
import pytest
from support.problems import brockett_problem, rayleigh

import rgeo
from rgeo import check_gradient, check_hessian, check_manifold, euclidean, rtr, sphere


def quartic(scale=1.0, gradient=(1, 1), hessian=(1, 1), twist=0.0):
    """x'Ax + sum(x^4) / 1000 on the sphere, with each term of each derivative times a factor."""
    a = np.random.default_rng(0).standard_normal((6, 6))
    a, skew = a + a.T, a - a.T
    return rgeo.Problem(
        sphere.manifold(6),
        lambda x: scale * (x @ a @ x + np.sum(x**4) / 1000),
        lambda x: scale * np.dot(gradient, [2 * a @ x, 4 * x**3 / 1000]),
        lambda x, u: (
            scale * (np.dot(hessian, [2 * a @ u, 12 * x * x * u / 1000]) + twist * skew @ u)
        ),
    )


FAULTS = pytest.mark.parametrize(
    "factors", [(2, 2), (-1, -1), (1, 0)], ids=["twice", "sign", "dropped"]
)
SCALES = pytest.mark.parametrize("scale", [1e-12, 1, 1e12])


@SCALES
def test_right_derivatives_pass_with_their_slopes(scale):
    verdict = check_hessian(quartic(scale))
    assert verdict.passed and "is right" in str(verdict)
    assert verdict.slopes == pytest.approx({"gradient": 2, "Hessian": 3}, abs=0.1)


@SCALES
@FAULTS
def test_wrong_gradients_fail(scale, factors):
    verdict = check_gradient(quartic(scale, gradient=factors))
    assert not verdict and verdict.slopes["gradient"] == pytest.approx(1, abs=0.1)


@SCALES
@FAULTS
def test_wrong_hessians_fail(scale, factors):
    verdict = check_hessian(quartic(scale, hessian=factors))
    assert not verdict and verdict.slopes["Hessian"] == pytest.approx(2, abs=0.3)


def test_asymmetric_hessian_fails_although_its_slope_is_right():
    verdict = check_hessian(quartic(twist=1e-3))
    assert not verdict and "not symmetric" in verdict.message and verdict.slopes["Hessian"] > 2.9


@pytest.mark.parametrize("x", [None, np.zeros(3), np.full(3, 1e6), np.full(3, 1e-6)])
@pytest.mark.parametrize("curvature", [0, 1])
def test_exact_quadratics_pass(x, curvature):
    problem = rgeo.Problem(
        euclidean.manifold(3),
        lambda x: curvature * x @ x + x[0] + 5,
        lambda x: 2 * curvature * x + [1, 0, 0],
        lambda x, u: 2 * curvature * u,
    )
    verdict = check_hessian(problem, x)
    assert verdict and verdict.slopes["Hessian"] == np.inf


def test_at_a_critical_point():
    problem, x0, _ = brockett_problem(7, 3)
    assert check_hessian(problem, rtr.solve(problem, x0).x)
    assert check_hessian(rayleigh(np.eye(4)))


def test_jacobian_of_a_residual():
    def problem(jac):
        return rgeo.Problem(euclidean.manifold(3), residual=np.sin, jac=lambda x: np.diag(jac(x)))

    assert check_gradient(problem(np.cos)) and not check_gradient(problem(np.sin))


def test_plot():
    assert len(check_hessian(quartic(), plot=True).plot().lines) == 4


def test_nothing_to_check_is_an_error():
    with pytest.raises(ValueError, match="lacks ehess and hess"):
        check_hessian(rayleigh(np.eye(3), ehess=None))
    with pytest.raises(ValueError, match="x is not on the manifold"):
        check_gradient(quartic(), np.ones(6))
    with pytest.raises(TypeError, match="problem must be"):
        check_gradient(np.sum)


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"dim": 4}, "dim is 4"),
        ({"project": lambda x, u: u - 0.9 * x * (x @ u)}, "not idempotent"),
        ({"project": lambda x, u: u - np.eye(4)[0] * (x @ u) / x[0]}, "not self-adjoint"),
        ({"retract": lambda x, u: sphere.retract(x, 2 * u)}, "retraction's remainder has slope 1"),
        ({"transport": lambda x, y, u: u}, "transport"),
        ({"riemannian_gradient": lambda x, g: 2 * sphere.project(x, g)}, "gradient's remainder"),
        ({"riemannian_hessian": lambda x, g, h, u: sphere.project(x, h)}, "Hessian's remainder"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_in_a_manifold_are_named(change, fault):
    parts = {"shape": (4,), "dim": 3, "project": sphere.project, "retract": sphere.retract}
    verdict = check_manifold(rgeo.Manifold(**parts | change), [0.5] * 4)
    assert not verdict and fault in verdict.message


@pytest.mark.parametrize("exact", [True, False])
def test_hessian_extremes_tell_a_minimum_from_a_saddle(exact):
    n = 300
    problem = rayleigh(np.diag(np.arange(1.0, n + 1)), **({} if exact else {"ehess": None}))
    for k, expected in (0, (2, 2 * n - 2)), (1, (-2, 2 * n - 4)), (n - 1, (2 - 2 * n, -2)):
        found = rgeo.hessian_extremes(problem, np.eye(n)[k])
        assert found == pytest.approx(expected, abs=1e-6 if exact else 1e-3)
