import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from numba import njit

from rgeo import Status, linalg, linear_cg, tcg
from rgeo.tcg import Stop


@njit
def times(u, a):
    return a @ u


@njit
def jacobi(u, a):
    return u / np.diag(a)


def symmetric(rng, values):
    q = np.linalg.qr(rng.standard_normal((len(values),) * 2))[0]
    return q * values @ q.T


def textbook_tcg(a, g, radius, target):
    """Algorithm 2, as plainly as it can be written."""
    eta, r, d = 0 * g, g, -g
    for count in range(1, 1000):
        alpha = r @ r / (d @ a @ d)
        if alpha <= 0 or np.linalg.norm(eta + alpha * d) >= radius:
            return eta + np.roots([d @ d, 2 * eta @ d, eta @ eta - radius**2]).max() * d, count
        eta, old, r = eta + alpha * d, r, r + alpha * a @ d
        if np.linalg.norm(r) <= target:
            return eta, count
        d = -r + (r @ r) / (old @ old) * d


@pytest.mark.parametrize(
    ("least", "radius", "size", "stop"),
    [
        (1.0, 1e3, 1.0, Stop.RESIDUAL),
        (1.0, 1e3, 1e-4, Stop.RESIDUAL),
        (1.0, 1e-2, 1.0, Stop.BOUNDARY),
        (0.1, 1.5, 1.0, Stop.BOUNDARY),
        (-3.0, 1e3, 1.0, Stop.NEGATIVE_CURVATURE),
    ],
)
def test_tcg_is_algorithm_2(least, radius, size, stop, rng):
    a, g = symmetric(rng, np.linspace(least, 10, 30)), size * rng.standard_normal(30)
    norm = np.linalg.norm(g)
    expected, count = textbook_tcg(a, g, radius, norm * min(norm, 0.1))
    step = tcg.solve(times, g, radius, (a,))
    assert (step.stop, step.nit) == (stop, count)
    np.testing.assert_allclose(step.eta, expected, rtol=1e-8)
    np.testing.assert_allclose(step.h_eta, a @ step.eta, rtol=1e-8)
    assert step.model == pytest.approx(g @ step.eta + step.eta @ a @ step.eta / 2)


def test_tcg_measures_the_region_by_the_preconditioner(rng):
    scales = np.logspace(0, 3, 30)
    a, g = symmetric(rng, np.linspace(0.1, 2, 30)), rng.standard_normal(30)
    a *= np.outer(scales, scales)
    root = np.sqrt(np.diag(a))
    radius = 0.9 * np.linalg.norm(root * np.linalg.solve(a, g))
    expected, count = textbook_tcg(a / np.outer(root, root), g / root, radius, 0)
    step = tcg.solve(times, g, radius, (a,), jacobi, kappa=0.0)
    assert step.nit == count > 1
    np.testing.assert_allclose(step.eta, expected / root, rtol=1e-8)


def test_tcg_stops_when_the_model_rises(rng):
    stops = set()
    for _ in range(20):
        a, g = 2 * np.eye(8) + 0.8 * rng.standard_normal((8, 8)), rng.standard_normal(8)
        step = tcg.solve(times, g, 1e3, (a,), kappa=0.0)
        stops.add(step.stop)
        if step.stop == Stop.MODEL_ROSE:
            assert step.model == pytest.approx(g @ step.eta + step.eta @ a @ step.eta / 2)
            assert step.model < 0
    assert Stop.MODEL_ROSE in stops


def test_tcg_edge_cases():
    a = np.diag([1.0, 2, 3])
    assert tcg.solve(times, np.zeros(3), 1.0, (a,))[2:] == (0, Stop.RESIDUAL, 0)
    assert tcg.solve(times, np.ones(3), 9.0, (a,), max_iter=1).stop == Stop.MAX_ITER
    assert tcg.solve(times, np.ones(3), 9.0, (a * np.nan,)).stop == Stop.NOT_FINITE
    with pytest.raises(ValueError, match="radius must be positive"):
        tcg.solve(times, np.ones(3), 0.0, (a,))
    with pytest.raises(ValueError, match="grad holds NaN"):
        tcg.solve(times, np.full(3, np.nan), 1.0, (a,))
    with pytest.raises(ValueError, match=r"what operator returned has shape \(2,\)"):
        tcg.solve(times, np.ones(3), 1.0, (a[:2],))
    with pytest.raises(ValueError, match="preconditioner must be positive definite"):
        tcg.solve(times, np.ones(3), 1.0, (-a,), jacobi)


def test_linear_cg_keeps_pace_with_scipy(rng):
    a = scipy.sparse.diags([-1.0, 2.1, -1.0], [-1, 0, 1], (400, 400), "csr")
    b, iterations = rng.standard_normal(400), []
    expected, _ = scipy.sparse.linalg.cg(a, b, rtol=1e-10, callback=iterations.append)
    result = linear_cg.solve(times, b, (linalg.csr(a),))
    assert result.success and abs(result.nit - len(iterations)) <= 1
    assert result.grad_norm == pytest.approx(np.linalg.norm(a @ result.x - b), rel=1e-3)
    np.testing.assert_allclose(result.x, expected, atol=1e-8)


def test_linear_cg_on_a_complex_block(rng):
    g = rng.standard_normal((6, 6)) + 1j * rng.standard_normal((6, 6))
    a, b = g @ g.conj().T + np.eye(6), g[:, :2]
    np.testing.assert_allclose(linear_cg.solve(times, b, (a,)).x, np.linalg.solve(a, b), atol=1e-8)


def test_linear_cg_tells_the_truth(rng):
    a, b = symmetric(rng, np.logspace(0, 3, 20)), rng.standard_normal(20)
    assert linear_cg.solve(times, b, (a,), max_iter=3).status == Status.MAX_ITER
    assert linear_cg.solve(times, b, (a,), rtol=1e-18, max_iter=10**4).status == Status.STALLED
    assert linear_cg.solve(times, 0 * b, (a,)).success
    assert linear_cg.solve(times, b, (np.diag(np.diag(a)),), jacobi).nit == 1
    with pytest.raises(ValueError, match="operator must be positive definite"):
        linear_cg.solve(times, b, (-a,))
