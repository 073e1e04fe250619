"""What every manifold must do: meet the axioms, refuse bad input, and serve every solver."""

import inspect
import pickle

import numpy as np
import pymanopt.manifolds
import pytest
from fit.every_form import fit_in_every_form
from support.problems import METHODS
from support.suites import suite
from support.trees import dot, each, gap, gaussian, leaves, plus, ravel, size, times

import rgeo
from manifolds.cases import smooth_cost
from rgeo import check_gradient, check_hessian, check_manifold, fixed_rank, product

COMMON = "inner norm project retract transport riemannian_gradient riemannian_hessian nearest"
RETRACTIONS = ("retract", "retract_polar", "retract_cayley", "retract_givens", "exp")

TRANSPORTS = ("transport", "isometric_transport", "differentiated_transport", "parallel_transport")

# What each kernel that returns an array takes: x, a nearby point y, tangents u and w at x, a
# tangent v at y, an ambient array g and coordinates c.
ARGUMENTS = dict.fromkeys(RETRACTIONS, "xu") | {
    "project": "xg",
    "transport": "xyu",
    "inverse_transport": "xyv",
    "isometric_transport": "xyu",
    "differentiated_transport": "xwu",
    "inverse_differentiated_transport": "xwv",
    "parallel_transport": "xwu",
    "inverse_parallel_transport": "xwv",
    "riemannian_gradient": "xg",
    "riemannian_hessian": "xggu",
    "log": "xy",
    "nearest": "y",
    "to_coordinates": "xu",
    "from_coordinates": "xc",
}


def conformance(cases, distances=(), outsiders=(), mistakes=(), is_round=False, nests=False):
    """The tests below as a class, for one module's cases.

    distances, outsiders, mistakes : rows of hard inputs; the tests that take them show their form.
    is_round : whether -x is opposite to x, as on a sphere.
    nests : whether to try each case in a power inside a product too.
    """
    tables = {"cases": cases, "distances": distances, "outsiders": outsiders, "mistakes": mistakes}
    tables |= {"round": cases * is_round, "nested": cases * nests}
    return suite(globals(), lambda test: test.choose(tables))


def _over(choose):
    def decorate(test):
        test.choose = choose
        return test

    return decorate


def cases(*kernels, where=lambda case: True, table="cases"):
    def choose(tables):
        chosen = [case for case in tables[table] if case.has(*kernels) and where(case)]
        return "case", [pytest.param(case, id=case.name) for case in chosen]

    return _over(choose)


def cases_with_each(kernels):
    def choose(tables):
        pairs = [(case, k) for case in tables["cases"] for k in kernels if case.has(k)]
        return "case,kernel", [pytest.param(case, k, id=f"{case.name}-{k}") for case, k in pairs]

    return _over(choose)


def each_row(table, names):
    return _over(lambda tables: (names, tables[table]))


def is_small(case):
    return case.manifold.dim < 100


def draw(case, rng, tangents=1):
    x = case.manifold.random_point(rng)
    return x, *(case.call("random_tangent", rng, x) for _ in range(tangents))


def form(tree):
    return each(lambda a: (a.shape, a.dtype), tree)


def apart(case, x, y):
    return (case.quotient or gap)(x, y)


def slope(error, steps=(1e-2, 1e-3)):
    """The order at which an error vanishes, or infinity if it is rounding already."""
    coarse, fine = map(error, steps)
    return np.inf if coarse < 1e-11 else np.log(coarse / fine) / np.log(steps[0] / steps[1])


def operands(case, kernel, rng):
    x, u, w = draw(case, rng, 2)
    w = times(0.3, w)
    y = case.call("exp" if "parallel" in kernel else "retract", x, w)
    known = {"x": x, "y": y, "u": u, "w": w, "g": gaussian(rng, x)}
    known |= {"v": case.call("random_tangent", rng, y), "c": rng.standard_normal(case.manifold.dim)}
    if "riemannian" in kernel and each(np.shape, x) != each(
        np.shape, gradient := smooth_cost(case, rng, x)[1](x)
    ):
        known["g"] = gradient
    return [known[letter] for letter in ARGUMENTS[kernel]]


@cases()
def test_module_has_the_common_names(case):
    assert case.has(*COMMON.split(), "random_point", "random_tangent", "manifold")
    for kernel in [*ARGUMENTS, "random_tangent"]:
        if case.has(kernel):
            assert "out" in inspect.signature(getattr(case.module, kernel).py_func).parameters


