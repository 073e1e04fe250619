"""A call like an earlier one compiles nothing and checks less, and is no less right."""

import gc
import weakref

import numpy as np
import pytest
from numba import njit
from numba.core import event

import rgeo
from rgeo import euclidean, product, rtr, sphere, stiefel
from rgeo._api import preparation
from rgeo._warmup import precompile_cases

D = np.diag([1.0, 2, 3, 4])


def compiled_by(call):
    with event.install_recorder("numba:compile") as recorder:
        call()
    return {occasion.data["dispatcher"].py_func.__name__ for _, occasion in recorder.buffer}


def test_options_of_any_type_share_one_compilation():
    problem = rgeo.Problem(sphere.manifold(4), lambda x: x @ D @ x, lambda x: 2 * D @ x)
    x0 = np.full(4, 0.5)
    rtr.solve(problem, x0)
    before = list(rtr.solve.signatures)
    settings = [
        {"gtol": 1e-6, "max_time": 100},
        {"radius": np.float32(0.5), "max_radius": 2, "max_inner": np.int32(9)},
        {"kappa": 0, "theta": 2, "rng": np.random.default_rng(0)},
    ]
    for options in settings * 2:
        assert rtr.solve(problem, x0, **options).fun == pytest.approx(1)
    assert rtr.solve.signatures == before
    assert rtr.solve(problem, x0, gtol=100).nit == 0


def on_factors(count, **options):
    factors = [stiefel.manifold(4, 2) if i % 3 == 1 else sphere.manifold(4) for i in range(count)]
    result = rgeo.minimize(
        lambda x: sum(np.vdot(part, D @ part) for part in x),
        None,
        product.manifold(factors),
        egrad=lambda x: tuple(2 * D @ part for part in x),
        gtol=1e-7,
        rng=0,
        **options,
    )
    assert result.success and result.fun == pytest.approx(count + 2 * ((count + 1) // 3))
    assert [part.shape for part in result.x] == [factor.shape for factor in factors]


def test_a_longer_product_compiles_nothing_more():
    on_factors(3)
    before = list(rtr.solve.signatures)
    on_factors(100)
    assert rtr.solve.signatures == before
    assert compiled_by(lambda: on_factors(101)) == set()


def test_methods_and_checks_compile_nothing_more_for_a_longer_product():
    def use(count):
        factors = [stiefel.manifold(4, 2) if i % 2 else sphere.manifold(4) for i in range(count)]
        manifold = product.manifold(factors)
        x, g = manifold.random_point(0), manifold.random_point(1)
        u = manifold.riemannian_gradient(x, g)
        for factor, *parts, moved in zip(factors, x, g, u, product.retract(x, u, manifold)):
            np.testing.assert_allclose(parts[2], factor.project(*parts[:2]), atol=1e-14)
            np.testing.assert_allclose(moved, factor.retract(parts[0], parts[2]), atol=1e-14)
        c = product.to_coordinates(x, u, manifold)
        assert manifold.norm(x, u) == pytest.approx(np.linalg.norm(c))
        np.testing.assert_allclose(product.from_coordinates(x, c, manifold)[-1], u[-1], atol=1e-14)
        problem = rgeo.Problem(manifold, lambda x: sum(map(np.vdot, x, g)), lambda x: g)
        assert rgeo.check_gradient(problem, x)
        with pytest.raises(ValueError, match=r"u\[2\] has shape \(3,\) but must have shape \(4,\)"):
            manifold.project(x, (*u[:2], np.zeros(3), *u[3:]))

    use(3)
    assert compiled_by(lambda: use(150)) == set()


@pytest.mark.parametrize("name", ["fixed_rank", "tucker", "product"])
def test_precompile_covers_points_that_are_tuples(name):
    precompile_cases.kernels(name)
    precompile_cases.solves(name, [])
    for manifold, _ in precompile_cases._variants(name):
        problem, x = rgeo.Problem(manifold, lambda x: 2.0), manifold.random_point(0)
        assert compiled_by(lambda p=problem, x=x: p.cost(x)) == set()


def test_jitted_functions_take_long_products():
    count, seen = 60, []
    manifold = product.manifold([euclidean.manifold((2,) * (1 + i % 2)) for i in range(count)])
    x0 = manifold.random_point(0)
    cost = njit(lambda x: 0.5 * (x[0][0] ** 2 + x[-1][1, 1] ** 2))
    options = {"egrad": njit(lambda x: x), "callback": seen.append, "max_iter": 1}
    assert rgeo.minimize(cost, x0, manifold, **options).nit == 1 and len(seen[0].x) == count
    with pytest.raises(ValueError, match=r"x0\[58\] has shape \(3,\)"):
        rgeo.minimize(cost, (*x0[:58], np.zeros(3), x0[59]), manifold, **options)


def test_rebinding_follows_the_data_and_keeps_nothing(monkeypatch):
    residual = njit(lambda x, a, b, factor: a @ x - factor * b)
    rng, whole = np.random.default_rng(0), []
    bind = preparation.bind
    monkeypatch.setattr(preparation, "bind", lambda *given: whole.append(1) or bind(*given))

    def check(a, factor):
        b = rng.standard_normal(len(a))
        found = rgeo.least_squares(
            residual, np.zeros(a.shape[1]), args=(a, b, factor), autodiff="differences"
        ).x
        np.testing.assert_allclose(found, np.linalg.lstsq(a, factor * b)[0], atol=1e-7)
        return weakref.ref(b)

    data = [check(rng.standard_normal((3 * n, n)), 1.0 + n) for n in (2, 2, 5)]
    assert len(whole) == 1
    for _ in range(2):  # these must be converted every time
        check(rng.standard_normal((2, 6)).T, 1.0)
    assert len(whole) == 3
    with pytest.raises(ValueError, match="masked"):
        check(np.ma.masked_less(rng.standard_normal((9, 2)), 0), 1.0)
    data.append(weakref.ref(residual))
    residual = None
    gc.collect()
    assert [reference() for reference in data] == [None] * 4
