"""The slips of a new user, and of one who comes from Pymanopt."""

import inspect
import operator
import re
import warnings

import numpy as np
import pytest
from numba import config, njit
from numba.core.errors import TypingError
from support.problems import rayleigh
from support.processes import ROOT

import rgeo
from rgeo import euclidean, fixed_rank, product, rotations, rtr, sphere, stiefel, tcg

A = np.diag([1.0, 2.0, 3.0])
BALL, X = sphere.manifold(3), np.array([0.6, 0, 0.8])
PAIR = product.manifold((sphere.manifold(3), sphere.manifold(2)))
RANK_TWO = fixed_rank.manifold(5, 4, 2)


def cost(x):
    return x @ A @ x


def egrad(x):
    return 2 * A @ x


def test_a_seed_is_its_generator():
    problem = rgeo.Problem(BALL, cost, egrad)
    for draw in (
        BALL.random_point,
        lambda rng: BALL.random_tangent(rng, X),
        lambda rng: sphere.random_point(rng, 3),
        lambda rng: sphere.random_tangent(rng=rng, x=X),
        lambda rng: np.hstack(product.random_point(rng, PAIR)),
        lambda rng: rgeo.least_squares(np.exp, None, BALL, max_iter=0, rng=rng).x,
        lambda rng: rgeo.minimize_many(cost, None, BALL, count=2, max_iter=0, rng=rng).x,
        lambda rng: rtr.solve(problem, X, max_iter=1, randomize=True, rng=rng).x,
    ):
        for seed in 7, np.int64(7), [7], np.random.SeedSequence(7):
            np.testing.assert_array_equal(draw(seed), draw(np.random.default_rng(7)))
        assert not np.array_equal(draw(7), draw(8))
        with pytest.raises(TypeError, match=r"rng must be a numpy\.random\.Generator or a seed"):
            draw("seven")


WRONG_TYPES = [
    (lambda: sphere.exp([0.6, 0, 0.8], X), "x must be a NumPy array, not a list"),
    (lambda: sphere.project(X, None), "u must be a(n| NumPy) array"),
    (lambda: sphere.dist(X, {}), "y must be a NumPy array, not a dict"),
    (lambda: sphere.norm(np.array(["a"]), X), "x must be an array of numbers"),
    (lambda: rgeo.stiefel.random_point(0, "3", 1), "n must be an integer, not '3'"),
    (lambda: stiefel.random_point(0, 3, 2.0), "p must be an integer, not 2.0"),
    (lambda: stiefel.random_point(0, 3, 2, np.float32), "dtype must be np.float64"),
    (lambda: rgeo.linalg.matmul(X, X), "a must be a matrix"),
    (lambda: rtr.solve(cost, X), "problem is a function that is not jitted"),
    (lambda: rtr.solve(BALL, X), "problem must be a rgeo.Problem"),
    (lambda: rtr.solve(rayleigh(A), X, gtol="small"), "gtol must be a real number, not 'small'"),
    (lambda: tcg.solve("a", X, 1.0), "operator must be a function, not str"),
    (lambda: tcg.solve(njit(lambda u: u.nothing), X, 1.0), "operator failed to compile"),
    (lambda: product.norm(X, X, 3), "manifold must be a Manifold, not 3"),
    (lambda: tcg.solve(njit(lambda u: u), [1.0], 1.0), "grad must be a NumPy array"),
    (lambda: euclidean.random_point(0, "3"), "shape cannot be '3'"),
]


@pytest.mark.filterwarnings("ignore::numba.core.errors.NumbaPendingDeprecationWarning")
@pytest.mark.parametrize(("call", "message"), WRONG_TYPES)
def test_an_argument_of_the_wrong_type_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=f"^{message}") as caught:
        call()
    assert not isinstance(caught.value.__context__, TypingError)


def test_numbas_own_report_can_be_had(monkeypatch):
    monkeypatch.setattr(config, "FULL_TRACEBACKS", 1)
    with pytest.raises(TypingError):
        sphere.dist(X, {})