@cases()
def test_random_points_and_tangents(case, rng):
    x, u = draw(case, rng)
    assert case.defect(x) < 1e-13
    assert each(np.shape, x) == case.manifold.shape
    assert case.call("norm", x, u) == pytest.approx(1)
    assert gap(case.call("project", x, u), u) < 1e-13 * size(u)
    again = case.manifold.random_point(np.random.default_rng(2004))
    assert gap(x, again) == 0 < gap(x, case.manifold.random_point(rng))


@cases()
def test_metric_is_an_inner_product(case, rng):
    x, u, v, w = draw(case, rng, 3)
    uv, uw = case.call("inner", x, u, v), case.call("inner", x, u, w)
    assert case.call("inner", x, v, u) == pytest.approx(uv, abs=1e-13)
    assert case.call("inner", x, u, plus(v, w, 3)) == pytest.approx(uv + 3 * uw, abs=1e-12)
    assert case.call("inner", x, u, u) == pytest.approx(case.call("norm", x, u) ** 2)


@cases()
def test_projection_is_idempotent_and_self_adjoint(case, rng):
    (x,) = draw(case, rng, 0)
    a, b = gaussian(rng, x), gaussian(rng, x)
    pa, pb = case.call("project", x, a), case.call("project", x, b)
    assert gap(case.call("project", x, pa), pa) < 1e-13 * size(pa)
    # Orthogonal in the metric, or else in the ambient space, where the metric may not extend.
    metric = case.call("inner", x, pa, b) - case.call("inner", x, a, pb)
    assert min(abs(metric), abs(dot(pa, b) - dot(a, pb))) < 1e-12 * size(a) * size(b)


@cases(where=is_small)
def test_dimension_is_the_rank_of_the_projection(case, rng):
    (x,) = draw(case, rng, 0)
    count = case.manifold.dim + 5
    rows = np.array([ravel(case.call("project", x, gaussian(rng, x))) for _ in range(count)])
    assert np.linalg.matrix_rank(np.hstack([rows.real, rows.imag]), 1e-9) == case.manifold.dim


@cases_with_each(RETRACTIONS)
def test_retraction_has_its_order(case, kernel, rng):
    x, u = draw(case, rng)
    assert gap(case.call(kernel, x, times(0.0, u)), x) < 1e-14 * max(size(x), 1)

    def error(reference):
        return lambda t: apart(case, case.call(kernel, x, times(t, u)), reference(times(t, u)))

    if case.embedded:
        assert slope(error(lambda step: plus(x, step))) > 1.9
    if case.has("exp") and kernel != "exp":
        order = slope(error(lambda step: case.call("exp", x, step)))
        # Cayley's is of second order in the canonical metric, which is ours only for square x.
        is_first = kernel == "retract" or (kernel == "retract_cayley" and x.shape[0] > x.shape[1])
        assert order > (1.9 if is_first else 2.9)


@cases_with_each(RETRACTIONS)
def test_points_stay_on_the_manifold_after_any_step(case, kernel, rng):
    x, u = draw(case, rng)
    skewed = each(lambda a: a * np.logspace(0, -14, a.shape[-1]), gaussian(rng, x))
    for direction in u, case.call("project", x, skewed):
        for length in 1e-300, 1e-9, 1.0, 30.0, 1e4, 1e8, 1e13, 1e17, 1e200:
            step = times(
                min(length, case.longest_step) / case.call("norm", x, direction), direction
            )
            assert case.defect(case.call(kernel, x, step)) < 1e-13, length


@cases()
def test_rounding_does_not_build_up(case, rng):
    (x,) = draw(case, rng, 0)
    for _ in range(200):
        x = case.call("retract", x, times(0.1, case.call("random_tangent", rng, x)))
    assert case.defect(x) < 1e-13


@cases()
def test_nearest_keeps_points_and_takes_any_array(case, rng):
    (x,) = draw(case, rng, 0)
    assert gap(case.call("nearest", x), x) < 1e-13 * size(x)
    for factor in 0.0, 1e-30, 1.0, 1e3:
        array = times(factor, gaussian(rng, x))
        y = case.call("nearest", array)
        assert gap(case.manifold.nearest(array), y) <= 1e-14 * size(y)
        assert case.defect(y) < 1e-13 or not case.is_nearest
        assert case.manifold._gap(y) < 1e-6
    for call in case.manifold.nearest, lambda array: case.call("nearest", array):
        with pytest.raises(ValueError, match="x holds NaN"):
            call(times(np.nan, x))


