"""Nelder and Mead's method and CMA-ES, which share their ending."""

import numpy as np
import pytest
import scipy.optimize

import rgeo
from rgeo import Status, euclidean, product, rotations, spd, sphere
from solvers.conduct import conduct

each_method = pytest.mark.parametrize("method", ["nelder-mead", "cma"])

TestConduct = conduct({"method": "nelder-mead"}, {"method": "cma"})


def flat(cost, x0, method, **options):
    with np.errstate(all="ignore"):
        return rgeo.minimize(cost, x0, euclidean.manifold(len(x0)), method=method, rng=0, **options)


@each_method
@pytest.mark.parametrize(
    "manifold",
    [sphere.manifold(5), product.power(rotations.manifold(3), 2), spd.manifold(2)],
    ids=str,
)
def test_a_kinked_cost_on_a_manifold(manifold, method):
    target, x0 = manifold.random_point(1), manifold.random_point(2)
    x0 = manifold.retract(target, manifold.random_tangent(0, target))
    result = rgeo.minimize(lambda x: abs(x - target).sum(), x0, manifold, method=method, rng=0)
    assert (result.status, result.success, result.ngev) == (Status.SETTLED, True, 0)
    assert np.isnan(result.grad_norm) and "no proof of a stationary point" in result.message
    assert result.nfev < 600 * manifold.dim**2 and result.fun == abs(result.x - target).sum()
    np.testing.assert_allclose(result.x, target, atol=1e-12)


@each_method
def test_least_absolute_deviations_agree_with_a_linear_program(method, rng):
    a, b = rng.standard_normal((25, 4)), rng.standard_cauchy(25)
    dual = scipy.optimize.linprog(b, A_eq=a.T, b_eq=np.zeros(4), bounds=(-1, 1))
    result = flat(lambda x: abs(a @ x - b).sum(), np.zeros(4), method)
    assert result.success and result.fun == pytest.approx(-dual.fun, rel=1e-11)


@each_method
@pytest.mark.parametrize("far", [1e8, 1e9, 1e10])
def test_a_narrow_valley_across_the_axes_is_followed(method, far, rng):
    t, b = np.linspace(-1, 1, 11), rng.standard_normal(11) + np.arange(11)
    dual = scipy.optimize.linprog(b, A_eq=[t**0, t], b_eq=[0, 0], bounds=(-1, 1))
    result = flat(lambda x: abs(x[0] + x[1] * (far + t) - b).sum(), [0, 0], method)
    assert result.success and result.fun == pytest.approx(-dual.fun, rel=1e-3)


@each_method
def test_a_saddle_with_steep_walls_is_left(method):
    result = flat(lambda x: 1e9 * abs(x[0] - x[1]) + (x[0] * x[1] - 1) ** 2, [0, 0], method)
    assert result.success and abs(result.x) == pytest.approx([1, 1], abs=1e-3)


def evaluations_to_reach(level, cost, x0, method):
    history = flat(cost, x0, method, history=True).history
    return history["nfev"][history["fun"] < level][0]


def test_the_simplex_keeps_pace_with_scipys():
    x0, seen = np.linspace(-1, 0.5, 5), []
    options = {"adaptive": True, "fatol": 0, "xatol": 0, "maxfev": 5000}
    scipy.optimize.minimize(
        lambda x: (seen.append(scipy.optimize.rosen(x)), seen[-1])[1],
        x0,
        (),
        "Nelder-Mead",
        options=options,
    )
    theirs = np.argmax(np.array(seen) < 1e-12)
    assert evaluations_to_reach(1e-12, scipy.optimize.rosen, x0, "nelder-mead") < 1.5 * theirs


def test_cma_learns_a_turned_ellipsoid_at_the_published_pace(rng):
    # Hansen and Ostermeier's, of condition 1e6 in 10 dimensions, takes about 6000 costs.
    a = np.linalg.qr(rng.standard_normal((10, 10)))[0] * np.logspace(0, 3, 10)
    assert evaluations_to_reach(1e-10, lambda x: np.sum((x @ a) ** 2), np.ones(10), "cma") < 7000


@each_method
def test_mckinnons_trap(method):
    result = flat(lambda x: (360 if x[0] < 0 else 6) * x[0] ** 2 + x[1] + x[1] ** 2, [0, 0], method)
    assert result.success and result.x == pytest.approx([0, -0.5], abs=1e-6)


