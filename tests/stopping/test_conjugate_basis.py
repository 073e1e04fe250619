import numpy as np
import pytest
from numba import njit
from support.problems import with_spectrum

from rgeo._solver.lifecycle import close
from rgeo._stopping.conjugate_basis import LOOSE, measure_conjugate_basis, new_conjugate_basis
from stopping.runs import on_plane, opened


@njit
def _measure(problem, x):
    run, newton = opened(problem, x), np.empty_like(x)
    basis = new_conjugate_basis(run)
    gain = measure_conjugate_basis(run, basis, newton)
    found = basis.directions.copy(), basis.curvatures.copy(), basis.kinds.copy(), basis.has_valley
    close(run)
    return (gain, newton) + found, problem


def measure(a, x, has_gradient=True):
    return _measure(
        *on_plane(lambda x: x @ a @ x / 2, x, (lambda x: a @ x) if has_gradient else None)
    )[0]


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize("spread", [0, 8])
def test_directions_are_conjugate_and_give_the_newton_step(has_gradient, spread, rng):
    units = np.logspace(-spread, spread, 5)
    a = with_spectrum(rng, np.logspace(0, 2, 5)) / np.outer(units, units)
    x = rng.standard_normal(5) * units
    gain, newton, directions, curvatures, kinds, has_valley = measure(a, x, has_gradient)
    form = directions @ a @ directions.T / np.sqrt(np.outer(curvatures, curvatures))
    np.testing.assert_allclose(form, np.eye(5), atol=1e-2)
    np.testing.assert_allclose(newton / units, -x / units, atol=2e-2)
    assert gain == pytest.approx(x @ a @ x / 2, rel=1e-2)
    assert LOOSE not in kinds and not has_valley


def test_a_valley_below_the_rounding_of_the_hessian_is_found():
    def cost(x):
        return (x[0] + x[1]) ** 2 + 1e-18 * (x[0] - x[1]) ** 2

    gain, newton, *_, has_valley = _measure(*on_plane(cost, [1.0, -1.0]))[0]
    assert has_valley and gain == pytest.approx(4e-18, rel=1e-2)
    np.testing.assert_allclose(newton, [-1, 1], atol=1e-2)


def test_a_saddle_has_as_many_loose_directions_as_negative_eigenvalues():
    a = np.array([[1.0, 2, 0], [2, 1, 0], [0, 0, 3]])
    _, _, directions, curvatures, kinds, _ = measure(a, [1e-3, 0, 0])
    (k,) = np.flatnonzero(kinds == LOOSE)
    assert curvatures[k] == pytest.approx(directions[k] @ a @ directions[k], rel=1e-2)
    assert curvatures[k] < 0