@cases(where=lambda case: case.is_nearest and case.embedded and is_small(case))
def test_no_point_is_nearer_than_the_nearest(case, rng):
    for spread in 1e-3, 0.3, 3.0:
        (x,) = draw(case, rng, 0)
        array = plus(x, gaussian(rng, x), spread)
        y = case.call("nearest", array)
        steps = (times(t, case.call("random_tangent", rng, y)) for t in (1e-3, 1e-3, 0.1, 1, 2))
        for other in x, *(case.call("retract", y, step) for step in steps):
            assert size(plus(array, y, -1)) <= size(plus(array, other, -1)) + 1e-8


@cases(where=is_small)
def test_a_rounded_start_moves_to_the_nearest_point(case, rng):
    (x,) = draw(case, rng, 0)
    rounded = each(lambda a: a.round(5), x)
    result = rgeo.minimize(
        lambda x: 0.0, rounded, case.manifold, grad=lambda x: times(0.0, x), max_iter=0
    )
    assert gap(result.x, case.manifold.nearest(rounded)) < 1e-9 * size(x)
    assert case.defect(result.x) < 1e-13 and gap(result.x, x) < 1e-3 * size(x)


@cases("exp", "log")
def test_exp_and_log_undo_each_other(case, rng):
    x, u = draw(case, rng)
    for length in 1e-9, 1e-3, min(0.9 * case.injectivity(x), 1.0) if case.injectivity else 1.0:
        y = case.call("exp", x, times(length, u))
        assert gap(case.call("log", x, y), times(length, u)) < 1e-12 * max(size(u), 1)
        if case.has("dist"):
            assert case.call("dist", x, y) == pytest.approx(length, abs=1e-13)
            assert case.call("dist", y, x) == pytest.approx(length, abs=1e-13)


@cases("exp", "log", "dist")
def test_log_reaches_far_points(case, rng):
    for _ in range(20):
        x, u = draw(case, rng)
        length = min(rng.uniform(1, 8), case.longest_step)
        y = case.call("exp", x, times(length, u))
        back = case.call("log", x, y)
        assert apart(case, case.call("exp", x, back), y) < 1e-9 * size(y)
        assert case.call("norm", x, back) == pytest.approx(case.call("dist", x, y))
        assert case.call("dist", x, y) <= length + 1e-9
        assert case.call("dist", x, x) < 1e-13


@cases()
def test_gradient_and_hessian_pass_taylor_tests(case, rng):
    x, u, v = draw(case, rng, 2)
    cost, egrad, ehess = smooth_cost(case, rng, x)
    grad = case.call("riemannian_gradient", x, egrad(x))
    assert case.call("norm", x, grad) > 1e-3

    def hessian(u):
        return case.call("riemannian_hessian", x, egrad(x), ehess(x, u), u)

    for tangent in grad, hessian(u):
        assert gap(case.call("project", x, tangent), tangent) < 1e-12 * max(size(tangent), 1)
    first, second = case.call("inner", x, grad, u), case.call("inner", x, hessian(u), u)
    along = next(kernel for kernel in ("exp", "retract_polar", "retract") if case.has(kernel))

    def change(t):
        return cost(case.call(along, x, times(t, u))) - cost(x)

    assert slope(lambda t: abs(change(t) - t * first)) > 1.8
    assert slope(lambda t: abs(change(t) - t * first - t * t * second / 2), (3e-2, 5e-3)) > 2.7
    assert case.call("inner", x, hessian(u), v) == pytest.approx(
        case.call("inner", x, u, hessian(v)), abs=1e-11
    )


def transports(case):
    """Each transport as (the retraction it follows, forward, backward), taking x, eta and u."""

    def between(kernel, swap=False):
        def move(x, eta, u):
            ends = x, case.call("retract", x, eta)
            return case.call(kernel, *(ends[::-1] if swap else ends), u)

        return move if case.has(kernel) else None

    def along(kernel):
        return (lambda *arrays: case.call(kernel, *arrays)) if case.has(kernel) else None

    return {
        "transport": ("retract", between("transport"), between("inverse_transport")),
        "isometric_transport": (
            "retract",
            between("isometric_transport"),
            between("isometric_transport", swap=True),
        ),
        "differentiated_transport": (
            "retract",
            along("differentiated_transport"),
            along("inverse_differentiated_transport"),
        ),
        "parallel_transport": (
            "exp",
            along("parallel_transport"),
            along("inverse_parallel_transport"),
        ),
    }


