import numpy as np
import pytest
from support.problems import brockett_problem, order_of, rayleigh, unit

import rgeo
from benchmarks.awkward import outcomes, zeros
from rgeo import Status, euclidean, newton, poincare, rtr, sphere, stiefel
from solvers.contract import contract
from solvers.memory import peak_points

TestContract = contract(
    newton,
    ["newton"],
    *({"method": "newton", "linear_solver": name} for name in ("basis", "minres", "descent")),
    {"method": "newton", "ehess": None},
)


def symmetric(rng, n):
    a = rng.standard_normal((n, n))
    return a + a.T


@pytest.mark.parametrize("options", [{}, {"linear_solver": "minres", "kappa": 1e-13}])
def test_equals_rayleigh_quotient_iteration(options, rng):
    a = symmetric(rng, 8)
    x = x0 = unit(rng.standard_normal(8))
    for steps in 1, 2, 3:
        x = unit(np.linalg.solve(a - (x @ a @ x) * np.eye(8), x))
        ours = newton.solve(rayleigh(a), x0, pure=True, max_iter=steps, **options).x
        np.testing.assert_allclose(ours * np.sign(ours @ x), x, atol=1e-9)


@pytest.mark.parametrize("linear_solver", ["basis", "minres"])
def test_pure_method_finds_a_saddle_and_the_globalised_one_does_not(linear_solver):
    problem, x0 = rayleigh(np.diag(np.arange(1.0, 11))), unit(np.eye(10)[5] + 0.02)
    pure = newton.solve(problem, x0, pure=True, linear_solver=linear_solver)
    assert pure.success and pure.fun == pytest.approx(6) and pure.nit <= 5
    assert newton.solve(problem, x0, linear_solver=linear_solver).fun == pytest.approx(1)


@pytest.mark.parametrize("linear_solver", ["cg", "minres", "descent"])
@pytest.mark.parametrize("theta", [0.0, 1.0])
def test_inexact_steps_set_the_order(linear_solver, theta):
    a = np.diag(np.linspace(1, 3, 200) - 0.8 * (np.arange(200) == 0))
    options = {"theta": theta, "linear_solver": linear_solver, "pure": True, "history": True}
    result = newton.solve(rayleigh(a), unit(np.eye(200)[0] + 0.005), gtol=0.0, **options)
    assert order_of(result.history["grad_norm"], 1e-14) == pytest.approx(1 + theta, abs=0.4)


@pytest.mark.parametrize("pure", [True, False])
@pytest.mark.parametrize("exact", [True, False])
def test_zero_of_a_field_that_is_no_gradient(pure, exact, rng):
    """Ax - (x'Ax) x vanishes at the real eigenvectors of a matrix that is not symmetric."""
    a = rng.uniform(0, 1, (9, 9))

    def jacobian(x, u):
        return a @ u - (x @ a @ x) * u

    functions = {"field": lambda x: a @ x, "field_jacobian": jacobian if exact else None}
    problem = rgeo.Problem(sphere.manifold(9), **functions)
    result = newton.solve(problem, unit(np.arange(3.0, 12)), pure=pure, history=True)
    assert result.success and result.nfev == 0 and result.fun == result.grad_norm**2 / 2
    assert result.x @ a @ result.x == pytest.approx(np.linalg.eigvals(a).real.max(), rel=1e-12)
    assert order_of(result.history["grad_norm"], 1e-13) > 1.6
    with pytest.raises(ValueError, match="needs a cost"):
        rtr.solve(problem, result.x)
    with pytest.raises(ValueError, match="must be 'basis'"):
        newton.solve(problem, result.x, linear_solver="cg")


def test_damping_saves_a_field_on_which_the_pure_method_diverges():
    problem, x0 = rgeo.Problem(euclidean.manifold(1), field=np.arctan), np.array([3.0])
    assert not newton.solve(problem, x0, pure=True).success
    result = newton.solve(problem, x0)
    assert result.success and abs(result.x[0]) < 1e-12


def test_a_field_without_a_zero_fails():
    problem = rgeo.Problem(euclidean.manifold(1), field=lambda x: 1 + x * x)
    assert newton.solve(problem, np.array([0.7])).status == Status.STALLED


def find_zero(field, x0, **options):
    problem = rgeo.Problem(euclidean.manifold(len(x0)), field=field)
    with np.errstate(all="ignore"):
        return newton.solve(problem, np.array(x0, float), **options)


@pytest.mark.parametrize("label", [label for label in zeros.SOLVERS if "rgeo" in label])
def test_seeded_fields_and_saddles_in_awkward_units(label):
    assert len(outcomes(zeros, label, range(40))["solved"]) == 40


