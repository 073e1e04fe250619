import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from numba import njit
from support.problems import brockett_data, brockett_problem

import rgeo
from rgeo import Each, fixed_rank, product, rtr, sphere, stiefel
from rgeo._autodiff.backends import BACKENDS, differentiate
from rgeo._autodiff.task import Occasion

MODULES = {
    "pytensor": "pytensor.tensor",
    "jax": "jax.numpy",
    "torch": "torch",
    "autograd": "autograd.numpy",
}


@pytest.fixture(params=MODULES)
def backend(request):
    pytest.importorskip(MODULES[request.param])
    return request.param


@pytest.fixture
def xp(backend):
    return sys.modules[MODULES[backend]]


def brockett(x, a, w):
    return (x * (a @ x) * w).sum()


def brockett_in_pytensor(x, a, w):
    import pytensor.tensor as pt

    return pt.sum(x * pt.dot(a, x) * w)


def brockett_for(backend):
    return brockett_in_pytensor if backend == "pytensor" else brockett


def test_follows_the_path_of_exact_derivatives(backend):
    for n, p in (6, 2), (20, 3):
        a, w, x0, least = brockett_data(n, p)
        exact = rtr.solve(*brockett_problem(n, p)[:2], gtol=1e-9)
        result = rgeo.minimize(
            brockett_for(backend),
            x0,
            stiefel.manifold(n, p),
            args=(a, w),
            autodiff=backend,
            gtol=1e-9,
        )
        assert result.success and result.fun == pytest.approx(least, rel=1e-13)  # so, in float64
        assert result.nit == exact.nit and abs(result.nhev - exact.nhev) <= 3


@pytest.mark.parametrize("dtype", [float, complex])
def test_complex_residuals(backend, xp, dtype, rng):
    a, b = rng.standard_normal((8, 3, 2)) @ [1, 1j], rng.standard_normal((8, 2)) @ [1, 1j]
    given = (lambda x, a, b: xp.sum(a * x, 1) - b), np.zeros(3, dtype)
    if backend == "pytensor":
        with pytest.raises(TypeError, match="complex"):
            rgeo.least_squares(*given, args=(a, b), autodiff=backend)
        return
    result = rgeo.least_squares(*given, args=(a, b), autodiff=backend)
    system = (a, b) if dtype is complex else (np.r_[a.real, a.imag], np.r_[b.real, b.imag])
    np.testing.assert_allclose(result.x, np.linalg.lstsq(*system)[0], rtol=1e-9)


def test_tuple_points_and_every_kind_of_argument(backend, rng):
    xp, a = sys.modules[MODULES[backend]], rng.integers(-5, 5, (4, 3))

    def cost(x, a, power, factor):
        return -factor * xp.sum(x[0][:, None] * a * x[1]) ** power

    manifold = product.manifold((sphere.manifold(4), sphere.manifold(3)))
    result = rgeo.minimize(
        cost, None, manifold, args=(a.tolist(), 2, 0.5), autodiff=backend, rng=rng
    )
    assert result.success and result.fun == pytest.approx(-0.5 * np.linalg.norm(a, 2) ** 2)


def test_complex_points(backend, rng):
    g = rng.standard_normal((5, 5)) + 1j * rng.standard_normal((5, 5))
    xp, a, manifold = (
        sys.modules[MODULES[backend]],
        g + g.conj().T,
        sphere.manifold(5, dtype=complex),
    )

    def cost(x, a):
        return xp.real(xp.sum(xp.conj(x) * (a @ x)))

    if backend == "pytensor":
        with pytest.raises(TypeError, match="complex points; use autodiff='jax'"):
            rgeo.minimize(cost, None, manifold, args=a, autodiff=backend)
    else:
        assert rgeo.check_hessian(rgeo.Problem(manifold, cost, args=(a,), autodiff=backend))
        result = rgeo.minimize(cost, None, manifold, args=a, autodiff=backend, rng=rng)
        assert result.fun == pytest.approx(np.linalg.eigvalsh(a)[0])