@cases_with_each(TRANSPORTS)
def test_transport_axioms(case, kernel, rng):
    follows, forward, backward = transports(case)[kernel]
    x, eta, u, v = draw(case, rng, 3)
    eta = times(0.6, eta)
    y, moved, tolerance = case.call(follows, x, eta), forward(x, eta, u), 1e-12 * max(size(u), 1)
    assert gap(case.call("project", y, moved), moved) < tolerance
    assert gap(forward(x, times(0.0, eta), u), u) < tolerance
    assert gap(forward(x, eta, plus(u, v, 2)), plus(moved, forward(x, eta, v), 2)) < tolerance
    if backward:
        assert gap(backward(x, eta, moved), u) < tolerance
    if kernel in ("parallel_transport", "isometric_transport"):
        after = case.call("inner", y, moved, forward(x, eta, v))
        assert after == pytest.approx(case.call("inner", x, u, v), abs=1e-12)


def velocity(case, kernel, x, eta, u, h=1e-5):
    ahead, behind = (case.call(kernel, x, plus(eta, u, t)) for t in (h, -h))
    return case.call("project", case.call(kernel, x, eta), times(0.5 / h, plus(ahead, behind, -1)))


@cases("differentiated_transport")
def test_differentiated_transport_is_the_derivative(case, rng):
    x, eta, u = draw(case, rng, 2)
    expected = velocity(case, "retract", x, eta, u)
    assert gap(case.call("differentiated_transport", x, eta, u), expected) < 1e-8


@cases("parallel_transport")
def test_parallel_transport_follows_the_geodesic(case, rng):
    x, eta, u = draw(case, rng, 2)
    own = case.call("parallel_transport", x, eta, eta)
    assert gap(own, velocity(case, "exp", x, eta, eta)) < 1e-7 * size(own)
    # Moving in two halves is the same as moving at once.
    half = times(0.5, eta)
    middle = case.call("exp", x, half)
    rest, part = (case.call("parallel_transport", x, half, w) for w in (half, u))
    whole = case.call("parallel_transport", x, eta, u)
    assert gap(case.call("parallel_transport", middle, rest, part), whole) < 1e-11 * size(whole)


@cases("to_coordinates")
def test_coordinates_are_orthonormal_and_smooth(case, rng):
    x, u, v = draw(case, rng, 2)
    a, b = case.call("to_coordinates", x, u), case.call("to_coordinates", x, v)
    assert a.shape == (case.manifold.dim,)
    assert a @ b == pytest.approx(case.call("inner", x, u, v), abs=1e-12)
    assert gap(case.call("from_coordinates", x, a), u) < 1e-12 * size(u)
    c = rng.standard_normal(a.shape)
    w = case.call("from_coordinates", x, c)
    assert case.call("norm", x, w) == pytest.approx(np.linalg.norm(c))
    assert gap(case.call("project", x, w), w) < 1e-12 * size(w)
    nearby = case.call("retract", x, times(1e-7, u))
    assert gap(case.call("from_coordinates", nearby, c), w) < 1e-4 * size(w)


@cases_with_each(ARGUMENTS)
def test_out_may_be_new_or_any_input(case, kernel, rng):
    arrays = operands(case, kernel, rng)
    before = [each(np.copy, array) for array in arrays]
    expected = case.call(kernel, *arrays)
    assert all(gap(a, b) == 0 for a, b in zip(arrays, before))
    for position in [None, *range(len(arrays))]:
        given = [each(np.copy, array) for array in before]
        out = each(lambda a: np.full_like(a, np.nan), expected)
        if position is not None and form(given[position]) == form(expected):
            out = given[position]
        returned = case.call(kernel, *given, out=out)
        assert gap(out, expected) < 1e-13 * max(size(expected), 1)
        assert all(np.shares_memory(a, b) for a, b in zip(leaves(returned), leaves(out)))


@cases_with_each(ARGUMENTS)
def test_wrong_shapes_are_refused(case, kernel, rng):
    arrays = operands(case, kernel, rng)
    for position in range(1, len(arrays)):
        longer = each(lambda a: np.concatenate([a, a[:1]]), arrays[position])
        with pytest.raises(ValueError, match="shape"):
            case.call(kernel, *arrays[:position], longer, *arrays[position + 1 :])


