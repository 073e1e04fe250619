"""Success means a minimum, and takes few evaluations to establish."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse

import rgeo
from benchmarks import classic_costs
from benchmarks.awkward import costs, edges, fit_saddles, mistakes, outcomes, saddles, valleys
from rgeo import Status, euclidean, least_squares, positive, rotations, sphere

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

each_method = pytest.mark.parametrize("method", costs.METHODS)
FAMILIES = saddles, mistakes, edges, valleys, fit_saddles


def minimize(cost, x0, egrad, **options):
    return rgeo.minimize(cost, x0, euclidean.manifold(np.shape(x0)), egrad=egrad, **options)


@pytest.mark.parametrize(
    ("family", "label"),
    [
        pytest.param(f, label, id=f"{f.__name__[19:]}, {label}")
        for f in FAMILIES
        for label in f.SOLVERS
    ],
)
def test_seeded_problems(family, label):
    found = outcomes(family, label, range(21))
    assert found["false"] == [] and len(found["solved"]) >= 18


@each_method
def test_a_saddle_is_left_alike_in_every_run_unless_gtol_is_given(method):
    d = np.arange(1.0, 41)
    given = lambda x: x @ (d * x), np.eye(40)[7], sphere.manifold(40)
    first, second, kept = (
        rgeo.minimize(*given, egrad=lambda x: 2 * d * x, method=method, gtol=gtol)
        for gtol in (None, None, 1e-8)
    )
    assert first.success and first.fun == pytest.approx(1) and (first.x == second.x).all()
    assert (kept.status, kept.fun, kept.nit) == (Status.CONVERGED, 8, 0)


@each_method
def test_a_saddle_whose_hessian_is_zero(method):
    result = minimize(
        lambda x: np.sum(x**4) / 4 - x[0] ** 3, [0.0], lambda x: x**3 - 3 * x**2, method=method
    )
    assert result.success and result.x == pytest.approx([3])


@each_method
@pytest.mark.parametrize("slopes", [(2, 1, 2), (2, 2, 0)], ids=["a factor", "an entry"])
def test_a_mistake_in_the_gradient(slopes, method):
    def egrad(x):
        return np.array([slopes[0] * (x[0] - 1) + slopes[1] * x[0], slopes[2] * (x[1] - 3)])

    result = minimize(
        lambda x: (x[0] - 1) ** 2 + x[0] ** 2 + (x[1] - 3) ** 2, [2.0, 1], egrad, method=method
    )
    assert result.status == Status.BAD_GRADIENT


@each_method
@pytest.mark.parametrize("start", [1e-12, 1e-100, 1e-307])
def test_no_entry_is_stranded_near_zero(start, method):
    target = np.array([2.0, 3e5])
    result = rgeo.minimize(
        lambda x: np.sum((x / target - 1) ** 2),
        [1.0, start],
        positive.manifold(2),
        egrad=lambda x: 2 * (x / target - 1) / target,
        method=method,
    )
    assert result.success and result.x == pytest.approx(target)


@each_method
def test_an_exact_fit_with_level_directions(method, rng):
    a, y = rng.standard_normal((3, 8)), rng.standard_normal(3)
    result = minimize(
        lambda x: np.sum((a @ x - y) ** 2), np.ones(8), lambda x: 2 * (a @ x - y) @ a, method=method
    )
    assert result.success and a @ result.x == pytest.approx(y)


@each_method
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_tail_is_no_minimum(unit, method):
    """The best time constant is zero, where it has ceased to matter."""
    t = np.linspace(0, 5, 30)
    y = 1 + (t == 0) - 0.1 * (t == t[1])
    result = minimize(
        lambda p: np.sum((p[0] * np.exp(-t * unit / p[1]) + p[2] - y) ** 2),
        [1, unit, 1],
        None,
        method=method,
    )
    assert not result.success


@each_method
@pytest.mark.parametrize(("width", "power"), [(1, 2), (1, 3), (0, 4), (0, 8)])
def test_a_flat_minimum_is_one(width, power, method):
    result = minimize(
        lambda x: 1 + np.sum(np.maximum(abs(x) - width, 0) ** power), [2.0, 3], None, method=method
    )
    assert result.success and result.fun == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize("seed", [977, 2482, 2923])
def test_a_variable_that_leaves_a_ridge_gets_its_own_scale(seed):
    assert outcomes(saddles, "rgeo rtr, gradient", [seed])["solved"] == [seed]


def test_a_stalled_run_names_a_wrong_gradient():
    seeds = [4, 7, 126, 157, 171, 176]
    assert outcomes(mistakes, "rgeo bfgs, gradient", seeds)["solved"] == seeds


@pytest.mark.parametrize("is_fit", [False, True])
@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("pair", [(0, 1), (0, 3), (2, 3)])
def test_a_corner_from_which_only_one_pair_leads_down(pair, side, is_fit):
    i, j = np.triu_indices(4, 1)
    y = np.where((i == pair[0]) & (j == pair[1]), 1.0, -2.0)
    bounds = (0, None) if side > 0 else (None, 0)
    if is_fit:
        result = least_squares(lambda x: x[i] * x[j] - y, np.zeros(4), bounds=bounds)
    else:
        result = minimize(
            lambda x: np.sum((x[i] * x[j] - y) ** 2) / 2, np.zeros(4), None, bounds=bounds
        )
    assert result.success and result.fun == pytest.approx(10)


def test_a_corner_that_is_a_minimum_is_kept():
    i, j = np.triu_indices(4, 1)
    fit = least_squares(lambda x: x[i] * x[j] + 1, np.zeros(4), bounds=(0, None))
    plain = minimize(lambda x: np.sum((x[i] * x[j] + 1) ** 2), np.zeros(4), None, bounds=(0, None))
    assert fit.success and plain.success and fit.fun == 3 and plain.fun == 6


@pytest.mark.parametrize("method", ["lm", "gn"])
@pytest.mark.parametrize("bounds", [None, (-10, 10)])
@pytest.mark.parametrize("n", [2, 150, 250])
def test_a_fit_that_walks_to_a_saddle_of_full_rank(n, bounds, method):
    """The first angle starts on the far side's axis, where its slope stays zero."""
    result = least_squares(
        lambda z: np.r_[2 * np.cos(z) - 0.6, np.sin(z)],
        np.r_[0, np.ones(n - 1)],
        jac=lambda z: scipy.sparse.vstack(
            [scipy.sparse.diags_array(d) for d in (-2 * np.sin(z), np.cos(z))]
        ),
        bounds=bounds,
        method=method,
    )
    assert result.success and np.cos(result.x) == pytest.approx(0.4)