@pytest.mark.parametrize("n", [2, 600])
def test_residuals(backend, n):
    xp, target = sys.modules[MODULES[backend]], np.linspace(0.5, 2, n)
    result = rgeo.least_squares(
        lambda x, t: xp.exp(x) - t, np.zeros(n), args=(target,), autodiff=backend
    )
    assert result.success and result.nit < 15
    np.testing.assert_allclose(result.x, np.log(target), atol=1e-10)


def test_batches(backend):
    matrices, weights, starts, least = map(
        np.array, zip(*(brockett_data(6, 2, s) for s in range(4)))
    )
    args, manifold = (Each(matrices), weights[0]), stiefel.manifold(6, 2)
    result = rgeo.minimize_many(
        brockett_for(backend), starts, manifold, args=args, autodiff=backend
    )
    np.testing.assert_allclose(result.fun, least)


def test_a_cost_is_traced_as_it_is_now(backend):
    xp, plane = sys.modules[MODULES[backend]], rgeo.euclidean.manifold(2)

    class Model:
        shift, target = 0.0, np.ones(2)

        def cost(self, x):
            target = xp.from_numpy(self.target) if backend == "torch" else self.target
            return xp.sum((x - target - self.shift) ** 2)

    def minimiser(method):
        return rgeo.minimize(model.cost, [0, 0], plane, autodiff=backend, method=method).x

    model = Model()
    assert minimiser("cg") == pytest.approx([1, 1])
    model.shift = 1e-9
    assert minimiser("rtr") - 1 == pytest.approx([1e-9, 1e-9], rel=1e-5)
    model.shift, model.target[1] = 0.0, 5  # in place
    assert minimiser("rtr") == pytest.approx([1, 5])
    model.target = np.ones(2)  # the first program again, whose Hessian was never used
    assert minimiser("rtr") == pytest.approx([1, 1])


def test_a_change_to_a_global_number_or_array_is_seen(backend, xp):
    scope, line = {"shift": 1.0, "weights": [1.0], "xp": xp}, rgeo.euclidean.manifold(1)
    for source in "shift", "weights[0]":
        cost = eval(f"lambda x: xp.sum((x - {source}) ** 2)", scope)
        for value in 1.0, 3.0:
            scope["shift"] = scope["weights"][0] = value
            assert rgeo.minimize(cost, [0], line, autodiff=backend).x == pytest.approx([value])


@pytest.mark.parametrize("name", ["pytensor", "jax"])
def test_a_trace_that_serves_an_equal_array_does_not_follow_the_first(name):
    xp = pytest.importorskip(MODULES[name])

    def minimiser(target):
        def cost(x):
            return xp.sum((x - target) ** 2)

        return rgeo.minimize(cost, [0, 0], rgeo.euclidean.manifold(2), autodiff=name).x

    first = np.array([1.0, 2])
    assert minimiser(first) == pytest.approx([1, 2])
    first *= 3
    assert minimiser(np.array([1.0, 2])) == pytest.approx([1, 2])
    assert minimiser(first) == pytest.approx([3, 6])


def test_a_problem_serves_the_checks_and_every_solver(backend):
    a, w, x0, least = brockett_data(6, 2)
    exact = brockett_problem(6, 2)[0]
    problem = rgeo.Problem(
        stiefel.manifold(6, 2), brockett_for(backend), args=(a, w), autodiff=backend
    )
    assert problem.args[0] is a and rgeo.check_gradient(problem) and rgeo.check_hessian(problem)
    assert rgeo.hessian_extremes(problem, x0) == pytest.approx(rgeo.hessian_extremes(exact, x0))
    for solver in rtr, rgeo.cg, rgeo.bfgs:
        assert solver.solve(problem, x0, gtol=1e-7).fun == pytest.approx(least)
    assert rtr.solve(pickle.loads(pickle.dumps(problem)), x0).fun == pytest.approx(least)


