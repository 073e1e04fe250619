import sys

import numpy as np
import pytest
from support.problems import brockett_data, brockett_problem

import rgeo
from rgeo import Each, product, rtr, sphere, stiefel
from rgeo._door.preparation import bind
from rgeo._native.handles import is_jitted

MODULES = {"pytensor": "pytensor.tensor", "jax": "jax.numpy", "autograd": "autograd.numpy"}


@pytest.fixture(params=MODULES)
def backend(request):
    pytest.importorskip(MODULES[request.param])
    return request.param


def brockett(x, a, w):
    return (x * (a @ x) * w).sum()


def test_follows_the_path_of_exact_derivatives(backend):
    for n, p in (6, 2), (20, 3):
        a, w, x0, least = brockett_data(n, p)
        exact = rtr.solve(*brockett_problem(n, p)[:2], gtol=1e-9)
        result = rgeo.minimize(
            brockett, x0, stiefel.manifold(n, p), args=(a, w), autodiff=backend, gtol=1e-9
        )
        assert result.success and result.fun == pytest.approx(least, rel=1e-13)  # so, in float64
        assert result.nit == exact.nit and abs(result.nhev - exact.nhev) <= 3


def test_tuple_points_and_every_kind_of_argument(backend, rng):
    xp, a = sys.modules[MODULES[backend]], rng.integers(-5, 5, (4, 3))

    def cost(x, a, power, factor):
        return -factor * xp.dot(x[0], xp.dot(a, x[1])) ** power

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

    def cost(x):
        return xp.real(xp.sum(xp.conj(x) * xp.dot(a, x)))

    if backend == "pytensor":
        with pytest.raises(TypeError, match="complex points; use autodiff='jax'"):
            rgeo.minimize(cost, None, manifold, autodiff=backend)
    else:
        assert rgeo.check_hessian(bind(manifold, {"cost": cost}, (), backend))
        result = rgeo.minimize(cost, None, manifold, autodiff=backend, rng=rng)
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
    result = rgeo.minimize_many(brockett, starts, manifold, args=args, autodiff=backend)
    np.testing.assert_allclose(result.fun, least)


def test_a_cost_is_traced_as_it_is_now(backend):
    xp, plane = sys.modules[MODULES[backend]], rgeo.euclidean.manifold(2)

    class Model:
        shift, target = 0.0, np.ones(2)

        def cost(self, x):
            return xp.sum((x - self.target - self.shift) ** 2)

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


def test_jax_compiles_a_program_once_and_tells_its_arguments_apart(monkeypatch):
    jax, plane = pytest.importorskip("jax"), rgeo.euclidean.manifold(2)

    def minimiser(which, *targets):
        def cost(x, *given):
            return ((x - given[which]) ** 2).sum()

        return rgeo.minimize(cost, [0, 0], plane, args=targets, autodiff="jax").x[0]

    assert [minimiser(which, 1.0, 2.0) for which in (0, 1)] == pytest.approx([1, 2])
    monkeypatch.setattr(jax.stages.Lowered, "compile", None)
    assert minimiser(1, 3.0, 4.0) == pytest.approx(4)


def test_a_batch_traces_no_more_than_one_solve(backend):
    calls = []

    def cost(x, k):
        calls.append(x)
        return ((x - k) ** 2).sum()

    line, ks = rgeo.euclidean.manifold(1), np.arange(1.0, 21)
    result = rgeo.minimize_many(cost, [0], line, args=Each(ks), autodiff=backend, workers=1)
    np.testing.assert_allclose(result.x[:, 0], ks)
    assert backend == "autograd" or len(calls) <= 3


def test_pytensor_keeps_the_solve_compiled_and_compiles_once():
    pytest.importorskip("pytensor")
    first, second = (
        bind(
            stiefel.manifold(n, 2), {"cost": brockett}, brockett_data(n, 2)[:2], "pytensor"
        )._functions
        for n in (6, 9)
    )
    assert first == second and all(map(is_jitted, first.values())) and len(first) == 3


def test_jax_keeps_its_own_precision_setting():
    jax = pytest.importorskip("jax")
    jax.config.update("jax_enable_x64", False)  # importing Pymanopt turns it on
    rgeo.minimize(lambda x: x[0], None, sphere.manifold(2), autodiff="jax", rng=0)
    assert jax.numpy.ones(1).dtype == np.float32


@pytest.mark.parametrize("name", MODULES)
def test_a_missing_library_says_what_to_install(name, monkeypatch):
    for module in name, MODULES[name]:
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f"pip install {name}"):
        rgeo.minimize(lambda x: x[0], None, sphere.manifold(2), autodiff=name)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="autodiff must be one of 'pytensor'"):
        rgeo.minimize(np.sum, None, sphere.manifold(2), autodiff="tensorflow")
    with pytest.raises(TypeError, match="leave out egrad"):
        rgeo.minimize(np.sum, None, sphere.manifold(2), egrad=np.ones_like, autodiff="jax")
