import numpy as np
import pytest
import scipy.linalg
from support.problems import METHODS, with_spectrum

import rgeo
from manifolds.cases import COMPLEX, CONE, Case, definite_defect
from manifolds.conformance import conformance
from rgeo import product, spd

EYE = np.eye(2)
BAD = [
    (np.ones((2, 2)), "not positive definite: it is singular"),
    (np.diag([1.0, -1.0]), "not positive definite: it has a negative eigenvalue"),
    (np.array([[2.0, 1.0], [0.0, 2.0]]), r"not symmetric: entry \[1, 0\] is 0"),
    (1e-30 * np.array([[2.0, 1.0], [0.0, 2.0]]), "not symmetric"),
]


def real_case(n):
    def twin(manifolds):
        return manifolds.SymmetricPositiveDefinite(n)

    return Case(f"spd-{n}", spd, (n,), definite_defect, twin=twin, **CONE)


CASES = [
    *map(real_case, (2, 3, 5, 40)),
    Case(
        "hermitian",
        spd,
        (3,),
        definite_defect,
        options=COMPLEX,
        twin=lambda m: m.HermitianPositiveDefinite(3),
        skip=("dim",),  # Pymanopt says n (n + 1), not n^2
        **CONE,
    ),
]

TestConformance = conformance(CASES)


def test_known_values():
    x, swap = np.diag([1.0, 4.0]), np.array([[0.0, 1.0], [1.0, 0.0]])
    assert spd.inner(x, swap, swap) == pytest.approx(0.5, rel=1e-15)
    assert spd.dist(x, 2 * EYE + swap) == pytest.approx(1.30284828758557, rel=1e-14)
    assert np.linalg.eigvalsh(spd.retract(EYE, np.diag([-2.0, 0.0])))[0] > 0


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("retraction", [None, "exp"])
def test_solvers_cross_eight_decades(method, exact, retraction):
    a = np.diag([1e8, 1.0])

    def ehess(x, u):
        return np.linalg.solve(x, np.linalg.solve(x, u).T)

    result = rgeo.minimize(
        lambda x: np.trace(a @ x) - np.log(np.linalg.det(x)),
        EYE,
        spd.manifold(2, retraction=retraction),
        egrad=lambda x: a - np.linalg.inv(x),
        ehess=ehess if exact else None,
        method=method,
    )
    assert result.success and result.nit < 300
    assert np.abs(result.x @ a - EYE).max() < 1e-7


@pytest.mark.parametrize("n", [2, 5])
@pytest.mark.parametrize(("block", "why"), BAD)
def test_kernels_name_the_bad_point(block, why, n):
    good, bad = np.eye(n), scipy.linalg.block_diag(block, np.abs(block).max() * np.eye(n - 2))
    for kernel in spd.dist, spd.log:
        with pytest.raises(ValueError, match=f"^y is {why}"):
            kernel(good, bad)
    for kernel in spd.dist, spd.log, spd.exp, spd.retract, spd.norm:
        with pytest.raises(ValueError, match=f"^x is {why}"):
            kernel(bad, good)


@pytest.mark.parametrize("bad", [block for block, _ in BAD])
def test_a_bad_start_is_named(bad):
    single = spd.manifold(2)
    for manifold, x0, name in [
        (single, bad, "x0"),
        (product.power(single, 3), np.array([EYE, bad, EYE]), "item 1 of x0"),
    ]:
        with pytest.raises(ValueError, match=f"^{name} is not .* symmetric and positive definite"):
            rgeo.minimize(np.sum, x0, manifold, egrad=np.ones_like)


@pytest.mark.parametrize("n", [3, 5])
def test_a_step_too_long_for_rounding_gives_nan(n, rng):
    x, v = spd.random_point(rng, n), rng.standard_normal(n)
    for kernel in spd.retract, spd.exp:
        for length in 1e12, 1e200:
            y = kernel(x, length * np.outer(v, v))
            assert np.isnan(y).all() and np.isnan(spd.dist(x, y))


@pytest.mark.parametrize("n", [2, 3, 6, 20])
def test_distance_keeps_its_digits_on_graded_matrices(n, rng):
    x, y = spd.random_point(rng, n), spd.random_point(rng, n)
    expected, grades = np.log(scipy.linalg.eigvalsh(y, x)), np.logspace(-40, 40, n)
    grading = np.outer(grades, grades)
    assert spd.dist(x * grading, y * grading) == pytest.approx(np.linalg.norm(expected), rel=1e-12)
    shifted = np.linalg.norm(expected + 400 * np.log(10))
    assert spd.dist(1e-200 * x, 1e200 * y) == pytest.approx(shifted, rel=1e-13)
    assert spd.dist(np.eye(n), np.diag(grades)) == pytest.approx(np.linalg.norm(np.log(grades)))


@pytest.mark.parametrize("n", [2, 3])
def test_tiny_sizes_agree_with_scipy_and_the_general_path(n, rng):
    def padded(a, corner):
        return scipy.linalg.block_diag(a, corner * np.eye(2))

    for spectrum in [1, 1, 1], [1, 1 + 1e-9, 5], [1e-3, 1, 1e2]:
        x, y = spd.random_point(rng, n), with_spectrum(rng, spectrum[:n])
        u, v = spd.random_tangent(rng, x), spd.random_tangent(rng, x)
        assert np.allclose(spd.exp(x, u), x @ scipy.linalg.expm(np.linalg.solve(x, u)), 0, 1e-13)
        values, basis = scipy.linalg.eigh(y, x)
        assert np.allclose(spd.log(x, y), (x @ basis * np.log(values)) @ basis.T @ x, 0, 1e-9)
        for kernel, points, tangents in [
            (spd.retract, [x], [u]),
            (spd.exp, [x], [u]),
            (spd.log, [x, y], []),
            (spd.isometric_transport, [x, y], [u]),
            (spd.parallel_transport, [x], [u, v]),
            (spd.riemannian_hessian, [x], [y, v, u]),
        ]:
            general = kernel(*[padded(a, 1) for a in points], *[padded(a, 0) for a in tangents])
            assert np.allclose(kernel(*points, *tangents), general[:n, :n], 0, 1e-11)


def test_a_large_power_fits_each_item(rng):
    """From 256 items on, the kernels are compiled into the loop over them."""
    manifold = product.power(spd.manifold(3), 300)
    a = manifold.random_point(rng)
    result = rgeo.minimize(
        lambda x: np.vdot(a, x) - np.linalg.slogdet(x)[1].sum(),
        np.tile(np.eye(3), (300, 1, 1)),
        manifold,
        egrad=lambda x: a - np.linalg.inv(x),
    )
    assert result.success and result.nit < 20
    assert np.abs(result.x @ a - np.eye(3)).max() < 1e-9


@pytest.mark.parametrize("variance", [1e-3, 1e-12])
@pytest.mark.parametrize("retraction", ["quadratic", "exp"])
def test_lbfgs_shrinks_a_covariance_with_few_costs(variance, retraction, rng):
    covariance = variance * np.cov(rng.standard_normal((4, 40)))

    def cost(x):
        return (
            2 * np.log(np.diag(np.linalg.cholesky(x))).sum()
            + np.linalg.solve(x, covariance).trace()
        )

    def egrad(x):
        return np.linalg.solve(x, np.linalg.solve(x, x - covariance).T)

    manifold = spd.manifold(4, retraction=retraction)
    result = rgeo.minimize(cost, np.eye(4), manifold, egrad=egrad, method="lbfgs")
    assert result.success and result.nfev < 3 * result.nit + 10 < 400
    np.testing.assert_allclose(result.x, covariance, atol=1e-7 * variance)