def test_a_fit_of_a_rotation_that_is_half_a_turn_away():
    c, s = np.cos(0.3), np.sin(0.3)
    target, weights = np.array([[c, -s, 0], [-s, -c, 0], [0, 0, -1]]), np.array([3.0, 2, 1])
    result = least_squares(
        lambda r: ((r - target) * weights).ravel(), np.eye(3), rotations.manifold(3)
    )
    assert result.success and result.x == pytest.approx(target, abs=1e-8)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("rows", [slice(10), slice(None)], ids=["some rows", "a column"])
def test_a_mistake_in_the_jacobian(rows, form, rng):
    a, y = rng.standard_normal((40, 3)), rng.standard_normal(40)
    wrong = a.copy()
    wrong[rows, 1] = 0
    result = least_squares(lambda x: a @ x - y, np.ones(3), jac=lambda x: form(wrong))
    assert result.status == Status.BAD_GRADIENT


@pytest.mark.parametrize("name", classic_costs.PROBLEMS)
def test_classic_problems_take_few_evaluations(name):
    ours, peer = classic_costs.solve_both(name)
    assert ours.success and ours.fun == pytest.approx(classic_costs.PROBLEMS[name][2], 1e-5, 1e-18)
    assert ours.nfev + ours.ngev <= 6 * (peer.nfev + peer.njev)


@pytest.mark.parametrize("n", [30, 200])
def test_no_size_is_a_cliff(n):
    def evaluations(size):
        result = minimize(scipy.optimize.rosen, np.zeros(size), scipy.optimize.rosen_der)
        assert result.success and result.x == pytest.approx(1)
        return result.nfev + result.ngev

    assert 0.5 < evaluations(n + 1) / evaluations(n) < 2


@pytest.mark.parametrize(("seed", "method"), [(1, "rtr"), (7, "rtr"), (8, "lbfgs")])
def test_very_narrow_valleys_in_many_dimensions_are_no_false_success(seed, method, monkeypatch):
    monkeypatch.setattr(valleys, "SIZES", (2500, 2500))
    case = costs.disguised(valleys.KINDS[:1], seed, largest_offset=0)
    result = costs.solve(case, method, True)
    assert not result.success or case.error(result.x) < 1e-3
