import pickle

import numpy as np
import pytest
import scipy.optimize as so
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from support.problems import minimize_rayleigh, quadratic, quadratic_egrad, rayleigh, unit

import rgeo
from benchmarks import nonnegative_pca
from rgeo import Status, augmented_lagrangian, euclidean, product, spd, sphere, stiefel
from solvers.conduct import conduct

E = np.eye(3)
SPHERE = sphere.manifold(3)

TestConduct = conduct({"constraints": {"type": "ineq", "fun": lambda x: x[1] - 0.1}})


def on_cap(constraints, x0=None, scale=1.0, **options):
    """The least of -x1 on the sphere."""
    options = {"egrad": lambda x: -scale * E[0], "constraints": constraints} | options
    x0 = unit([1, 1, 1]) if x0 is None else x0
    return rgeo.minimize(lambda x: -scale * x[0], x0, SPHERE, **options)


def flat(cost, x0, **options):
    return rgeo.minimize(cost, x0, euclidean.manifold(len(x0)), **options)


def height(x):
    return x[2]


CAPS = {
    "differenced": NonlinearConstraint(height, 0.6, np.inf),
    "jac": NonlinearConstraint(height, 0.6, np.inf, lambda x: E[2]),
    "sparse jac": NonlinearConstraint(height, 0.6, 9, lambda x: scipy.sparse.csr_array(E[2:])),
    "equal": NonlinearConstraint(height, 0.6, 0.6),
    "dict": {"type": "ineq", "fun": lambda x, c: [x[2] - c], "args": (0.6,)},
    "vjp": {"type": "eq", "fun": lambda x: x[2] - 0.6, "vjp": lambda x, v: v[0] * E[2]},
    "linear": LinearConstraint(E[2], 0.6),
    "sparse": [LinearConstraint(scipy.sparse.csr_array(E[2:]), 0.6)],
    "triple": (rgeo.Problem(SPHERE, constraint=height), 0.6, np.inf),
}


@pytest.mark.parametrize("form", CAPS)
def test_every_form_gives_the_cap_and_its_multiplier(form):
    for x0 in unit([1, 1, 1]), E[2], -E[2], unit([-9, 1, 0]):
        result = on_cap(CAPS[form], x0)
        assert result.success and result.nit < 50 and result.violation < 1e-13
        np.testing.assert_allclose(result.x, [0.8, 0, 0.6], atol=1e-9)
        np.testing.assert_allclose(result.multipliers, [0.75], rtol=1e-7)


@pytest.mark.parametrize("size", [1e-30, -1e-9, 1e9, -1e30])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_units_of_constraint_and_cost_do_not_matter(size, scale):
    def above(least):
        low, high = sorted([size * least, size * np.inf])
        return on_cap(NonlinearConstraint(lambda x: size * x[2], low, high), scale=scale)

    result = above(0.6)
    assert result.success and result.x == pytest.approx([0.8, 0, 0.6], abs=1e-9)
    assert result.multipliers * size / scale == pytest.approx([0.75], rel=1e-7)
    for least in 2, 1 + 1e-7:
        result = above(least)
        assert (result.status, result.success) == (Status.INFEASIBLE, False)
        assert result.violation / abs(size) == pytest.approx(least - 1, rel=1e-3)


@pytest.mark.parametrize("jac", ["2-point", lambda x: 2 * x])
def test_a_constraint_that_the_manifold_implies_does_no_harm(jac):
    for level, status in (1, Status.ROUNDING), (2, Status.INFEASIBLE):
        implied = {"type": "eq", "fun": lambda x, level: x @ x - level, "args": (level,)}
        implied["jac"] = jac if isinstance(jac, str) else lambda x, level: jac(x)
        result = on_cap([CAPS["jac"], implied])
        assert max(result.status, Status.ROUNDING) == status
        assert level == 2 or result.x == pytest.approx([0.8, 0, 0.6], abs=1e-8)


def test_a_constraint_that_does_not_bind_has_no_multiplier():
    result = on_cap(NonlinearConstraint(lambda x: x[1:], [-0.5, -np.inf], 0.5))
    assert result.success and result.x == pytest.approx(E[0], abs=1e-9)
    assert result.multipliers.tolist() == [0, 0] and result.violation == 0


@pytest.mark.parametrize("bounds", [Bounds(0, np.inf), [(0, None)] * 4, (0, None), [(0, None)]])
def test_bounds_on_a_sphere_are_met_exactly(bounds):
    v = np.array([6.0, 8, -2, -4])
    options = {"egrad": lambda x: -2 * (v @ x) * v, "bounds": bounds}
    result = rgeo.minimize(lambda x: -((v @ x) ** 2), [0.5] * 4, sphere.manifold(4), **options)
    assert result.success and result.fun == pytest.approx(-100, rel=1e-13)
    assert result.x[2:].tolist() == [0, 0] and result.violation == 0
    np.testing.assert_allclose(result.multipliers, [0, 0, 40, 80], atol=1e-7)


