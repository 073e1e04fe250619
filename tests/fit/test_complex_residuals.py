"""A complex residual has the minimum of its real and imaginary parts."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numba import njit

from fit.graphs import slopes
from rgeo import least_squares

TIMES = np.linspace(0, 2, 30)


@njit
def wave(z, y):
    return z[0] * np.exp(1j * z[1] * TIMES) - y


@njit
def wave_jac(z, y):
    phase = np.exp(1j * z[1] * TIMES)
    return np.column_stack((phase, 1j * TIMES * z[0] * phase))


@njit
def wave_jvp(z, u, y):
    return (wave_jac(z, y) * u).sum(1)


@njit
def wave_vjp(z, v, y):
    return v @ wave_jac(z, y).conj()


def forms(dtype):
    def vjp(z, v, y):
        return wave_vjp(z, v, y) if dtype is complex else wave_vjp(z, v, y).real

    yield {}
    yield {"jac_sparsity": np.ones((len(TIMES), 2))}
    yield {"jac": wave_jac}
    yield {"jac": wave_jac.py_func}
    yield {"jac": lambda z, y: scipy.sparse.csr_array(wave_jac(z, y)), "linear_solver": "cholesky"}
    yield {"jvp": wave_jvp, "vjp": vjp}
    if dtype is complex:
        yield {"jvp": wave_jvp, "vjp": wave_vjp}


@pytest.mark.parametrize("dtype", [float, complex])
def test_every_form_agrees_with_scipy(dtype, rng):
    y = (2 + 0.3j) * np.exp((3j - 0.2) * TIMES) + 0.1 * rng.standard_normal((30, 2)) @ [1, 1j]
    x0 = np.array([1.5, 2.8], dtype)
    peer = scipy.optimize.least_squares(
        lambda x: wave(x.view(dtype), y).view(float), x0.view(float), ftol=1e-15, xtol=1e-15
    )
    for given in forms(dtype):
        result = least_squares(wave, x0, args=(y,), **given)
        assert result.success and result.nit < 20, given
        np.testing.assert_allclose(result.x.view(float), peer.x, atol=1e-6)


def test_a_loss_acts_on_the_modulus(rng):
    y = 2 * np.exp(3j * TIMES) + 0.05 * rng.standard_normal((30, 2)) @ [1, 1j]
    y[::6] += 3 - 4j

    def cost(x):
        return 0.5 * 0.1**2 * np.log1p(abs(wave(x, y) / 0.1) ** 2).sum()

    for given in forms(float):
        result = least_squares(wave, [1.9, 2.9], args=(y,), loss="cauchy", f_scale=0.1, **given)
        assert result.success and result.fun == pytest.approx(cost(result.x), rel=1e-12)
        assert abs(slopes(cost, result.x)).max() < 1e-6


def test_a_function_that_is_not_holomorphic():
    def residual(z):
        return np.r_[z + 2 * z.conj() - (3 + 1j), z - 1j]

    assert least_squares(residual, [0j]).x == pytest.approx([0.9])
    assert not least_squares(residual, [0j], jac=lambda z: [[3], [1]]).success