def test_a_problem_sees_a_change_to_an_array_in_args(backend):
    for n in 6, 50:  # which JAX is handed in different ways
        a, w, x, _ = brockett_data(n, 2)
        problem = rgeo.Problem(
            stiefel.manifold(n, 2), brockett_for(backend), args=(a, w), autodiff=backend
        )
        u = stiefel.random_tangent(0, x)
        before = problem.hessian(x, u)
        a *= 3
        np.testing.assert_allclose(problem.hessian(x, u), 3 * before, atol=1e-12)


def derived(backend, manifold, *args, **functions):
    occasion = Occasion(is_brief=False)
    return differentiate(BACKENDS[backend], functions, manifold._form, args, occasion)


HOLDERS = {
    "a column": lambda n: np.ones((n, 2))[:, 0],
    "single precision": lambda n: np.ones(n, np.float32),
    "read-only": lambda n: np.broadcast_to(np.ones(n), (n,)),
    "a list": lambda n: [1.0] * n,
    "in a tuple": lambda n: (np.ones((n, 2), np.float32)[:, 0],),
}


@pytest.mark.parametrize("n", [4, 2500])
@pytest.mark.parametrize("holder", HOLDERS)
def test_no_copy_of_args_goes_stale(backend, xp, holder, n):
    def cost(x, data):
        data = data[0] if isinstance(data, tuple) else data
        return xp.mean((x[0] - (xp.as_tensor(data) if backend == "torch" else data)) ** 2) / 3

    data, line, x = HOLDERS[holder](n), rgeo.euclidean.manifold(1), np.array([0.1])
    problem = rgeo.Problem(line, cost, args=(data,), autodiff=backend)
    original = derived(backend, line, data, cost=cost).original
    assert rtr.solve(problem, x).x == pytest.approx([1])
    {"in a tuple": data[0], "read-only": getattr(data, "base", 0)}.get(holder, data)[:] = [5.0] * n
    assert rtr.solve(problem, x).x == pytest.approx([5])
    assert original(x) == pytest.approx(4.9**2 / 3, rel=1e-13)


def test_the_original_is_the_function_as_it_is_now(backend, xp):
    pair, scale = product.manifold((sphere.manifold(2), sphere.manifold(3))), [0.1]
    x, a = (np.array([0.6, 0.8]), np.array([1, 2, 2]) / 3), np.arange(6.0).reshape(2, 3) / 7

    def residual(x, a):
        return scale[0] * xp.exp(x[0][:, None] * a * x[1])

    of_residual = derived(backend, pair, a, residual=residual).original
    of_cost = derived(backend, pair, a, cost=lambda x, a: xp.sum(residual(x, a))).original
    for scale[0] in [0.1] if backend == "pytensor" else [0.1, 0.3]:  # whose original is its graph
        expected = scale[0] * np.exp(np.outer(*x) * a).ravel()
        assert type(of_cost(x)) is np.float64 and type(of_residual(x)) is np.ndarray
        assert of_cost(x) == pytest.approx(expected.sum(), rel=1e-14)
        np.testing.assert_allclose(of_residual(x), expected, rtol=1e-14)


def test_threads_may_solve_one_problem_at_once(backend):
    a, w, _, least = brockett_data(6, 2)
    manifold, usual = stiefel.manifold(6, 2), sys.getswitchinterval()
    problem = rgeo.Problem(manifold, brockett_for(backend), args=(a, w), autodiff=backend)
    starts = [stiefel.random_point(seed, 6, 2) for seed in range(8)]
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda x: rtr.solve(problem, x), starts))
    finally:
        sys.setswitchinterval(usual)
    for result, x in zip(results, starts):
        assert result.fun == pytest.approx(least) and result.nit == rtr.solve(problem, x).nit