def test_the_reference_gives_the_true_parameters():
    def parameters(name):
        function = operator.attrgetter(name)(rgeo)
        return list(inspect.signature(getattr(function, "py_func", function)).parameters)

    text = (ROOT / "docs/reference.md").read_text("utf-8")
    solvers = re.findall(r"^\| `(\w+\.solve)` \| (.*) \|$", text, re.M)
    calls = re.findall(r"^\| `([\w.]+)\((.*?)\)` \|", text, re.M)
    assert len(solvers) > 10 and len(calls) > 15
    for name, options in solvers:
        tolerance = "ftol" if name in ("cma.solve", "nelder_mead.solve") else "gtol"
        first = ["problem", "x0", tolerance, "max_iter", "max_time", "history"]
        assert parameters(name) == first + re.findall(r"\w+", options)
    for name, listed in calls:
        by_place, _, by_name = re.sub(r"=[^,]*", "", listed).partition("*")
        by_place, true = re.findall(r"\w+", by_place), parameters(name)
        assert true[: len(by_place)] == by_place and set(re.findall(r"\w+", by_name)) <= set(true)


def test_pymanopts_names_point_to_rgeos():
    with pytest.raises(TypeError, match="euclidean_gradient, rgeo has egrad"):
        rgeo.minimize(cost, X, BALL, euclidean_gradient=egrad)
    with pytest.raises(TypeError, match="riemannian_hessian, rgeo has hess"):
        rgeo.Problem(BALL, cost, riemannian_hessian=egrad)
    with pytest.raises(TypeError, match="max_iterations, rgeo has max_iter"):
        rgeo.minimize_many(cost, X, BALL, count=2, max_iterations=3)
    with pytest.raises(ValueError, match="TrustRegions, rgeo has rtr"):
        rgeo.minimize(cost, X, BALL, method="TrustRegions")
    with pytest.raises(AttributeError, match="retraction, rgeo has retract"):
        BALL.retraction(X, X)
    with pytest.raises(AttributeError, match="point, rgeo has x"):
        rgeo.minimize(cost, X, BALL, egrad=egrad).point.sum()


@pytest.mark.parametrize("wrap", [njit, lambda function: function], ids=["jitted", "python"])
class TestFunctions:
    def test_a_cost_of_the_parts_is_told_of_the_tuple(self, wrap):
        with pytest.raises(TypeError, match=r"cost\(x\), but it takes \(u, v\)\. A point is one"):
            rgeo.minimize(wrap(lambda u, v: u[0] * v[0]), None, PAIR)

    def test_missing_data_are_asked_for(self, wrap):
        with pytest.raises(TypeError, match=r"takes \(x, a\)\. Pass its data in args"):
            rgeo.minimize(wrap(lambda x, a: x[0]), X, BALL)

    def test_a_wrong_part_of_a_gradient_is_named(self, wrap):
        with pytest.raises(ValueError, match=r"part 1 of what egrad returned has shape \(3,\)"):
            rgeo.minimize(lambda x: x[0][0], None, PAIR, egrad=wrap(lambda x: (x[0], x[0])))

    def test_a_wrong_part_of_a_jacobian_is_named(self, wrap):
        jac = wrap(lambda x: (np.eye(3), np.eye(3)))
        with pytest.raises(ValueError, match=r"part 1 of what jac returned has shape \(3, 3\)"):
            rgeo.least_squares(lambda x: x[0], None, PAIR, jac=jac)

    def test_a_gradient_by_factors_is_told_of_the_whole_matrix(self, wrap):
        with pytest.raises(ValueError, match=r"shape \(5, 4\): .* not to each factor"):
            rgeo.minimize(lambda x: 0.0, None, RANK_TWO, egrad=wrap(lambda x: (x.u, x.s, x.v)))


def test_a_function_that_is_never_called_may_take_anything():
    assert rgeo.minimize(cost, X, BALL, egrad=egrad, ehess=egrad, method="cg", gtol=1e-6).success