@cases()
def test_bundle_agrees_with_the_kernels_and_pickles(case, rng):
    x, u, v = draw(case, rng, 2)
    manifold = pickle.loads(pickle.dumps(case.manifold))
    _, egrad, ehess = smooth_cost(case, rng, x)
    y = case.call("retract", x, u)
    assert manifold.inner(x, u, v) == pytest.approx(case.call("inner", x, u, v), abs=1e-13)
    for kernel, arrays in {
        "retract": (x, u),
        "project": (x, gaussian(rng, x)),
        "transport": (x, y, u),
        "riemannian_gradient": (x, egrad(x)),
        "riemannian_hessian": (x, egrad(x), ehess(x, u), u),
    }.items():
        expected = case.call(kernel, *arrays)
        assert gap(getattr(manifold, kernel)(*arrays), expected) <= 1e-13 * size(expected), kernel


@cases(where=lambda case: case.offers("retraction") and is_small(case))
def test_each_retraction_is_the_kernel_of_its_name(case, rng):
    x, u = draw(case, rng)
    for name, manifold in case.with_each("retraction").items():
        kernel = next(k for k in (name, f"retract_{name}", "retract") if case.has(k))
        assert gap(manifold.retract(x, u), case.call(kernel, x, u)) < 1e-13 * size(x), name


@cases(where=lambda case: case.offers("transport") and is_small(case))
def test_each_transport_serves_the_solvers(case, rng):
    x0, u = draw(case, rng)
    cost, egrad, _ = smooth_cost(case, rng, x0)
    for name, manifold in case.with_each("transport").items():
        y = manifold.retract(x0, u)
        assert gap(y, case.call("exp" if name == "parallel" else "retract", x0, u)) < 1e-13
        if name == "isometric":
            assert (
                gap(manifold.transport(x0, y, u), case.call(f"{name}_transport", x0, y, u)) < 1e-13
            )
        for method in "cg", "lbfgs":
            result = rgeo.minimize(cost, x0, manifold, egrad=egrad, method=method, gtol=1e-7)
            grad = case.call("riemannian_gradient", result.x, egrad(result.x))
            assert result.success and case.call("norm", result.x, grad) <= 1.01e-7, (name, method)


@cases(where=lambda case: case.twin)
def test_agrees_with_pymanopt(case, rng):
    twin = case.twin(pymanopt.manifolds)
    x, u, v = draw(case, rng, 2)
    _, egrad, ehess = smooth_cost(case, rng, x)
    y = case.call("retract", x, u)
    assert case.manifold.dim == twin.dim or "dim" in case.skip
    for ours, theirs, arrays in [
        ("inner", "inner_product", (x, u, v)),
        ("project", "projection", (x, gaussian(rng, x))),
        ("retract", "retraction", (x, u)),
        ("transport", "transport", (x, y, u)),
        ("riemannian_gradient", "euclidean_to_riemannian_gradient", (x, egrad(x))),
        ("riemannian_hessian", "euclidean_to_riemannian_hessian", (x, egrad(x), ehess(x, u), u)),
        ("exp", "exp", (x, u)),
        ("log", "log", (x, y)),
        ("dist", "dist", (x, y)),
    ]:
        if ours in case.skip or not case.has(ours):
            continue
        try:
            expected = getattr(twin, theirs)(*arrays)
        except NotImplementedError:
            continue
        measure = case.quotient if case.quotient and ours == "exp" else gap
        assert measure(case.call(ours, *arrays), expected) < 1e-9 * max(size(expected), 1), ours


@each_row("distances", "module,x,y,expected")
def test_tiny_and_huge_distances(module, x, y, expected):
    assert module.dist(x, y) == pytest.approx(expected, rel=1e-6, abs=0)
    assert module.dist(y, x) == pytest.approx(expected, rel=1e-6, abs=0)


@cases(table="round")
def test_antipodes(case, rng):
    for _ in range(50):
        x = case.manifold.random_point(rng)
        length = np.pi * np.linalg.norm(x)
        for y in -x, case.call("exp", -x, 1e-15 * case.call("random_tangent", rng, x)):
            u = case.call("log", x, y)
            assert case.call("dist", x, y) == pytest.approx(length) == case.call("norm", x, u)
            assert np.abs(case.call("project", x, u) - u).max() < 1e-13
            assert np.abs(case.call("exp", x, u) - y).max() < 1e-13