def test_other_functions_get_the_args_as_given(backend):
    a, w, x0, least = brockett_data(6, 2)
    seen, scaled = [], njit(lambda x, u, a, w: u / w[0])
    result = rgeo.minimize(
        brockett_for(backend),
        x0,
        stiefel.manifold(6, 2),
        args=(a, w),
        autodiff=backend,
        preconditioner=scaled,
        callback=lambda state, a, w: seen.append(type(a)),
    )
    assert result.fun == pytest.approx(least) and set(seen) == {np.ndarray}


def quartic_fit(x, a, xp=np):
    u, s, v = x
    return xp.sum((u @ s @ v.T - a) ** 4) + xp.sum(s**2)  # the last holds on the manifold alone


def test_fixed_rank_agrees_with_derivatives_of_the_whole_matrix(backend, xp, rng):
    a, manifold = rng.standard_normal((5, 4)), fixed_rank.manifold(5, 4, 2)

    def whole(x):
        return x.u @ x.s @ x.v.T

    def ehess(x, u, a):
        left, right = fixed_rank.tangent_factors(x, u)
        return (12 * (whole(x) - a) ** 2 + 2) * (left @ right.T)

    exact = rgeo.Problem(
        manifold, quartic_fit, lambda x, a: 4 * (whole(x) - a) ** 3 + 2 * whole(x), ehess, (a,)
    )
    derived = rgeo.Problem(
        manifold, lambda x, a: quartic_fit(x, a, xp), args=(a,), autodiff=backend
    )
    x = manifold.random_point(rng)
    u = manifold.random_tangent(rng, x)
    for second in False, True:
        for ours, theirs in zip(
            *(p.hessian(x, u) if second else p.gradient(x) for p in (derived, exact))
        ):
            np.testing.assert_allclose(ours, theirs, atol=1e-11)
    ours, theirs = (rtr.solve(problem, x, gtol=1e-8) for problem in (derived, exact))
    assert ours.success and ours.nit == theirs.nit and ours.fun == pytest.approx(theirs.fun)


def test_a_residual_in_factors_beside_another_manifold(backend, xp, rng):
    a = rng.standard_normal((5, 4))
    pair = product.manifold((fixed_rank.manifold(5, 4, 2), rgeo.euclidean.manifold(4)))
    result = rgeo.least_squares(
        lambda x, a: xp.matmul(x[0].u @ x[0].s, x[0].v.T) + x[1] - a,
        None,
        pair,
        args=a,
        autodiff=backend,
        rng=1,
    )
    rest = np.linalg.svd(a - a.mean(0), compute_uv=False)[2:]
    assert result.success and result.fun == pytest.approx(rest @ rest / 2)


@pytest.mark.parametrize("name", ["pytensor", "torch"])
def test_a_sparse_matrix_in_args(name):
    pytest.importorskip(name)
    a = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(30, 30))
    w, manifold = np.array([2.0, 1]), stiefel.manifold(30, 2)

    def in_pytensor(x, a, w):
        import pytensor.sparse

        return (x * pytensor.sparse.structured_dot(a, x) * w).sum()

    a, cost = (scipy.sparse.csr_matrix(a), in_pytensor) if name == "pytensor" else (a, brockett)
    result = rgeo.minimize(cost, None, manifold, args=(a, w), autodiff=name, rng=0)
    assert result.success and result.fun == pytest.approx(np.linalg.eigvalsh(a.toarray())[:2] @ w)


def test_jax_refuses_a_sparse_matrix_by_name():
    pytest.importorskip("jax")
    args = scipy.sparse.eye_array(4), np.ones(2)
    with pytest.raises(TypeError, match=r"args holds a SciPy sparse matrix.*leave autodiff out"):
        rgeo.minimize(brockett, None, stiefel.manifold(4, 2), args=args, autodiff="jax")


@pytest.mark.parametrize("backend", ["jax", "torch", "autograd"], indirect=True)
def test_a_cost_in_several_arguments_is_told_of_the_tuple(backend):
    pair = product.manifold((sphere.manifold(2), sphere.manifold(2)))
    with pytest.raises(TypeError, match=r"takes \(u, v\). A point is one tuple"):
        rgeo.minimize(lambda u, v: u @ v, None, pair, autodiff=backend)


