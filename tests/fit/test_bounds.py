"""Least squares within bounds, against SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from solvers.test_gauss_newton import TIMES, decay, fit, form, linear, method  # noqa: F401

import rgeo
from benchmarks import nist_models
from rgeo import euclidean, least_squares, product, sphere


def within(residual, low, high):
    def guarded(x):
        assert (low <= x).all() and (x <= high).all()
        return residual(x)

    return guarded


@pytest.mark.parametrize("seed", range(8))
def test_linear_problems_end_exactly_where_bvls_does(fit, seed):  # noqa: F811
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 25)
    units = 10 ** rng.uniform(-4, 4, n) if seed % 2 else np.ones(n)
    a = rng.standard_normal((n + 3, n)) + seed % 3 * rng.standard_normal((n + 3, 1))
    b, (low, high) = 3 * rng.standard_normal(n + 3), np.sort(rng.standard_normal((2, n)), 0)
    x0 = np.choose(rng.integers(3, size=n), [low, high, (low + high) / 2])
    low[::5], high[::4] = -np.inf, np.inf
    peer = scipy.optimize.lsq_linear(a, b, (low, high), "bvls", tol=1e-14)
    residual, jac = linear(a / units, b)
    bounds = low * units, high * units
    result = fit(within(residual, *bounds), jac, x0 * units, bounds=bounds)
    assert result.success and result.fun == pytest.approx(peer.cost, rel=1e-11) and result.nit < 30
    assert ((result.x == bounds[1]) * 1 - (result.x == bounds[0]) == peer.active_mask).all()


@pytest.mark.parametrize("loss", ["linear", "huber"])
def test_a_curve_with_one_bound_active_and_one_parameter_pinned(fit, loss, rng):  # noqa: F811
    residual, jac = decay(3 * np.exp(-1.5 * TIMES) + rng.normal(0.5, 0.05, len(TIMES)))
    low, high, options = np.array([0, 0, 0.3]), np.array([2.7, np.inf, 0.3]), {"f_scale": 0.1}
    result = fit(
        within(residual, low, high), jac, [1, 0, 0.3], bounds=(low, high), loss=loss, **options
    )
    peer = scipy.optimize.least_squares(
        lambda rate: residual([2.7, *rate, 0.3]), 1, loss=loss, ftol=1e-15, xtol=1e-15, **options
    )
    assert result.success and (result.x[[0, 2]] == [2.7, 0.3]).all() and result.grad_norm < 1e-6
    assert result.fun == pytest.approx(peer.cost, rel=1e-12)


def test_a_valley_that_runs_into_a_bound(fit, rng):  # noqa: F811
    t = 1.7e9 + 100 * TIMES
    a, y = np.column_stack([t, np.ones_like(t), np.sin(t)]), rng.normal(2 * TIMES - np.sin(t), 0.1)
    for steepest in 1.0, 0.01:
        result = fit(*linear(a, y), np.zeros(3), bounds=([0, None, 0], [steepest, None, None]))
        slope = min(np.polyfit(t - t[0], y, 1)[0], steepest)
        assert result.success and result.x[2] == 0
        assert result.fun == pytest.approx(0.5 * len(t) * np.var(y - slope * (t - t[0])), rel=1e-5)


def test_a_corner_and_a_start_next_to_a_bound(fit):  # noqa: F811
    for x0 in [1.0, 1.0], [1e-300, 1e-17], [0.0, 0.0]:
        result = fit(*linear(np.eye(2), -1), x0, bounds=(0, None))
        assert result.success and not result.x.any() and result.grad_norm == 0


def test_a_free_variable_that_fits_exactly(fit):  # noqa: F811
    result = fit(*linear(np.eye(2), np.array([-1, 2])), [0, 2], bounds=(0, None))
    assert result.success and (result.x == [0, 2]).all()


def test_many_nonnegative_variables(rng):
    n = 3000
    a = scipy.sparse.diags_array([1.0, 3, 4, 3, 1], offsets=range(-2, 3), shape=(n, n)).tocsr()
    b = a @ (rng.random(n) < 0.05) + rng.normal(0, 0.05, n)
    for given in {"jac": lambda x: a}, {"jac_sparsity": a}:
        result = least_squares(lambda x: a @ x - b, np.ones(n), bounds=(0, np.inf), **given)
        slopes = a.T @ (a @ result.x - b)
        assert result.success and result.nit < 40 and result.x.min() == 0
        assert slopes.min() > -1e-6 and abs(slopes[result.x > 0]).max() < 1e-6


def test_grouped_differences_keep_within_the_bounds():
    target, low, high = np.linspace(-1, 2, 150), np.zeros(150), np.ones(150)
    high[75] = 0
    residual = within(lambda x: np.sinh(x - target), low, high)
    result = least_squares(residual, high, bounds=(low, high), jac_sparsity=np.eye(150))
    assert result.success and result.x == pytest.approx(np.clip(target, low, high), abs=1e-9)


@pytest.mark.parametrize("name", ["Misra1a", "MGH10", "Thurber", "Lanczos3"])
def test_idle_bounds_cost_no_digits(name, data):
    dataset = nist_models.read(data / "nist" / f"{name}.dat")
    residual, jac = nist_models.functions(nist_models.MODELS[name])
    for start in dataset.starts:
        result = least_squares(residual, start, jac=jac, args=dataset.args, bounds=(0, np.inf))
        assert result.success and dataset.digits(result.x) >= 8


MIXED = product.manifold((sphere.manifold(3), euclidean.manifold(2)))
START = np.eye(3)[0], np.zeros(2)


def apart(x):
    return np.r_[x[0] - [0, -0.6, 0.8], x[1] - [-3, 3]]


@pytest.mark.parametrize(
    "bounds",
    [(-0.1, 0.1), ((None, -0.1), (np.inf, [5, 0.1])), scipy.optimize.Bounds(-0.1, 0.1)],
)
def test_bounds_go_to_the_euclidean_factor(bounds):
    result = least_squares(apart, START, MIXED, bounds=bounds)
    assert result.success and (result.x[1] == [-0.1, 0.1]).all()
    np.testing.assert_allclose(result.x[0], [0, -0.6, 0.8], atol=1e-8)


def test_a_batch_takes_bounds():
    args, manifold = rgeo.Each([-2.0, 0.5, 2]), euclidean.manifold(1)
    options = {"residual": lambda x, y: x - y, "method": "lm", "bounds": (0, [1])}
    found = rgeo.minimize_many(None, [0], manifold, args=args, **options)
    assert found.success.all() and found.x[:, 0] == pytest.approx([0, 0.5, 1])


BAD = {
    r"x0\[1\]\[1\] is 0.0, outside its bounds 1.0 and 2.0": ((None, [0, 1]), 2),
    r"the bounds on x\[1\]\[0\] leave no room: low is 1.0 and high is -1.0": (1, -1),
    r"x\[1\]\[1\] leave no room: low is nan": ((None, [0, np.nan]), 1),
    r"bounds limit x\[0\]\[0\], but only Euclidean": ((-1, -1), 1),
    r"bounds\[1\]\[1\] has shape \(3,\), but must fit \(2,\)": (0, (None, np.ones(3))),
    r"bounds\[0\] must be a number, or a tuple of 2 parts": (np.zeros(5), 1),
    r"bounds must be a pair \(low, high\)": [(0, 1)] * 5,
    r"bounds\[0\]\[1\] must be real": (1j, 1),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_bounds_are_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(apart, START, MIXED, bounds=BAD[message])