@pytest.mark.parametrize("options", [{}, {"pure": True}, {"gtol": 1e-9}])
def test_a_huge_variable_hides_no_other(options):
    result = find_zero(lambda x: np.r_[x[0] - 4e15, np.sinh(x[1] - 3)], [1e15, 6], **options)
    assert result.success and result.x[0] == 4e15 and result.x[1] == pytest.approx(3, abs=1e-9)


@pytest.mark.parametrize("pure", [False, True])
@pytest.mark.parametrize(
    ("field", "x0"),
    [
        (lambda x: np.r_[1e12 * (x[0] - 1e10), np.cosh(x[1])], [0, 2]),
        (lambda x: np.hypot(x, 1), [1e20]),
        (lambda x: np.exp(-x * x), [1e-3]),
        (lambda x: x + np.copysign(0.5, x), [3]),
    ],
    ids=["hidden", "far start", "underflow", "jump"],
)
def test_what_only_looks_like_a_zero_is_none(field, x0, pure):
    assert not find_zero(field, x0, pure=pure).success


def test_the_rim_of_the_ball_is_no_critical_point():
    problem = rgeo.Problem(poincare.manifold(2), lambda x: x[0], lambda x: np.array([1.0, 0]))
    assert not newton.solve(problem, np.array([0.9, 0]), pure=True).success


@pytest.mark.parametrize(
    ("field", "x0", "zero"),
    [
        (lambda x: x**3, [1], 0),
        (lambda x: (x - 1) ** 2, [3], 1),
        (lambda x: (x + 1e5) - 1e5 - 0.1234567, [3], 0.1234567),
        (np.arctan, [3, 0.5, -8, 2], 0),
        (lambda x: np.r_[(x + x.sum() - 11)[:-1], x.prod() - 1], [0.5] * 10, 1),
    ],
    ids=["triple", "double", "coarse", "diverging", "Brown's"],
)
def test_hard_zeros_are_found(field, x0, zero):
    result = find_zero(field, x0)
    assert result.success and result.x == pytest.approx(zero, abs=1e-10)


def test_a_saddle_in_many_unlike_units(rng):
    unit, signs = 10 ** rng.uniform(-9, 9, 300), rng.choice([-1, 1], 300)
    problem = rgeo.Problem(
        euclidean.manifold(300),
        lambda x: signs @ np.cosh(x / unit - 1),
        lambda x: signs * np.sinh(x / unit - 1) / unit,
    )
    with np.errstate(all="ignore"):
        result = newton.solve(problem, unit * rng.uniform(0, 2, 300), pure=True)
    assert result.success
    np.testing.assert_allclose(result.x, unit, rtol=1e-12)


def test_singular_jacobian_gives_the_shortest_step():
    a = np.ones((3, 3))
    functions = {"field": lambda x: a @ x - 3, "field_jacobian": lambda x, u: a @ u}
    result = newton.solve(rgeo.Problem(euclidean.manifold(3), **functions), np.zeros(3), gtol=1e-12)
    assert result.success and result.nit == 1
    np.testing.assert_allclose(result.x, 1)


def test_two_parametrisations(rng):
    """One step is Euclidean Newton on the cost pulled back by QR, carried out by exp."""
    problem, x0, least = brockett_problem(5, 2, manifold=stiefel.manifold(5, 2, retraction="exp"))
    a, w = problem.args
    near = rtr.solve(problem, x0).x
    x0, chart = (
        stiefel.retract(near, 0.1 * stiefel.random_tangent(rng, near)),
        stiefel.manifold(5, 2),
    )

    def pulled_back(c):
        x = stiefel.retract(x0, stiefel.from_coordinates(x0, c))
        return np.sum(x * (a @ x) * w)

    h, steps = 1e-4, 1e-4 * np.eye(7)
    gradient = [(pulled_back(s) - pulled_back(-s)) / (2 * h) for s in steps]
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * pulled_back(i * s + j * t) for i, j in corners) / (4 * h * h) for s in steps]
        for t in steps
    ]
    expected = stiefel.exp(x0, stiefel.from_coordinates(x0, -np.linalg.solve(hessian, gradient)))
    one_step = newton.solve(problem, x0, pure=True, chart=chart, max_iter=1).x
    np.testing.assert_allclose(one_step, expected, atol=1e-6)
    assert abs(newton.solve(problem, x0, pure=True, max_iter=1).x - expected).max() > 1e-4

    result = newton.solve(problem, x0, pure=True, chart=chart, history=True)
    assert result.success and result.fun == pytest.approx(least)
    assert order_of(result.history["grad_norm"], 1e-13) > 1.7
    with pytest.raises(ValueError, match="chart must be"):
        newton.solve(problem, x0, chart=stiefel.manifold(6, 2))


def test_work_arrays_are_as_the_manual_counts_them():
    assert round(peak_points(newton.solve, 10**5, gtol=0.0, max_iter=4)) == 26