def test_a_wrong_part_of_a_point_is_named():
    nested = product.manifold((BALL, PAIR))
    with pytest.raises(ValueError, match=r"x0\[1\]\[1\] has shape \(3,\) but must have shape \(2,"):
        rgeo.minimize(lambda x: 0.0, (X, (X, X)), nested)
    with pytest.raises(TypeError, match=r"x0\[1\] must be an array of numbers"):
        rgeo.minimize(lambda x: 0.0, (X, "y"), PAIR)
    with pytest.raises(ValueError, match=r"x0\[1\] has shape \(4, 3\)"):
        rgeo.minimize_many(lambda x: 0.0, (X, np.ones((4, 3))), PAIR, count=4)
    x = PAIR.random_point(0)
    with pytest.raises(ValueError, match=r"u\[0\] has shape \(2,\)"):
        PAIR.project(x, x[::-1])
    with pytest.raises(ValueError, match=r"out\[1\] has shape \(3,\)"):
        product.project(x, x, PAIR, (X.copy(), X.copy()))


def test_pymanopts_fixed_rank_points_and_projections():
    x = RANK_TWO.random_point(0)
    theirs, problem = (x.u, np.ones(2), x.v.T), rgeo.Problem(RANK_TWO, lambda x: 0.0)
    for call in (
        lambda: rgeo.minimize(lambda x: 0.0, theirs, RANK_TWO),
        lambda: rtr.solve(problem, theirs),
        lambda: fixed_rank.norm(theirs, x),
    ):
        with pytest.raises((TypeError, ValueError), match=r"\(u, np.diag\(s\), vt.T\)"):
            call()
    for project in RANK_TWO.project, fixed_rank.project:
        with pytest.raises((TypeError, ValueError), match="use riemannian_gradient"):
            project(x, np.ones((5, 4)))


def test_a_grad_that_is_not_tangent_is_named():
    def skew(x):  # Pymanopt's form of a tangent
        return (A @ x - x.T @ A).T / 2

    group = rotations.manifold(3)
    for problem in (
        rgeo.Problem(BALL, cost, grad=egrad),
        rgeo.Problem(group, lambda x: np.sum(A * x), grad=skew),
    ):
        with pytest.warns(RuntimeWarning, match="grad returned is not tangent") as caught:
            rtr.solve(problem, problem.manifold.random_point(0))
        assert [warning.filename for warning in caught] == [__file__]
        verdict = rgeo.check_gradient(problem)
        assert not verdict and "not tangent" in verdict.message


def test_a_tangent_grad_is_not_blamed_for_its_rounding(rng):
    b = np.cov(rng.standard_normal((3, 9)))
    (least, *_), vectors = np.linalg.eigh(b)
    problem = rgeo.Problem(
        BALL, lambda x: x @ b @ x - least, grad=lambda x: 2 * (b @ x - (x @ b @ x) * x)
    )
    with warnings.catch_warnings(action="error"):
        for start in X, *vectors.T:
            assert rtr.solve(problem, start).success
            assert "not tangent" not in rgeo.check_gradient(problem, start).message


def test_finite_differences_point_to_autodiff():
    def bowl(x):
        return np.sum(np.arange(1, len(x) + 1) * (x - 1) ** 4)

    space, start, forced = euclidean.manifold(100), np.zeros(100), {"autodiff": "differences"}
    for result in (
        rgeo.minimize(bowl, start, space, gtol=1e-6, **forced),
        rgeo.minimize(bowl, start, space, max_iter=2, **forced),
        rgeo.least_squares(lambda x: np.exp(x) - 9, start, max_iter=2, **forced),
    ):
        assert "leave autodiff out" in result.message
    assert "autodiff" not in rgeo.minimize(cost, X, BALL).message
    assert "autodiff" not in rgeo.minimize(cost, X, BALL, egrad=egrad, max_iter=1).message