def test_torch_refuses_a_cost_that_it_cannot_follow():
    pytest.importorskip("torch")
    with pytest.raises(TypeError, match="cannot follow what cost returned back to x"):
        rgeo.minimize(lambda x: x.detach()[0], None, sphere.manifold(2), autodiff="torch")


def test_torch_works_where_gradients_are_off_and_on_tensors_in_float32():
    torch = pytest.importorskip("torch")
    a = torch.diag(torch.tensor([3.0, 1.0, 2.0]))
    for mode in torch.no_grad, torch.inference_mode:
        with mode():
            result = rgeo.minimize(
                lambda x, a: x @ a @ x, None, sphere.manifold(3), args=(a,), autodiff="torch", rng=0
            )
        assert result.success and result.fun == pytest.approx(1, rel=1e-14) and result.nhev > 0


def test_jax_takes_trees_of_arguments_and_a_rule_without_a_second_derivative():
    jax = pytest.importorskip("jax")

    def outside(function, x):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(x.shape, x.dtype), x)

    same = jax.custom_vjp(lambda x: x)
    same.defvjp(lambda x: (x, None), lambda _, g: (g + 0 * outside(np.zeros_like, g),))

    def cost(x, model):
        return ((same(x) - model["target"]) ** 2).sum() * model["weight"]

    args, plane = ({"target": np.ones(2), "weight": 3},), rgeo.euclidean.manifold(2)
    result = rgeo.minimize(cost, [0, 0], plane, args=args, autodiff="jax", method="cg", gtol=1e-8)
    assert result.success and result.x == pytest.approx([1, 1])


def test_jax_compiles_a_program_once_and_tells_its_arguments_apart(monkeypatch):
    jax, plane = pytest.importorskip("jax"), rgeo.euclidean.manifold(2)

    def minimiser(which, *targets):
        def cost(x, *given):
            return ((x - given[which]) ** 2).sum()

        return rgeo.minimize(cost, [0, 0], plane, args=targets, autodiff="jax").x[0]

    assert [minimiser(which, 1.0, 2.0) for which in (0, 1)] == pytest.approx([1, 2])
    monkeypatch.setattr(jax.stages.Lowered, "compile", None)
    assert minimiser(1, 3.0, 4.0) == pytest.approx(4)


def test_a_batch_traces_no_more_than_one_solve(backend, xp):
    calls = []

    def cost(x, k):
        calls.append(type(x))
        return xp.sum((x - k) ** 2)

    line, ks = rgeo.euclidean.manifold(1), np.arange(1.0, 21)
    result = rgeo.minimize_many(cost, [0], line, args=Each(ks), autodiff=backend, workers=1)
    np.testing.assert_allclose(result.x[:, 0], ks)
    assert backend in ("autograd", "torch") or sum("Array" not in k.__name__ for k in calls) <= 3


def test_jax_keeps_its_own_precision_setting():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", False)  # importing Pymanopt turns it on
    rgeo.minimize(lambda x: x[0], None, sphere.manifold(2), autodiff="jax", rng=0)
    assert jax.numpy.ones(1).dtype == np.float32


@pytest.mark.parametrize("name", ["jax", "torch", "autograd"])
def test_a_missing_library_says_what_to_install(name, monkeypatch):
    for module in name, MODULES[name]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {name}"):
        rgeo.minimize(lambda x: np.cosh(x[0]), None, sphere.manifold(2), autodiff=name)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="autodiff must be one of 'differences'"):
        rgeo.minimize(np.sum, None, sphere.manifold(2), autodiff="tensorflow")
    with pytest.raises(TypeError, match="leave out egrad"):
        rgeo.minimize(np.sum, None, sphere.manifold(2), egrad=np.ones_like, autodiff="jax")