def hs71(x):
    return x[0] * x[3] * x[:3].sum() + x[2]


def test_hock_and_schittkowski_71():
    x0, volume = np.array([1.0, 5, 5, 1]), NonlinearConstraint(np.prod, 25, np.inf)
    constraints = [NonlinearConstraint(lambda x: x @ x, 40, 40), volume]
    result = flat(hs71, x0, constraints=constraints, bounds=[(1, 5)] * 4)
    assert result.success and result.fun == pytest.approx(17.0140173, abs=1e-7)
    peer = so.minimize(hs71, x0, bounds=[(1, 5)] * 4, constraints=constraints, tol=1e-13)
    np.testing.assert_allclose(result.multipliers[:2], peer.multipliers, rtol=1e-4)

    r = np.sqrt(40)
    options = {"constraints": NonlinearConstraint(np.prod, 25 / r**4, np.inf)}
    result = rgeo.minimize(
        lambda x: hs71(r * x), unit(x0), sphere.manifold(4), bounds=(1 / r, 5 / r), **options
    )
    assert result.success and result.fun == pytest.approx(17.0140173, abs=1e-7)


def test_nonnegative_pca_meets_the_kkt_conditions_in_few_products():
    a, x0 = nonnegative_pca.data(200)
    result = nonnegative_pca.solve(a, x0)
    x, slack = result.x, -2 * (a @ result.x + result.fun * result.x)
    assert result.success and result.nhev < 1500 and x.min() == 0
    assert abs(x @ x - 1) < 1e-14 and abs(slack[x > 0]).max() < 1e-9 and slack.min() > -1e-9
    np.testing.assert_allclose(result.multipliers, slack, atol=1e-9)


@pytest.mark.parametrize("has_gradient", [True, False])
def test_functions_are_never_called_outside_flat_bounds(has_gradient, rng):
    a, b = rng.standard_normal((30, 12)), rng.standard_normal(30)

    def inside(function):
        def checked(x):
            assert x.min() >= 0 and x.max() <= 0.2
            return function(x)

        return checked

    result = flat(
        inside(lambda x: np.sum((a @ x - b) ** 2) / 2),
        np.full(12, -1.0),
        egrad=inside(lambda x: (a @ x - b) @ a) if has_gradient else None,
        bounds=Bounds(0, 0.2, keep_feasible=True),
        constraints={"type": "ineq", "fun": inside(lambda x: 9 - x @ x)},
    )
    expected = so.lsq_linear(a, b, (0, 0.2), "bvls").x
    assert result.success and result.nit < 30
    np.testing.assert_allclose(result.x, expected, atol=1e-8)
    np.testing.assert_allclose(result.multipliers[1:], (a @ expected - b) @ a, atol=1e-6)


def test_a_linear_program_agrees_with_highs(rng):
    a, c = rng.uniform(0.1, 1, (6, 10)), -rng.uniform(0.1, 1, 10)
    options = {"constraints": LinearConstraint(a, ub=100), "bounds": (0, None)}
    result = flat(lambda x: c @ x, np.zeros(10), egrad=lambda x: c, **options)
    peer = so.linprog(c, a, np.full(6, 100))
    assert result.success and result.fun == pytest.approx(peer.fun, rel=1e-11)
    np.testing.assert_allclose(result.multipliers[:6], peer.ineqlin.marginals, atol=1e-8)


