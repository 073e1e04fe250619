"""Residuals as terms, against the same costs in NumPy."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from numba import njit, prange
from solvers.memory import allocations
from support.processes import ROOT, script

import rgeo
from fit.graphs import POSE, Graph, planar, planar_jac, slopes, turned
from rgeo import Status, Terms, euclidean, gauss_newton, least_squares, product, spd, sphere

RHO = {
    "linear": lambda z: z,
    "huber": lambda z: np.where(z < 1, z, 2 * np.sqrt(z) - 1),
    "soft_l1": lambda z: 2 * np.sqrt(1 + z) - 2,
    "cauchy": np.log1p,
    "arctan": np.arctan,
}
jacobians = pytest.mark.parametrize("jac", [None, planar_jac], ids=["differences", "given"])


@njit
def gap(a, b, measured):
    return b - a - measured


@njit
def weighed(x, a, b):
    return x[0] * a[0] + x[1] * a[1] + x[2] * a[2] - b


@njit
def scaled_gap(a, b, scale, measured, offset):
    return scale[0] * (b[0] - a[0]) - measured + offset


@jacobians
@pytest.mark.parametrize("solver", ["qr", "lsqr", "cholesky", "cg"])
@pytest.mark.parametrize("method", ["lm", "gn"])
def test_every_solver_agrees_with_scipy(jac, solver, method):
    graph = Graph(25)
    result = graph.solve(jac=jac, linear_solver=solver, method=method)
    peer = scipy.optimize.least_squares(
        lambda x: graph.residuals(x).ravel(), graph.numbers(graph.x0), ftol=1e-14, xtol=1e-14
    )
    assert result.success and result.nit < 25 and result.fun == pytest.approx(peer.cost, rel=1e-10)
    assert all((now[0] == then[0]).all() for now, then in zip(result.x, graph.x0))


@jacobians
def test_convergence_is_quadratic_without_noise(jac):
    result = Graph(300, noise=0.0).solve(jac=jac, method="gn")
    assert result.success and result.fun < 1e-22 and result.nit <= 6


@jacobians
@pytest.mark.parametrize("method", ["lm", "gn"])
def test_a_free_gauge_changes_nothing(jac, method):
    graph = Graph(300)
    held, free = (graph.solve(jac=jac, method=method, fixed=fixed) for fixed in ([[0]], []))
    assert free.success and free.fun == pytest.approx(held.fun, rel=1e-11) and free.nit < 25
    assert abs(free.x[1].mean(0) - graph.x0[1].mean(0)).max() < 0.1


@jacobians
def test_a_long_chain_with_few_loops_turns_in_a_few_steps(jac, rng):
    n, graph = 8000, Graph(2)
    angles = np.cumsum(rng.normal(0, 0.05, n))
    graph.x0 = turned(angles), np.cumsum(turned(angles)[:, :, 0], 0)
    i, j = graph.ends = np.c_[[range(n - 1), range(1, n)], rng.integers(n, size=(2, 5))]
    graph.turns = turned(rng.normal(angles[j] - angles[i], 0.003))
    seen = np.einsum("eki,ek->ei", graph.x0[0][i], graph.x0[1][j] - graph.x0[1][i])
    graph.shifts = rng.normal(seen, 0.02)
    graph.manifold = product.power(POSE, n)
    weights = [[0.5 / 0.003**2] * 4 + [1 / 0.02**2] * 2]
    result = graph.solve(jac=jac, weights=weights, method="gn", ftol=1e-6)
    assert result.success and result.nit < 15 and 2 * result.fun < 40  # chi-squared, of 15 degrees


@jacobians
@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e9, 0), (1, 5e6), (1e-3, -40)])
@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_units_origins_and_scales_do_not_matter(jac, unit, origin, scale):
    weights = scale * np.array([[1, 1, 1, 1, unit**-2, unit**-2]])
    plain, other = Graph(300).solve(), Graph(300, unit=unit, origin=origin)
    result = other.solve(jac=jac, weights=weights)
    assert result.success and result.fun / scale == pytest.approx(plain.fun, rel=1e-6)


@jacobians
@pytest.mark.parametrize("loss", RHO)
@pytest.mark.parametrize("shape", [(), (6,), (6, 6)], ids=["numbers", "diagonals", "matrices"])
def test_weights_and_losses_act_on_whole_terms(jac, loss, shape, rng):
    graph = Graph(40)
    graph.shifts[5::13] += 1
    weights = rng.uniform(0.5, 2, (len(graph.shifts), *shape))
    if len(shape) == 2:
        matrices = weights = weights[:, :, :5] @ weights[:, :, :5].mT / 30  # they are singular
    else:
        matrices = np.eye(6) * weights.reshape(len(weights), 1, -1)

    def cost(numbers):
        r = graph.residuals(numbers)
        return 0.5 * 0.1**2 * RHO[loss](np.einsum("ei,eij,ej->e", r, matrices, r) / 0.1**2).sum()

    terms = graph.terms(jac=jac, weights=weights, loss=loss, f_scale=0.1)
    result = least_squares(terms, graph.x0, graph.manifold, fixed=[[0]], loss="cauchy")
    found = graph.numbers(result.x)
    assert result.success and result.fun == pytest.approx(cost(found), rel=1e-11)
    assert abs(slopes(cost, found)).max() < 1e-6
    inherited = graph.solve(jac=jac, weights=weights, loss=loss, f_scale=0.1)
    assert inherited.fun == result.fun


def test_kinds_are_mixed_and_share_a_variable(rng):
    """Readings of gaps in an unknown unit, true gaps, and a pull on two of the places."""
    n, pull = 150, np.array([[0.0], [7.0]])
    i, j = np.r_[0:n, rng.integers(n, size=400)], np.r_[1:n, 0, rng.integers(n, size=400)]
    truth = rng.uniform(0, 10, n)
    readings, gaps = (rng.normal(unit * (truth[j] - truth[i]), 0.1) for unit in (1.7, 1))
    kinds = [
        Terms(scaled_gap, [(1, i), (1, j), (0, None)], readings, args=(0.0,)),
        Terms(gap, [(1, i[:30]), (1, j[:30])], gaps[:30, None], weights=4),
        Terms(lambda a, target: a - target, [(1, [0, 9])], pull),
        Terms(gap, [(1, []), (1, [])], np.zeros((0, 1))),
    ]

    def residual(x):
        scale, x = x[0], x[1:]
        moved = x[j] - x[i]
        return np.r_[scale * moved - readings, 2 * (moved - gaps)[:30], x[[0, 9]] - pull[:, 0]]

    manifold = product.manifold((euclidean.manifold(1), euclidean.manifold(n)))
    result = least_squares(kinds, ([1], truth), manifold)
    peer = scipy.optimize.least_squares(residual, np.r_[1, truth], ftol=1e-14, xtol=1e-14)
    assert result.success and result.fun == pytest.approx(peer.cost, rel=1e-11)


@njit
def towards(x, target):
    return x - target


@njit
def towards_pair(x, first, second):
    return x[0] - first, x[1] - second


def own_pair():
    """Two arrays that lie on one sphere together, and have no coordinates."""

    def project(x, u):
        along = x[0] @ u[0] + x[1] @ u[1]
        return u[0] - along * x[0], u[1] - along * x[1]

    def retract(x, u):
        size = np.hypot(*(np.linalg.norm(a + b) for a, b in zip(x, u)))
        return (x[0] + u[0]) / size, (x[1] + u[1]) / size

    def draw(rng):
        return retract((np.zeros(2), np.zeros(3)), (rng.random(2), rng.random(3)))

    return rgeo.Manifold(((2,), (3,)), 4, project=project, retract=retract, random_point=draw)


@pytest.mark.parametrize(
    "base",
    [
        sphere.manifold(3),
        sphere.manifold(2, dtype=complex),
        euclidean.manifold(2, dtype=complex),
        spd.manifold(2),
        product.power(sphere.manifold(3), 2),
        own_pair(),
    ],
    ids=repr,
)
def test_items_of_any_manifold(base, rng):
    manifold, order = product.power(base, 9), rng.permutation(9)
    best = manifold.random_point(rng)
    x0 = manifold.retract(best, manifold.random_tangent(rng, best))
    is_pair = isinstance(best, tuple)
    data = tuple(part[order] for part in (best if is_pair else (best,)))
    terms = Terms(towards_pair if is_pair else towards, [order], data)
    result = least_squares(terms, x0, manifold, linear_solver="cholesky", method="gn")
    assert result.success and result.fun < 1e-25 and result.nit < 12


def test_a_jacobian_may_be_returned_and_a_wrong_one_is_no_success(rng):
    a, b = rng.standard_normal((300, 3, 2)), rng.standard_normal((300, 3))

    def solve(sign):
        functions = lambda x, a, b: a @ x - b, lambda x, a, b: sign * a
        terms = Terms(functions[0], [np.arange(300)], (a, b), jac=functions[1])
        return least_squares(terms, np.zeros((300, 2)))

    np.testing.assert_allclose(solve(1).x, np.einsum("kij,kj->ki", np.linalg.pinv(a), b), atol=1e-9)
    assert solve(-1).status == Status.BAD_GRADIENT


@pytest.mark.parametrize("held", [[0], [1, 2], [0, 1, 2]])
def test_numbers_of_a_shared_variable_are_fixed(held, rng):
    a, b, x0 = rng.standard_normal((300, 3)), rng.standard_normal(300), np.arange(3.0)
    result = least_squares(Terms(weighed, [None], (a, b)), x0, fixed=[held])
    free = np.setdiff1d(range(3), held)
    x0[free] = np.linalg.lstsq(a[:, free], b - a[:, held] @ x0[held])[0]
    assert result.success and result.x == pytest.approx(x0, rel=1e-8)


def test_a_nested_factor_with_a_fixed_variable_that_no_term_touches(rng):
    def fill(x, target, out):
        for k in range(2):
            out[k] += x[k] - target[k]  # which needs it to start as zeros

    flat, targets = euclidean.manifold((4, 2)), rng.standard_normal((3, 2))
    manifold = product.manifold((flat, product.manifold((flat, flat))))
    x0 = np.ones((4, 2)), (np.ones((4, 2)), np.ones((4, 2)))
    terms = Terms(fill, [((1, 0), [2, 0, 1])], targets, size=2)
    result = least_squares(terms, x0, manifold, fixed=[(0, None), ((1, 0), [3]), ((1, 1), None)])
    assert result.success and (result.x[0] == 1).all() and (result.x[1][1] == 1).all()
    np.testing.assert_allclose(result.x[1][0], [*targets[[1, 2, 0]], [1, 1]])


def test_bounds_fix_single_numbers_and_counts_are_of_passes(rng):
    def root(x, y):
        if x[0] < 0 or x[0] > 1 or x[1] != 0.5:
            raise ValueError("outside the bounds")
        return np.sinh(x[0] + x[1] - y)

    y, bounds = rng.uniform(0, 2, 300), ([0, 0.5], [1, 0.5])
    result = least_squares(Terms(root, [np.arange(300)], y), [[0, 0.5]] * 300, bounds=bounds)
    assert result.success and (result.x[:, 1] == 0.5).all()
    np.testing.assert_allclose(result.x[:, 0], np.clip(y - 0.5, 0, 1), atol=1e-9)
    assert 0 < result.ngev <= result.nit + 3 and result.nfev < 300


def test_a_time_limit_is_not_taken_for_another_ending():
    assert Graph(300).solve(max_time=0).status == Status.MAX_TIME


def test_differences_keep_to_the_domain():
    terms = Terms(lambda x, y: np.sqrt(x[0]) - y, [np.arange(300)], np.linspace(1e-4, 1, 300))
    result = least_squares(terms, np.r_[0.0, np.full(299, 1e-9)])
    assert result.success
    np.testing.assert_allclose(result.x, np.linspace(1e-4, 1, 300) ** 2, rtol=1e-8)


@njit(parallel=True)
def solve_each(problem, starts):
    costs = np.empty(len(starts))
    for k in prange(len(starts)):
        costs[k] = gauss_newton.solve(problem, starts[k], bounds=(-1.0, 1.0)).fun
    return costs


def test_a_problem_of_terms_is_like_any_other(rng):
    i, measured = np.arange(300), rng.standard_normal((300, 1))
    given = i.copy(), measured.copy()
    terms = Terms(gap, [i, (i + 1) % 300], measured)
    problem, x0 = rgeo.Problem(euclidean.manifold(300), residual=terms), np.zeros(300)
    least = 0.5 * measured.sum() ** 2 / 300
    assert gauss_newton.solve(pickle.loads(pickle.dumps(problem)), x0).fun == pytest.approx(least)
    assert rgeo.rtr.solve(problem, x0).fun == pytest.approx(least)
    bounded = least_squares(terms, x0, bounds=(-1, 1))
    assert bounded.success and bounded.fun > least + 1
    assert solve_each(problem, rng.uniform(-1, 1, (4, 300))) == pytest.approx([bounded.fun] * 4)
    assert (i == given[0]).all() and (measured == given[1]).all() and not x0.any()


def test_a_solve_frees_all_that_it_took():
    graph = Graph(300)
    problem = rgeo.Problem(graph.manifold, residual=graph.terms())
    assert allocations(lambda: gauss_newton.solve(problem, graph.x0))[1] == 0


def test_threads_change_no_bit_and_pass_on_exceptions(tmp_path):
    text = """
        import numba, numpy as np, rgeo, time
        from fit.graphs import Graph
        import bal_files, bundle_adjustment

        @numba.njit
        def picky(x, y):
            if y > 2500 and x[0] > 0:
                raise KeyError(int(y))
            return x[0] - y

        @numba.njit
        def holding_the_gil(problem, x0):
            return rgeo.gauss_newton.solve(problem, x0).fun

        terms = rgeo.Terms(picky, [np.arange(9000)], np.arange(9000.0))
        problem = rgeo.Problem(rgeo.euclidean.manifold(9000), residual=terms)
        for threads in 1, 3:
            numba.set_num_threads(threads)
            time.sleep(0.2)  # rgeo asks for the number only so often
            results = Graph(3000).solve(max_iter=3), bundle_adjustment.adjust(*bal_files.knot())
            try:
                holding_the_gil(problem, np.zeros(9000))
            except KeyError as error:
                print([hash(result.x[1].tobytes()) for result in results], error)
    """
    folders = ":".join(map(str, (ROOT, ROOT / "tests", ROOT / "examples")))
    alone, together = script(tmp_path, text, NUMBA_NUM_THREADS=3, PYTHONPATH=folders).splitlines()
    assert alone == together and alone.endswith(" 2501")


def spoilt(array, index, value):
    array = np.array(array, float if isinstance(value, float) else None)
    array[index] = value
    return array


GRAPH = Graph(300)
I, J = GRAPH.ends  # noqa: E741
BAD = {
    r"variables\[1\] of planar has the index 300 in row 7, but x has items 0 to 299": {
        "variables": [I, spoilt(J, 7, 300)]
    },
    "has the index -1 in row 2": {"variables": [spoilt(I, 2, -1), J]},
    r"fixed\[0\] has the index 300": {"fixed": [[300]]},
    r"no term touches x\[0\]\[299\]": {"variables": [I, np.minimum(J, 298)]},
    r"term 40 of planar, on x\[15\] and x\[25\], is NaN": {
        "data": (GRAPH.turns, spoilt(GRAPH.shifts, (40, 1), np.nan))
    },
    "the Jacobian of term 0 of <lambda>": {
        "function": lambda a, b, turn, shift: np.sqrt(-abs(a[1][0] - X) * (b[1][0] == Y)),
        "autodiff": "differences",
    },
    r"indices of variables\[0\] must be a vector of integers": {"variables": [1.0 * I, J]},
    r"variables\[1\] has 5 rows but variables\[0\] has 589": {"variables": [I, J[:5]]},
    r"data\[1\] has 5 rows": {"data": (GRAPH.turns, GRAPH.shifts[:5])},
    r"data\[1\] must be an array of numbers with a row": {"data": (GRAPH.turns, 2.0)},
    "variables must be a list": {"variables": (I, J)},
    r"names x\[2\], but x has 2 factors": {"variables": [(2, I), J]},
    "planar gets 3 arguments": {"data": GRAPH.turns},
    "size must say": {"function": lambda a, b, turn, shift, out: None},
    "has 6 residuals, but 5 are due": {"size": 5},
    "term 2 of <lambda>, .* has 2 residuals, but 1 are due": {
        "function": lambda a, b, k: np.ones(1 + (k == 2)),
        "data": np.arange(len(I)),
    },
    "must return numbers or fill": {"function": lambda a, b, turn, shift: None},
    "<lambda> failed to compile": {"function": lambda a, b, turn, shift: a.missing},
    "jac must return a tuple with a block": {"jac": lambda a, b, turn, shift: turn},
    r"block 1 of what jac returned .* must have shape \(6, 2\)": {
        "jac": lambda a, b, turn, shift: ((np.ones((6, 4)), np.ones((2, 6))), (turn, turn))
    },
    r"weights\[3\] is negative": {"weights": spoilt(np.ones(len(I)), 3, -1.0)},
    r"weights\[0\] is not positive semidefinite": {"weights": -np.eye(6)[None]},
    r"weights\[0\] is not symmetric": {"weights": np.tri(6)[None]},
    r"weights must be real, and of shape \(589,\)": {"weights": np.ones(6)},
    r"weights of planar have shape \(1, 5\), but m = 6": {"weights": np.ones((1, 5))},
    "loss must be one of": {"loss": "square"},
    "autodiff cannot be 'jax'": {"autodiff": "jax"},
}
X, Y = GRAPH.x0[1][:2, 0]


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    given = {"function": planar, "variables": [I, J], "data": (GRAPH.turns, GRAPH.shifts)}
    given |= BAD[message]
    options = {name: given.pop(name) for name in ("fixed", "autodiff") if name in given}
    with pytest.raises((TypeError, ValueError), match=message):
        least_squares(Terms(**given), GRAPH.x0, GRAPH.manifold, **options)


def test_only_stacks_have_items_and_terms_are_small():
    with pytest.raises(ValueError, match="towards have 2001 numbers"):
        least_squares(Terms(towards, [None], np.ones(2)), np.ones(2001))
    with pytest.raises(ValueError, match="not a stack of variables"):
        least_squares(Terms(towards, [[0, 1]], np.ones(2)), np.eye(2)[0], sphere.manifold(2))