@each_method
def test_noise_is_averaged_but_is_no_success_unless_allowed_for(method, rng):
    def noisy(x):
        return np.sum((x - 1) ** 2) + 1e-2 * rng.standard_normal()

    result = flat(noisy, np.zeros(3), method)
    assert result.status == Status.STALLED and abs(result.x - 1).max() < 0.06
    assert flat(noisy, np.zeros(3), method, ftol=0.1).success


@each_method
@pytest.mark.parametrize("n", [1, 5])
@pytest.mark.parametrize("start", [0, 0.1], ids=["on a jump", "on a plateau"])
def test_a_staircase_is_descended_to_the_bottom(method, n, start):
    result = flat(lambda x: np.floor(abs(x - 7).sum()), np.full(n, start), method)
    assert result.success and result.fun == 0


@each_method
def test_a_constant_cost_leaves_the_start(method):
    result = flat(lambda x: 1.0, [1, 2], method)
    assert result.success and result.x.tolist() == [1, 2] and result.nfev < 500


@each_method
def test_no_success_where_the_cost_has_no_minimum(method):
    for cost in np.sum, lambda x: -x @ x:
        assert not flat(cost, [1, 2], method).success


@each_method
def test_undefined_ground_is_avoided(method):
    result = flat(lambda x: np.sum(x - np.log(x)), [1e-3, 30], method)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-6)


@each_method
@pytest.mark.parametrize("wall", [np.inf, -np.inf])
def test_infinity_is_worse_than_any_number(method, wall):
    result = flat(lambda x: abs(x - [0.01, 3]).sum() if x[0] > 0 else wall, [1, 1], method)
    assert result.success and result.x == pytest.approx([0.01, 3])


@each_method
@pytest.mark.parametrize("step", [1e-3, 1e3])
def test_step_is_the_size_of_the_first_search(method, step):
    seen = []
    options = {"step": step, "max_iter": 1}
    flat(lambda x: (seen.append(abs(x).max()), abs(x - 5).sum())[1], [0, 0, 0], method, **options)
    assert 0.5 * step < max(seen) < 10 * step


@each_method
def test_each_variable_gets_a_size_of_its_own(method):
    units = np.array([1e-8, 1, 1e8])
    even, uneven = (flat(lambda x, u=u: abs(x / u - 1).sum(), [0] * 3, method) for u in (1, units))
    assert uneven.success and uneven.nfev < 2 * even.nfev
    np.testing.assert_allclose(uneven.x, units)


@each_method
def test_the_far_edge_of_a_plateau_is_found(method):
    assert flat(lambda x: float(abs(x).min() < 100), [0, 0], method, step=1).fun == 0
    assert flat(lambda x: float(x[0] < 3e9), [0, 0], method, step=1).fun == 0


@each_method
def test_ftol_stops_sooner(method):
    whole, early = (flat(lambda x: abs(x - 1).sum(), [0] * 3, method, ftol=f) for f in (0, 1e-3))
    assert early.success and early.fun < 1e-2 and early.nfev < 0.6 * whole.nfev


def test_a_larger_population_passes_small_local_minima():
    def rastrigin(x):
        return np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x))

    def solved(**options):
        starts = np.random.default_rng(0).uniform(2, 4, (5, 4))
        return sum(
            flat(rastrigin, x0, "cma", step=2, ftol=1e-3, **options).fun < 0.5 for x0 in starts
        )

    assert solved(population=200) >= 3 > solved()


def test_under_noise_the_population_doubles_four_times(rng):
    result = flat(lambda x: x @ x + rng.normal(0, 0.01), [1, 1], "cma", population=10, history=True)
    sizes, counts = np.unique(np.diff(result.history["nfev"]), return_counts=True)
    assert result.status == Status.STALLED
    assert sizes[counts > 5].tolist() == [11, 21, 41, 81, 161]  # each with its mean


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"step": 0}, ValueError, "step must be positive"),
        ({"ftol": -1}, ValueError, "ftol must be zero or more"),
        ({"population": 3}, ValueError, "population must be at least 4"),
        ({"gtol": 1e-6}, TypeError, "no option 'gtol'"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        flat(np.sum, [1, 2], "cma", **options)
