import numpy as np
import pytest

from rgeo import tcg
from rgeo.tcg import Stop
from solvers.operators import jacobi, symmetric, times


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