@pytest.mark.parametrize("seed", [0, 1, 5])
def test_hundreds_of_rows_are_found_without_creeping_up_to_each(seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.standard_normal((300, 100)), rng.random(300), rng.standard_normal(100)
    options = {"constraints": LinearConstraint(a, ub=b), "bounds": (-5, 5), "max_iter": 600}
    result = flat(lambda x: c @ x, np.zeros(100), egrad=lambda x: c, **options)
    assert result.success
    assert result.fun == pytest.approx(so.linprog(c, a, b, bounds=(-5, 5)).fun, rel=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_nonnegative_pca_of_pure_noise(seed):
    """It has many saddles, and the entries that are zero change as x passes each."""
    g = np.random.default_rng(seed).standard_normal((500, 500))
    a, options = -(g + g.T), {"bounds": (0, None), "max_iter": 800}
    result = minimize_rayleigh(a, unit(np.ones(500)), **options)
    slack = 2 * (a @ result.x - result.fun * result.x)
    assert result.success and abs(slack[result.x > 0]).max() < 1e-8 and slack.min() > -1e-8


@pytest.mark.parametrize("autodiff", [None, "differences"])
@pytest.mark.parametrize("weight", [1.3, 2, 2.5, 7])
def test_a_start_where_the_constraint_has_no_slope(weight, autodiff):
    options = {
        "egrad": lambda x: 2 * x * [1, weight],
        "constraints": NonlinearConstraint(lambda x: x @ x, 1, 1),
    }
    result = flat(lambda x: x**2 @ [1, weight], [0, 0], autodiff=autodiff, **options)
    assert result.success and abs(result.x) == pytest.approx([1, 0], abs=1e-8)


def test_a_cost_that_outruns_a_weak_penalty():
    options = {"egrad": lambda x: -4 * x**3, "constraints": LinearConstraint([1], -1, 30)}
    result = flat(lambda x: -(x[0] ** 4), [0.1], **options)
    assert result.success and result.x[0] == pytest.approx(30)


def test_a_steep_start_does_not_leave_the_penalty_too_stiff():
    options = {"egrad": np.sinh, "constraints": LinearConstraint([1, 2], 1, 1)}
    result = flat(lambda x: np.cosh(x).sum(), [61, -30], **options)
    assert result.success and result.x @ [1, 2] == pytest.approx(1, abs=1e-11)
    np.testing.assert_allclose(np.sinh(result.x), result.multipliers * [1, 2], rtol=1e-8)


def test_without_a_cost_it_finds_a_feasible_point_or_says_that_there_is_none():
    def meet(level):
        rows = NonlinearConstraint(lambda x: [x @ x, x[0] + x[1]], [1, level], [1, level])
        return flat(lambda x: 0.0, [3, 0], egrad=np.zeros_like, constraints=rows)

    assert meet(1.2).success and meet(1.2).violation < 1e-12
    assert meet(1.5).status == Status.INFEASIBLE


def test_an_unbounded_problem_is_no_success():
    options = {"egrad": lambda x: -np.ones(2), "constraints": LinearConstraint([1, -1], 0, 0)}
    assert not flat(lambda x: -x.sum(), [0, 1], max_iter=300, **options).success


def test_other_metrics_and_products():
    """The nearest covariance of a given trace, with a frame and a bounded number beside it."""
    manifold = product.manifold((spd.manifold(2), stiefel.manifold(3, 2), euclidean.manifold(1)))
    target = np.array([[2.0, 0.5], [0.5, 1]])
    result = rgeo.minimize(
        lambda x: np.sum((x[0] - target) ** 2) - x[1][0, 0] - x[1][1, 1] + x[2][0],
        (np.eye(2), np.eye(3, 2), [5.0]),
        manifold,
        egrad=lambda x: (2 * (x[0] - target), -np.eye(3, 2), np.ones(1)),
        constraints={"type": "eq", "fun": lambda x: [np.trace(x[0]) - 2, x[1][2, 0] - 0.6]},
        bounds=((None, None, 1), None),
    )
    assert result.success and result.x[2][0] == 1
    np.testing.assert_allclose(result.x[0], target - np.eye(2) / 2, atol=1e-8)
    np.testing.assert_allclose(result.multipliers[[0, 1, -1]], [-1, 0.75, 1], rtol=1e-6)


def test_constraints_see_a_matrix_in_c_order_and_not_the_args_of_the_cost(rng):
    target, a = rng.standard_normal((2, 3)), rng.standard_normal((2, 6))
    corner = NonlinearConstraint(lambda x: x[1, 0], 0, 0, lambda x: np.eye(6)[3].reshape(1, 2, 3))
    result = rgeo.minimize(
        lambda x, target: np.sum((x - target) ** 2) / 2,
        np.zeros((2, 3)),
        euclidean.manifold((2, 3)),
        egrad=lambda x, target: x - target,
        args=(target,),
        constraints=[LinearConstraint(a, 0, 0), corner],
    )
    rows = np.vstack([a, np.eye(6)[3]])
    multipliers = np.linalg.lstsq(rows.T, -target.ravel())[0]
    assert result.success and result.multipliers == pytest.approx(multipliers, abs=1e-7)
    np.testing.assert_allclose(result.x.ravel(), target.ravel() + multipliers @ rows, atol=1e-8)


def test_ehess_serves_only_bounds_and_a_constraints_hess_is_ignored():
    calls = []
    options = {"ehess": lambda x, u: (calls.append(1), 0 * u)[1]}
    cap = NonlinearConstraint(height, 0.6, np.inf, lambda x: E[2], lambda x, v: 1 / 0)
    assert on_cap(cap, **options).success and not calls
    result = on_cap([], bounds=Bounds([-1, -1, 0.6]), **options)
    assert result.success and result.fun == pytest.approx(-0.8) and result.nhev == len(calls) > 0


def test_autodiff_derives_a_constraint_that_has_no_jacobian():
    xp, traced = pytest.importorskip("autograd.numpy"), set()

    def cap(name, *jac):
        def fun(x):
            traced.update([] if isinstance(x, np.ndarray) else [name])
            return xp.sin(x[2:])

        return NonlinearConstraint(fun, np.sin(0.6), np.inf, *jac)

    for constraint in cap("alone"), cap("with jac", lambda x: np.cos(x[2]) * E[2]):
        result = on_cap(constraint, egrad=None, autodiff="autograd")
        assert result.success and result.multipliers == pytest.approx([0.75 / np.cos(0.6)])
    assert traced == {"alone"}


def test_tolerances_bound_what_they_name_and_save_work():
    exact, loose = on_cap(CAPS["jac"]), on_cap(CAPS["jac"], gtol=1e-3, ctol=1e-3)
    assert loose.success and loose.nit < exact.nit and abs(loose.x[2] - 0.6) <= 1e-3
    lagrangian = sphere.project(loose.x, -E[0] - loose.multipliers * E[2])
    assert np.linalg.norm(lagrangian) == pytest.approx(loose.grad_norm) and loose.grad_norm <= 1e-3


def test_wrong_derivatives_are_no_success():
    assert not on_cap(CAPS["jac"], egrad=lambda x: E[0]).success
    assert not on_cap(NonlinearConstraint(height, 0.6, np.inf, lambda x: -E[2])).success


def test_the_result_has_the_ten_fields_first_and_pickles():
    result = on_cap(CAPS["jac"])
    assert result._fields == (*rgeo.Result._fields, "multipliers", "violation")
    again = pickle.loads(pickle.dumps(result))
    assert type(again) is rgeo.ConstrainedResult and repr(again) == repr(result)
    assert "multipliers: array([0.75])" in repr(result) and "Converged" in result.message


def test_jitted_constraints_take_their_own_args():
    a, x0 = np.diag([1.0, 2, 3]), unit([1, 1, 1])
    floor = rgeo.Problem(
        SPHERE, constraint=quadratic, jac=quadratic_egrad, args=(np.diag([0.0, 0, 1]),)
    )
    result = augmented_lagrangian.solve(rayleigh(a), x0, constraints=(floor, 0.25, np.inf))
    assert result.success and result.fun == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"constraints": height}, TypeError, r"constraints\[0\] must be a NonlinearConstraint"),
        ({"constraints": {"type": "less", "fun": height}}, ValueError, "type of constraints"),
        ({"constraints": {"type": "eq", "func": height}}, ValueError, "the key 'func'"),
        ({"constraints": {"type": "eq"}}, TypeError, "fun of constraints"),
        ({"constraints": NonlinearConstraint(height, 1, 0)}, ValueError, "leave no room"),
        ({"constraints": NonlinearConstraint(height, np.nan, 0)}, ValueError, "leave no room"),
        ({"constraints": NonlinearConstraint(height, [0, 0], 1)}, ValueError, "1 rows, but 2"),
        ({"constraints": NonlinearConstraint(lambda x: np.nan, 0, 1)}, ValueError, "NaN"),
        ({"constraints": NonlinearConstraint(lambda x: 1j * x, 0, 1)}, ValueError, "must be real"),
        ({"constraints": LinearConstraint([1, 2], 0)}, ValueError, "x has 3 entries"),
        ({"constraints": (rayleigh(E), 0, 1)}, ValueError, "was given constraint="),
        ({"bounds": Bounds(0, 1, True)}, ValueError, "keep_feasible"),
        ({"constraints": LinearConstraint(E[2], 0, 1, True)}, ValueError, "keep_feasible"),
        ({"bounds": [(0, 1)] * 4}, ValueError, "each of the 3 entries"),
        ({"bounds": (1, 0)}, ValueError, r"bounds on x\[0\] leave no room"),
        ({"ctol": -1}, ValueError, "ctol must be zero or more"),
        ({"method": "cg"}, TypeError, "'cg' cannot take constraints"),
        ({"l1": 1}, TypeError, "constraints and l1 together"),
    ],
)
def test_mistakes_are_named(options, error, message):
    with pytest.raises(error, match=message):
        on_cap(**{"constraints": CAPS["jac"]} | options)


def test_bounds_on_two_variables_are_not_guessed_at():
    assert flat(np.sum, [5, 5], bounds=((0, 1), (2, 3))).x.tolist() == [0, 2]
    with pytest.raises(ValueError, match="could be"):
        flat(np.sum, [5, 5], bounds=(np.zeros(2), np.ones(2)))