@each_row("outsiders", "manifold,outside,why")
def test_a_start_outside_is_named(manifold, outside, why, rng):
    stack = np.stack([manifold.random_point(rng), outside, manifold.random_point(rng)])
    with pytest.raises(ValueError, match=f"item 1 of x0 .*{why}"):
        rgeo.minimize(lambda x: 0.0, stack, product.power(manifold, 3), egrad=np.zeros_like)


@each_row("mistakes", "call,message")
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@cases(where=is_small)
@pytest.mark.parametrize("method", METHODS)
def test_reaches_a_stationary_point(case, method, rng):
    manifold = case.manifold
    x0 = manifold.random_point(rng)
    cost, egrad, ehess = smooth_cost(case, rng, x0)
    for hessian in (ehess, None) if method in ("rtr", "newton") else (None,):
        result = rgeo.minimize(
            cost, x0, manifold, egrad=egrad, ehess=hessian, method=method, gtol=1e-8
        )
        grad = case.call("riemannian_gradient", result.x, egrad(result.x))
        assert result.success and case.call("norm", result.x, grad) <= 1.01e-8
        assert result.fun < cost(x0) and case.defect(result.x) < 1e-13
        assert np.isclose(result.fun, cost(result.x))
        assert result.nit < {"rtr": 80, "newton": 80, "descent": 20_000}.get(method, 600)


@cases(where=is_small)
def test_line_searches_take_under_three_costs_an_iteration(case, rng):
    x0 = case.manifold.random_point(rng)
    cost, egrad, _ = smooth_cost(case, rng, x0)
    for manifold in case.with_each_retraction():
        for method in "lbfgs", "cg", "descent":
            result = rgeo.minimize(cost, x0, manifold, egrad=egrad, method=method, gtol=1e-7)
            assert result.success and result.nfev < 3 * result.nit + 5, method


@cases(table="nested")
def test_default_options_succeed_in_a_power_inside_a_product(case, rng):
    manifold = product.manifold((rgeo.sphere.manifold(2), product.power(case.manifold, 2)))
    x0 = manifold.random_point(rng)
    cost, egrad, _ = smooth_cost(case, rng, x0[1][0])
    for method in METHODS:
        result = rgeo.minimize(
            lambda x: x[0][0] + sum(map(cost, x[1])),
            x0,
            manifold,
            egrad=lambda x: (np.array([1.0, 0]), np.stack([egrad(item) for item in x[1]])),
            method=method,
        )
        assert result.success and result.grad_norm < 1e-8, method
        assert max(map(case.defect, result.x[1])) < 1e-13


@cases(where=lambda case: is_small(case) and case.module is not fixed_rank)
def test_least_squares_in_every_form(case, rng):
    fit_in_every_form(case.manifold, case.quotient, rng)


@cases(where=is_small)
def test_derivative_checks_give_the_right_verdicts(case, rng):
    manifold = case.manifold
    assert check_manifold(manifold), str(check_manifold(manifold))
    cost, egrad, ehess = smooth_cost(case, rng, manifold.random_point(rng))
    for seed in range(2):
        verdict = check_hessian(rgeo.Problem(manifold, cost, egrad, ehess), rng=seed)
        assert verdict, str(verdict)
    assert not check_gradient(rgeo.Problem(manifold, cost, lambda x: times(2, egrad(x))))
    assert not check_hessian(
        rgeo.Problem(manifold, cost, egrad, lambda x, u: times(2, ehess(x, u)))
    )


@cases(where=is_small)
def test_hessian_extremes_agree_with_the_dense_matrix(case, rng):
    manifold = case.manifold
    x = manifold.random_point(rng)
    cost, egrad, ehess = smooth_cost(case, rng, x)
    basis = [manifold.random_tangent(rng, x) for _ in range(manifold.dim)]
    images = [manifold.riemannian_hessian(x, egrad(x), ehess(x, u), u) for u in basis]
    gram, form = (
        [[manifold.inner(x, u, v) for u in basis] for v in side] for side in (basis, images)
    )
    values = np.sort(np.linalg.eigvals(np.linalg.solve(gram, form)).real)
    found = rgeo.hessian_extremes(rgeo.Problem(manifold, cost, egrad, ehess), x)
    assert found == pytest.approx(values[[0, -1]], abs=1e-6 * abs(values).max())
